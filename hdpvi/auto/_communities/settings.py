"""Every constant of the method that was chosen on data. docs/mathematics.md has the equations that they enter."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # How much is looked at. These bound the cost.
    most_communities: int = 1000
    most_memberships: int = 10**8  # nodes x communities, for a fit of about 6 GB in float32
    least_cap: int = 16  # on the communities, however many the nodes
    resolutions: tuple[float, ...] = (2.0, 4.0, 1.0)  # of the modularity of each start
    start_links: int = 100_000  # The starts share this many links among them, but there is always one.
    most_laps: int = 25  # from one start
    trial_laps: int = 8  # after splits or merges
    most_rounds: int = 4  # of those
    most_for_forcing: int = 12  # Up to this many communities, laps judge the best merge even if hard labels refuse it.
    least_gain: float = 1e-3  # of a lap, as a share of the evidence, or in nats for each node if that is more
    least_round_gain: float = 0.01  # as a share of the evidence

    # Weights.
    even_enough: float = 0.5  # the effective share of the links, (sum w)^2 / (E sum w^2), that weights must leave

    # Whether there are communities.
    least_evidence: float = 0.02  # in nats for each node, that the best of many divisions must have

    # Overlap.
    least_share: float = 0.02  # of a node's main share. It starts with none that is smaller.
    clear_overlap: float = 1.2  # times the evidence for separate communities
    overlap_resolution: float = 8.0  # of the start from which clearly overlapping communities are counted again
    recount_gain: float = 1.1  # times the evidence, for that count to stand
    most_closure: float = 0.15  # With more, overlap stands for structure within and between the communities,
    tolerance_share: float = 0.25  # and a level is as good as the best if it loses this share of what overlap gains.
    coarsening: float = 0.75  # the share of the communities that is left at each step towards it

    # Roles.
    role_counts: tuple[int, ...] = (3, 5, 8)  # of the starts, each of which is merged down to two
    most_for_roles: int = 24  # communities. A few roles cannot explain as much as more than this.

    # The alternatives.
    level_ratios: tuple[float, ...] = (1 / 2.5, 2.0, 1 / 6)  # of their numbers of communities to the answer's
    least_finer: float = 0.85  # the share of the evidence that a finer level must keep
    distinct_ratio: float = 1.4  # between the numbers of communities of any two results that are offered


SETTINGS = Settings()
