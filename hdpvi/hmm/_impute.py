"""Filling in missing cells."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import DTypeLike

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.numerics.linalg import inverse, whitener
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import Moments, components_of, layer, observe
from hdpvi.hmm._decode import compiled, decode, row_marginals, row_offsets
from hdpvi.hmm._model import HDPHMM, Posterior
from hdpvi.hmm._parameters import mean_chain
from hdpvi.hmm._steps import read
from hdpvi.markov._internal import Method, load_all

BATCH_CELLS = 2**20  # entries of the rows' matrices that are held at once
LEAST_ROWS = 256
MOST_ITERATIONS = 2000  # of conjugate gradients. A gap of n rows in a smooth signal needs a few times n.
TOLERANCE = 1e-8
RIDGE = 1e-9  # of a variance, so that a column with none, or a sum of others, can be conditioned on


def impute(
    model: HDPHMM, posterior: Posterior, data: Any, *, known: Any = None, groups: Any = None, method: Method = "auto"
) -> Any:
    """The data with each missing cell replaced by its expected value, given the cells around it.

        E[x_t] = sum_k q(z_t = k) E[x_t | z_t = k, the row's other cells]

    Under an autoregression the cells of neighbouring rows depend on one another. They are then found together, as the
    values that maximise the expected log-likelihood under q(z), so a gap is joined up at both ends. A `Categorical`
    column gets its most probable symbol.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        known: (B, T) states to hold at some steps, with -1 elsewhere.
        groups: (B,) each sequence's label, if the fit had groups.
        method: that of `markov.forward_backward`.

    Returns:
        (B, T, D) in the order of the fit's columns, with the observed cells as they were, and NaN in the padding.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        x[0][50, 1] = float("nan")
        print(hmm.impute(model, result.posterior, x)[0, 50])
        ```
    """
    model, labelled = read(model, posterior, data, known, groups)
    data = labelled.sequences
    near = _rows_near_gaps(data, model.family.num_lags) if model.family.num_lags else None
    filled = decode(partial(_impute, near=near), model, posterior, labelled, method)
    return data.to_padded(filled if is_traced(filled) else filled.astype(data.values.dtype), jnp.nan)


def _rows_near_gaps(data: Sequences, lags: int) -> np.ndarray:
    """The rows whose likelihood may involve a missing cell, padded with -1 to a power of two."""
    rows = np.arange(len(data.values), dtype=np.int32)
    if not is_traced(data):
        rows = rows[np.convolve(np.isnan(data.values).any(1), np.ones(1 + lags))[: len(rows)] > 0]
        rows = np.pad(rows, (0, max(1 << len(rows).bit_length(), LEAST_ROWS) - len(rows)), constant_values=-1)
    needed = 2 * 8 * len(rows) * ((1 + lags) * data.values.shape[1]) ** 2
    memory.check(Need(needed, f"the {len(rows):,} rows around the gaps", "impute fewer sequences at a time"))
    return rows


@compiled
def _impute(
    model: HDPHMM, posterior: Posterior, labelled: Labelled, near: Array | None, dtype: DTypeLike, method: Method
) -> Array:
    data = labelled.sequences
    shifts = jnp.zeros(())
    if layer(model.family, Offset):
        shifts = row_offsets(model, posterior, labelled, dtype, method).mean[data.row_sequence]
    x = jnp.asarray(data.values, float) - shifts
    family, log_shares, weights = components_of(model.family, mean_chain(model, posterior).weights)
    shares = row_marginals(model, posterior, labelled, dtype, method).astype(float)
    if log_shares.shape[1] > 1:
        shares = lax.collapse(
            shares[..., None] * _within_states(family, log_shares, weights, data.replace(values=x)), 1
        )
    parameters = jax.vmap(family.parameters)(weights)
    moments = jax.vmap(lambda own: family._moments(own, unknown_inputs=True))(parameters)
    variances = moments.covariance.diagonal(0, 1, 2)
    ridge = RIDGE * jnp.where(variances > 0, variances, 1)
    moments = moments._replace(covariance=moments.covariance + ridge[:, None] * jnp.eye(variances.shape[1]))
    if near is None:
        filled = _within_rows(moments, shares, x, data.row_step >= 0)
    else:
        filled = _through_time(moments, shares, x, data.row_step, near)
    for column, probabilities in (moments.symbols or {}).items():
        filled = filled.at[:, column].set(dot(shares, probabilities).argmax(1))
    return jnp.where(jnp.isnan(x), filled + shifts, data.values)


def _within_states(family: Family, log_shares: Array, weights: Array, data: Sequences) -> Array:
    """(N, K, M) the probability of each component, given the state and the row's cells."""
    load = observe(family, data, float).loader(family, weights, jnp.ones(len(weights), bool))
    values = load_all(load, len(data.values), len(weights))
    return jax.nn.softmax(values.reshape(-1, *log_shares.shape) + log_shares)


def _within_rows(moments: Moments, shares: Array, x: Array, held: Array) -> Array:
    """Under a state with precision L, the missing cells m have the mean mu_m - L_mm^-1 L_mo (x_o - mu_o)."""
    precisions = jax.vmap(inverse)(moments.covariance)
    size, width = moments.intercept.shape

    def conditional(row: Array, shares: Array) -> Array:
        missing = jnp.isnan(row)
        residuals = jnp.where(missing, 0, row - moments.intercept)
        blocks = jnp.where(missing[:, None] & missing, precisions, jnp.eye(width))
        pulls = missing[:, None] * dot(precisions, residuals[..., None])
        roots = jax.vmap(whitener)(blocks)
        return dot(shares, moments.intercept - dot(roots.mT, dot(roots, pulls))[..., 0])

    # Only a row with some cells, but not all, needs its matrices. Those rows come first.
    partly = jnp.isnan(x).any(1) & ~jnp.isnan(x).all(1) & held
    batch = min(len(x), max(BATCH_CELLS // (size * width**2), 1))
    order = jnp.argsort(~partly)

    def run(index: Array, filled: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(order, index * batch, batch)
        return filled.at[rows].set(jax.vmap(conditional)(x[rows], shares[rows]))

    return lax.fori_loop(0, (partly.sum() + batch - 1) // batch, run, dot(shares, moments.intercept))


def _through_time(moments: Moments, shares: Array, x: Array, steps: Array, near: Array) -> Array:
    """Minimise sum_t sum_k shares_tk |x_t - A_k history_t - b_k|^2 in the state's precision, by conjugate gradients.

    A sequence's first rows have no such term. Each of their cells gets that of its column's mean and variance or, if
    the column ignores its history, of the state's.
    """
    assert moments.coefficients is not None
    width = x.shape[1]
    lags = moments.coefficients.shape[2] // width
    missing = jnp.isnan(x) & (steps >= 0)[:, None]
    noise = dot(shares, moments.covariance.diagonal(0, 1, 2))
    center = jnp.nan_to_num(jnp.nanmean(x, axis=0))
    lagged = moments.coefficients.any((0, 2))
    first_means = jnp.where(lagged, 0, dot(shares, moments.intercept) - center)
    first_variances = noise + lagged * jnp.nan_to_num(jnp.nanvar(x, axis=0))
    first_precisions = jnp.where(missing & (steps < lags)[:, None], 1 / first_variances, 0)

    # Each state's whitened residual, from (x_t, history_t, 1) about the centre.
    roots = jax.vmap(whitener)(moments.covariance)
    intercepts = moments.intercept + dot(moments.coefficients, jnp.tile(center, lags)) - center
    maps = jnp.concatenate([roots, -dot(roots, moments.coefficients), -dot(roots, intercepts[..., None])], axis=2)
    weights = shares[near] * ((near >= 0) & (steps[near] >= lags))[:, None]
    forms = dot(weights, lax.collapse(dot(maps.mT, maps)[:, :-1], 1)).reshape(len(near), (1 + lags) * width, -1)
    windows = jnp.maximum(near[:, None] - jnp.arange(1 + lags), 0)

    def gradient(values: Array, constant: float) -> Array:
        window = jnp.pad(lax.collapse(values[windows], 1), ((0, 0), (0, 1)), constant_values=constant)
        terms = (forms * window[:, None]).sum(2).reshape(*windows.shape, width)
        return missing * (first_precisions * (values - constant * first_means)).at[windows].add(terms)

    change, _ = cg(
        lambda values: gradient(missing * values, 0),
        -gradient(jnp.nan_to_num(x - center), 1),
        tol=TOLERANCE,
        maxiter=MOST_ITERATIONS,
        M=lambda values: values * noise,
    )
    return center + change
