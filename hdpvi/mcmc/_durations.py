"""Distributions on how long a state lasts, and the update of their parameters."""

from abc import ABC, abstractmethod
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro import distributions

from hdpvi._foundation.numerics.slice_sampling import slice_sample_positive
from hdpvi._foundation.numerics.special import gammaln, log_rising
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi._foundation.pytrees import Struct
from hdpvi.emissions._internal import Observations
from hdpvi.markov._internal import duration_terms
from hdpvi.mcmc._transitions import log_prior, positive_prior


class Durations(Struct, ABC):
    """A family of distributions on 1, 2, ... Its fields are numpyro priors on each state's positive parameters."""

    def __post_init__(self) -> None:
        for name, prior in vars(self).items():
            positive_prior(name, prior)

    @abstractmethod
    def log_probability(self, extra: Array, *parameters: Array) -> Array:
        """log p(duration = 1 + extra), given the parameters in the order of the fields."""

    def _table(self, parameters: Array, longest: int) -> Array:
        """The log probabilities of 1, ..., `longest` steps, then of more."""
        log_pmf = self.log_probability(jnp.arange(4.0 * longest), *parameters)
        log_ratio = jnp.minimum(log_pmf[-1] - log_pmf[-2], -1e-6)
        # A small tail is summed, with a geometric remainder: one minus the rest would lose it.
        summed = logsumexp(jnp.append(log_pmf[longest:], log_pmf[-1] + log_ratio - jnp.log(-jnp.expm1(log_ratio))))
        head = jnp.exp(log_pmf[:longest]).sum()
        return jnp.append(log_pmf[:longest], jnp.where(head < 0.999, jnp.log1p(-jnp.minimum(head, 0.999)), summed))


def _long_tailed() -> Any:
    return distributions.LogNormal(3.0, 1.5)


class PoissonDurations(Durations):
    """duration - 1 ~ Poisson(mean). The default prior on the mean has a median of 20 steps."""

    mean: Any = field(default_factory=_long_tailed)

    def log_probability(self, extra: Array, *parameters: Array) -> Array:
        (mean,) = parameters
        return extra * jnp.log(mean) - mean - gammaln(extra + 1)


class NegativeBinomialDurations(Durations):
    """duration - 1 has variance mean + mean^2 / shape: geometric at a shape of one, and Poisson as it grows."""

    mean: Any = field(default_factory=_long_tailed)
    shape: Any = field(default_factory=lambda: distributions.LogNormal(1.5, 1.5))

    def log_probability(self, extra: Array, *parameters: Array) -> Array:
        mean, shape = parameters
        return (
            log_rising(shape, extra)
            - gammaln(extra + 1)
            - extra * jnp.log1p(shape / mean)
            - shape * jnp.log1p(mean / shape)
        )


class Visits(NamedTuple):
    """For each state, its visits by length up to the table's, and their steps beyond it."""

    ended: Array  # (C, longest)
    censored: Array  # (C, longest) those that the end of a sequence cut short
    beyond: Array  # (C,)

    @classmethod
    def of(cls, observations: Observations, states: Array, size: int, longest: int) -> "Visits":
        row, modelled = jnp.arange(len(states)), observations.position >= 0
        begins, last = (
            (observations.position <= 0) | (states != jnp.roll(states, 1)),
            jnp.roll(observations.position, -1) <= 0,
        )
        age = row - lax.cummax(jnp.where(begins, row, 0))
        kind = jnp.where(last, 1, jnp.where(jnp.roll(begins, -1), 0, 2))
        table = jnp.zeros((3, size, longest)).at[kind, states, jnp.minimum(age, longest - 1)].add(modelled)
        return cls(table[0], table[1], table[2, :, -1])

    def log_likelihood(self, log_durations: Array) -> Array:
        return sum(
            (jnp.where(n > 0, n * term, 0).sum() for n, term in zip(self, duration_terms(log_durations), strict=True)),
            jnp.zeros(()),
        )


def sample_durations(key: Array, family: Durations, parameters: Array | None, visits: Visits) -> tuple[Array, Array]:
    """Each state's parameters, by slice sampling or at first from the prior, and the table that they give."""
    priors, (size, longest) = list(vars(family).values()), visits.ended.shape

    def update(key: Array, x: Array, visits: Visits) -> Array:
        return slice_sample_positive(
            key, lambda x: visits.log_likelihood(family._table(x, longest)) + sum(map(log_prior, priors, x)), x, 3.0
        )

    if parameters is None:
        parameters = jnp.column_stack(
            [prior.sample(k, (size,)) for prior, k in zip(priors, jax.random.split(key, len(priors)), strict=True)]
        )
    else:
        parameters = jax.vmap(update)(jax.random.split(key, size), parameters, visits)
    return parameters, jax.vmap(lambda x: family._table(x, longest))(parameters)
