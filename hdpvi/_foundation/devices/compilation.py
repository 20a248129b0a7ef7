"""jit for the programs of a driver, where the wait for compilation is most of a small fit."""

import os
from collections.abc import Callable
from functools import cache, lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

from hdpvi._foundation.devices import tuning

F = TypeVar("F", bound=Callable[..., Any])

RECENT_SHAPES = 32


def driver_jit(*static: str, when: Callable[..., bool] | None = None) -> Callable[[F], F]:
    """Like `jax.jit` with these static arguments, for functions that are never called under a transformation.

    Long sums lose their tree order, so they must be in float64, and loops of scatters run up to half slower. Where
    that matters, `when` says from the arguments' shapes whether a call is small enough for the quick compilation.
    """

    def decorate(function: F) -> F:
        usual = jax.jit(function, static_argnames=static)
        refused = False

        @cache
        def quick() -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static, compiler_options=_options())

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            nonlocal refused
            if not refused and (when is None or when(*args, **kwargs)):
                try:
                    return quick()(*args, **kwargs)
                except Exception:
                    if _accepted():
                        raise
                    refused = True
            return usual(*args, **kwargs)

        return cast(F, call)

    return decorate


def recent_jit(function: F) -> F:
    """Like `jax.jit` for a function of arrays, but it keeps only the programs of the latest shapes.

    JAX keeps thousands of programs for a function. Each holds memory maps, of which a process may have about 65,000.
    """

    @lru_cache(RECENT_SHAPES)
    def program(*shapes: tuple[int, ...]) -> Callable[..., Any]:
        return jax.jit(partial(function))  # JAX's caches last as long as the function object, so each has its own.

    @wraps(function)
    def call(*args: Any) -> Any:
        return program(*map(np.shape, args))(*args)

    return cast(F, call)


def _options() -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stands."""
    if not tuning.on_cpu():
        return {}
    return {
        name: value for name, value in tuning.QUICK_COMPILATION.items() if name not in os.environ.get("XLA_FLAGS", "")
    }


def _accepted() -> bool:
    """After a failure, this tells whether the options were its cause."""
    try:
        jax.jit(lambda x: x, compiler_options=_options()).lower(np.float32(0)).compile()
    except Exception:
        return False
    return True
