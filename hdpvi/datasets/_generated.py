"""Sequences generated from hidden Markov models with Gaussian emissions."""

import numpy as np

from hdpvi.datasets._labelled import LabelledSequences

__all__ = ["toy", "wide"]

_TOY_MEANS = np.array([(0, 20), (20, 0), (-30, -30), (30, -30), (-20, 0), (0, -20), (30, 30), (-30, 30)], float)


def toy(seed: int = 0, *, num_sequences: int = 32, length: int = 1000) -> LabelledSequences:
    """Generate 2-D sequences from 8 well-separated states with unit covariance.

    The states form a ring: a step moves to the next one with probability 0.001, and otherwise stays.
    Sequence n starts in state n mod 8.

    >>> sequences, labels = toy(num_sequences=3, length=100)
    >>> sequences[2].shape, int(labels[2][0])
    ((100, 2), 2)
    """
    rng = _generator(seed, num_sequences, length)
    labels = [(n + _segments(rng, length, 0.001)) % len(_TOY_MEANS) for n in range(num_sequences)]
    return _emit(rng, _TOY_MEANS, labels)


def wide(seed: int = 0, *, num_sequences: int = 64, length: int = 2000) -> LabelledSequences:
    """Generate 12-D sequences from 30 states with unit covariance and means drawn from Normal(0, 1.5^2).

    The first step, and each later one with probability 0.03, draws its state uniformly from all 30.
    """
    rng = _generator(seed, num_sequences, length)
    means = rng.normal(0.0, 1.5, (30, 12))
    segments = [_segments(rng, length, 0.03) for _ in range(num_sequences)]
    return _emit(rng, means, [rng.integers(len(means), size=segment[-1] + 1)[segment] for segment in segments])


def _generator(seed: int, num_sequences: int, length: int) -> np.random.Generator:
    for name, value, least in ("seed", seed, 0), ("num_sequences", num_sequences, 1), ("length", length, 1):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return np.random.default_rng(seed)


def _segments(rng: np.random.Generator, length: int, jump_probability: float) -> np.ndarray:
    """The number of each step's segment, counting from 0. Segment lengths are geometric."""
    return np.concatenate([[0], np.cumsum(rng.random(length - 1) < jump_probability)])


def _emit(rng: np.random.Generator, means: np.ndarray, labels: list[np.ndarray]) -> LabelledSequences:
    return LabelledSequences([means[z] + rng.standard_normal((len(z), means.shape[1])) for z in labels], labels)
