"""The family that a posterior is read with: its columns' names, and default priors that an earlier release made."""

import warnings
from typing import Any, TypeVar

from hdpvi.emissions._family import Family

Model = TypeVar("Model", bound=Any)


def replaces(given: Family, held: Family) -> bool:
    """Whether `given` is today's default prior, and `held` one of its kind that could be release 0.1's."""
    same_kind = type(given) is type(held) and (given.num_columns, given.num_lags) == (held.num_columns, held.num_lags)
    return same_kind and getattr(given, "limits", None) is not None and getattr(held, "limits", None) is None


def resumed(model: Model, held: Family | None) -> Model:
    """`model`, with the family that a checkpoint holds if that is an earlier release's default."""
    if held is not None and replaces(model.family, held):
        return model.replace(family=held._noted(column_names=model.family.column_names))
    return model


def paired(model: Model, posterior: Any) -> Model:
    """`model` as `posterior` needs it.

    Statistics are in the units of the prior that they were gathered under. A program that calls `from_data` again,
    to read a fit that was saved under an earlier default, must therefore get that earlier prior.
    """
    family, held = model.family, posterior._fitted_family
    if held is not None and replaces(family, held):
        family = held
    elif held is None and posterior._of_first_format and getattr(family, "limits", None) is not None:
        problem = (
            "this posterior was saved by hdpvi 0.1 without its model, and from_data has changed since. Load the model "
            "that it was fitted under; or in hdpvi 0.1, save that model beside it"
        )
        if not family.num_lags:
            raise ValueError(problem)
        warnings.warn(f"{problem}. This prior is the same unless the data have ties or wild values", stacklevel=4)
    if posterior.column_names is not None:
        family = family._noted(column_names=posterior.column_names)
    return model if family is model.family else model._noted(family=family)
