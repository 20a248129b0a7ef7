"""The HDP-HMM with local transitions (Dawson, Huang and Morrison, 2017), in the weak limit."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions

from hdpvi._foundation.checks import instance, is_traced
from hdpvi._foundation.numerics.slice_sampling import slice_sample_positive
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled
from hdpvi.emissions import BinaryLinearGaussian
from hdpvi.emissions._internal import Observations, is_conjugate
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import Lanes, Method, by_row, check_method, sample_states
from hdpvi.mcmc import _channels, _emissions, _jumps
from hdpvi.mcmc._bits import first_binary_emissions, first_binary_states, sample_binary_emissions
from hdpvi.mcmc._jumps import Jumps
from hdpvi.mcmc._kernels.paths import Parameters, PathKernel
from hdpvi.mcmc._similarities import HammingSimilarity, Similarity
from hdpvi.mcmc._transitions import Concentrations, Hyperpriors, log_prior

LOG_SPREAD = 3.0  # of the priors on a default alpha and kappa: a thousandfold change is 2.3 standard deviations


class State(NamedTuple):
    samples: dict[str, Array]
    paths: Array  # (B, T), -1 in the padding
    features: Array | None  # (B, T, D) each step's bits, -1 in the padding
    locations: Any
    log_weights: Array  # (C + 1,) log beta, and -inf
    log_totals: Array  # (C + 1,) each row's total rate of successful jumps
    log_holding_times: Array  # (C,) -inf for a state that no jump leaves
    failed_attempts: Array  # (C, C)
    parameters: Parameters
    durations: Array | None  # (C, parameters) in a semi-Markov model
    rng_key: Any = None
    outliers: Array | None = None  # (N,) with a Robust family
    latents: Any = None  # what the observation model hides, such as missing cells


class LocalTransitionGibbs(PathKernel):
    """A blocked sampler in which transitions between similar states are more likely, sticky if the model is.

    Args:
        similarity: a `Similarity`; None makes all states alike, which is the model of `BlockedGibbs`.
        hyperpriors: None keeps alpha, gamma and kappa fixed, unless the decay is learned and alpha is `HDPHMM`'s
            default. Then alpha is learned, as is a default kappa. `Hyperpriors()` keeps them fixed in any case.
        start: as for `BlockedGibbs`. With binary state vectors, either name gives k-means.
        method: as for `BlockedGibbs`.

    The samples are those of `BlockedGibbs`, with `log_joint` conditional on the drawn transitions; `failures`, the
    number of failed attempts, at most 1e30 for each pair; and with a similarity, its `decay`. The extra fields are
    `paths`, `parameters`, `locations`, `failed_attempts`, `log_holding_times`, and for binary state vectors `features`.
    """

    def __init__(
        self,
        model: HDPHMM,
        similarity: Similarity | None,
        *,
        max_states: int = 50,
        hyperpriors: Hyperpriors | None = None,
        start: Any = "blocks",
        method: Method = "auto",
    ) -> None:
        self.similarity = None if similarity is None else instance("similarity", similarity, Similarity)
        if hyperpriors is None and similarity is not None and similarity.decay_prior is not None:
            hyperpriors = _priors_for_defaults(instance("model", model, HDPHMM))
        super().__init__(model, max_states, hyperpriors, start)
        self.method = check_method(method)
        if isinstance(similarity, HammingSimilarity) and not self._binary:
            raise TypeError(
                f"HammingSimilarity needs BinaryLinearGaussian emissions, not {type(model.family).__name__}"
            )

    @property
    def _binary(self) -> BinaryLinearGaussian | None:
        """The family, if its states are vectors of bits that share their parameters, and so are not conjugate."""
        return None if is_conjugate(self._model.family) else cast(BinaryLinearGaussian, self._model.family)

    def _checked_start(self, state: State, data: Labelled) -> State:
        if self.similarity is not None:
            table = _divergences(self.similarity, state.locations, state.log_weights.ndim > 1)
            if not is_traced(table) and (least := np.asarray(table).min()) < -1e-4:  # Rounding may go below zero.
                raise ValueError(f"{type(self.similarity).__name__}.divergence must be at least zero, got {least:g}")
        return super()._checked_start(state, data)

    # What the semi-Markov form changes, with `_log_path` and `_more_samples`.

    def _jumps(self, table: Array, barred: float) -> Array:
        """A (C + 1, C) table, with `barred` for moves that are not jumps."""
        return table

    def _sample_durations(
        self, key: Array, durations: Any, observations: Observations, states: Array
    ) -> tuple[Any, Any]:
        return None, None

    def _sample_path(self, key: Array, parameters: Parameters, observations: Observations, lanes: Lanes) -> Array:
        load = parameters.emissions.loader(self._model.family, observations)
        return sample_states(key, parameters.potentials(observations.inputs.dtype), lanes, load, self.method)

    def _log_similarity(self, decay: Any, divergences: Any) -> Array:
        table = jnp.zeros((self.max_states,) * 2) if divergences is None else -decay * divergences
        return self._jumps(jnp.pad(table, ((1, 0), (0, 0))), -jnp.inf)

    def _find_states(self, key: Array, data: Sequences, observations: Observations) -> Array:
        if self._binary:
            return first_binary_states(key, self._binary, observations, self.max_states)
        return super()._find_states(key, data, observations)

    def _begin(self, key: Array, data: Labelled, start: Array | None) -> State:
        path_key, bits_key, location_key, duration_key = jax.random.split(key, 4)
        family, observations, size = self._model.family, self._observe(data), self.max_states
        states = self._first_states(path_key, data, observations, start)
        emissions: Any = _emissions.Emissions.blank(size, 1, observations.num_features(family))
        if self._binary:
            emissions = first_binary_emissions(bits_key, self._binary, observations, states, size)
        locations = self.similarity and self.similarity.first_locations(location_key, size)
        locations = emissions.bits if isinstance(self.similarity, HammingSimilarity) else locations
        durations, log_durations = self._sample_durations(duration_key, None, observations, states)
        log_weights = jnp.log(jnp.append(jnp.ones(size), 0) / size)
        parameters = Parameters(jnp.tile(log_weights, (size + 1, 1)), emissions, log_durations)
        latents = _emissions.first_latents(jax.random.fold_in(key, 4), family, observations, states, size)
        zeros = jnp.zeros(size + 1), jnp.zeros(size), jnp.zeros((size, size))
        state = State({}, states, None, locations, log_weights, *zeros, parameters, durations, latents=latents)
        return self._reported(
            state, data, observations, Concentrations.of(self._model), self.similarity and self.similarity.decay
        )

    def _sweep(self, key: Array, state: State, data: Labelled) -> State:
        times_key, top_key, state_key, rates_key, duration_key, path_key = jax.random.split(key, 6)
        observations, states, values = (
            self._observe(data),
            data.sequences.from_padded(state.paths),
            self._values(state.samples),
        )
        similarity, counts = self.similarity, self._jumps(observations.label_counts(states, self.max_states), 0)
        decay = similarity and (similarity.decay if similarity.decay_prior is None else state.samples["decay"])
        log_similarity = self._log_similarity(decay, similarity and similarity.divergences(state.locations))

        jumps = _jumps.sample_holding_times(
            times_key, counts, _jumps.prior_shapes(values, state.log_weights), state.log_totals, log_similarity
        )
        values, log_weights = _jumps.sample_concentrations(
            top_key, values, self.hyperpriors, state.log_weights, jumps, log_similarity
        )
        jumps = jumps._replace(shapes=_jumps.prior_shapes(values, log_weights))
        emissions, locations, decay, log_similarity = self._sample_states(
            state_key, state, observations.completed(self._model.family, state.latents), states, jumps, decay
        )
        log_rows, log_totals, failures = _jumps.sample_rates(rates_key, jumps, log_similarity)
        durations, log_durations = self._sample_durations(duration_key, state.durations, observations, states)

        parameters = Parameters(jnp.pad(log_rows, ((0, 0), (0, 1)), constant_values=-jnp.inf), emissions, log_durations)
        lanes = observations.lanes(data.sequences.lanes)
        states = by_row(self._sample_path(path_key, parameters, observations, lanes), lanes, len(states))
        log_times = jnp.where(jumps.allowed.any(1), jumps.log_times[:, 0], -jnp.inf)[1:]
        state = State({}, states, None, locations, log_weights, log_totals, log_times, failures, parameters, durations)
        latents = _emissions.sample_latents(
            jax.random.fold_in(key, 6), self._model.family, emissions, observations, states
        )
        return self._reported(state._replace(latents=latents), data, observations, values, decay)

    def _sample_states(
        self, key: Array, state: State, observations: Observations, states: Array, jumps: Jumps, decay: Any
    ) -> tuple[Any, Any, Any, Array]:
        """What describes the states: their emissions and locations, then the decay. Also the new log similarity."""
        emissions_key, location_key, decay_key = jax.random.split(key, 3)
        family, similarity, emissions = self._model.family, self.similarity, state.parameters.emissions

        def coupling(bits: Array, own: Array, candidate: Array) -> Array:
            assert similarity is not None
            leaving = jax.vmap(similarity.divergence, (None, 0))(candidate, bits)
            arriving = jax.vmap(similarity.divergence, (0, None))(bits, candidate)
            row = Jumps(*(x[own + 1] for x in jumps))
            column = Jumps(*(jnp.broadcast_to(x, jumps.counts.shape)[1:, own] for x in jumps))
            return jnp.where(
                jnp.arange(len(bits)) == own, 0, row.terms(-decay * leaving) + column.terms(-decay * arriving)
            ).sum()

        def log_likelihood(decay: Array, divergences: Array) -> Array:
            return jumps.terms(self._log_similarity(decay, divergences)).sum()

        tied = isinstance(similarity, HammingSimilarity)
        if self._binary:
            emissions = sample_binary_emissions(
                emissions_key, self._binary, emissions, observations, states, coupling if tied else None
            )
        else:
            summary = _emissions.summarize(family, None, observations, states, None, self.max_states)
            emissions = _emissions.sample_emissions(emissions_key, family, None, *summary)
        if similarity is None:
            return emissions, None, None, self._log_similarity(None, None)

        neighbours = (jumps.counts[1:] > 0) & ~jnp.eye(self.max_states, dtype=bool)
        locations = (
            emissions.bits
            if tied
            else similarity.sample_locations(
                location_key,
                state.locations,
                lambda x: log_likelihood(decay, similarity.divergences(x)),
                decay * (neighbours.sum(0) + neighbours.sum(1)),
            )
        )
        divergences, prior = similarity.divergences(locations), similarity.decay_prior
        if prior is not None:
            decay = slice_sample_positive(
                decay_key, lambda x: log_likelihood(x, divergences) + log_prior(prior, x), decay, 3.0
            )
        return emissions, locations, decay, self._log_similarity(decay, divergences)

    def _more_samples(self, observations: Observations, states: Array) -> dict[str, Array]:
        return {}

    def _log_path(self, parameters: Parameters, observations: Observations, states: Array) -> Array:
        counts = self._jumps(observations.label_counts(states, self.max_states), 0)
        return jnp.where(counts > 0, counts * parameters.log_rows[:, :-1], 0).sum()

    def _reported(
        self, state: State, data: Labelled, observations: Observations, values: Concentrations, decay: Any
    ) -> State:
        """The state, whose `paths` are still (N,), with its samples and padded fields."""
        family, states, emissions = self._model.family, state.paths, state.parameters.emissions
        whole = observations.completed(family, state.latents)
        state = state._replace(outliers=_emissions.outliers_among(observations, whole))
        observations = whole
        if self._binary:
            fit = _channels.log_likelihood(emissions.channels, emissions.residuals(self._binary, observations, states))
            state = state._replace(features=data.sequences.to_padded(emissions.bits.astype(jnp.int8)[states], -1))
        else:
            summary = _emissions.summarize(family, None, observations, states, None, self.max_states)
            fit = _emissions.log_marginal(family, None, *summary)
        log_joint = fit + observations.log_base.sum() + self._log_path(state.parameters, observations, states)
        samples = self._samples(values, observations.label_counts(states, self.max_states), log_joint)
        samples |= {"failures": state.failed_attempts.sum()} | ({} if decay is None else {"decay": decay})
        samples |= self._more_samples(observations, states)
        return state._replace(samples=samples, paths=self._paths(data, observations, states))


def _priors_for_defaults(model: HDPHMM) -> Hyperpriors:
    """Wide priors on an alpha that the user has not chosen, and then on such a kappa.

    The default alpha is so small that a state's rates are nearly all on one or two targets. Which those are is then
    chance, no similarity can show, and the decay goes to zero whatever the data.
    """
    if is_traced(model.alpha, model.kappa) or model.alpha != HDPHMM.alpha:
        return Hyperpriors()
    alpha, kappa = (distributions.LogNormal(np.log(value), LOG_SPREAD) for value in (HDPHMM.alpha, HDPHMM.kappa))
    return Hyperpriors(alpha=alpha, kappa=kappa if model.kappa == HDPHMM.kappa else None)


@partial(jax.jit, static_argnums=2)
def _divergences(similarity: Similarity, locations: Array, batched: bool) -> Array:
    return (jax.vmap(similarity.divergences) if batched else similarity.divergences)(locations)
