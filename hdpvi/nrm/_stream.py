"""A posterior being driven over blocks of rows, whose slots grow as needed. Everything here runs in 64-bit mode."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.devices.precision import to_host
from hdpvi.data import Documents
from hdpvi.data._internal import BLOCK_ROWS
from hdpvi.emissions import Family
from hdpvi.emissions._internal import COPIES_PER_STATE, FEWER_FEATURES, observe, takes_documents, tokens_of
from hdpvi.nrm import _merges, _numbers, _rows, _steps
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._predict import score_block
from hdpvi.nrm._rows import Data
from hdpvi.nrm._sweep import Span, sweep

COPIES_OF_WORD_COUNTS = 3  # before and after a block, and in the result
FIRST_SLOTS, FIRST_SLOTS_FOR_DOCUMENTS = 32, 128  # Each doubling compiles again.
FADES_PER_HALF_LIFE = 8  # Forgetting touches every statistic, so it is done in steps, which are then of 8%.
NEVER = np.iinfo(np.int32).max


class Stream:
    """The state of a fit.

    Args:
        start: the host posterior that is continued, if any.
        num_stored_rows: how many rows' soft assignments will be kept, for EP; or None to keep none.
        revisits_latents: whether EP will revisit rows that have latents.
    """

    def __init__(
        self,
        model: NRMMixture,
        start: Posterior | None,
        dtype: Any,
        num_stored_rows: int | None,
        half_life: float | None,
        revisits_latents: bool = False,
    ) -> None:
        self.model, self.host_family = jax.device_put(model), model.family
        self.start, self.dtype, self.half_life = start, dtype, half_life
        self.bytes_per_slot = np.dtype(dtype).itemsize * (num_stored_rows or 0)
        self.posterior: Any = start and start.replace(numbers=None)
        self.stored: list[np.ndarray] | None = None if num_stored_rows is None else []  # for each block
        self.merges: list[_numbers.Merge] = []
        # For EP on rows with latents, two more (F, C) arrays of statistics follow the slots. See `average_latents`.
        self.earlier: Any = None if start is None or not revisits_latents else np.array(start.statistics)
        self.anchor: Any = None

    def state(self) -> dict[str, Any]:
        """All that changes, as a copy that can be saved."""
        stored = self.stored and [weights.copy() for weights in self.stored]
        arrays = to_host({"posterior": self.posterior, "earlier": self.earlier, "anchor": self.anchor})
        return arrays | {"stored": stored, "merges": list(self.merges)}

    def restore(self, state: dict[str, Any]) -> None:
        self.posterior, self.merges = state["posterior"], list(state.get("merges", ()))
        self.stored = state["stored"] and [weights.copy() for weights in state["stored"]]
        self.earlier, self.anchor = to_host((state.get("earlier"), state.get("anchor")))

    def average_latents(self, blocks: list[tuple[Data, int]]) -> None:
        """Begin an epoch of EP on rows with latents.

        The features that such a row added depended on the clusters as they then were, and are not stored. So sum all
        the rows again under the present clusters, and keep those as the anchor for the whole epoch.
        """
        assert self.stored is not None
        self.anchor = np.array(self.posterior.statistics)
        statistics = 0 if self.earlier is None else self.earlier
        for (block, size), shares in zip(blocks, self.stored, strict=True):
            statistics = statistics + _summed(
                self.model, self.anchor, block, np.pad(shares, ((0, BLOCK_ROWS - size), (0, 0)))
            )
        self.posterior = self.posterior.replace(statistics=statistics)

    def visit(self, block: Data, size: int, index: int, power: float = 1.0) -> None:
        """ADF on a block that is new, and EP on one that is `stored`."""
        self.posterior = self._empty(block) if self.posterior is None else self.posterior
        _steps.check_columns(self.model, self.posterior, block)
        revisit = index < len(self.stored or ())
        first, rows = 0, jax.device_put((block, tokens_of(self.host_family, block)))
        if self.stored is not None and not revisit:
            self.stored.append(np.zeros((size, len(self.posterior.sizes)), self.dtype))
        while first < size:
            if self.num_clusters >= len(self.posterior.sizes) - 1:
                self._grow()
            stored = None if self.stored is None else np.pad(self.stored[index], ((0, BLOCK_ROWS - size), (0, 0)))
            span = Span(first, size, self._next_fade(), power)
            anchor = self.anchor if revisit else None
            swept = sweep(self.model, jax.device_put(self.posterior), *rows, span, stored, anchor, revisit, self.dtype)
            first, self.posterior = int(swept.row), swept.posterior
            if self.stored is not None:
                if (emptied := np.flatnonzero(np.asarray(swept.emptied))).size:
                    for weights in self.stored + ([] if self.earlier is None else [self.earlier]):
                        weights[:, emptied] = 0
                self.stored[index] = np.array(np.asarray(swept.stored)[:size])
            if self.half_life is not None and int(self.posterior.num_rows) == span.most_rows:
                self.posterior = _faded(self.model, self.posterior, 0.5 ** (self._fade_rows / self.half_life))
        check_finite(self.posterior)

    def log_predictive(self, block: Data) -> float:
        return float(score_block("density", self.model, self.posterior, block, self.dtype).sum())

    def merge(self, threshold: float) -> None:
        while self.posterior is not None:
            numbers = _numbers.inherited(self.start, self.posterior).tolist()
            pairs = _merges.redundant_pairs(self.model, self.posterior, threshold)
            # A piece of a larger cluster stays in it.
            pairs = [(a, b) for a, b in pairs if min(numbers[a], numbers[b]) < 0 or numbers.count(numbers[b]) == 1]
            if not pairs:
                return
            # A cluster that has a number outlives one that has none.
            pairs = [(b, a) if numbers[a] < 0 <= numbers[b] else (a, b) for a, b in pairs]
            seen = int(self.posterior.num_rows)
            self.merges += [[seen, numbers[gone], numbers[kept]] for kept, gone in pairs if numbers[gone] >= 0]
            self.posterior = _merges.merged(self.posterior, pairs)
            if self.earlier is not None:
                self.earlier = _merges.merge_columns(self.earlier, pairs)
            if self.stored is not None:  # EP will take out the merged weights, so the vacancies must be theirs.
                before = _merges.merge_columns(self._log_vacancies(), pairs)
                self.stored = [_merges.merge_columns(weights, pairs) for weights in self.stored]
                vacancies = self.posterior.log_vacancies - before + self._log_vacancies()
                self.posterior = self.posterior.replace(log_vacancies=vacancies)

    @property
    def _fade_rows(self) -> int:
        assert self.half_life is not None
        return max(int(self.half_life / FADES_PER_HALF_LIFE), 1)

    def _next_fade(self) -> int:
        """The number of rows seen at which to forget next. It does not depend on how the stream is cut."""
        if self.half_life is None:
            return NEVER
        return min((int(self.posterior.num_rows) // self._fade_rows + 1) * self._fade_rows, NEVER)

    def _empty(self, block: Data) -> Posterior:
        slots = FIRST_SLOTS_FOR_DOCUMENTS if isinstance(block, Documents) else FIRST_SLOTS
        num_features = _rows.num_features(self.host_family, _rows.num_columns(block))
        check_room(self.host_family, num_features, slots, self.bytes_per_slot)
        return _steps.empty(num_features, slots)

    def _log_vacancies(self) -> Any:
        return sum(np.log(np.maximum(1 - weights.astype(float), 1e-12)).sum(0) for weights in self.stored or ())

    @property
    def num_clusters(self) -> int:
        return int((np.asarray(self.posterior.births) >= 0).sum())

    def _grow(self) -> None:
        slots = len(self.posterior.sizes)
        check_room(self.host_family, len(self.posterior.statistics), 2 * slots, self.bytes_per_slot)
        more = _steps.empty(len(self.posterior.statistics), slots)
        fields = (*_steps.SUMS, "births")
        self.posterior = self.posterior.replace(
            **{name: np.concatenate([getattr(self.posterior, name), getattr(more, name)], -1) for name in fields}
        )
        by_slot = self.stored, self.earlier, self.anchor
        self.stored, self.earlier, self.anchor = jax.tree.map(lambda x: np.pad(x, ((0, 0), (0, slots))), by_slot)


def check_room(family: Family, num_features: int, slots: int, bytes_per_slot: int = 0) -> None:
    """Refuse a posterior that would not fit in memory, with `bytes_per_slot` of soft assignments."""
    sparse = takes_documents(family)
    copies = COPIES_OF_WORD_COUNTS if sparse else COPIES_PER_STATE
    way_out = "use a smaller vocabulary, or a smaller mass or sigma" if sparse else FEWER_FEATURES
    clusters = Need(8 * copies * slots * num_features, f"{slots:,} clusters of {num_features:,} statistics", way_out)
    stored = slots * bytes_per_slot
    memory.check(clusters, Need(stored, "every row's soft assignment", "use one epoch, which keeps none"))


def check_finite(posterior: Posterior) -> None:
    """A posterior that has overflowed, or lost its digits, is no result."""
    if not all(np.isfinite(np.asarray(getattr(posterior, name))).all() for name in _steps.SUMS):
        raise FloatingPointError(
            "the fit is not finite: some rows lie too far from the prior, or a cluster has no width. Take the prior "
            "from the data, as from_data does, and mark fill values as NaN"
        )


@driver_jit()
def _summed(model: NRMMixture, anchor: Any, block: Any, shares: Any) -> jax.Array:
    rows = _rows.DenseRows(model.family, observe(model.family, block, float))
    return rows.summed(anchor, jnp.arange(len(shares)), shares)


@driver_jit()
def _faded(model: NRMMixture, posterior: Posterior, factor: float) -> Posterior:
    """Every row's weight multiplied by `factor`. Clusters that fall below the threshold are removed."""
    lasts = posterior.active & (factor * posterior.sizes >= model._threshold)
    sums = {name: jnp.where(lasts, factor * getattr(posterior, name), 0) for name in _steps.SUMS}
    return posterior.replace(
        **sums, births=jnp.where(lasts, posterior.births, -1), num_forgotten=posterior.num_rows - sums["sizes"].sum()
    )
