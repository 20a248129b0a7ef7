"""Sequences generated from hidden Markov models with Gaussian emissions."""

import numpy as np

from hdpvi._foundation.checks import count, real
from hdpvi.datasets._labelled import LabelledSequences
from hdpvi.datasets._seeding import generator

_TOY_MEANS = np.array([(0, 20), (20, 0), (-30, -30), (30, -30), (-20, 0), (0, -20), (30, 30), (-30, 30)], float)


def toy(seed: int = 0, *, num_sequences: int = 32, length: int = 1000) -> LabelledSequences:
    """Generate 2-D sequences from 8 well-separated states with unit covariance.

    The states form a ring: a step moves to the next one with probability 0.001, and otherwise stays.
    Sequence n starts in state n mod 8.

    Args:
        seed: The same seed gives the same data.
        num_sequences: B, the number of sequences.
        length: T, the steps in each sequence.

    Returns:
        B arrays of shape (T, 2), and the (T,) true states of each.

    >>> sequences, labels = toy(num_sequences=3, length=100)
    >>> sequences[2].shape, int(labels[2][0])
    ((100, 2), 2)
    """
    rng = generator(seed, num_sequences=num_sequences, length=length)
    labels = [(n + _segments(rng, length, 0.001)) % len(_TOY_MEANS) for n in range(num_sequences)]
    return _emit(rng, _TOY_MEANS, labels)


def wide(seed: int = 0, *, num_sequences: int = 64, length: int = 2000) -> LabelledSequences:
    """Generate 12-D sequences from 30 states with unit covariance and means drawn from Normal(0, 1.5^2).

    The first step, and each later one with probability 0.03, draws its state uniformly from all 30.

    Args:
        seed: The same seed gives the same data.
        num_sequences: B, the number of sequences.
        length: T, the steps in each sequence.

    Returns:
        B arrays of shape (T, 12), and the (T,) true states of each.

    >>> wide(num_sequences=2, length=50).sequences[0].shape
    (50, 12)
    """
    rng = generator(seed, num_sequences=num_sequences, length=length)
    means = rng.normal(0.0, 1.5, (30, 12))
    segments = [_segments(rng, length, 0.03) for _ in range(num_sequences)]
    return _emit(rng, means, [rng.integers(len(means), size=segment[-1] + 1)[segment] for segment in segments])


def _segments(rng: np.random.Generator, length: int, jump_probability: float) -> np.ndarray:
    """The number of each step's segment, counting from 0. Segment lengths are geometric."""
    return np.concatenate([[0], np.cumsum(rng.random(length - 1) < jump_probability)])


def _emit(
    rng: np.random.Generator, means: np.ndarray, labels: list[np.ndarray], spread: float = 1
) -> LabelledSequences:
    return LabelledSequences(
        [means[z] + spread * rng.standard_normal((len(z), means.shape[1])) for z in labels], labels
    )


def reversed_cycles(seed: int = 0, *, num_sequences: int = 1, length: int = 10_000) -> LabelledSequences:
    """Generate the problem of Foti, Xu, Laird and Fox (2014): 8 states that differ mainly by their dynamics.

    Two cycles of three states visit nearly the same three places in opposite directions, and two more states
    bridge them. Hardly any state lasts longer than a step.

    Args:
        seed: The same seed gives the same data.
        num_sequences: B, the number of sequences.
        length: T, the steps in each sequence.

    Returns:
        B arrays of shape (T, 2), and the (T,) true states of each.

    >>> reversed_cycles(length=50).sequences[0].shape
    (50, 2)
    """
    rng = generator(seed, num_sequences=num_sequences, length=length)
    following = np.array([(1, 0), (2, 1), (0, 3), (4, 4), (5, 4), (6, 5), (4, 7), (0, 0)])  # usual, rare
    rare = np.array([0.01, 0.01, 0.15, 0, 0.01, 0.01, 0.15, 0])
    means = np.array([(-50, 0), (30, -30), (30, 30), (-100, -10), (40, -40), (-65, 0), (40, 40), (100, 10)])
    labels = np.empty((length, num_sequences), int)
    state = rng.integers(len(means), size=num_sequences)
    for step, chance in enumerate(rng.random((length, num_sequences))):
        labels[step] = state = following[state, (chance < rare[state]).astype(int)]
    return _emit(rng, means, list(labels.T), np.sqrt(20))


