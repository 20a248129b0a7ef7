"""The protocol between the engines and the rows that they are given."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi.data import Sequences
from hdpvi.emissions._family import Family

ROWS_AT_ONCE = 256  # Each row with latents needs a posterior of its own for its predictive density.


class Encoded(NamedTuple):
    """N rows as an observation model sees them. Every array, those in `hidden` too, has a first axis of rows.

    Attributes:
        inputs: (N, E) for the family's `features`, with a finite stand-in for whatever was not seen.
        observed: (N,) whether the row has a likelihood.
        log_base: (N,) the part of its log-likelihood that no weight changes, and zero if it has none.
        hidden: any pytree that says what was not seen. None means that `inputs` are the whole truth, and engines
            then use the family's conjugate methods directly.
    """

    inputs: Array
    observed: Array
    log_base: Array
    hidden: Any = None


class Part(NamedTuple):
    """A conjugate family within an observation model, for checking the data."""

    family: Family
    columns: list[int]  # those of the data that it sees
    robust: bool = False  # whether its rows may be outliers


class ObservationModel(Family):
    """A family together with a way of observing its rows, of which a part h, the *latents*, may go unseen:

        p(what is seen | weights) = integral of exp(weights . features(row, h) + log_base(row, h)) dh

    Variational inference needs that integral and its gradient. Samplers draw h, and then see whole rows. To write
    one, subclass `Wrapper`, which passes whatever you leave out on to the model inside it.
    """

    @property
    @abstractmethod
    def context(self) -> tuple[int, int]:
        """How many rows before a row, and how many after it, bear on its likelihood."""

    @abstractmethod
    def observe(self, data: Sequences) -> Encoded:
        """Encode the rows, which may hold NaN. This is traced, and runs in float64 where a driver can."""

    def observed_log_likelihoods(self, weights: Array, rows: Encoded) -> Array:
        """(N, K) the log of the integral for (K, F) weights, less `rows.log_base`. It must be differentiable."""
        return self.log_likelihoods(weights, rows.inputs)

    def sample_latents(self, key: Array, weights: Array, rows: Encoded, states: Array) -> Any:
        """Draw each row's latents, given the (K, F) weights and the (N,) states. Any pytree over the rows will do."""
        return None

    def complete(self, rows: Encoded, latents: Any = None) -> Encoded:
        """The rows with nothing `hidden`, given their latents. With None, make a guess that a fit can start from.

        Terms that the latents bring are added to `rows.log_base`.
        """
        return rows._replace(hidden=None)

    def causal(self) -> "ObservationModel":
        """The form of this model that `hmm.filter` uses, whose context has no later rows."""
        if self.context[1]:
            raise ValueError(f"a {type(self).__name__} family looks at later rows, and so cannot filter or forecast")
        return self

    def expected_statistics(self, weights: Array, rows: Encoded, shares: Array) -> Array:
        """(K, F) the features summed with (N, K) `shares`, and averaged over the latents under each state's weights.

        That is the gradient of the log-likelihoods, so a subclass need not derive it.
        """
        if rows.hidden is None:
            return self.statistics(shares, rows.inputs)
        values, pull_back = jax.vjp(lambda weights: self.observed_log_likelihoods(weights, rows), weights)
        return pull_back(shares.astype(values.dtype))[0]

    def observed_log_predictive(self, statistics: Array, rows: Encoded) -> Array:
        """(N,) `log_predictive` for a state with these statistics. For a row with latents it is a lower bound.

        The bound takes q(h) = p(h | row, w) at the state's mean weights w. With f = E_q[features], it is

            log_evidence(statistics + f) - log_evidence(statistics) + log p(row | w) - w . f
        """
        of_stand_ins = self.log_predictive(self.predictor(statistics), rows.inputs)
        if rows.hidden is None:
            return of_stand_ins
        weights = self.mean_weights(statistics).astype(rows.inputs.dtype)

        def correction(row: Encoded) -> Array:
            """Subtracting the stand-in's evidence, and not the state's, leaves a whole row's density exact."""
            row = jax.tree.map(lambda x: x[None], row)
            value, features = jax.value_and_grad(lambda w: self.observed_log_likelihoods(w[None], row)[0, 0])(weights)
            both = jax.vmap(self.log_evidence)(statistics + jnp.stack([features, self.features(row.inputs)[0]]))
            return both[0] - both[1] + value - (weights * features).sum()

        corrections = lax.map(correction, rows, batch_size=min(len(rows.inputs), ROWS_AT_ONCE))
        return of_stand_ins + jnp.where(jnp.isfinite(corrections), corrections, 0)

    def _parts(self, num_columns: int) -> list[Part]:
        return [Part(self, list(range(num_columns)))]
