"""jit for the programs of a driver, where the wait for compilation is most of a small fit."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# Together these cut XLA's compile time on a CPU by more than half.
_QUICK_ON_CPU = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
}


def driver_jit(*static: str) -> Callable[[F], F]:
    """Like `jax.jit` with these static arguments, for functions that are never called under a transformation.

    Long sums lose their tree order, so they must be in float64. Loops of gathers and scatters, such as a stream's
    sweep, run several times slower, so those take `jax.jit`.
    """

    def decorate(function: F) -> F:
        compiled = cache(lambda: jax.jit(function, static_argnames=static, compiler_options=_options()))
        return cast(F, wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs)))

    return decorate


def _options() -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stands."""
    options = _QUICK_ON_CPU if _accepted() else {}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@cache
def _accepted() -> bool:
    """XLA's options are not a stable interface: try them once, and do without if this version refuses."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK_ON_CPU).lower(np.float32(0)).compile()
    except Exception:
        return False
    return True
