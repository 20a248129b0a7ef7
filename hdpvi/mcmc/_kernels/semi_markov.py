"""The HDP hidden semi-Markov model (Johnson and Willsky, 2013), with or without local transitions."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.checks import count, instance
from hdpvi.emissions._internal import Observations
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import Lanes, sample_segments
from hdpvi.mcmc._durations import Durations, NegativeBinomialDurations, Visits, sample_durations
from hdpvi.mcmc._kernels.local import LocalTransitionGibbs
from hdpvi.mcmc._kernels.paths import Parameters
from hdpvi.mcmc._similarities import Similarity
from hdpvi.mcmc._transitions import Hyperpriors


class SemiMarkovGibbs(LocalTransitionGibbs):
    """A blocked sampler in which each state has its own distribution of durations, and never follows itself.

    A jump to the same state always fails, so the model's kappa changes nothing but `failures`. A sequence begins
    with a new visit, and its last is censored.

    Args:
        durations: by default `NegativeBinomialDurations()`.
        max_duration: durations follow their distribution up to here, and have a geometric tail beyond. The
            sample `long_visits` is the share of visits that go beyond; unless it is small, paths are still sound but
            the duration parameters are not. A sweep costs T x max_states x (max_states + max_duration).

    The other arguments and the fields are those of `LocalTransitionGibbs`, less `method`. The extra field `durations`
    has each state's parameters.
    """

    def __init__(
        self,
        model: HDPHMM,
        *,
        durations: Durations | None = None,
        similarity: Similarity | None = None,
        max_states: int = 20,
        max_duration: int = 100,
        hyperpriors: Hyperpriors | None = None,
        start: Any = "blocks",
    ) -> None:
        super().__init__(
            model, similarity, max_states=count("max_states", max_states, 2), hyperpriors=hyperpriors, start=start
        )
        self.hyperpriors = self.hyperpriors.replace(kappa=None)
        self.durations = (
            NegativeBinomialDurations() if durations is None else instance("durations", durations, Durations)
        )
        self.max_duration = count("max_duration", max_duration, 2)

    def _jumps(self, table: Array, barred: float) -> Array:
        return jnp.where(jnp.eye(self.max_states + 1, self.max_states, -1, dtype=bool), barred, table)

    def _sample_durations(
        self, key: Array, durations: Any, observations: Observations, states: Array
    ) -> tuple[Any, Any]:
        return sample_durations(
            key, self.durations, durations, Visits.of(observations, states, self.max_states, self.max_duration)
        )

    def _sample_path(self, key: Array, parameters: Parameters, observations: Observations, lanes: Lanes) -> Array:
        load = parameters.emissions.loader(self._model.family, observations)
        return sample_segments(
            key, parameters.potentials(observations.inputs.dtype), parameters.log_durations, lanes, load
        )

    def _more_samples(self, observations: Observations, states: Array) -> dict[str, Array]:
        visits = Visits.of(observations, states, self.max_states, self.max_duration + 1)
        lengths = (visits.ended + visits.censored).sum(0)
        return {"long_visits": lengths[-1] / lengths.sum()}

    def _log_path(self, parameters: Parameters, observations: Observations, states: Array) -> Array:
        assert parameters.log_durations is not None
        visits = Visits.of(observations, states, self.max_states, self.max_duration)
        return super()._log_path(parameters, observations, states) + visits.log_likelihood(parameters.log_durations)
