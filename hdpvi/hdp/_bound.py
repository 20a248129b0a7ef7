"""The surrogate bound on L_HDP, and its maximisers (Stephenson, section 5 and appendices A and B).

Row j of pi is Dirichlet(alpha_j beta + kappa [k is the row's own state]) over the K active states and a last
column for all others, and q(pi_j) is Dirichlet(theta_j). Arrays may have room for more than K states.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.numerics.linalg import inverse
from hdpvi._foundation.numerics.special import digamma, gammaln, log_rising
from hdpvi._foundation.numerics.stable import dot
from hdpvi._foundation.pytrees import Struct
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


class _Surrogate(NamedTuple):
    """E[log p(u) / q(u)] plus the bound on the sum over rows of E[c_D], with its coefficients collected (Eq. 43)."""

    active: Array
    log_u: Array  # the coefficient of E[log u_k], plus one
    log_rest: Array  # that of E[log (1 - u_k)], plus one
    weights: Array  # that of E[beta_k]
    constant: Array

    @classmethod
    def of(cls, prior: Prior, capacity: int) -> "_Surrogate":
        rows, state = prior.alpha > 0, jnp.arange(capacity)
        # Each row brings log beta_k for every k up to K + 1. A sticky row trades its own for Eq. 39.
        own = prior._cells(capacity + 1)[1] & (prior.kappa > 0)
        log_ratio = jnp.log1p(prior.alpha / jnp.where(prior.kappa > 0, prior.kappa, 1))
        weights = jnp.where(own, log_ratio[:, None], 0).sum(0)
        uses = jnp.where(state < prior.num_states, rows.sum() - own[:, :-1].sum(0), 0).astype(float)
        log_alphas = jnp.log(jnp.where(rows, prior.alpha, 1)).sum() + jnp.log(prior.gamma)
        constant = prior.num_states * log_alphas - weights.sum()
        return cls(state < prior.num_states, uses + 1, _after(uses) + rows.sum() + prior.gamma, weights, constant)

    def __call__(self, sticks: Sticks, weights: Array) -> Array:
        """The value without `constant`, given E[beta]."""
        rho, omega = jnp.where(self.active, sticks.rho, 0.5), jnp.where(self.active, sticks.omega, 2)
        shapes = jnp.array([[0.0], [1.0], [1.0]]) * omega + jnp.array([[1.0], [-1.0], [0.0]]) * (rho * omega)
        targets = jnp.stack([self.log_u, self.log_rest, self.log_u + self.log_rest])
        signs = jnp.where(self.active, jnp.array([[1.0], [1.0], [-1.0]]), 0)
        return (signs * (gammaln(shapes) + (targets - shapes) * digamma(shapes))).sum() + dot(self.weights, weights)


def expected_log_rows(prior: Prior, theta: Array) -> Array:
    """E[log pi] under q(pi); zero in the entries that are not in use.

    Args:
        prior: the concentrations of R rows, and the number of active states.
        theta: (R, C + 1) Dirichlet parameters of q(pi). The last column is the mass of all unused states.

    Returns:
        (R, C + 1) digamma(theta) less the digamma of its sum along the row.

    Example:
        ```python
        import jax.numpy as jnp
        from hdpvi import hdp

        prior = hdp.Prior(num_states=2, gamma=1.0, alpha=jnp.ones(2))
        sticks, theta = hdp.update(prior, jnp.array([[9.0, 1.0], [2.0, 8.0]]))
        assert hdp.expected_log_rows(prior, theta).shape == (2, 3)
        ```
    """
    used = prior._cells(theta.shape[1])[0]
    total = jnp.where(prior.alpha > 0, jnp.where(used, theta, 0).sum(1), 1)
    return jnp.where(used, digamma(jnp.where(used, theta, 1)) - digamma(total)[:, None], 0)


def l_hdp(prior: Prior, sticks: Sticks, theta: Array) -> Array:
    """A lower bound on E[log p(u) / q(u) + log p(pi | u) / q(pi)]: Eq. 17, with Eq. 20 or, if sticky, Eq. 40.

    Those bound each row's Dirichlet normaliser, whose expectation has no closed form. For the row of state j:

        Eq. 20:  c_D(alpha beta) >= K log alpha + sum_k log beta_k
        Eq. 40:  c_D(alpha beta + kappa e_j) >= K log alpha - log(alpha + kappa) + sum_{k != j} log beta_k
                     + beta_j log(alpha + kappa) + (1 - beta_j) log kappa

    Args:
        prior: the concentrations of R rows, and the number of active states.
        sticks: q(u), with room for C states.
        theta: (R, C + 1) Dirichlet parameters of q(pi). The last column is the mass of all unused states.

    Returns:
        A number of nats.

    Example:
        ```python
        import jax.numpy as jnp
        from hdpvi import hdp

        prior = hdp.Prior(num_states=2, gamma=1.0, alpha=jnp.ones(2))
        sticks, theta = hdp.update(prior, jnp.array([[9.0, 1.0], [2.0, 8.0]]))
        print(hdp.l_hdp(prior, sticks, theta))
        ```
    """
    used, own = prior._cells(theta.shape[1])
    # log B(theta). The entry with kappa is kept apart, so that a huge kappa cancels analytically.
    apart = own | (used & ~own.any(1, keepdims=True) & (jnp.arange(theta.shape[1]) == 0))
    kept = jnp.where(prior.alpha > 0, jnp.where(apart, theta, 0).sum(1), 1)
    others = jnp.where(used & ~apart, theta, 0)
    entries = jnp.where(used & ~apart, gammaln(jnp.where(used, theta, 1)), 0)
    entries += jnp.where(used, prior._pseudocounts(sticks) - theta, 0) * expected_log_rows(prior, theta)
    surrogate = _Surrogate.of(prior, len(sticks.rho))
    top = surrogate(sticks, sticks.expected_weights(prior.num_states)) + surrogate.constant
    return top + entries.sum() - log_rising(kept, others.sum(1)).sum()


def optimize_sticks(prior: Prior, sticks: Sticks, theta: Array) -> Sticks:
    """Maximise `l_hdp` over q(u) with q(pi) fixed, starting from `sticks` (Eq. 44 and 45).

    Args:
        prior: the concentrations of R rows, and the number of active states.
        sticks: q(u), with room for C states.
        theta: (R, C + 1) Dirichlet parameters of q(pi). The last column is the mass of all unused states.

    Returns:
        The new q(u), with the same room.

    Example:
        ```python
        import jax.numpy as jnp
        from hdpvi import hdp

        prior = hdp.Prior(num_states=2, gamma=1.0, alpha=jnp.ones(2))
        sticks, theta = hdp.update(prior, jnp.array([[9.0, 1.0], [2.0, 8.0]]))
        print(hdp.optimize_sticks(prior, sticks, theta).expected_weights(2))
        ```
    """
    prior, sticks, theta = jax.lax.stop_gradient((prior, sticks, theta))
    surrogate = _Surrogate.of(prior, len(sticks.rho))
    surrogate = surrogate._replace(weights=surrogate.weights + dot(prior.alpha, expected_log_rows(prior, theta)))
    return _maximize(lambda q: surrogate(q, q.expected_weights(prior.num_states)), sticks, surrogate.log_u)


def update(
    prior: Prior, counts: Array, sticks: Sticks | None = None, *, differentiable: bool = False
) -> tuple[Sticks, Array]:
    """The best q(u) and theta for expected (rows, capacity) `counts`, found together.

    theta is alpha E[beta] + kappa + counts for any q(u) (Eq. 24), so it is substituted before L-BFGS runs.
    Alternating the two converges to the same point, but over many laps. The search starts from `sticks`, or
    from a guess where their omega is zero. Unless `differentiable`, q(u) is a constant under differentiation, which
    is enough for the gradient of the bound at this optimum.

    Args:
        prior: the concentrations of R rows, and the number of active states.
        counts: (R, C) how often each row chose each state.
        sticks: where the search starts; by default a guess.
        differentiable: whether gradients also flow through q(u).

    Returns:
        q(u), and the (R, C + 1) parameters theta of q(pi).

    Example:
        ```python
        import jax.numpy as jnp
        from hdpvi import hdp

        prior = hdp.Prior(num_states=2, gamma=1.0, alpha=jnp.ones(2))
        sticks, theta = hdp.update(prior, jnp.array([[9.0, 1.0], [2.0, 8.0]]))
        assert theta.shape == (2, 3)
        ```
    """
    counts = jnp.pad(jnp.maximum(jnp.asarray(counts, float), 0), ((0, 0), (0, 1)))
    fixed, fixed_counts = (prior, counts) if differentiable else jax.lax.stop_gradient((prior, counts))
    surrogate, (used, own) = _Surrogate.of(fixed, counts.shape[1] - 1), fixed._cells(counts.shape[1])
    base = jnp.where(used, fixed_counts + jnp.where(own, fixed.kappa, 0), 1)
    alpha = jnp.where(used, fixed.alpha[:, None], 0)

    def objective(q: Sticks) -> Array:
        weights = q.expected_weights(fixed.num_states)
        # log Gamma(base + share), less a constant that would swamp it in float32.
        return surrogate(q, weights) + (log_rising(base + 1, alpha * weights) - jnp.log(base + alpha * weights)).sum()

    # In the Chinese restaurant franchise, about one table serves each entry that has a customer.
    tables = jnp.where(own & (fixed.kappa > 0), 0, jnp.minimum(fixed_counts, 1)).sum(0)[:-1]
    start = Sticks((tables + 1) / (tables + 1 + _after(tables) + fixed.gamma), surrogate.log_u + surrogate.log_rest)
    if sticks is not None:
        start = jax.tree.map(lambda warm, cold: jnp.where(sticks.omega > 0, warm, cold), sticks, start)
    best = _maximize(objective, start, tables + 1, surrogate.active if differentiable else None)
    return best, jnp.where(used, prior._pseudocounts(best) + counts, 0)


def improve_sticks(prior: Prior, counts: Array, sticks: Sticks, differentiable: bool = False) -> Sticks:
    """Most of what `update` gains, for very many rows of one alpha and no kappa: the rows are summed once.

    Gamma(n + a) / Gamma(a) is bounded below by a constant times a^m, tightly at the present a = alpha E[beta_k],
    where m is the expected number of tables (Minka, 2000). So the step never lowers the bound.
    """
    if not differentiable:
        prior, counts, sticks = jax.lax.stop_gradient((prior, counts, sticks))
    surrogate, alpha = _Surrogate.of(prior, counts.shape[1]), prior.alpha[0]
    used = jnp.append(surrogate.active, True)
    share = jnp.where(used, alpha * sticks.expected_weights(prior.num_states), 1)[:-1]
    tables = share * (digamma(counts + share) - digamma(share)).sum(0)

    def objective(q: Sticks) -> Array:
        weights = q.expected_weights(prior.num_states)
        share = jnp.where(used, alpha * weights, 1)
        return surrogate(q, weights) + (len(counts) * gammaln(share) + jnp.append(tables, 0) * jnp.log(share)).sum()

    return _maximize(objective, sticks, tables + 1, surrogate.active if differentiable else None)


def _after(x: Array) -> Array:
    """The sum of the entries after each."""
    return dot(x, np.tri(len(x), k=-1, dtype=x.dtype))


def _maximize(
    objective: Callable[[Sticks], Array], start: Sticks, curvature: Array, active: Array | None = None
) -> Sticks:
    """L-BFGS on logit(rho) and log(omega), scaled by a guess at their curvature.

    Given which sticks are `active`, the optimum can be differentiated, by the implicit function theorem.
    """
    start, curvature = jax.lax.stop_gradient((start, curvature))
    rho, omega = jnp.asarray(start.rho, float), jnp.asarray(start.omega, float)
    units = jnp.concatenate([1 / jnp.sqrt(curvature), jnp.full(len(rho), 1.4)])

    def move(offset: Array) -> Sticks:
        odds, growth = jnp.split(jnp.exp(units * offset), 2)
        return Sticks(rho * odds / (rho * odds + 1 - rho), omega * growth)

    def loss(offset: Array) -> Array:
        return -objective(move(offset))

    zeros = jnp.zeros(2 * len(rho))
    if active is None:
        return move(minimize(loss, zeros))

    def slopes(offset: Array) -> Array:
        return jax.grad(loss)(offset) + jnp.where(jnp.tile(active, 2), 0, offset)

    def solve_linear(hessian: Callable[[Array], Array], vector: Array) -> Array:
        return dot(inverse(jax.jacfwd(hessian)(zeros)), vector)

    return move(jax.lax.custom_root(slopes, zeros, lambda _, start: minimize(loss, start), solve_linear))
