"""A mixture under the normalized generalized gamma process, and its streaming posterior."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.checks import instance, is_traced, real
from hdpvi._foundation.pytrees import Struct, note
from hdpvi.data._internal import Names
from hdpvi.emissions import Family, Mixture, Offset
from hdpvi.emissions._internal import is_conjugate, layer, observation_model, paired


class NRMMixture(Struct, saved_as="nrm.NRMMixture"):
    """A mixture whose weights are normalised jumps with Levy measure mass / Gamma(1 - sigma) w^(-1 - sigma) e^(-tau w).

    Attributes:
        family: the emission family and its prior.
        mass: the a of Tank, Foti and Fox. A larger one expects more clusters.
        sigma: 0 is the Dirichlet process, in which clusters grow as log n. Above 0 they grow as n^sigma, with many
            small ones; 0.5 is the normalized inverse-Gaussian process.
        tau: a larger one expects more clusters. The Dirichlet process does not depend on it.
        threshold: the probability above which a row opens a new cluster, and the size below which EP removes
            one. It must be at least sigma; None gives the larger of sigma and 0.5.
    """

    family: Family
    mass: Any = 1.0
    sigma: Any = 0.0
    tau: Any = 1.0
    threshold: Any = None

    def __post_init__(self) -> None:
        name = type(instance("family", self.family, Family)).__name__
        if not is_conjugate(self.family):
            raise TypeError(f"family must be conjugate, and the clusters of a {name} would share their parameters")
        if layer(self.family, Mixture) or layer(self.family, Offset):
            raise ValueError(
                "the rows of a mixture are exchangeable, so nothing tells a Mixture's components from clusters, or "
                "one recording's Offset from another's: use the family inside it"
            )
        if any(observation_model(self.family).context):
            raise ValueError(
                f"the rows of a mixture are exchangeable, but under this {name} a row's likelihood depends on its "
                "neighbours, as it does in any autoregressive, Windowed or Robust family. A mixture gives outliers "
                "clusters of their own"
            )
        self._set(mass=real("mass", self.mass, above=0), tau=real("tau", self.tau, above=0))
        self._set(sigma=real("sigma", self.sigma, least=0, below=1))
        if self.threshold is not None:
            least = None if is_traced(self.sigma) else self.sigma
            self._set(threshold=real("threshold", self.threshold, above=0, least=least, below=1))

    @property
    def _threshold(self) -> Array:
        return jnp.maximum(self.sigma, 0.5) if self.threshold is None else self.threshold

    def _log_new_weight(self, log_u: Array) -> Array:
        """log a (U + tau)^sigma, the urn's weight on a new cluster (Eq. 5)."""
        return jnp.log(self.mass) + self.sigma * jnp.logaddexp(log_u, jnp.log(self.tau))

    def _log_u_mode(self, num_rows: Any, num_clusters: Any) -> Array:
        """The mode of log U (Eq. 21, as corrected), where n tau / U + sigma K = a (U + tau)^sigma.

        The left side falls and the right side rises, so bisection finds it. A Newton step carries the gradient.
        """
        log_scale = jnp.log(jnp.maximum(num_rows, 1) * self.tau)
        log_floor = jnp.log(jnp.maximum(self.sigma * num_clusters, 1e-30))

        def excess(log_u: Array) -> Array:
            return jnp.logaddexp(log_scale - log_u, log_floor) - self._log_new_weight(log_u)

        def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, width = carry
            return middle + jnp.where(excess(middle) > 0, width, -width), width / 2

        width = jnp.asarray(50 + 10 / jnp.maximum(self.sigma, 1e-3), float)
        log_u = lax.stop_gradient(lax.fori_loop(0, 32, halve, (jnp.zeros(()), width))[0])
        slope = lax.logistic(log_scale - log_u - log_floor) + self.sigma * lax.logistic(log_u - jnp.log(self.tau))
        return log_u + excess(log_u) / lax.stop_gradient(jnp.maximum(slope, 1e-6))


class Posterior(Struct, saved_as="nrm.Posterior"):
    """All that is kept of a stream, in C slots. One is always free: it stands for a new cluster.

    Attributes:
        statistics: (F, C) what each cluster adds to the emission prior.
        sizes: (C,) the expected number of rows in each cluster.
        log_vacancies: (C,) the log probability that no row is in it.
        births: (C,) how many rows had been seen when it opened; -1 in a free slot.
        num_rows: rows seen, not counting empty or missing ones.
        num_refused: rows that would have opened a cluster, had there been a slot. Zero after `nrm.fit`.
        numbers: (C,) the number of each slot's cluster, and in a free slot the number that a new one will get. The
            pieces of a cluster that `hdpvi.cluster` has joined share a number. None if clusters are numbered from 0
            in the order of their slots.
        num_forgotten: how many rows' worth has been forgotten, or None.
        column_names: those of the fitted table, by which other tables are matched to it.
    """

    statistics: Any
    sizes: Any
    log_vacancies: Any
    births: Any
    num_rows: Any
    num_refused: Any
    numbers: Any = dataclasses.field(default=None, kw_only=True)
    num_forgotten: Any = dataclasses.field(default=None, kw_only=True)
    column_names: Names | None = note(default=None, kw_only=True)
    _fitted_family: Family | None = note(default=None, kw_only=True, saved=False)

    @property
    def active(self) -> Any:
        """(C,) which slots hold a cluster."""
        return self.births >= 0

    @property
    def num_clusters(self) -> Any:
        """The slots in use. Pieces that share a number count singly here, and as one in `Result.num_clusters`."""
        return self.active.sum()

    @property
    def expected_clusters(self) -> Any:
        """The expected number of clusters that hold a row (supplement, Eq. 18)."""
        return (self.active * -jnp.expm1(jnp.minimum(self.log_vacancies, 0))).sum()

    @property
    def _slot_numbers(self) -> Any:
        """(C,) right for the slots that hold a cluster."""
        return self.active.cumsum(dtype="int32") - 1 if self.numbers is None else self.numbers

    @property
    def _num_numbers(self) -> int:
        """How many numbers have been given out, retired ones included."""
        return int(self.num_clusters if self.numbers is None else self.numbers[self.births.argmin()])

    def _log_u(self, model: NRMMixture) -> Array:
        remembered = self.num_rows if self.num_forgotten is None else self.num_rows - self.num_forgotten
        return model._log_u_mode(remembered, self.expected_clusters)

    def _log_urn(self, model: NRMMixture, log_u: Array | None = None) -> tuple[Array, Array]:
        """The log prior weights of Eq. 23, with that of a new cluster in the first free slot; and that slot."""
        log_u = self._log_u(model) if log_u is None else log_u
        free, usable = jnp.argmin(self.births), self.active & (self.sizes > model.sigma)
        existing = jnp.where(usable, jnp.log(jnp.where(usable, self.sizes - model.sigma, 1)), -jnp.inf)
        return jnp.where(jnp.arange(len(existing)) == free, model._log_new_weight(log_u), existing), free


def check_pair(model: NRMMixture, posterior: Posterior) -> NRMMixture:
    """The model to read `posterior` with."""
    instance("model", model, NRMMixture)
    return paired(model, instance("posterior", posterior, Posterior))
