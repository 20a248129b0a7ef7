"""Hashes by which a checkpoint knows its fit."""

import dataclasses
import enum
import functools
import hashlib
from typing import Any

import jax
import numpy as np


def digest(*things: Any) -> str:
    """A hash of the values in pytrees of arrays, keys, numbers and strings."""
    hasher = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(things):
        hasher.update(jax.tree_util.keystr(path).encode())
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
        hasher.update(f"{array.dtype}{array.shape}".encode())
        hasher.update(array.reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()


def settings_digest(steps: Any) -> str:
    """A hash of what a user's `steps` are made of: their classes and fields, static ones too, at any depth.

    An object of another library counts by its class alone, since it may be a logger or a file that changes.
    """

    def package(value: Any) -> str:
        return type(value).__module__.partition(".")[0]

    def settings(value: Any, outer: tuple[int, ...]) -> Any:
        if isinstance(value, enum.Enum | np.dtype):
            return str(value)
        if value is None or isinstance(value, int | float | str | np.generic | np.ndarray | jax.Array):
            is_objects = isinstance(value, np.ndarray) and value.dtype.hasobject
            return None if is_objects else value
        if id(value) in outer:
            return None
        parts: dict[Any, Any]
        if isinstance(value, list | tuple):
            parts = dict(enumerate(value))
        elif isinstance(value, dict):
            parts = {name: part for name, part in value.items() if isinstance(name, str | int)}
        elif isinstance(value, functools.partial):
            parts = {"function": value.func, "args": value.args, "keywords": value.keywords}
        elif callable(value) and hasattr(value, "__name__"):
            return value.__name__
        elif dataclasses.is_dataclass(value):
            parts = _declared_fields(value)
        else:
            parts = getattr(value, "__dict__", {}) if package(value) == package(steps) else {}
        inner = {str(name): settings(part, (*outer, id(value))) for name, part in parts.items()}
        return type(value).__qualname__, inner

    return digest(settings(steps, ()))


def _declared_fields(value: Any) -> dict[str, Any]:
    """Without keyword-only fields at their defaults, so that a later release can add some."""
    fields = ((field, getattr(value, field.name, None)) for field in dataclasses.fields(value))
    return {field.name: part for field, part in fields if not (field.kw_only and part is field.default)}
