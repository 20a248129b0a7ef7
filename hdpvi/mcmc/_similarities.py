"""How alike two states are: phi_jk = exp(-decay * divergence(location_j, location_k))."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions
from numpyro.infer.hmc import hmc

from hdpvi._foundation.checks import count, is_traced, real
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.mcmc._transitions import positive_prior


class Similarity(Struct, ABC):
    """Subclass this and write `divergence`, which need not be symmetric. By default a state's location is its number.

    Attributes:
        decay: lambda, or where it starts if its prior allows that. Zero gives the plain HDP-HMM.
        decay_prior: a numpyro distribution, by default Exponential(1); None keeps the decay fixed.

    >>> class Forwards(Similarity):
    ...     def divergence(self, source, target):
    ...         return jnp.where(target > source, target - source, 5.0)
    >>> Forwards().divergences(jnp.arange(3.0)).tolist()
    [[0.0, 1.0, 2.0], [5.0, 0.0, 1.0], [5.0, 5.0, 0.0]]
    """

    decay: Any = 1.0
    decay_prior: Any = field(default_factory=lambda: distributions.Exponential(1.0))

    def __post_init__(self) -> None:
        self._set(decay=real("decay", self.decay, least=0, above=None if self.decay_prior is None else 0))
        if self.decay_prior is not None:
            support = positive_prior("decay", self.decay_prior).support
            if not is_traced(self.decay, self.decay_prior) and not support.check(self.decay):
                self._set(decay=float(distributions.biject_to(support)(0.0)))

    @abstractmethod
    def divergence(self, source: Array, target: Array) -> Array:
        """A number of at least zero for a move between two locations. That of a state to itself is taken as zero."""

    def first_locations(self, key: Array, num_states: int) -> Array:
        return jnp.arange(num_states, dtype=float)

    def sample_locations(
        self, key: Array, locations: Array, log_likelihood: Callable[[Array], Array], precisions: Array
    ) -> Array:
        """An update that leaves prior x likelihood invariant; `precisions` guess each state's curvature."""
        return locations

    def divergences(self, locations: Array) -> Array:
        table = jax.vmap(jax.vmap(self.divergence, (None, 0)), (0, None))(locations, locations)
        return jnp.where(jnp.eye(len(locations), dtype=bool), 0, table)


class HammingSimilarity(Similarity):
    """The number of bits in which two states differ, for `emissions.BinaryLinearGaussian`.

    The locations are the emissions' bits, also in a subclass with another `divergence`.
    """

    def divergence(self, source: Array, target: Array) -> Array:
        return jnp.abs(source - target).sum()


class GaussianSimilarity(Similarity):
    """The squared distance, with no factor of 1/2, between latent locations ~ Normal(0, I), which HMC updates."""

    num_dimensions: int = static(default=2)
    num_steps: int = static(default=10)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**{name: count(name, getattr(self, name)) for name in ("num_dimensions", "num_steps")})

    def divergence(self, source: Array, target: Array) -> Array:
        return ((source - target) ** 2).sum()

    def first_locations(self, key: Array, num_states: int) -> Array:
        return jax.random.normal(key, (num_states, self.num_dimensions))

    def sample_locations(
        self, key: Array, locations: Array, log_likelihood: Callable[[Array], Array], precisions: Array
    ) -> Array:
        # The target changes with every sweep, so the step size is drawn from a wide range rather than adapted.
        size_key, hmc_key = jax.random.split(key)
        begin, step = hmc(lambda x: (x**2).sum() / 2 - log_likelihood(x), algo="HMC")
        state = begin(
            locations,
            num_warmup=0,
            step_size=0.5 * 0.05 ** jax.random.uniform(size_key),
            inverse_mass_matrix=jnp.repeat(1 / (1 + precisions), self.num_dimensions),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            num_steps=self.num_steps,
            trajectory_length=None,
            rng_key=hmc_key,
        )
        return step(state).z
