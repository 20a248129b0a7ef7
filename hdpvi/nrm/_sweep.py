"""The driver's pass over a block of rows: Algorithms 1 and 2 of Tank, Foti and Fox, with a `Scorer`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi.emissions._internal import Tokens
from hdpvi.nrm import _steps
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._rows import Data, as_rows
from hdpvi.nrm._scorers import scorer_of


class Span(NamedTuple):
    """Which rows of a block to visit, and how."""

    first: Any
    stop: Any
    most_rows: Any  # The pass also ends once the posterior has seen this many.
    power: Any  # of the likelihood, in the soft assignments


class Swept(NamedTuple):
    row: Array  # the next to visit
    posterior: Posterior
    stored: Array | None  # (N, C) each row's soft assignment, for EP
    emptied: Array  # (C,) the slots whose weights in other blocks are now void


@partial(jax.jit, static_argnames=("revisit", "dtype"))
def sweep(
    model: NRMMixture,
    posterior: Posterior,
    data: Data,
    tokens: Tokens | None,
    span: Span,
    stored: Array | None,
    anchor: Array | None,
    revisit: bool,
    dtype: Any,
) -> Swept:
    """Visit the rows of `span`, or as many as leave a spare slot, so that the driver can add more.

    To `revisit` is EP: a row is first taken out, and afterwards clusters below the threshold are removed. Latents
    are then averaged under the statistics `anchor`, so that what is taken out is what was put in.
    """
    scorer = scorer_of(as_rows(model.family, data, dtype, anchor=anchor), tokens)
    slots = jnp.arange(len(posterior.sizes))
    all_present = scorer.present

    def absorb(posterior: Posterior, kept: Any, row: Array, weights: Array, opened: Any, sign: int) -> Any:
        statistics, kept = scorer.add(posterior.statistics, kept, row, sign * weights)
        return _steps.count_row(posterior, all_present[row], weights, opened, sign).replace(statistics=statistics), kept

    def assign(posterior: Posterior, kept: Any, row: Array) -> tuple[Array, Array]:
        log_u = lax.cond(model.sigma > 0, lambda: posterior._log_u(model), lambda: jnp.zeros(()))
        scores = span.power * scorer.scores(posterior.statistics, kept, row)
        weights, opened, _ = _steps.assign(model, posterior, scores, all_present[row], log_u)
        return weights, opened

    def too_small(carry: tuple[Swept, Any]) -> Array:
        return carry[0].posterior.active & (carry[0].posterior.sizes < model._threshold)

    def remove(carry: tuple[Swept, Any]) -> tuple[Swept, Any]:
        (row, posterior, stored, emptied), kept = carry
        slot = too_small(carry).argmax()
        sums = {name: getattr(posterior, name).at[..., slot].set(0) for name in _steps.SUMS}
        posterior = posterior.replace(**sums, births=posterior.births.at[slot].set(-1))
        kept = jax.tree.map(lambda x, prior: x.at[slot].set(prior[0]), kept, of_prior)
        assert stored is not None
        return Swept(row, posterior, stored.at[:, slot].set(0), emptied.at[slot].set(True)), kept

    def visit(carry: tuple[Swept, Any]) -> tuple[Swept, Any]:
        (row, posterior, stored, emptied), kept = carry
        if revisit:
            assert stored is not None
            posterior, kept = absorb(posterior, kept, row, stored[row].astype(float), False, -1)
        weights, opened = assign(posterior, kept, row)
        if stored is not None:  # Add just what will later be taken out.
            weights = weights.astype(stored.dtype).astype(float)
            stored = stored.at[row].set(weights.astype(stored.dtype))
        posterior, kept = absorb(posterior, kept, row, weights, opened, 1)
        carry = Swept(row + 1, posterior, stored, emptied), kept
        return lax.while_loop(lambda carry: too_small(carry).any(), remove, carry) if revisit else carry

    def unfinished(carry: tuple[Swept, Any]) -> Array:
        row, posterior, *_ = carry[0]
        return (row < span.stop) & (posterior.num_clusters < len(slots) - 1) & (posterior.num_rows < span.most_rows)

    of_prior = scorer.begin(jnp.zeros_like(posterior.statistics[:, :1])) if revisit else None
    before = Swept(span.first, posterior, stored, jnp.zeros(len(slots), bool))
    return lax.while_loop(unfinished, visit, (before, scorer.begin(posterior.statistics)))[0]
