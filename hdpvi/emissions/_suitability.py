"""Warnings for columns that a Gaussian plainly does not suit."""

import numpy as np

from hdpvi._foundation.checks import is_traced
from hdpvi.data import Sequences
from hdpvi.emissions._checks import warn_of_columns
from hdpvi.emissions._columns import Column, describe
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.wrapper import parts_of
from hdpvi.emissions._real import RealValued

FEWEST_ROWS = 100  # Fewer do not show anything plainly.
FEW_LEVELS = 8


def warn_if_unsuited(family: Family, data: Sequences) -> None:
    """Name the columns under a Gaussian family that are discrete, saturate, or hold wild values."""
    if is_traced(data):
        return
    values, problems = np.asarray(data.values), {}
    for part, columns, robust in parts_of(family, values.shape[1]):
        given = getattr(part, "covariates", ())  # Any values will do for these.
        modelled = [column for place, column in enumerate(columns) if place not in given]
        for column in modelled if isinstance(part, RealValued) else ():
            enough = (~np.isnan(values[:, column])).sum() >= FEWEST_ROWS
            if enough and (problem := _problem(describe(values[:, column]), robust)):
                problems[column] = problem
    warn_of_columns("a Gaussian does not suit these data, and may split or merge states", problems, data)


def _problem(column: Column, robust: bool) -> str | None:
    if column.num_wild and not robust:
        wild = f"{column.num_wild:,} value{'s' * (column.num_wild > 1)}"
        return f"has {wild} far outside {column.low:.4g} to {column.high:.4g} (use NaN, or emissions.Robust)"
    if column.constant:
        return None
    if column.num_distinct <= FEW_LEVELS:
        other = "Bernoulli" if column.num_distinct == 2 else "Categorical or Poisson"
        return f"takes only {column.num_distinct} values (use {other} for it, in an emissions.Product)"
    if column.tied_share and column.commonest in (column.low, column.high):
        return (
            f"has {column.tied_share:.0%} of its values at its limit of {column.commonest:g} "
            "(use the jitter that from_data sets or, if it is a count, Poisson in an emissions.Product)"
        )
    return None
