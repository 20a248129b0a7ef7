"""q(u): independent Beta distributions on the top-level stick-breaking fractions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.numerics.stable import dot
from hdpvi._foundation.pytrees import Struct


class Sticks(Struct, saved_as="hdp.Sticks"):
    """q(u_k) = Beta(rho_k omega_k, (1 - rho_k) omega_k), with beta_k = u_k prod_{l<k} (1 - u_l)."""

    rho: Any
    omega: Any

    def expected_weights(self, num_states: Any) -> Array:
        """E[beta] when the first `num_states` sticks are active: zero for the others, then the mass left over.

        Args:
            num_states: how many of the C sticks are active.

        Returns:
            (C + 1,) weights that sum to one.
        """
        size = len(self.rho)
        rho = jnp.where(jnp.arange(size) < num_states, self.rho, 0)
        log_left = dot(np.tri(size + 1, size, -1, rho.dtype), jnp.log1p(-rho))
        return jnp.append(rho, 1) * jnp.exp(log_left)
