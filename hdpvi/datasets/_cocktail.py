"""The cocktail party of Dawson, Huang and Morrison (2017, section 4.1), with generated amplitudes."""

from typing import NamedTuple

import numpy as np

from hdpvi._foundation.checks import real
from hdpvi.datasets._printing import summary
from hdpvi.datasets._seeding import generator

STEPS_PER_SECOND = 50


class Cocktail(NamedTuple):
    """A generated recording, with who speaks at each step and how loud each microphone hears them."""

    signal: np.ndarray  # (T, microphones)
    speaking: np.ndarray  # (T, speakers) of 0 and 1
    weights: np.ndarray  # (1 + speakers, microphones), the background first

    def __repr__(self) -> str:
        return summary(self)


def cocktail_party(
    seed: int = 0,
    *,
    num_conversations: int = 4,
    group_size: int = 4,
    num_microphones: int = 12,
    length: int = 2000,
    loudness_spread: float = 0.5,
) -> Cocktail:
    """Generate conversations in which one person speaks at a time, heard through Uniform(0, 1) weights.

    A turn lasts about 3 s and a pause Normal(0.25, 0.25^2) s, at 50 steps a second. While a person speaks, each
    step has a Gamma amplitude of mean 1 and standard deviation `loudness_spread`; at zero, all voices are equally
    loud throughout. The microphones add noise of 0.3.

    Args:
        seed: The same seed gives the same data.
        num_conversations: How many go on at once.
        group_size: The number of speakers in each.
        num_microphones: The number of channels.
        length: The number of steps.
        loudness_spread: How much a voice's amplitude varies from step to step.

    Returns:
        The signal, who speaks at each step, and the weights.

    >>> cocktail_party(length=100).speaking.shape
    (100, 16)
    """
    spread = real("loudness_spread", loudness_spread, least=0)
    rng = generator(
        seed, num_conversations=num_conversations, group_size=group_size, num_microphones=num_microphones, length=length
    )
    speaking = np.zeros((length, num_conversations, group_size), np.int8)
    for conversation in range(num_conversations):
        step, speaker = -int(rng.integers(3 * STEPS_PER_SECOND)), rng.integers(group_size)
        while step < length:
            turn, pause = np.maximum(rng.normal([3, 0.25], [0.5, 0.25]) * STEPS_PER_SECOND, [1, 0]).astype(int)
            speaking[max(step, 0) : max(step + turn, 0), conversation, speaker] = 1
            step, speaker = step + turn + pause, (speaker + rng.integers(1, max(group_size, 2))) % group_size
    bits = speaking.reshape(length, -1)
    weights = rng.random((1 + bits.shape[1], num_microphones))
    amplitudes = rng.gamma(1 / spread**2, spread**2, bits.shape) if spread else 1
    return Cocktail(rng.normal(weights[0] + (bits * amplitudes) @ weights[1:], 0.3), bits, weights)
