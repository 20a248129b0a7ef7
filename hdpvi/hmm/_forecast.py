"""The states and rows that are still to come."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import count, random_key
from hdpvi._foundation.devices.precision import call_in_float64
from hdpvi._foundation.numerics.stable import dot
from hdpvi._foundation.pytrees import Struct
from hdpvi.emissions import Family
from hdpvi.emissions._internal import causal_form, center_of, components_of
from hdpvi.hmm._model import HDPHMM, Posterior, check_pair, check_ungrouped
from hdpvi.hmm._online import FilterState, filter
from hdpvi.hmm._parameters import continue_chain, mean_chain


class Forecast(Struct):
    """The next H steps of B sequences, under the HMM that `hmm.parameters` describes.

    The rows follow a mixture, so take intervals from `sample` where the states differ much.

    Attributes:
        probabilities: (B, H, K) of each state.
        mean: (B, H, D) and
        covariance: (B, H, D, D) of the rows. They are exact for hdpvi's families, and by Monte Carlo for your own.
    """

    probabilities: Any
    mean: Any
    covariance: Any
    _model: HDPHMM
    _posterior: Posterior
    _history: Any  # (B, lags, D), latest first

    @property
    def standard_deviation(self) -> Any:
        """(B, H, D)."""
        return self.covariance.diagonal(0, -2, -1) ** 0.5

    def sample(self, key: Array, num_samples: int = 1000) -> tuple[Any, Any]:
        """Whole futures: (num_samples, B, H, D) rows and (num_samples, B, H) states.

        Args:
            key: a JAX random key.
            num_samples: how many futures to draw for each sequence.

        Returns:
            The rows and the states.

        Example:
            ```python
            import jax
            from hdpvi import datasets, emissions, hmm

            x = datasets.toy(num_sequences=8, length=100).sequences
            model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
            result = hmm.fit(jax.random.key(0), model, x)
            ahead = hmm.forecast(model, result.posterior, x, num_steps=5)
            rows, states = ahead.sample(jax.random.key(1), 100)
            assert rows.shape == (100, 8, 5, 2)
            ```
        """
        return call_in_float64(partial(_sample, count("num_samples", num_samples)), random_key(key), self)

    def __repr__(self) -> str:
        return "Forecast({} sequences, {} steps, {} columns)".format(*self.mean.shape)


def forecast(model: HDPHMM, posterior: Posterior, data: Any, num_steps: int) -> Forecast:
    """The distribution of the steps that follow each sequence.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: the sequences so far, or the `state` that `filter` left. An autoregression goes on from each column's
            last value that is not missing.
        num_steps: how far to look ahead.

    Returns:
        For H steps, the (B, H, K) probabilities of the states and the (B, H, D) mean of the rows, with their covariance
        and a way to draw whole futures.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        assert hmm.forecast(model, result.posterior, x, num_steps=5).mean.shape == (8, 5, 2)
        ```
    """
    num_steps = count("num_steps", num_steps)
    model = check_pair(model, posterior)
    check_ungrouped(posterior)
    causal_form(model.family)  # It refuses a family that cannot forecast.
    state = data if isinstance(data, FilterState) else filter(model, posterior, data).state
    return call_in_float64(partial(_forecast, num_steps), model, posterior, state)


@partial(jax.jit, static_argnums=0)
def _forecast(num_steps: int, model: HDPHMM, posterior: Posterior, state: FilterState) -> Forecast:
    """Given the state, a row is linear in the history h. So with y = (1, h), E[y y^T; z = k] has a closed recursion.

    The components of a mixture count as states.
    """
    chain = mean_chain(model, posterior)
    initial, transitions = jax.tree.map(jnp.exp, chain.potentials(float))
    family, log_shares, weights = components_of(model.family, chain.weights)
    moments = jax.vmap(lambda weights: family._moments(family.parameters(weights)))(weights)
    width = moments.intercept.shape[1]
    lagged = width * family.num_lags
    slopes = jnp.zeros((len(weights), width, lagged)) if moments.coefficients is None else moments.coefficients
    history = _history(family, state.recent)

    def by_state(x: Array) -> Array:
        return x.reshape(*log_shares.shape, *x.shape[1:]).sum(1)

    def by_component(x: Array) -> Array:
        return lax.collapse(jnp.einsum("km,k...->km...", jnp.exp(log_shares), x), 0, 2)

    def run(log_last: Array, steps: Array, history: Array) -> tuple[Array, Array, Array]:
        first = by_component(jnp.where(steps > family.num_lags, dot(jnp.exp(log_last), transitions), initial))
        # Moments are taken about the last row, or the first mean, so that a large offset cancels nothing.
        origin = history[0] if lagged else dot(first, moments.intercept)
        offsets = moments.intercept + dot(slopes, jnp.tile(origin, family.num_lags)) - origin
        rows = jnp.concatenate([offsets[..., None], slopes], axis=2)  # (K, D, 1 + lagged) the mean of a row, from y
        identity = jnp.broadcast_to(jnp.eye(1 + lagged), (len(rows), 1 + lagged, 1 + lagged))
        extended = jnp.concatenate([identity[:, :1], rows, identity[:, 1:]], axis=1)  # y to (1, row, history)
        noise = jnp.pad(moments.covariance, ((0, 0), (1, lagged), (1, lagged)))

        def step(second: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            probabilities = second[:, 0, 0]
            joint = dot(extended, dot(second, extended.mT)) + probabilities[:, None, None] * noise
            total = joint.sum(0)[: 1 + width, : 1 + width]
            mean = total[0, 1:]
            following = jnp.einsum(
                "ij,iab->jab", transitions, by_state(joint[:, : 1 + lagged, : 1 + lagged]), precision="highest"
            )
            return by_component(following), (
                by_state(probabilities),
                origin + mean,
                total[1:, 1:] - jnp.outer(mean, mean),
            )

        y = jnp.append(1, (history - origin).ravel())
        return lax.scan(step, first[:, None, None] * jnp.outer(y, y), length=num_steps)[1]

    return Forecast(*jax.vmap(run)(state.log_probabilities, state.steps, history), model, posterior, history)


def _history(family: Family, recent: Array) -> Array:
    """(B, lags, D), latest first, from the (B, C, D) recent rows."""

    def carry(last: Array, row: Array) -> tuple[Array, Array]:
        row = jnp.where(jnp.isnan(row), last, row)
        return row, row

    center = jnp.broadcast_to(center_of(family), recent[:, :1].shape[::2]).astype(recent.dtype)
    return lax.scan(carry, center, recent.swapaxes(0, 1))[1][::-1][: family.num_lags].swapaxes(0, 1)


@partial(jax.jit, static_argnums=0)
def _sample(num_samples: int, key: Array, forecast: Forecast) -> tuple[Array, Array]:
    num_sequences, num_steps, _ = np.shape(forecast.probabilities)
    run = partial(continue_chain, forecast._model.family, mean_chain(forecast._model, forecast._posterior))
    keys = jax.random.split(key, (num_samples, num_sequences, num_steps))
    log_first = jnp.log(forecast.probabilities[:, 0])
    return jax.vmap(jax.vmap(run), (0, None, None))(keys, log_first, jnp.asarray(forecast._history, float))
