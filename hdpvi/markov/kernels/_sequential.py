"""The kernel that takes one step after another, in plain JAX. It is the reference for the others."""

from dataclasses import dataclass

from jax import Array

from hdpvi.markov._lanes import Lanes, Load, Sums, Visit, Visited
from hdpvi.markov.kernels import _dense
from hdpvi.markov.kernels._arithmetic import Arithmetic, Logarithmic, Scaled
from hdpvi.markov.kernels._lane_kernel import LaneKernel
from hdpvi.markov.kernels._pass import filter_lanes


@dataclass(frozen=True)
class Sequential(LaneKernel):
    """T dependent steps, each of K^2 work for every lane. This is `method="sequential"`."""

    def _chunk_steps(self, steps: int, num_states: int) -> int:
        return steps

    def _sums(
        self, chain: Scaled | Logarithmic, lanes: Lanes, load: Load, visit: Visit, visited: Visited, pooled: bool
    ) -> Sums:
        run = filter_lanes(chain, lanes, load, self._chunk_steps(len(lanes.rows), chain.num_states))
        return Sums(run.log_scales, *run.smooth(visit, visited, pooled))

    def _trace(self, chain: Arithmetic, lanes: Lanes, load: Load, noise: Array) -> tuple[Array, Array]:
        run = filter_lanes(chain, lanes, load, self._chunk_steps(len(lanes.rows), chain.num_states))
        return run.trace_back(noise), run.log_scales

    def _padded_sums(self, chain: Scaled | Logarithmic, values: Array, mask: Array | None) -> Sums:
        count, steps, size = values.shape
        length = _dense.block_length(count, steps, size)
        if isinstance(chain, Scaled) and mask is None and length and self._chunk_steps(steps, size) >= steps:
            return _dense.smooth(chain, values, length)
        return super()._padded_sums(chain, values, mask)
