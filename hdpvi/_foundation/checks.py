"""Argument checks. Each returns the value in one canonical form, so that equal calls share compiled code."""

import operator
from collections.abc import Collection, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from hdpvi._foundation.devices.forks import check_not_forked

T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees, lambda x: isinstance(x, Iterator)))


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    ndim: int = 0,
) -> Any:
    """Finite numbers with at most `ndim` axes, as a float or a float64 array."""
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numeric, got {value!r}") from None
    if array.ndim > ndim:
        expected = f"have at most {ndim} axes" if ndim else "be one number"
        raise ValueError(f"{name} must {expected}, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value}")
    if above is not None and (array <= above).any():
        raise ValueError(f"{name} must be greater than {above:g}, got {value}")
    if least is not None and (array < least).any():
        raise ValueError(f"{name} must be at least {least:g}, got {value}")
    if below is not None and (array >= below).any():
        raise ValueError(f"{name} must be less than {below:g}, got {value}")
    return array if array.ndim else float(array)


def matrix(name: str, value: Any, size: int, *, definite: bool = True) -> Any:
    """A symmetric positive (semi)definite matrix; a number or a vector stands for a diagonal one."""
    value = real(name, value, ndim=2)
    if np.shape(value) not in ((), (size,), (size, size)):
        raise ValueError(f"{name} must have shape ({size}, {size}), got {np.shape(value)}")
    if np.ndim(value) < 2:
        value = value * np.eye(size)
    if not is_traced(value):
        spread = np.sqrt(np.where(np.diag(value) > 0, np.diag(value), 1.0))
        unitless = value / np.outer(spread, spread)
        if not np.allclose(unitless, unitless.T, atol=1e-5):
            raise ValueError(f"{name} must be symmetric")
        try:
            np.linalg.cholesky(unitless + (0 if definite else 1e-6) * np.eye(size))
        except np.linalg.LinAlgError:
            raise ValueError(f"{name} must be positive {'definite' if definite else 'semidefinite'}") from None
    return value


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    return number


def choice(name: str, value: str, options: Collection[str]) -> str:
    """One of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def random_key(key: Any) -> jax.Array:
    """A typed JAX key, from either kind of key."""
    check_not_forked()
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and key.ndim:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {type(key).__name__}")


def instance(name: str, value: Any, kind: type[T]) -> T:
    """An instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}, got {type(value).__name__}")
    return value


def check_sizes(things: str, most: int | None, first: int | None) -> None:
    """The options max_<things> and init_<things>."""
    cap = None if most is None else count(f"max_{things}", most)
    if first is not None and count(f"init_{things}", first) > (cap or first):
        raise ValueError(f"init_{things} ({first}) must not exceed max_{things} ({most})")
