"""The kernel that is parallel in time, for an accelerator that few lanes would leave idle."""

import math
from dataclasses import dataclass

from hdpvi.markov.kernels._sequential import Sequential


@dataclass(frozen=True)
class Associative(Sequential):
    """About 3 sqrt(T) dependent steps, for K times the work. This is `method="associative"`.

    It finds the K x K transfer matrix of each chunk of steps, scans over those to get the exact messages at the
    chunks' edges, and then runs all the chunks as lanes of one short sequential pass.
    """

    def _chunk_steps(self, steps: int, num_states: int) -> int:
        """At least K, so that the matrices take no more memory than the messages."""
        return max(num_states, math.isqrt(steps))
