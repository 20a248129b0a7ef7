"""Conditional updates of the sticky HDP prior, given the counts of a path (Fox et al., 2011).

Counts are (C + 1, C): starts in row 0, then transitions; with groups they are (G, C + 1, C). Weights have one more
entry than there are slots for states: the mass of all the states beyond them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions
from numpyro.distributions import Distribution

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.numerics.draws import log_dirichlet, uniform
from hdpvi._foundation.numerics.slice_sampling import slice_sample_positive
from hdpvi._foundation.numerics.special import log_beta, log_rising
from hdpvi._foundation.pytrees import Struct
from hdpvi.hdp import sample_tables
from hdpvi.hmm import HDPHMM

LEAST_PSEUDOCOUNT = 1e-30  # stands in for a weight that has underflowed, so that log Gamma stays finite


class Hyperpriors(Struct):
    """Priors on the hyperparameters, each a numpyro distribution over one number, or None to keep it fixed.

    The model's values are where the chain starts.

    Attributes:
        alpha_plus_kappa, kappa_share: the form of Fox et al. and Dawson et al., in place of `alpha` and `kappa`: a
            prior on their sum, and one between 0 and 1 on kappa / (alpha + kappa).

    >>> priors = Hyperpriors(alpha=distributions.Gamma(1, 1), kappa=distributions.LogNormal(4, 2))
    >>> dawson = Hyperpriors(alpha_plus_kappa=distributions.Gamma(0.1, 0.1), kappa_share=distributions.Beta(1, 1))
    >>> dawson.sampled
    ('alpha', 'kappa')
    """

    alpha: Distribution | None = None
    gamma: Distribution | None = None
    kappa: Distribution | None = None
    alpha_plus_kappa: Distribution | None = None
    kappa_share: Distribution | None = None

    def __post_init__(self) -> None:
        for name, prior in vars(self).items():
            if prior is not None:
                positive_prior(name, prior)
        if self._by_sum_and_share and not (self.alpha is None and self.kappa is None):
            raise ValueError("give priors on alpha and kappa, or on alpha_plus_kappa and kappa_share, but not on both")
        if self.kappa_share is not None and getattr(self.kappa_share.support, "upper_bound", math.inf) > 1:
            raise ValueError("the prior on kappa_share must be over numbers between 0 and 1, such as Beta(1, 1)")

    @property
    def _by_sum_and_share(self) -> bool:
        return self.alpha_plus_kappa is not None or self.kappa_share is not None

    @property
    def sampled(self) -> tuple[str, ...]:
        """Which of alpha, gamma and kappa change from draw to draw."""
        tied = ("alpha", "kappa") if self._by_sum_and_share else ()
        return tuple(name for name in ("alpha", "gamma", "kappa") if name in tied or getattr(self, name) is not None)

    def _check_start(self, model: HDPHMM) -> None:
        total = model.alpha + model.kappa
        starts = vars(model) | {"alpha_plus_kappa": total, "kappa_share": model.kappa / total}
        for name, prior in vars(self).items():
            value = starts[name]
            if prior is not None and not is_traced(value, prior) and not (value > 0 and prior.support.check(value)):
                raise ValueError(
                    f"{name} starts at the model's value, {value:g}, which must be positive and allowed by its prior"
                )

    @classmethod
    def vague(cls, model: HDPHMM) -> "Hyperpriors":
        """Exponential priors whose means are the model's values. A kappa of zero stays zero."""
        return cls(
            *(distributions.Exponential(1 / mean) if mean else None for mean in (model.alpha, model.gamma, model.kappa))
        )


def positive_prior(name: str, prior: Any) -> Any:
    if not isinstance(prior, Distribution) or prior.shape():
        raise TypeError(f"the prior on {name} must be a numpyro distribution over one number, such as Gamma(1, 1)")
    if prior.support.is_discrete or prior.support.check(-1e-9) or getattr(prior.support, "lower_bound", 0) < 0:
        raise ValueError(f"the prior on {name} must be continuous and over positive numbers only")
    return prior


def log_prior(prior: Any, x: Array) -> Array:
    return jnp.where(prior.support.check(x), prior.log_prob(x), -jnp.inf)


class Concentrations(NamedTuple):
    alpha: Array
    gamma: Array
    kappa: Array
    start_alpha: Array

    @classmethod
    def of(cls, model: HDPHMM, samples: dict[str, Array] | None = None) -> "Concentrations":
        return cls(*(jnp.asarray((samples or {}).get(name, getattr(model, name)), float) for name in cls._fields))

    def pseudocounts(self, log_weights: Array) -> tuple[Array, Array]:
        """The two parts of each row's Dirichlet prior, both (C + 1, C + 1): alpha beta, and kappa."""
        size = len(log_weights)
        alphas = jnp.where(jnp.arange(size) == 0, self.start_alpha, self.alpha)
        return alphas[:, None] * jnp.exp(log_weights), self.kappa * jnp.eye(size, k=-1)


def log_path_probability(values: Concentrations, log_weights: Array, counts: Array, constants: bool = True) -> Array:
    """log p(z | beta, alpha, kappa), with pi integrated out.

    Without `constants`, terms in the counts alone are left out, which keeps float32 accurate on large counts.
    """

    prior = jnp.add(*values.pseudocounts(log_weights))
    return total_rising(prior[:, :-1], counts, constants) - total_rising(prior.sum(1), counts.sum(-1), constants)


