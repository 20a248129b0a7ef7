"""Sequences as a family sees them: checked against its support, encoded, and with their missing rows marked."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import is_traced
from hdpvi.data import Sequences
from hdpvi.data._internal import read_sequences, shown
from hdpvi.emissions import _gaps
from hdpvi.emissions._family import Family
from hdpvi.emissions._gaps import Gaps
from hdpvi.emissions._regression import Regression
from hdpvi.markov._internal import Lanes, Linear, Load, row_blocks

MAX_ROUNDING = 5e-3  # nats per row
MOST_NAMED = 4  # columns in a warning


class Outliers(NamedTuple):
    """For each row, if rows can be outliers."""

    log_density: Array  # of its being one, with its values, less `log_base`
    stray: Array  # whether it is one even under the prior predictive; a start leaves those out


class Observations(NamedTuple):
    """One entry per row of a `Sequences`."""

    inputs: Array  # (N, E) in the dtype of the per-row work
    observed: Array  # whether the row has a likelihood
    log_base: Array  # zero if it has none
    position: Array  # its step in the hidden chain; negative for rows that an autoregression conditions on
    outliers: Outliers | None = None
    known: Array | None = None  # its state, or -1 where that is unknown
    gaps: Gaps | None = None  # its missing cells, for which `inputs` have stand-ins

    def lanes(self, rows: Array) -> Lanes:
        """The hidden chains of a (steps, lanes) table of rows."""
        position = jnp.where(rows >= 0, self.position[rows], -1)
        return Lanes(jnp.where(position >= 0, rows, -1), position <= 0, position >= 0)

    def loader(self, family: Family, weights: Array, active: Array) -> Load:
        """Log-likelihoods under (K, F) `weights`, less `log_base`; -inf for states that are not `active`."""
        weights = weights.astype(self.inputs.dtype)
        active = jnp.broadcast_to(active, len(weights))

        def load(rows: Array) -> Array:
            values = family.log_likelihoods(weights, self.inputs[rows])
            if self.gaps is not None:
                values += self._gap_factors(family, rows, weights)
            if self.outliers is not None:
                values = jnp.logaddexp(values, self.outliers.log_density[rows, None])
            return jnp.where(self.allowed(rows, active), jnp.where(self.observed[rows, None], values, 0), -jnp.inf)

        ordinary = self.outliers is None and self.known is None and self.gaps is None
        plain = family._plain_inputs(self.inputs) if ordinary else None
        if plain is None:
            return load
        inputs = jnp.where(self.observed[:, None], plain.inputs, 0).astype(weights.dtype)
        return Linear(load, inputs, plain.squared, weights, active)

    def allowed(self, rows: Array, active: Array) -> Array:
        """Which of the (K,) `active` states each row can be in: a shape that broadcasts to (n, K)."""
        if self.known is None:
            return active
        known = self.known[rows, None]
        return active & ((known < 0) | (known == jnp.arange(len(active))))

    def gather(self, family: Family, rows: Array, responsibilities: Array, weights: Array | None = None) -> Array:
        """(K, F) statistics of `rows` under (n, K) `responsibilities`. Row -1 counts for nothing.

        Given the states' (K, F) `weights`, a row counts only as far as it is no outlier of the state, and
        its missing cells take their distribution under the state. Otherwise their stand-ins count.
        """
        inputs, counted = self.inputs[rows], (self.observed[rows] & (rows >= 0))[:, None]
        if weights is not None and self.outliers is not None:
            values = family.log_likelihoods(weights.astype(inputs.dtype), inputs)
            responsibilities *= jax.nn.sigmoid(values - self.outliers.log_density[rows, None])
        responsibilities = jnp.where(counted, responsibilities, 0).astype(inputs.dtype)
        statistics = family.statistics(responsibilities, inputs)
        if weights is not None and self.gaps is not None:
            _, pull_back = jax.vjp(partial(self._gap_factors, family, rows), weights.astype(inputs.dtype))
            statistics += pull_back(responsibilities)[0]
        return statistics

    def _gap_factors(self, family: Family, rows: Array, weights: Array) -> Array:
        assert isinstance(family, Regression)
        assert self.gaps is not None
        cells = jnp.where((self.observed[rows] & (rows >= 0))[:, None], self.gaps.cells[rows], -1)
        return _gaps.log_factors(family, weights, self.inputs[rows], Gaps(cells, self.gaps.precisions[rows]))

    def without(self, flagged: Array | None) -> "Observations":
        """Given (N,) which rows are outliers. Those are then unobserved, with their whole density in `log_base`."""
        if flagged is None or self.outliers is None:
            return self
        log_base = self.log_base + jnp.where(flagged & self.observed, self.outliers.log_density, 0)
        return self._replace(observed=self.observed & ~flagged, log_base=log_base, outliers=None)

    @property
    def strays(self) -> Array | None:
        return None if self.outliers is None else self.outliers.stray

    def num_features(self, family: Family) -> int:
        return jax.eval_shape(family.features, self.inputs).shape[1]

    def label_statistics(self, family: Family, labels: Array, num_states: int) -> Array:
        """(K, F) statistics of hard (N,) labels."""

        def add(total: Array, rows: Array) -> tuple[Array, None]:
            return total + self.gather(family, rows, labels[rows, None] == jnp.arange(num_states)), None

        zeros = jnp.zeros((num_states, self.num_features(family)))
        return lax.scan(add, zeros, row_blocks(len(labels), num_states))[0]

    def label_counts(self, labels: Array, num_states: int) -> Array:
        """(K + 1, K) counts of hard (N,) labels: starts in row 0, then the transitions from each state."""
        labels = labels.astype(jnp.int32)
        source = jnp.where(self.position == 0, 0, jnp.roll(labels, 1) + 1)
        cells = jnp.where(self.position >= 0, source * num_states + labels, -1)  # One index is faster than two.
        counts = jax.ops.segment_sum(jnp.ones(len(cells), jnp.int32), cells, (num_states + 1) * num_states)
        return counts.reshape(num_states + 1, num_states).astype(float)

    def fill_conditioned(self, per_row: Array) -> Array:
        """Give the rows that an autoregression conditions on the value of the first row it models."""
        return per_row[jnp.arange(len(per_row)) - jnp.minimum(self.position, 0)]


@partial(jax.jit, static_argnames="dtype")
def observe(family: Family, data: Sequences, dtype: Any) -> Observations:
    """Encode in the widest float that is enabled, and round the inputs to `dtype`."""
    x = jnp.asarray(family._modelled(data), float)
    lags = family.num_lags
    eligible = data._step >= lags
    gaps, gap_log_base = None, jnp.zeros(())

    def windows(x: Array) -> Array:
        return jnp.stack([jnp.roll(x, lag, axis=0) for lag in range(lags + 1)], axis=1)

    if data._most_missing and isinstance(family, Regression) and family._uses_cells:
        missing = windows(jnp.isnan(x))
        eligible &= ~missing.all(2).any(1)
        x, variances = _gaps.stand_ins(family, x, data)
        gaps, gap_log_base = _gaps.find(
            family, missing & eligible[:, None, None], windows(variances), data._most_missing
        )
    observed, window = usable_windows(family, windows(x), eligible)
    position = data._step - jnp.minimum(lags, jnp.asarray(data.lengths)[data._sequence] - 1)
    known = data._known
    for lag in range(1, lags + 1) if known is not None else ():  # Rows that are conditioned on share the next state.
        known = jnp.where((known < 0) & (position == 0) & (data._step >= lag), jnp.roll(data._known, lag), known)
    rows = Observations(
        inputs=family.encode(window[:, 0], window[:, 1:]),
        observed=observed,
        log_base=jnp.where(observed, family._log_base_given(window[:, 0], window[:, 1:]) + gap_log_base, 0),
        position=position,
        known=known,
        gaps=gaps,
    )
    rows = family._with_outliers(rows, data)
    outliers = rows.outliers and rows.outliers._replace(log_density=rows.outliers.log_density.astype(dtype))
    return rows._replace(inputs=rows.inputs.astype(dtype), outliers=outliers)


def usable_windows(family: Family, window: Array, eligible: Array) -> tuple[Array, Array]:
    """(N,) which `eligible` rows the family can model, and the (N, 1 + lags, D) rows with their history.

    An observed row stands in for the others, so that no NaN or impossible value reaches a gradient.
    """
    missing = jnp.isnan(window)
    observed = ~(missing[:, 0].all(1) if family.factorizes else missing.any((1, 2))) & eligible
    stand_in = lax.stop_gradient(jnp.where(observed.any(), window[observed.argmax()], 0))
    return observed, jnp.where(observed[:, None, None], window, stand_in)


def checked(family: Family, x: Any, cells: bool = False) -> Sequences:
    """`x` as sequences that `family` can model, with any named columns in the family's order.

    `cells` says whether the caller can integrate out the missing cells of a row, where the family can.
    """
    data = read_sequences(x)
    if not (cells and family._uses_cells):
        data = data._noted(_most_missing=0)
    name, columns = type(family).__name__, data.values.shape[1]
    if family.num_columns not in (None, columns):
        hint = " Pass several sequences of one column as a list of arrays." if family.num_columns == 1 else ""
        raise ValueError(f"the data have {columns} columns, but this {name} is for {family.num_columns}.{hint}")
    data = data._arranged(family.column_names)
    if is_traced(data):
        return data
    check_support(family, data)
    doubts: dict[int, str] = {}
    for part, own in family._parts(columns):
        values = _columns_of(data, own)
        _warn_of_partly_missing(part, values, data)
        doubts |= {own[column]: doubt for column, doubt in part._doubts(values).items()}
    warn_of_columns("these data do not match the prior", doubts, data)
    return data


def check_support(family: Family, data: Sequences) -> None:
    for part, own in family._parts(data.values.shape[1]):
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


def _warn_of_partly_missing(family: Family, values: np.ndarray, data: Sequences) -> None:
    missing = np.isnan(values)
    if not (family.factorizes or data._most_missing) and (partly := missing.any(1) & ~missing.all(1)).any():
        first, hint = partly.argmax(), "; DiagonalGaussian can" * (family.support == Family.support)
        warnings.warn(
            f"{partly.sum()} partly missing rows (the first is sequence {data._sequence[first]}, row "
            f"{data._step[first]}) count as unobserved, since {type(family).__name__} cannot use part of a row"
            f"{' here' * family._uses_cells}{hint}",
            stacklevel=5,
        )


def working_dtype(data: Sequences) -> np.dtype:
    """The dtype of per-row work: the data's, as far as the caller's 64-bit mode allows."""
    return jax.dtypes.canonicalize_dtype(data.values.dtype)


def too_coarse(dtype: Any, weights: Array, statistics: Array, counts: Array) -> Array:
    """Whether weights . features, evaluated in `dtype`, cancels so badly that some state's likelihoods are noise.

    That takes states which lie hundreds of their own standard deviations from the prior mean.
    """
    magnitude = jnp.abs(weights * statistics).sum(1) / jnp.maximum(counts, 1)
    return ~(jnp.finfo(dtype).eps * magnitude < MAX_ROUNDING).all()
