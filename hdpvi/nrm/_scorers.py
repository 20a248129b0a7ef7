"""The driver's ways to score a row under every cluster and then add it to them. All run in 64-bit mode.

They give the numbers of `_rows`, sooner, by loops that cannot be differentiated.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi.emissions._internal import SparseRows, Tokens, Urn, gaussian_within, row_scores, with_row
from hdpvi.nrm._rows import DenseRows, Rows

NEGLIGIBLE = 1e-12  # A row with less weight than this is not added to a Gaussian cluster.
FEWEST_COLUMNS = 5  # With fewer, factorising every cluster at once is quicker than visiting those that change.


class Scorer(Protocol):
    """A block of rows. `kept` is whatever it derives from the (F, C) `statistics` and keeps from row to row."""

    @property
    def present(self) -> Array:
        """(N,) which rows are neither empty nor missing."""

    def begin(self, statistics: Array) -> Any:
        """What is `kept`."""

    def scores(self, statistics: Array, kept: Any, row: Array) -> Array:
        """(C,) the row's log predictive densities, less `log_base`."""

    def add(self, statistics: Array, kept: Any, row: Array, weights: Array) -> tuple[Array, Any]:
        """The statistics and what is kept, once the row has joined the clusters with (C,) `weights`."""


class Plain(NamedTuple):
    """Any family: every cluster is worked out from its statistics for every row."""

    rows: Rows

    @property
    def present(self) -> Array:
        return self.rows.present

    def begin(self, statistics: Array) -> None:
        return None

    def scores(self, statistics: Array, kept: None, row: Array) -> Array:
        return self.rows.scorer(statistics)(row)

    def add(self, statistics: Array, kept: None, row: Array, weights: Array) -> tuple[Array, None]:
        return self.rows.add(statistics, row, weights), None


class Factored(NamedTuple):
    """Full covariances: each cluster's factor is kept, and a row changes only those of the clusters that it joins.

    The change has rank one, unless the prior has jitter. Then, or where digits would be lost, the cluster is
    factorised again.
    """

    rows: DenseRows
    rank_one: Array

    @property
    def present(self) -> Array:
        return self.rows.present

    def begin(self, statistics: Array) -> Any:
        return lax.map(self.rows.family.predictor, statistics.T)

    def scores(self, statistics: Array, kept: Any, row: Array) -> Array:
        return row_scores(kept, self.rows.observations.inputs[row])

    def add(self, statistics: Array, kept: Any, row: Array, weights: Array) -> tuple[Array, Any]:
        family, inputs = self.rows.family, self.rows.observations.inputs[row]
        features = family.features(inputs[None])[0]

        def join(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            statistics, kept, waiting = carry
            slot = waiting.argmax()
            own = statistics[:, slot] + weights[slot] * features
            updated, accurate = with_row(jax.tree.map(lambda x: x[slot], kept), inputs, weights[slot])
            predictor = lax.cond(self.rank_one & accurate, lambda: updated, lambda: family.predictor(own))
            return (
                lax.dynamic_update_index_in_dim(statistics, own, slot, 1),
                jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, slot, 0), kept, predictor),
                waiting & (jnp.arange(len(waiting)) != slot),
            )

        waiting = jnp.abs(weights) > NEGLIGIBLE
        return lax.while_loop(lambda carry: carry[2].any(), join, (statistics, kept, waiting))[:2]


def scorer_of(rows: Rows, tokens: Tokens | None) -> Scorer:
    """The quickest scorer for these rows."""
    if isinstance(rows, SparseRows):
        return Plain(rows) if tokens is None else Urn.of(rows, tokens)
    gaussian = gaussian_within(rows.family)
    if rows.observations.hidden is None and gaussian is not None and gaussian.num_columns >= FEWEST_COLUMNS:
        return Factored(rows, ~jnp.any(gaussian._prior.jitter))
    return Plain(rows)
