"""States with several modes. The latent of a row is the component that it came from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.checks import count, real
from hdpvi._foundation.numerics.draws import log_dirichlet, uniform
from hdpvi._foundation.numerics.special import digamma, log_rising
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi._foundation.pytrees import static
from hdpvi.data import Sequences
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.model import Encoded
from hdpvi.emissions._observation.wrapper import Wrapper, layer, refuse_around, without, wrappable
from hdpvi.markov._internal import draw_logits


class Component(NamedTuple):
    """Says that each row's component is hidden."""

    inner: Any  # what the model inside hides


class Mixture(Wrapper, saved_as="emissions.Mixture"):
    """Each state is a Dirichlet-process mixture of `family`, as in Fox, Sudderth, Jordan and Willsky (2011).

        p(x | state k) = sum_m shares_km p(x | parameters_km),    shares_k ~ Dirichlet(concentration / M, ...)

    That is the process's weak limit, with M = `max_components`. A row draws its component afresh, so the shape of a
    state's distribution is fitted by components, and only structure in time calls for another state.

    `hmm.fit` adds, merges and deletes components as it does states. The parameters are `shares` and those of `family`,
    each with an axis of components after that of states. Time and memory grow with M.

    >>> from hdpvi.emissions import Poisson
    >>> Mixture(Poisson(), max_components=5)
    Mixture(family=Poisson(shape=1, rate=1), concentration=1, max_components=5)
    """

    family: Family
    concentration: Any = 1.0
    max_components: int = static(default=8)

    # The inputs are a row's component and then its inputs. Each component's features are 1 and then the family's.

    def __post_init__(self) -> None:
        refuse_around("Mixture", wrappable("family", self.family), "Mixture")
        self._set(concentration=real("concentration", self.concentration, above=0))
        self._set(max_components=count("max_components", self.max_components, 2))
        self._set(column_names=self.family.column_names)

    def observe(self, data: Sequences) -> Encoded:
        rows = self.inner.observe(data)
        return rows._replace(inputs=_in_first_component(rows.inputs), hidden=Component(rows.hidden))

    def observed_log_likelihoods(self, weights: Array, rows: Encoded) -> Array:
        if rows.hidden is None:
            return self.log_likelihoods(weights, rows.inputs)
        return logsumexp(self._joint(self.inner.observed_log_likelihoods, weights, _inner_rows(rows)), axis=1)

    def observed_log_predictive(self, statistics: Array, rows: Encoded) -> Array:
        if rows.hidden is None:
            return super().observed_log_predictive(statistics, rows)
        _, own = self._split(statistics)
        each = lax.map(lambda part: self.inner.observed_log_predictive(part, _inner_rows(rows)), own)
        return logsumexp(each.T + self._log_mean_shares(statistics))

    def sample_latents(self, key: Array, weights: Array, rows: Encoded, states: Array) -> tuple[Array, Any]:
        """Each row's component, and the latents of the model inside."""
        own_key, inner_key = jax.random.split(key)
        joint = self._joint(self.inner.observed_log_likelihoods, weights, _inner_rows(rows))
        components = draw_logits(joint[jnp.arange(len(states)), :, states], uniform(own_key, states.shape, joint.dtype))
        flat = lax.collapse(self._split(weights)[1], 0, 2)
        labels = states * self.max_components + components
        return components, self.inner.sample_latents(inner_key, flat, _inner_rows(rows), labels)

    def complete(self, rows: Encoded, latents: tuple[Array, Any] | None = None) -> Encoded:
        """A start takes each state to have one component."""
        components, inner_latents = (rows.inputs[:, 0], None) if latents is None else latents
        whole = self.inner.complete(_inner_rows(rows), inner_latents)
        return whole._replace(inputs=jnp.column_stack([components.astype(whole.inputs.dtype), whole.inputs]))

    def encode(self, x: Array, history: Array) -> Array:
        return _in_first_component(self.family.encode(x, history))

    def features(self, inputs: Array) -> Array:
        own = jnp.pad(self.family.features(inputs[:, 1:]), ((0, 0), (1, 0)), constant_values=1)
        return lax.collapse(self._indicators(inputs)[..., None] * own[:, None], 1)

    def log_likelihoods(self, weights: Array, inputs: Array) -> Array:
        joint = self._joint(self.family.log_likelihoods, weights, inputs[:, 1:])
        return joint[jnp.arange(len(inputs)), inputs[:, 0].astype(jnp.int32)]

    def statistics(self, responsibilities: Array, inputs: Array) -> Array:
        shares = lax.collapse(responsibilities[..., None] * self._indicators(inputs)[:, None], 1)
        each = jnp.column_stack([shares.sum(0), self.family.statistics(shares, inputs[:, 1:])])
        return each.reshape(responsibilities.shape[1], -1)

    def log_evidence(self, statistics: Array) -> Array:
        sizes, own = self._split(statistics)
        of_sizes = log_rising(self._pseudocount, sizes).sum() - log_rising(self.concentration, sizes.sum())
        return of_sizes + jax.vmap(self.family.log_evidence)(own).sum()

    def _block_evidence(self, statistics: Array) -> Array:
        return self.family._block_evidence(self._split(statistics)[1].sum(0))

    def expected_weights(self, statistics: Array) -> Array:
        sizes, own = self._split(statistics)
        log_shares = digamma(self._pseudocount + sizes) - digamma(self.concentration + sizes.sum())
        return _joined(log_shares, jax.vmap(self.family.expected_weights)(own))

    def mean_weights(self, statistics: Array) -> Array:
        return _joined(
            self._log_mean_shares(statistics), jax.vmap(self.family.mean_weights)(self._split(statistics)[1])
        )

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        sizes, own = self._split(statistics)
        keys = jax.random.split(key, 1 + self.max_components)
        log_shares = log_dirichlet(keys[0], self._pseudocount + sizes)
        return _joined(log_shares, jax.vmap(self.family.sample_weights)(keys[1:], own))

    def predictor(self, statistics: Array) -> Any:
        return self._log_mean_shares(statistics), jax.vmap(self.family.predictor)(self._split(statistics)[1])

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        log_shares, predictors = predictor
        each = jax.vmap(self.family.log_predictive, (0, None))(predictors, inputs[:, 1:]).T + log_shares
        return each[jnp.arange(len(inputs)), inputs[:, 0].astype(jnp.int32)]

    def parameters(self, weights: Array) -> dict[str, Array]:
        log_shares, own = self._split(weights)
        return {"shares": jax.nn.softmax(log_shares)} | jax.vmap(self.family.parameters)(own)

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        component_key, row_key = jax.random.split(key)
        component = jax.random.categorical(component_key, jnp.log(parameters["shares"]))
        own = {name: jnp.asarray(value)[component] for name, value in parameters.items() if name != "shares"}
        return self.family.draw(row_key, own, history)

    def _shifted(self, weights: Array, mean: Array, covariance: Array) -> Array:
        log_shares, own = self._split(weights)
        return _joined(log_shares, jax.vmap(self.family._shifted, (0, None, None))(own, mean, covariance))

    def _plain_inputs(self, inputs: Array) -> None:
        return None

    _moments = Family._moments

    @property
    def _pseudocount(self) -> Any:
        return self.concentration / self.max_components

    def _log_mean_shares(self, statistics: Array) -> Array:
        return jax.nn.log_softmax(jnp.log(self._pseudocount + self._split(statistics)[0]))

    def _split(self, vectors: Any) -> tuple[Any, Any]:
        """Statistics or weights as the components' (..., M) sizes or log shares, and the family's (..., M, F)."""
        each = vectors.reshape(*vectors.shape[:-1], self.max_components, -1)
        return each[..., 0], each[..., 1:]

    def _indicators(self, inputs: Array) -> Array:
        return (inputs[:, :1] == jnp.arange(self.max_components)).astype(inputs.dtype)

    def _joint(self, log_likelihoods: Callable[[Array, Any], Array], weights: Array, rows: Any) -> Array:
        """(N, M, K) log p(row, component | state). States come last, which is the faster layout to sum over M."""
        log_shares, own = self._split(weights)
        values = log_likelihoods(lax.collapse(own.swapaxes(0, 1), 0, 2), rows)
        return (values + log_shares.T.ravel()).reshape(-1, *log_shares.T.shape)


