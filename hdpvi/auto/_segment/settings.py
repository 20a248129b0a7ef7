"""Every constant of the method that was chosen on data. docs/mathematics.md has the equations that they enter."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # How much is looked at. These bound the cost.
    most_blocks: int = 4096
    stretch: int = 256  # Blocks are sampled in runs of this many.
    fewest_blocks: int = 24  # A longer block is not tried.
    most_columns: int = 32  # More are reduced to their principal axes.
    num_mixtures: int = 4  # random combinations of the columns, which show changes of correlation
    num_filters: int = 96  # at each dilation, over all columns
    dilations: tuple[int, ...] = (1, 2, 4)
    num_axes: int = 16
    first_states: int = 20

    # The coordinates of a block.
    level_weight: float = 0.3  # of the levels and of the slopes, where each dilation has one
    most_drift: float = 16.0  # A level or slope whose drift is this many times its noise is left out of the shapes.
    shrinkage: float = 0.01  # of the noise, added in every direction
    variance_floor: float = 0.006  # of the blocks' variance, added to that within a state in every direction

    # When two states are distinct.
    least_persistence: float = 0.2
    longest_visit: int = 24  # blocks of shapes; a longer visit is no more evidence
    separation: float = 49.5  # of two states
    separation_power: float = 0.44  # of the number of states, by which that falls
    relative_separation: float = 0.14  # of the greatest in the same space
    least_separation: float = 20.0  # where prediction vouches for the states

    # The check and the score of clear changes.
    shape_contrast: float = 27.0
    level_contrast: float = 180.0  # also for shapes, if the states' entropy is below
    rare_entropy: float = 0.3
    entropy_power: float = 2.8
    states_power: float = 0.5
    changes_power: float = 1.45
    level_bonus: float = 2.0

    # The check and the score of prediction.
    lasting_visit: int = 35  # blocks that vouch for states of the levels, where single rows show none
    prediction_bonus: float = 3.3
    gain_power: float = 0.25
    length_power: float = 0.3

    # A state that the sample missed.
    missed_ratio: float = 2.0  # by which its squared residual exceeds the worst in the sample
    missed_share: float = 0.5  # or of the squared distance between the closest two states

    # What the caller asks for, and the alternatives.
    stated_power: float = 0.5  # of the separation, in the score of a stated number of states
    duration_ratio: float = 2.0  # A mean visit within this factor of a stated duration suits it.
    duration_spread: float = 0.4  # of the log of the mean visit, beyond that
    sound_bonus: float = 2.0  # for passing a check, where the caller vouches for the states anyway
    distinct_ratio: float = 1.7  # between any two results that are offered, in mean visit or in number of states

    # With known labels.
    blocks_per_mode: int = 40
    most_modes: int = 2  # for each label
    sharpenings: tuple[float, ...] = (1.0, 0.5, 2.0)  # factors on the coordinates, each of which is a temperature
    novelty: float = 0.75  # of the usual distance between labels, by which a new state must lie from them all


SETTINGS = Settings()
