"""q(u): independent Beta distributions on the top-level stick-breaking fractions."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from hdpvi._struct import Struct


class Sticks(Struct, saved_as="hdp.Sticks"):
    """q(u_k) = Beta(rho_k omega_k, (1 - rho_k) omega_k), with beta_k = u_k prod_{l<k} (1 - u_l).

    The methods take the number of active sticks, and give what that smaller truncation would. Vectors over beta
    have one entry more than the sticks: the last is the mass of all unused states. Inactive entries are zero.
    """

    rho: Any
    omega: Any

    def expected_weights(self, num_states: Any) -> Array:
        """E[beta]."""
        active = jnp.arange(len(self.rho)) < num_states
        log_left = _before(jnp.log1p(-jnp.where(active, self.rho, 0)))
        return jnp.append(jnp.where(active, self.rho, 0), 1) * jnp.exp(log_left)

    def expected_log_weights_and_kl(self, num_states: Any, gamma: Any) -> tuple[Array, Array]:
        """E[log beta], and KL(q(u) || Beta(1, gamma)) summed over the active sticks."""
        active = jnp.arange(len(self.rho)) < num_states
        rho, omega = jnp.where(active, self.rho, 0.5), jnp.where(active, self.omega, 2)
        shapes = jnp.stack([rho * omega, (1 - rho) * omega, omega])
        (a, b, _), psi, log_gamma = shapes, digamma(shapes), gammaln(shapes)
        log_u, log_rest = psi[0] - psi[2], psi[1] - psi[2]
        kl = log_gamma[2] - log_gamma[0] - log_gamma[1] - jnp.log(gamma) + (a - 1) * log_u + (b - gamma) * log_rest
        log_weights = jnp.append(log_u, 0) + _before(jnp.where(active, log_rest, 0))
        return jnp.where(jnp.append(active, True), log_weights, 0), jnp.where(active, kl, 0).sum()


def _before(x: Array) -> Array:
    """The sums of the first 0, 1, ..., K entries."""
    return jnp.where(jnp.tri(len(x) + 1, len(x), -1, dtype=bool), x, 0).sum(1)