def components_of(family: Family, weights: Array) -> tuple[Family, Array, Array]:
    """The family of one component, the (K, M) log shares, and the (K M, F) weights. With no mixture, M is one."""
    mixture = layer(family, Mixture)
    if mixture is None:
        return family, jnp.zeros((len(weights), 1), weights.dtype), weights
    log_shares, own = mixture._split(weights)
    return without(family, Mixture), log_shares, lax.collapse(own, 0, 2)


def spread_over_components(family: Family, statistics: Array) -> Array:
    """(K, F) statistics with each state's rows shared evenly among half of its components, for a sampler to start."""
    mixture = layer(family, Mixture)
    if mixture is None:
        return statistics
    used = jnp.arange(mixture.max_components) < (mixture.max_components + 1) // 2
    pooled = statistics.reshape(len(statistics), mixture.max_components, -1).sum(1, keepdims=True)
    return lax.collapse(pooled * used[:, None] / used.sum(), 1)


def _joined(log_shares: Array, weights: Array) -> Array:
    return jnp.column_stack([log_shares, weights]).ravel()


def _in_first_component(inputs: Array) -> Array:
    return jnp.pad(inputs, ((0, 0), (1, 0)))


def _inner_rows(rows: Encoded) -> Encoded:
    return rows._replace(inputs=rows.inputs[:, 1:], hidden=None if rows.hidden is None else rows.hidden.inner)
