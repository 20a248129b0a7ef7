"""From the `method=` of a call to the kernel that runs it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, TypeVar

from jax import Array, lax

from hdpvi._foundation.checks import choice
from hdpvi._foundation.devices import tuning
from hdpvi._foundation.devices.forks import check_not_forked
from hdpvi.markov._lanes import Lanes, Load, Sums, Visit, Visited
from hdpvi.markov.kernels._adapter import Adapter
from hdpvi.markov.kernels._arithmetic import Arithmetic, Logarithmic, Scaled
from hdpvi.markov.kernels._associative import Associative
from hdpvi.markov.kernels._lane_kernel import LaneKernel
from hdpvi.markov.kernels._library import library
from hdpvi.markov.kernels._native import VECTOR_BYTES, Native
from hdpvi.markov.kernels._pieces import Pieces
from hdpvi.markov.kernels._protocol import ChainKernel
from hdpvi.markov.kernels._sequential import Sequential

T = TypeVar("T")

Method: TypeAlias = str | ChainKernel


@dataclass(frozen=True)
class Automatic(LaneKernel):
    """Chooses by platform when a program is lowered, so that one for an accelerator holds no native call."""

    def _sums(
        self, chain: Scaled | Logarithmic, lanes: Lanes, load: Load, visit: Visit, visited: Visited, pooled: bool
    ) -> Sums:
        return _by_platform(
            chain, lanes.rows.shape, lambda kernel: kernel._sums(chain, lanes, load, visit, visited, pooled)
        )

    def _padded_sums(self, chain: Scaled | Logarithmic, values: Array, mask: Array | None) -> Sums:
        count, steps, _ = values.shape
        return _by_platform(chain, (steps, count), lambda kernel: kernel._padded_sums(chain, values, mask))

    def _trace(self, chain: Arithmetic, lanes: Lanes, load: Load, noise: Array) -> tuple[Array, Array]:
        return _by_platform(chain, lanes.rows.shape, lambda kernel: kernel._trace(chain, lanes, load, noise))


def _by_platform(chain: Arithmetic, shape: tuple[int, ...], run: Callable[[LaneKernel], T]) -> T:
    def tuned(backend: tuning.Tuning, kernel: LaneKernel) -> T:
        if backend is tuning.current():  # Applying it again would retrace the jitted functions within.
            return run(kernel)
        with tuning.applied(backend):
            return run(kernel)

    steps, lanes = shape
    in_log_space = isinstance(chain, Logarithmic)
    on_cpu = Native() if library().vector_bytes and not in_log_space else Sequential()
    backend = tuning.off_cpu()
    choose = exact_kernel if in_log_space else plain_kernel  # Log space is rare, so it should compile quickly.
    elsewhere = choose(steps, lanes, chain.num_states, backend)
    if backend is tuning.CPU and elsewhere == on_cpu:
        return run(on_cpu)
    return lax.platform_dependent(cpu=partial(tuned, tuning.CPU, on_cpu), default=partial(tuned, backend, elsewhere))


def plain_kernel(steps: int, lanes: int, num_states: int, backend: tuning.Tuning) -> LaneKernel:
    """The best kernel in plain JAX for this shape."""
    if backend is tuning.CPU or steps < tuning.LEAST_PARALLEL_STEPS:
        return Sequential()
    exact = exact_kernel(steps, lanes, num_states, backend)
    cheap = exact == Associative() and steps * lanes * num_states**3 <= backend.unchecked_work
    return exact if cheap else Pieces()


def exact_kernel(steps: int, lanes: int, num_states: int, backend: tuning.Tuning) -> LaneKernel:
    """The better of those that make no guess. The associative scan does K times the arithmetic to save steps."""
    long = steps >= max(tuning.LEAST_PARALLEL_STEPS, tuning.LEAST_ASSOCIATIVE_CHUNKS * num_states)
    return Associative() if long and lanes * num_states**3 <= backend.associative_work else Sequential()


_NAMED: dict[str, Callable[[], LaneKernel]] = {
    "auto": Automatic,
    "sequential": Sequential,
    "associative": Associative,
    "pieces": Pieces,
    "native": Native,
}


def kernel_for(method: Method) -> LaneKernel:
    check_not_forked()
    if isinstance(method, type) or not isinstance(method, ChainKernel):
        if isinstance(method, type):
            raise TypeError(f"method must be a kernel and not its class: write {method.__name__}()")
        return _NAMED[choice("method", method, _NAMED)]()
    if not isinstance(method, Hashable):
        raise TypeError("a chain kernel must be hashable, as a frozen dataclass is")
    # A subclass of one of our kernels that overrides a public method must be called through it.
    inherited = (getattr(type(method), name) is getattr(LaneKernel, name) for name in ("smooth", "sample", "best_path"))
    return method if isinstance(method, LaneKernel) and all(inherited) else Adapter(method)


def check_method(method: Method) -> Method:
    """`method`, if it names or is a kernel."""
    kernel_for(method)
    return method


def for_this_backend(method: Method) -> Method:
    """For a call that runs now. Settling "auto" here saves tracing the kernels of other platforms."""
    return "native" if check_method(method) == "auto" and tuning.on_cpu() and library().vector_bytes else method


def describe() -> str:
    """Which kernel `method="auto"` uses on JAX's default backend, and if not the native one, why.

    Returns:
        A line of text.

    >>> describe().startswith(("native", "plain JAX"))
    True
    """
    if not tuning.on_cpu():
        return f"plain JAX, sequential, associative or in pieces by shape: the backend is {tuning.platform()}"
    found = library()
    if not found.vector_bytes:
        return f"plain JAX, sequential: there is no native kernel, since {found.problem}"
    text = f"native, with {VECTOR_BYTES[found.vector_bytes]}"
    if found.offered_bytes > found.vector_bytes:
        text += f", since {VECTOR_BYTES[found.offered_bytes]} gave wrong results on a small chain"
    return text
