"""The sticky HDP-HMM, its variational posterior, and the statistics that connect the two to data."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from hdpvi import hdp
from hdpvi._foundation.checks import instance, is_traced, real
from hdpvi._foundation.pytrees import Struct, note
from hdpvi.data._internal import GroupNames, Names
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import layer, paired
from hdpvi.hmm._offsets import OffsetStatistics


class HDPHMM(Struct, saved_as="hmm.HDPHMM"):
    """A hidden Markov model with unboundedly many states.

        beta ~ GEM(gamma)
        pi_0 ~ DP(start_alpha, beta)
        pi_k ~ DP(alpha + kappa, (alpha beta + kappa delta_k) / (alpha + kappa))

    Attributes:
        family: the emission family and its prior, such as `emissions.Gaussian.from_data(data)`.
        alpha: how closely each state's transitions follow beta.
        start_alpha: the same for the first state of a sequence.
        gamma: how many states the prior expects.
        kappa: extra counts on self-transitions; zero gives the plain HDP-HMM.
    """

    family: Family
    alpha: Any = 0.5
    start_alpha: Any = 5.0
    gamma: Any = 10.0
    kappa: Any = 100.0

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family):
            raise TypeError(f"family must be an emission family such as Gaussian.from_data(data), got {self.family!r}")
        self._set(**{name: real(name, getattr(self, name), above=0) for name in ("alpha", "start_alpha", "gamma")})
        self._set(kappa=real("kappa", self.kappa, least=0))

    @property
    def duration(self) -> Any:
        """How many steps a visit to a state lasts, at the prior mean probability of staying."""
        return (self.alpha + self.kappa) * (1 + self.gamma) / (self.alpha * self.gamma)

    def with_duration(self, duration: Any) -> "HDPHMM":
        """This model with the kappa that makes visits last `duration` steps a priori.

        A state drawn from beta has E[beta_k] = 1 / (1 + gamma), so it stays with probability
        (kappa + alpha / (1 + gamma)) / (kappa + alpha). The prior is worth alpha visits to each state, so the data
        soon outweigh it. Keep alpha below about 10 with `hmm.fit`: the sticky bound charges each state about
        alpha log(duration) nats, and a larger alpha makes the moves drop states.

        Args:
            duration: the length of a typical visit, in steps.

        Returns:
            A new model, which differs only in `kappa`.

        >>> from hdpvi.emissions import Poisson
        >>> round(HDPHMM(Poisson(), alpha=2, gamma=9).with_duration(50).kappa, 6)
        88.0
        """
        shortest = 1 + 1 / self.gamma
        duration = real("duration", duration, least=None if is_traced(shortest) else shortest)
        return self.replace(kappa=self.alpha * (duration / shortest - 1))

    def _rows(self, num_states: Any, capacity: int, num_groups: int = 1) -> hdp.Prior:
        """The prior on the start distribution (row 0) and the transitions, for one group after another."""
        state = jnp.tile(jnp.arange(-1, capacity), num_groups)
        alpha = jnp.where(state < 0, self.start_alpha, jnp.where(state < num_states, self.alpha, 0))
        return hdp.Prior(num_states, self.gamma, alpha.astype(float), self.kappa, state)


class Posterior(Struct, saved_as="hmm.Posterior"):
    """The global factors of q, with room for C states of which the first `num_states` are active.

    A posterior belongs with the emission prior that it was fitted under. `hmm.parameters` makes it readable.

    Attributes:
        sticks: q(u).
        theta: (C + 1, C + 1) Dirichlet parameters of q(pi). Row 0 is the start distribution, and the last
            column is the mass of all unused states. With groups, each has its own along a first axis.
        emission_statistics: (C, F) what each state adds to the emission prior.
        column_names: those of the fitted table, by which other tables are matched to it.
        groups: the labels of the groups in their order, which is sorted; or None. JAX's transformations drop them.
        offsets: under an `Offset` family, what is known of the shifts. `hmm.offsets` makes it readable.
    """

    sticks: hdp.Sticks
    theta: Any
    emission_statistics: Any
    num_states: Any
    column_names: Names | None = note(default=None, kw_only=True)
    groups: GroupNames | None = note(default=None, kw_only=True)
    offsets: OffsetStatistics | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _fitted_family: Family | None = note(default=None, kw_only=True, saved=False)

    @property
    def _active(self) -> Array:
        return jnp.arange(len(self.emission_statistics)) < self.num_states

    @property
    def _num_groups(self) -> int:
        """Zero if it was fitted without any."""
        return len(self.theta) if jnp.ndim(self.theta) == 3 else 0

    def _rows(self, model: HDPHMM) -> tuple[hdp.Prior, Array]:
        """The prior on every group's rows, and their theta as one table."""
        size = len(self.emission_statistics)
        return model._rows(self.num_states, size, max(self._num_groups, 1)), self.theta.reshape(-1, size + 1)

    def _counts(self, model: HDPHMM) -> Array:
        """The (C + 1, C) expected counts that theta holds, for each group if there are any."""
        rows, theta = self._rows(model)
        return jnp.maximum(theta - rows._pseudocounts(self.sticks), 0).reshape(self.theta.shape)[..., :-1]


def check_pair(model: HDPHMM, posterior: Posterior) -> HDPHMM:
    """The model to read `posterior` with."""
    instance("model", model, HDPHMM)
    if instance("posterior", posterior, Posterior).offsets is None and layer(model.family, Offset):
        raise ValueError("this posterior was not fitted under an Offset family")
    return paired(model, posterior)


def check_ungrouped(posterior: Posterior, advice: str = "") -> None:
    if posterior._num_groups:
        choose = "take one group's, or the pooled ones, with hmm.select_group"
        raise ValueError(f"this posterior has transitions for each group: {f'{advice}; or ' if advice else ''}{choose}")


class Statistics(Struct, saved_as="hmm.Statistics"):
    """All that the ELBO needs to know of q(z). Statistics of separate sequences add.

    Attributes:
        counts: (C + 1, C) expected starts in row 0, then expected transitions from each state; or (G, C + 1, C).
        emissions: (C, F) expected sufficient statistics.
        entropy: of q(z).
        log_base: the part of the log-likelihood that no parameter changes.
        offsets: those of the recordings' shifts, under an `Offset` family.
    """

    counts: Any
    emissions: Any
    entropy: Any = 0.0
    log_base: Any = 0.0
    offsets: OffsetStatistics | None = dataclasses.field(default=None, kw_only=True, repr=False)
