"""Float64 for sums and small matrices, without changing the caller's 64-bit mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.devices.forks import check_not_forked

T = TypeVar("T")


def is_eager(*arguments: Any) -> bool:
    """Whether a call on `arguments` would run now, rather than be traced."""
    check_not_forked()
    return not is_traced(arguments, jax.lax.stop_gradient(jax.device_put(np.float32(0))))


def call_in_float64(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in 64-bit mode and return NumPy arrays. Under a transformation, just call it."""
    if not is_eager(*arguments):
        return function(*arguments)
    with jax.enable_x64():
        return to_host(function(*new_views(arguments)))


def new_views(tree: T) -> T:
    """New views of the NumPy leaves, for use in another 64-bit mode than the caller's.

    JAX 0.10 remembers by identity how it converted an array that a jitted function closed over, and reuses that
    dtype in the other mode. Remove this once the oldest supported JAX keys that cache by the mode too.
    """
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)


def to_host(tree: T) -> T:
    """NumPy arrays and scalars, which keep float64 whatever JAX's mode."""
    return jax.tree.map(lambda x: np.array(x)[()], tree)
