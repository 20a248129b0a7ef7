"""jit for the programs of a driver, where the wait for compilation is most of a small fit."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

from hdpvi._foundation.devices import tuning

F = TypeVar("F", bound=Callable[..., Any])

MOST_PROGRAMS = 48  # of one function. Each holds memory, and maps of it, of which a process may have about 65,000.


def driver_jit(*static: str, when: Callable[..., bool] | None = None) -> Callable[[F], F]:
    """Like `jax.jit` with these static arguments, for functions that are never called under a transformation.

    Long sums lose their tree order, so they must be in float64, and loops of scatters run up to half slower. Where
    that matters, `when` says from the arguments' shapes whether a call is small enough for the quick compilation.

    A function that meets ever new shapes forgets its programs from time to time, so a long-lived process levels off.
    """

    def decorate(function: F) -> F:
        usual = _forgetful_jit(function, static, dict)
        quick = _forgetful_jit(function, static, _options)
        refused = False

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            nonlocal refused
            if not refused and (when is None or when(*args, **kwargs)):
                try:
                    return quick(*args, **kwargs)
                except Exception:
                    if _accepted():
                        raise
                    refused = True
            return usual(*args, **kwargs)

        return cast(F, call)

    return decorate


def _forgetful_jit(function: F, static: tuple[str, ...], options: Callable[[], dict[str, Any]]) -> F:
    """JAX keeps a function's programs for as long as the function object lives, so this jits a new one when full."""
    jitted: Callable[..., Any] | None = None
    num_programs = 0

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal jitted, num_programs
        if jitted is None or num_programs > MOST_PROGRAMS:

            @wraps(function)
            def traced(*args: Any, **kwargs: Any) -> Any:
                nonlocal num_programs
                num_programs += 1
                return function(*args, **kwargs)

            jitted = jax.jit(traced, static_argnames=static, compiler_options=options() or None)
            num_programs = 0
        return jitted(*args, **kwargs)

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
