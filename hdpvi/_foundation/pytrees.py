"""Frozen dataclasses that are pytrees, validated when a user builds them and not when JAX does."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, Self, dataclass_transform

import jax


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that fixes shapes or code paths, and so is not a pytree leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def note(*, default: None, kw_only: Literal[True], saved: bool = True) -> Any:
    """Declare a field that JAX does not see: it causes no compilation, and is None after a transformation.

    The first two arguments are spelled out for type checkers, which read them at the call.
    """
    return dataclasses.field(default=default, kw_only=kw_only, repr=False, metadata={"note": True, "saved": saved})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, note, dataclasses.field))
class Struct:
    """Base of models, priors and results: a subclass lists its fields and may check them in `__post_init__`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _saved_types: ClassVar[dict[str, type["Struct"]]] = {}
    _saved_as: ClassVar[str]
    _of_first_format: ClassVar[bool] = False  # true on an object that was loaded from a file of format 1

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        """`saved_as` names the type in saved files, so that the class can move without breaking them."""
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fixed = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
        notes = [field.name for field in dataclasses.fields(cls) if field.metadata.get("note")]
        leaves = [field.name for field in dataclasses.fields(cls) if field.name not in fixed + notes]

        def flatten(self: Struct) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
            return children, tuple(getattr(self, name) for name in fixed)

        def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> Struct:
            self = object.__new__(cls)
            self._set(**dict(zip(fixed + leaves, (*constants, *children), strict=True)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        cls._saved_as = saved_as or f"{cls.__module__}.{cls.__qualname__}"
        Struct._saved_types[cls._saved_as] = cls

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _noted(self, **notes: Any) -> Self:
        """A copy with other notes, or with fields that need no checking."""
        other = copy.copy(self)
        other._set(**notes)
        return other

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)
