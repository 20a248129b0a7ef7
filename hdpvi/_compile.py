"""jit for the programs of a driver, where the wait for compilation is most of a small fit."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# These cost nothing at run time. Above level 1, LLVM unrolls short loops and then vectorises them badly.
_ON_CPU = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 4}
# These halve the wait again. But scatters become slow loops, and long sums lose their tree order, so need float64.
_QUICK_ON_CPU = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "tree_reduction_rewriter"}


def driver_jit(*static: str, quick: bool = True) -> Callable[[F], F]:
    """Like `jax.jit` with these static arguments, for functions that are never called under a transformation.

    Turn `quick` off for one whose time goes on scatters, or that has long sums in float32.
    """

    def decorate(function: F) -> F:
        compiled = cache(lambda: jax.jit(function, static_argnames=static, compiler_options=_options(quick)))
        return cast(F, wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs)))

    return decorate


def _options(quick: bool) -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stands."""
    options = (_ON_CPU | _QUICK_ON_CPU if quick else _ON_CPU) if _accepted() else {}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@cache
def _accepted() -> bool:
    """XLA's options are not a stable interface: try them once, and do without if this version refuses."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x, compiler_options=_ON_CPU | _QUICK_ON_CPU).lower(np.float32(0)).compile()
    except Exception:
        return False
    return True
