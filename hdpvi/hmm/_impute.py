"""Filling in missing cells."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import DTypeLike

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.numerics.linalg import inverse, whitener
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences
from hdpvi.emissions._internal import Moments
from hdpvi.hmm._decode import compiled, decode, read, row_marginals
from hdpvi.hmm._model import HDPHMM, Posterior
from hdpvi.hmm._parameters import center_of, mean_chain
from hdpvi.markov._internal import Method

BATCH_CELLS = 2**20  # entries of the rows' matrices that are held at once
MOST_ITERATIONS = 2000  # of conjugate gradients. A gap of n rows in a smooth signal needs a few times n.
TOLERANCE = 1e-8
RIDGE = 1e-9  # of a variance, so that a column with none, or a sum of others, can be conditioned on


def impute(model: HDPHMM, posterior: Posterior, data: Any, *, method: Method = "auto") -> Any:
    """The data with each missing cell replaced by its expected value, given the cells around it.

        E[x_t] = sum_k q(z_t = k) E[x_t | z_t = k, the row's other cells]

    Under an autoregression the cells of neighbouring rows depend on one another. They are then found together, as the
    values that maximise the expected log-likelihood under q(z), so a gap is joined up at both ends. A `Categorical`
    column gets its most probable symbol.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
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
    model, data = read(model, posterior, data)
    filled = decode(_impute, model, posterior, data, method)
    return data._pad(filled if is_traced(filled) else filled.astype(data.values.dtype), jnp.nan)


@compiled
def _impute(model: HDPHMM, posterior: Posterior, data: Sequences, dtype: DTypeLike, method: Method) -> Array:
    family = model.family
    shares = row_marginals(model, posterior, data, dtype, method).astype(float)
    parameters = jax.vmap(family.parameters)(mean_chain(model, posterior).weights)
    moments = jax.vmap(lambda own: family._moments(own, unknown_inputs=True))(parameters)
    variances = moments.covariance.diagonal(0, 1, 2)
    ridge = RIDGE * jnp.where(variances > 0, variances, 1)
    moments = moments._replace(covariance=moments.covariance + ridge[:, None] * jnp.eye(variances.shape[1]))
    x = jnp.asarray(data.values, float)
    held = (data._step >= 0)[:, None]
    if family.num_lags:
        center = center_of(family)
        filled = _through_time(
            moments, shares * (data._step >= family.num_lags)[:, None], x, jnp.isnan(x) & held, center
        )
    else:
        filled = _within_rows(moments, shares, x, held[:, 0])
    for column, probabilities in jax.vmap(family._symbols)(parameters).items():
        filled = filled.at[:, column].set(dot(shares, probabilities).argmax(1))
    return jnp.where(jnp.isnan(x), filled, x)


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


def _through_time(moments: Moments, shares: Array, x: Array, missing: Array, center: Array) -> Array:
    """Minimise sum_t sum_k shares_tk |x_t - A_k history_t - b_k|^2 in the state's precision, by conjugate gradients.

    A missing cell of a sequence's first rows has no term of its own, so each also gets a faint pull to the centre.
    """
    assert moments.coefficients is not None
    size, width = moments.intercept.shape
    lags = moments.coefficients.shape[2] // width
    roots = jax.vmap(whitener)(moments.covariance)
    intercepts = moments.intercept + dot(moments.coefficients, jnp.tile(center, lags)) - center
    # Each state's whitened residual, from (x_t, history_t, 1) about the centre.
    maps = jnp.concatenate([roots, -dot(roots, moments.coefficients), -dot(roots, intercepts[..., None])], axis=2)
    forms = dot(shares, lax.collapse(dot(maps.mT, maps)[:, :-1], 1)).reshape(len(x), (1 + lags) * width, -1)
    curvature = dot(shares.mean(0), (roots**2).sum(1))  # (D,)

    def gradient(values: Array, constant: float) -> Array:
        window = jnp.hstack(
            [*(jnp.roll(values, lag, axis=0) for lag in range(1 + lags)), jnp.full((len(x), 1), constant)]
        )
        parts = jnp.split((forms * window[:, None]).sum(2), 1 + lags, axis=1)
        return missing * (
            sum(jnp.roll(part, -lag, axis=0) for lag, part in enumerate(parts)) + RIDGE * curvature * values
        )

    observed = jnp.nan_to_num(x - center)
    diagonal = jnp.maximum(forms[:, jnp.arange(width), jnp.arange(width)], curvature / size)
    change, _ = cg(
        lambda values: gradient(missing * values, 0),
        -gradient(observed, 1),
        tol=TOLERANCE,
        maxiter=MOST_ITERATIONS,
        M=lambda values: values / diagonal,
    )
    return center + change
