"""Check sequences against the family that is to model them."""

import warnings
from typing import Any

import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi.data import Sequences
from hdpvi.data._internal import read_sequences, selected, shown
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.wrapper import parts_of
from hdpvi.emissions._real import JointlyGaussian, RealValued

MOST_NAMED = 4  # columns in a warning


def checked(family: Family, x: Any) -> Sequences:
    """`x` as sequences that `family` can model, with any named columns in the family's order."""
    data = read_sequences(selected(x, family.column_names))
    name, columns = type(family).__name__, data.values.shape[1]
    if family.num_columns not in (None, columns):
        hint = " Pass several sequences of one column as a list of arrays." if family.num_columns == 1 else ""
        raise ValueError(f"the data have {columns} columns, but this {name} is for {family.num_columns}.{hint}")
    data = data._arranged(family.column_names)
    if is_traced(data):
        return data
    check_support(family, data)
    mismatches: dict[int, str] = {}
    for part, own, _ in parts_of(family, columns):
        values = _columns_of(data, own)
        if data.max_missing and not part.factorizes:
            _warn_of_unusable_rows(part, values, data)
        if isinstance(part, RealValued):
            mismatches |= {own[column]: problem for column, problem in part._mismatches(values).items()}
    warn_of_columns("these data do not match the prior", mismatches, data)
    return data


def check_support(family: Family, data: Sequences) -> None:
    for part, own, _ in parts_of(family, data.values.shape[1]):
        values = _columns_of(data, own)
        if not (allowed := part.in_support(values) | np.isnan(values)).all():
            bad = np.zeros(data.values.shape, bool)
            bad[:, own] = ~allowed
            data._refuse(bad, f"is not {part.support}")


def warn_of_columns(heading: str, problems: dict[int, str], data: Sequences) -> None:
    """One warning that names each column with its problem, if there are any."""
    if problems:
        named = [f"column {shown(column, data.column_names)} {problems[column]}" for column in sorted(problems)]
        more = [f"and {len(named) - MOST_NAMED} more"] * (len(named) > MOST_NAMED)
        warnings.warn(f"{heading}: {'; '.join(named[:MOST_NAMED] + more)}", stacklevel=4)


def _columns_of(data: Sequences, columns: list[int]) -> np.ndarray:
    values = np.asarray(data.values)
    return values if columns == list(range(values.shape[1])) else values[:, columns]


def _warn_of_unusable_rows(family: Family, values: np.ndarray, data: Sequences) -> None:
    missing = np.isnan(values)
    if isinstance(family, JointlyGaussian):
        needed = missing[:, list(getattr(family, "covariates", ()))]
        reason = "has no distribution for a missing covariate"
    else:
        needed = missing
        reason = "has no conjugate form for a part of a row"
    if (unusable := needed.any(1) & ~missing.all(1)).any():
        first = unusable.argmax()
        warnings.warn(
            f"{unusable.sum()} partly missing rows (the first is sequence {data.row_sequence[first]}, row "
            f"{data.row_step[first]}) count as unobserved, since {type(family).__name__} {reason}",
            stacklevel=5,
        )
