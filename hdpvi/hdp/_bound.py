"""The surrogate bound on L_HDP, and its maximisers (Stephenson, section 5 and appendices A and B).

Row j of pi is Dirichlet(alpha_j beta + kappa [k is the row's own state]) over the K active states and a last
column for all others, and q(pi_j) is Dirichlet(theta_j). Arrays may have room for more than K states.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from hdpvi._numerics import log_rising
from hdpvi._struct import Struct
from hdpvi.hdp._lbfgs import minimize
from hdpvi.hdp._sticks import Sticks


class Prior(Struct):
    """A family of Dirichlet-process rows that share top-level weights beta ~ GEM(gamma).

    Attributes:
        num_states: K, the number of active states.
        gamma: the top-level concentration.
        alpha: (rows,) each row's concentration; zero marks a row that is not in use.
        kappa: the extra mass on a row's own state.
        own_state: (rows,) the state that each row is sticky to, or -1; None if no row has one.
    """

    num_states: Any
    gamma: Any
    alpha: Any
    kappa: Any = 0.0
    own_state: Any = None

    def _cells(self, width: int) -> tuple[Array, Array]:
        """Which entries of a (rows, width) array are in use, and which of those get kappa."""
        column = jnp.arange(width)
        used = (self.alpha > 0)[:, None] & ((column < self.num_states) | (column == width - 1))
        return used, used & (False if self.own_state is None else column == self.own_state[:, None])

    def _pseudocounts(self, sticks: Sticks) -> Array:
        own = self._cells(len(sticks.rho) + 1)[1]
        return self.alpha[:, None] * sticks.expected_weights(self.num_states) + jnp.where(own, self.kappa, 0)


def expected_log_rows(prior: Prior, theta: Array) -> Array:
    """E[log pi] under q(pi); zero in the entries that are not in use."""
    used = prior._cells(theta.shape[1])[0]
    total = jnp.where(prior.alpha > 0, jnp.where(used, theta, 0).sum(1), 1)
    return jnp.where(used, digamma(jnp.where(used, theta, 1)) - digamma(total)[:, None], 0)


def l_hdp(prior: Prior, sticks: Sticks, theta: Array) -> Array:
    """A lower bound on E[log p(u) / q(u) + log p(pi | u) / q(pi)]: Eq. 17, with Eq. 20 or, if sticky, Eq. 40."""
    used = prior._cells(theta.shape[1])[0]
    theta = jnp.where(used, theta, 0)
    # log B(theta), with the largest entry kept apart so that a huge kappa cancels analytically.
    others = used & (jnp.arange(theta.shape[1]) != theta.argmax(1)[:, None])
    largest = jnp.where(prior.alpha > 0, theta.max(1), 1)
    log_beta = gammaln(jnp.where(others, theta, 1)).sum(1) - log_rising(largest, jnp.where(others, theta, 0).sum(1))
    slack = (prior._pseudocounts(sticks) - theta) * expected_log_rows(prior, theta)
    return _stick_terms(prior, sticks) + jnp.where(prior.alpha > 0, log_beta + slack.sum(1), 0).sum()


def optimize_sticks(prior: Prior, sticks: Sticks, theta: Array) -> Sticks:
    """Maximise `l_hdp` over q(u) with q(pi) fixed, starting from `sticks` (Eq. 44 and 45)."""
    prior, sticks, theta = jax.lax.stop_gradient((prior, sticks, theta))
    slopes = (prior.alpha[:, None] * expected_log_rows(prior, theta)).sum(0)
    curvature = jnp.full(len(sticks.rho), (prior.alpha > 0).sum() + 1.0)
    return _maximize(
        lambda q: _stick_terms(prior, q) + (slopes * q.expected_weights(prior.num_states)).sum(), sticks, curvature
    )


def update(prior: Prior, counts: Array, sticks: Sticks | None = None) -> tuple[Sticks, Array]:
    """The best q(u) and theta for expected (rows, capacity) `counts`, found together.

    theta is alpha E[beta] + kappa + counts for any q(u) (Eq. 24), so it is substituted before L-BFGS runs.
    Alternating the two converges to the same point, but over many laps. The search starts from `sticks`, or
    from a guess where their omega is zero. q(u) is a constant under differentiation: at the optimum the bound's
    gradient does not depend on it.
    """
    counts = jnp.pad(jnp.asarray(counts, float), ((0, 0), (0, 1)))
    fixed, fixed_counts = jax.lax.stop_gradient((prior, counts))
    used, own = fixed._cells(counts.shape[1])
    base = jnp.where(used, fixed_counts + jnp.where(own, fixed.kappa, 0), 0)

    def objective(q: Sticks) -> Array:
        share = jnp.where(used, fixed.alpha[:, None] * q.expected_weights(fixed.num_states), 1)
        return _stick_terms(fixed, q) + (log_rising(base + 1, share) - jnp.log(base + share)).sum()

    # In the Chinese restaurant franchise, about one table serves each entry that has a customer.
    tables = jnp.where(used & ~(own & (fixed.kappa > 0)), jnp.minimum(fixed_counts, 1), 0).sum(0)[:-1]
    later = tables.sum() - jnp.where(jnp.tri(len(tables), dtype=bool), tables, 0).sum(1)
    remaining = jnp.maximum(fixed.num_states - jnp.arange(len(tables)), 1)
    start = Sticks((tables + 1) / (tables + 1 + later + fixed.gamma), used[:, -1].sum() * (remaining + 1) + fixed.gamma)
    if sticks is not None:
        start = jax.tree.map(lambda warm, cold: jnp.where(sticks.omega > 0, warm, cold), sticks, start)
    best = _maximize(objective, jax.lax.stop_gradient(start), tables + 1)
    return best, jnp.where(used, prior._pseudocounts(best) + counts, 0)


def _stick_terms(prior: Prior, sticks: Sticks) -> Array:
    """-KL(q(u) || p(u)), plus the surrogate for the sum over rows of E[c_D]."""
    log_weights, kl = sticks.expected_log_weights_and_kl(prior.num_states, prior.gamma)
    rows = prior.alpha > 0
    bound = prior.num_states * jnp.log(jnp.where(rows, prior.alpha, 1)).sum() + rows.sum() * log_weights.sum()
    if prior.own_state is not None:
        own = prior._cells(len(log_weights))[1] & (prior.kappa > 0)
        log_ratio = jnp.log1p(prior.alpha / jnp.where(prior.kappa > 0, prior.kappa, 1))[:, None]
        bound += jnp.where(own, (sticks.expected_weights(prior.num_states) - 1) * log_ratio - log_weights, 0).sum()
    return bound - kl


def _maximize(objective: Callable[[Sticks], Array], start: Sticks, curvature: Array) -> Sticks:
    """L-BFGS on logit(rho) and log(omega), scaled by a guess at their curvature."""
    rho, omega = jnp.asarray(start.rho, float), jnp.asarray(start.omega, float)

    def move(offset: Array) -> Sticks:
        logit_change, log_change = offset.reshape(2, -1)
        odds = rho * jnp.exp(logit_change / jnp.sqrt(curvature))
        return Sticks(odds / (odds + 1 - rho), omega * jnp.exp(1.4 * log_change))

    return move(minimize(lambda offset: -objective(move(offset)), jnp.zeros(2 * len(rho))))
