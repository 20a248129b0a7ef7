"""The family that a posterior is read with: its columns' names, and default priors that an earlier release made."""

import warnings
from typing import Any, TypeVar

import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi.emissions._autoregressive import AutoRegressive
from hdpvi.emissions._diagonal_gaussian import DiagonalGaussian
from hdpvi.emissions._family import Family
from hdpvi.emissions._gaussian import Gaussian

Model = TypeVar("Model", bound=Any)

# Today's default overstates the data's variance by about half in a column that has one state.
VARIANCE_RATIOS = 0.98, 1.6


def _stands_for(given: Any, held: Any) -> bool:
    """Whether `given` is today's default prior, and `held` what the same call of `from_data` made in release 0.1.

    Later releases have saved such priors again, so they are known by their values. Wild values in the data, which
    today's default leaves out, spoil the comparison: a file of format 1 then gets the benefit of the doubt.
    """
    if type(given) is not type(held) or not _has_first_default_form(held) or given.limits is None:
        return False
    if (given.num_columns, given.num_lags) != (held.num_columns, held.num_lags):
        return False
    if not is_traced(given) and _describe_same_data(given, held):
        return True
    if held._of_first_format:
        warnings.warn(
            "this fit was saved by hdpvi 0.1, under a prior that may be that release's default. It is used in place "
            "of today's default: to say so yourself, pass the saved result's model",
            stacklevel=5,
        )
    return held._of_first_format


def _has_first_default_form(family: Any) -> bool:
    if type(family) not in (Gaussian, DiagonalGaussian, AutoRegressive) or family.limits is not None:
        return False
    if isinstance(family, DiagonalGaussian):
        return bool(np.all(family.dof == 3))
    is_diagonal = not np.triu(family.scale, 1).any()
    return bool(is_diagonal and family.dof == family.num_columns + 2 and _mean_precision(family) is not None)


def _describe_same_data(given: Any, held: Any) -> bool:
    """A default is centred on the data, and its mean precision is half a state's variance over the data's."""
    if isinstance(given, DiagonalGaussian):
        varies = given.mean_precision <= 1
    else:
        varies = ~np.isin(np.arange(given.num_columns), given.constant)

    def log_variance(family: Any) -> float:
        return np.log(_state_variances(family) / (2 * _mean_precision(family)))[varies].sum() / max(varies.sum(), 1)

    shift = (_center(given) - _center(held)) / np.sqrt(_state_variances(held))
    ratio = np.exp(log_variance(given) - log_variance(held))
    return bool(np.abs(shift).max() < 1e-4 and VARIANCE_RATIOS[0] < ratio < VARIANCE_RATIOS[1])


def _center(family: Any) -> np.ndarray:
    return family.center if isinstance(family, AutoRegressive) else family.mean


def _mean_precision(family: Any) -> Any:
    return family.intercept_precision if isinstance(family, AutoRegressive) else family.mean_precision


def _state_variances(family: Any) -> np.ndarray:
    """Their prior means."""
    if isinstance(family, DiagonalGaussian):
        return family.scale / (family.dof - 2)
    return np.diag(family.scale) / (family.dof - family.num_columns - 1)


def resumed(model: Model, held: Family | None) -> Model:
    """`model`, with the family that a checkpoint holds if that is an earlier release's default."""
    if held is not None and _stands_for(model.family, held):
        return model.replace(family=held._noted(column_names=model.family.column_names))
    return model


def paired(model: Model, posterior: Any) -> Model:
    """`model` as `posterior` needs it.

    Statistics are in the units of the prior that they were gathered under. A program that calls `from_data` again,
    to read a fit that was saved under an earlier default, must therefore get that earlier prior.
    """
    family, held = model.family, posterior._fitted_family
    if held is not None and _stands_for(family, held):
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