def total_rising(a: Array, n: Array, constants: bool) -> Array:
    """The sum of log Gamma(a + n) / Gamma(a); without `constants`, less that of log Gamma(n)."""
    a, n, used = jnp.where(n > 0, jnp.maximum(a, LEAST_PSEUDOCOUNT), 1), jnp.where(n > 0, n, 1), n > 0
    return jnp.where(used, log_rising(a, n) if constants else -log_beta(a, n), 0).sum()


def sample_named(
    key: Array,
    start: dict[str, Array],
    log_priors: dict[str, Callable[[Array], Array]],
    log_likelihood: Callable[..., Array],
) -> dict[str, Array]:
    """Slice-sample, jointly, those of the positive values that have a prior. `log_likelihood` takes all by name."""

    def replaced(x: Array) -> dict[str, Array]:
        return start | dict(zip(log_priors, x, strict=True))

    def log_density(x: Array) -> Array:
        return log_likelihood(**replaced(x)) + sum(each(own) for each, own in zip(log_priors.values(), x, strict=True))

    if not log_priors:
        return start
    return replaced(slice_sample_positive(key, log_density, jnp.stack([start[name] for name in log_priors])))


def _log_priors(**priors: Distribution | None) -> dict[str, Callable[[Array], Array]]:
    return {name: partial(log_prior, prior) for name, prior in priors.items() if prior is not None}


def sample_row_concentrations(
    key: Array, values: Concentrations, priors: Hyperpriors, log_likelihood: Callable[[Concentrations], Array]
) -> Concentrations:
    """alpha and kappa, in the coordinates that their priors are in."""
    if not priors._by_sum_and_share:
        start = {"alpha": values.alpha, "kappa": values.kappa}
        log_priors = _log_priors(alpha=priors.alpha, kappa=priors.kappa)
        drawn = sample_named(key, start, log_priors, lambda **both: log_likelihood(values._replace(**both)))
        return values._replace(**drawn)

    # The share is sampled as its odds, kappa / alpha, which keep their digits as it nears one.
    def of_sum_and_odds(total: Array, odds: Array) -> Concentrations:
        return values._replace(alpha=total / (1 + odds), kappa=total * odds / (1 + odds))

    def log_odds_prior(odds: Array) -> Array:
        share = jnp.minimum(odds / (1 + odds), 1 - jnp.finfo(odds.dtype).eps)
        return log_prior(priors.kappa_share, share) - 2 * jnp.log1p(odds)

    start = {"total": values.alpha + values.kappa, "odds": values.kappa / values.alpha}
    log_priors = _log_priors(total=priors.alpha_plus_kappa)
    if priors.kappa_share is not None:
        log_priors["odds"] = log_odds_prior
    drawn = sample_named(key, start, log_priors, lambda **both: log_likelihood(of_sum_and_odds(**both)))
    return of_sum_and_odds(**drawn)


def sample_top_level(
    key: Array,
    values: Concentrations,
    priors: Hyperpriors,
    log_weights: Array,
    counts: Array,
    weak_limit: bool,
    more_tables: Any = 0,
) -> tuple[Concentrations, Array]:
    """Table counts, then gamma given them with beta integrated out, then log beta."""
    tables_key, gamma_key, beta_key = jax.random.split(key, 3)
    shared, sticky = values.pseudocounts(log_weights)
    tables = (
        sample_tables(tables_key, counts, shared[:, :-1], sticky[:, :-1]).reshape(-1, counts.shape[-1]).sum(0)
        + more_tables
    )

    def log_likelihood(gamma: Array) -> Array:
        shares = -log_beta(gamma / len(tables), jnp.maximum(tables, 1)) if weak_limit else jnp.log(gamma)
        return jnp.where(tables > 0, shares, 0).sum() + log_beta(gamma, tables.sum())

    drawn = sample_named(gamma_key, {"gamma": values.gamma}, _log_priors(gamma=priors.gamma), log_likelihood)
    values = values._replace(**drawn)
    if weak_limit:
        return values, log_dirichlet(beta_key, jnp.append(tables + values.gamma / len(tables), 0))
    return values, sample_process_weights(beta_key, tables, values.gamma)


def sample_transitions(
    key: Array, values: Concentrations, priors: Hyperpriors, log_weights: Array, counts: Array, weak_limit: bool
) -> tuple[Concentrations, Array, Array]:
    """The hyperparameters and log beta with pi integrated out, then the (..., C + 1, C + 1) log pi."""
    alpha_key, top_key, rows_key = jax.random.split(key, 3)
    values = sample_row_concentrations(
        alpha_key, values, priors, lambda values: log_path_probability(values, log_weights, counts, constants=False)
    )
    values, log_weights = sample_top_level(top_key, values, priors, log_weights, counts, weak_limit)
    posterior = jnp.add(*values.pseudocounts(log_weights)) + jnp.pad(counts, [(0, 0)] * (counts.ndim - 1) + [(0, 1)])
    return values, log_weights, log_dirichlet(rows_key, posterior)


def sample_process_weights(key: Array, counts: Array, concentration: Any) -> Array:
    """Log weights of a Dirichlet process given `counts`. Empty slots take the next sticks, in order."""
    occupied_key, sticks_key = jax.random.split(key)
    log_weights = log_dirichlet(occupied_key, jnp.append(counts, concentration))
    log_kept = jnp.where(counts > 0, 0, jnp.log(uniform(sticks_key, counts.shape)) / concentration)
    log_left = log_weights[-1] + jnp.cumsum(jnp.append(0, log_kept))
    fresh = log_left[:-1] + jnp.log(-jnp.expm1(log_kept))
    return jnp.append(jnp.where(counts > 0, log_weights[:-1], fresh), log_left[-1])
