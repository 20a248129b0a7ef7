"""Conditional updates of the emissions: one conjugate component per state, or a Dirichlet-process mixture."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.checks import count, real
from hdpvi._foundation.numerics.draws import uniform
from hdpvi._foundation.numerics.special import gammaln, log_rising
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations, spread_over_components
from hdpvi.markov._internal import Load, draw_logits, join_blocks, load_all, row_blocks
from hdpvi.mcmc._statistics import label_statistics
from hdpvi.mcmc._transitions import sample_process_weights


class Mixture(Struct):
    """Each state emits from a Dirichlet-process mixture of the model's family, for states with several modes.

    The sampler is exact while `max_components` per state suffice, and sets `capacity_exceeded` when a row's
    own state lacks one. `emissions.Mixture` is the weak limit of the same model, and works in every engine.
    """

    concentration: Any = 1.0
    max_components: int = static(default=10)

    def __post_init__(self) -> None:
        self._set(concentration=real("concentration", self.concentration, above=0))
        self._set(max_components=count("max_components", self.max_components, 2))


class Emissions(NamedTuple):
    """A draw of every state's emission parameters. Without a mixture there is one component, of weight one."""

    weights: Array  # (C, components, F)
    log_shares: Array  # (C, components + 1), the last for all further components

    @classmethod
    def blank(cls, num_states: int, components: int, num_features: int) -> "Emissions":
        return cls(jnp.zeros((num_states, components, num_features)), jnp.zeros((num_states, components + 1)))

    def loader(self, family: Family, observations: Observations) -> Load:
        """Each state's log-likelihoods, with the components summed out."""
        size, components, _ = self.weights.shape
        every_state = jnp.ones(size, bool)
        if components == 1:
            return observations.loader(family, self.weights[:, 0], every_state)
        load = self.component_loader(family, observations)

        def mixed(rows: Array) -> Array:
            values = load(rows).reshape(len(rows), size, components)
            values = logsumexp(values + self.log_shares[:, :-1].astype(values.dtype))
            values = jnp.where(observations.observed[rows, None], values, 0)
            return jnp.where(observations.allowed(rows, every_state), values, -jnp.inf)

        return mixed

    def component_loader(self, family: Family, observations: Observations) -> Load:
        """The log-likelihoods of all C x components components, whatever is known of the rows' states."""
        weights = self.weights.reshape(-1, self.weights.shape[-1])
        return observations._replace(known=None).loader(family, weights, jnp.ones(len(weights), bool))


def by_name(family: Family, emissions: Any) -> dict[str, Array]:
    """A draw's parameters in the data's units. With `Mixture`, the shares are renormalised over its components."""
    if not isinstance(emissions, Emissions):
        return emissions._asdict()
    if emissions.weights.shape[1] == 1:
        return jax.vmap(family.parameters)(emissions.weights[:, 0])
    shares = jax.nn.softmax(emissions.log_shares[:, :-1])
    return {"shares": shares} | jax.vmap(jax.vmap(family.parameters))(emissions.weights)


def tabulate(family: Family, emissions: Any, observations: Observations, num_states: int) -> Array:
    """(N, C) each row's log-likelihood under each state."""
    load = emissions.loader(family, observations)
    return load_all(load, len(observations.observed), num_states)


def summarize(
    family: Family,
    mixture: Mixture | None,
    observations: Observations,
    states: Array,
    components: Array | None,
    size: int,
) -> tuple[Array, Array]:
    """The (C, components, F) statistics and (C, components) numbers of rows."""
    width = mixture.max_components if mixture else 1
    labels = states if components is None else states * width + components
    sizes = jax.ops.segment_sum(observations.observed.astype(jnp.int32), labels, size * width).astype(float)
    statistics = label_statistics(family, observations, labels, size * width)
    return statistics.reshape(size, width, -1), sizes.reshape(size, width)


def sample_emissions(key: Array, family: Family, mixture: Mixture | None, statistics: Array, sizes: Array) -> Emissions:
    """Parameters from their posteriors; those of empty states and components come from the prior."""
    weights_key, shares_key = jax.random.split(key)
    weights = jax.vmap(jax.vmap(family.sample_weights))(jax.random.split(weights_key, sizes.shape), statistics)
    if mixture is None:
        return Emissions(weights, jnp.log(jnp.tile(jnp.array([1.0, 0.0]), (len(sizes), 1))))
    keys = jax.random.split(shares_key, len(sizes))
    return Emissions(weights, jax.vmap(sample_process_weights, (0, 0, None))(keys, sizes, mixture.concentration))


def sample_components(
    key: Array, family: Family, emissions: Emissions, observations: Observations, states: Array
) -> tuple[Array, Array]:
    """Each row's component given its state, and whether some row wanted one beyond the capacity."""
    size, width, _ = emissions.weights.shape
    load = emissions.component_loader(family, observations)
    own = join_blocks(
        lax.map(
            lambda rows: load(rows).reshape(len(rows), size, width)[jnp.arange(len(rows)), states[rows]],
            row_blocks(len(states), size * width),
        )
    )[: len(states)]
    logits = jnp.column_stack([own, log_prior_predictive(family, observations)]) + emissions.log_shares[states]
    choice, beyond = uniform(key, (2, len(states)), logits.dtype)
    exceeded = observations.observed & (jnp.log(beyond) < logits[:, -1] - logsumexp(logits))
    return draw_logits(logits[:, :-1], choice), exceeded.any()


def sample_latents(
    key: Array,
    family: Family,
    emissions: Any,
    observations: Observations,
    states: Array,
    components: Array | None = None,
) -> Any:
    """What is hidden about each row, given its state and component; None if nothing is."""
    if observations.hidden is None:
        return None
    _, width, num_features = emissions.weights.shape
    labels = states if components is None else states * width + components
    return observations.sample_latents(key, family, emissions.weights.reshape(-1, num_features), labels)


def first_latents(key: Array, family: Family, observations: Observations, states: Array, size: int) -> Any:
    """Latents to start from, under the mean parameters that the states have when the latents are guessed."""
    if observations.hidden is None:
        return None
    statistics = spread_over_components(family, observations.completed(family).label_statistics(family, states, size))
    return observations.sample_latents(key, family, jax.vmap(family.mean_weights)(statistics), states)


def outliers_among(observations: Observations, whole: Observations) -> Array | None:
    """(N,) the rows that their latents leave with no bearing on any state."""
    return None if observations.hidden is None else observations.observed & ~whole.observed


def log_prior_predictive(family: Family, observations: Observations) -> Array:
    """(N,) each row's log-likelihood under a state that has seen nothing, less `log_base`.

    Latents are left at their stand-ins. That is enough to propose with, and to tell that a capacity was too small.
    """
    values = family.log_predictive(family.predictor(jnp.zeros(observations.num_features(family))), observations.inputs)
    return jnp.where(observations.observed, values, 0).astype(observations.inputs.dtype)


def log_marginal(family: Family, mixture: Mixture | None, statistics: Array, sizes: Array) -> Array:
    """log p(x, components | z) with the parameters integrated out, less `log_base`."""
    total = jnp.where(sizes > 0, jax.vmap(jax.vmap(family.log_evidence))(statistics), 0).sum()
    if mixture is None:
        return total
    partition = jnp.where(sizes > 0, jnp.log(mixture.concentration) + gammaln(jnp.maximum(sizes, 1)), 0).sum()
    return total + partition - log_rising(mixture.concentration, sizes.sum(1)).sum()