def meeting(seed: int = 0, *, num_speakers: int | None = None, length: int = 12_000) -> LabelledSequences:
    """Generate one recording of a meeting, as 19 features a frame, labelled by speaker.

    There are 3 to 8 speakers with unequal shares of the turns, which last 40 frames on average. A voice is a
    mixture of three unit-covariance sounds, about 5 apart, and each frame draws its sound afresh.

    Args:
        seed: The same seed gives the same data.
        num_speakers: By default it is drawn.
        length: T, the number of frames.

    Returns:
        A list of one (T, 19) array, and a list of its (T,) speakers.

    >>> meeting(num_speakers=3, length=200).sequences[0].shape
    (200, 19)
    """
    rng = generator(seed, length=length)
    size = rng.integers(3, 9) if num_speakers is None else count("num_speakers", num_speakers)
    sounds = rng.normal(0, 0.7, (size, 1, 19)) + rng.normal(0, 0.8, (size, 3, 19))
    turns, shares = _segments(rng, length, 1 / 40), 1 / np.arange(2, size + 2)
    speakers = rng.choice(size, turns[-1] + 1, p=shares / shares.sum())[turns]
    frames, _ = _emit(rng, sounds.reshape(-1, 19), [3 * speakers + rng.integers(3, size=length)])
    return LabelledSequences(frames, [speakers])


def regular_durations(seed: int = 0, *, num_sequences: int = 8, length: int = 500) -> LabelledSequences:
    """Generate 1-D sequences from 3 overlapping states whose visits last 1 + Poisson(10, 25 or 45) steps.

    The means are 0, 1.25 and 2.5 with unit noise, so knowing when a visit is due to end helps to find its end.

    Args:
        seed: The same seed gives the same data.
        num_sequences: B, the number of sequences.
        length: T, the steps in each sequence.

    Returns:
        B arrays of shape (T, 1), and the (T,) true states of each.

    >>> regular_durations(num_sequences=2, length=50).sequences[0].shape
    (50, 1)
    """
    rng = generator(seed, num_sequences=num_sequences, length=length)
    visits = np.cumsum(rng.integers(1, 3, (num_sequences, length)), axis=1) % 3
    labels = [np.repeat(states, 1 + rng.poisson(np.array([10, 25, 45])[states]))[:length] for states in visits]
    return _emit(rng, np.array([[0], [1.25], [2.5]]), labels)


def switching_dynamics(
    seed: int = 0, *, num_sequences: int = 4, length: int = 1000, noise: float = 0.5
) -> LabelledSequences:
    """Generate 10 noisy sensors of a point in the plane that turns in one of 3 ways, for 50 steps on average.

    The point turns about the origin by 0.25, -0.25 or 0 radians a step, so the states differ only in their dynamics.
    Each of its coordinates has unit variance, and the sensors' loadings are standard normal.

    Args:
        seed: The same seed gives the same data.
        num_sequences: B, the number of sequences.
        length: T, the steps in each sequence.
        noise: The standard deviation of each sensor's noise.

    Returns:
        B arrays of shape (T, 10), and the (T,) true states of each.

    >>> switching_dynamics(num_sequences=2, length=50).sequences[0].shape
    (50, 10)
    """
    rng = generator(seed, num_sequences=num_sequences, length=length)
    noise = real("noise", noise, least=0)
    decay = 0.99
    turns = decay * np.exp(1j * np.array([0.25, -0.25, 0]))
    loadings = rng.normal(size=(2, 10))
    sequences, labels = [], []
    for _ in range(num_sequences):
        visits = _segments(rng, length, 1 / 50)
        states = (np.cumsum(rng.integers(1, 3, visits[-1] + 1)) % 3)[visits]
        points = rng.normal(size=(length, 2)) @ [1, 1j]
        for step in range(1, length):
            points[step] = turns[states[step]] * points[step - 1] + np.sqrt(1 - decay**2) * points[step]
        sequences.append(np.c_[points.real, points.imag] @ loadings + noise * rng.normal(size=(length, 10)))
        labels.append(states)
    return LabelledSequences(sequences, labels)
