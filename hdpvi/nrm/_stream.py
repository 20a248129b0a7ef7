"""A posterior being driven over blocks of rows, whose slots grow as needed. Everything here runs in 64-bit mode."""

from functools import partial
from typing import Any

import jax
import numpy as np

from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.devices.precision import to_host
from hdpvi.data import Documents
from hdpvi.data._internal import BLOCK_ROWS
from hdpvi.emissions import Multinomial
from hdpvi.emissions._internal import COPIES_PER_STATE, FEWER_FEATURES
from hdpvi.nrm import _merges, _rows, _steps
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._rows import Data

COPIES_OF_WORD_COUNTS = 3  # before and after a block, and in the result


class Stream:
    def __init__(
        self,
        model: NRMMixture,
        posterior: Posterior | None,
        dtype: Any,
        stored: list[np.ndarray] | None,
        num_stored_rows: int,
    ) -> None:
        self.model, self.dtype = jax.device_put(model), dtype
        self.posterior: Any = posterior
        self.stored = stored  # each block's soft assignments, for EP
        self.num_stored_rows = num_stored_rows  # once it has seen them all

    def visit(self, block: Data, size: int, index: int) -> None:
        """ADF on a block that is new, and EP on one that is `stored`."""
        if self.posterior is None:
            slots = 128 if isinstance(block, Documents) else 32
            num_features = _rows.num_features(self.model.family, _rows.num_columns(block))
            self._check_room(num_features, slots)
            self.posterior = _steps.empty(num_features, slots)
        _steps.check_columns(self.model, self.posterior, block)
        revisit, first, block = index < len(self.stored or ()), 0, jax.device_put(block)
        if self.stored is not None and not revisit:
            self.stored.append(np.zeros((size, len(self.posterior.sizes)), self.dtype))
        while first < size:
            if self.num_clusters >= len(self.posterior.sizes) - 1:
                self._grow()
            stored = None if self.stored is None else np.pad(self.stored[index], ((0, BLOCK_ROWS - size), (0, 0)))
            state = jax.device_put(self.posterior)
            row, self.posterior, stored, emptied = _sweep(
                self.model, state, block, first, size, stored, revisit, self.dtype
            )
            first = int(row)
            if self.stored is not None:
                if (emptied := np.flatnonzero(np.asarray(emptied))).size:
                    for weights in self.stored:
                        weights[:, emptied] = 0
                self.stored[index] = np.array(np.asarray(stored)[:size])

    def merge(self, threshold: float) -> None:
        while self.posterior is not None and (pairs := _merges.redundant_pairs(self.model, self.posterior, threshold)):
            self.posterior = _merges.merged(to_host(self.posterior), pairs)
            if self.stored is not None:  # EP will take out the merged weights, so the vacancies must be theirs.
                before = _merges.merge_columns(self._log_vacancies(), pairs)
                self.stored = [_merges.merge_columns(weights, pairs) for weights in self.stored]
                vacancies = self.posterior.log_vacancies - before + self._log_vacancies()
                self.posterior = self.posterior.replace(log_vacancies=vacancies)

    def _log_vacancies(self) -> Any:
        return sum(np.log(np.maximum(1 - weights.astype(float), 1e-12)).sum(0) for weights in self.stored or ())

    @property
    def num_clusters(self) -> int:
        return int((np.asarray(self.posterior.births) >= 0).sum())

    def _check_room(self, num_features: int, slots: int) -> None:
        sparse = isinstance(self.model.family, Multinomial)
        copies = COPIES_OF_WORD_COUNTS if sparse else COPIES_PER_STATE
        way_out = "use a smaller vocabulary, or a smaller mass or sigma" if sparse else FEWER_FEATURES
        clusters = Need(
            8 * copies * slots * num_features, f"{slots:,} clusters of {num_features:,} statistics", way_out
        )
        stored = np.dtype(self.dtype).itemsize * slots * self.num_stored_rows
        memory.check(clusters, Need(stored, "every row's soft assignment", "use one epoch, which keeps none"))

    def _grow(self) -> None:
        slots = len(self.posterior.sizes)
        self._check_room(len(self.posterior.statistics), 2 * slots)
        more = _steps.empty(len(self.posterior.statistics), slots)
        self.posterior = jax.tree.map(
            lambda a, b: np.concatenate([a, b], -1) if b.ndim else a, to_host(self.posterior), more
        )
        if self.stored is not None:
            self.stored = [np.pad(weights, ((0, 0), (0, slots))) for weights in self.stored]


def by_size(posterior: Posterior) -> Posterior:
    """A host posterior with the clusters largest first."""
    host = to_host(posterior)
    order = np.argsort(np.where(host.active, -host.sizes, 1), kind="stable")
    return jax.tree.map(lambda x: np.ascontiguousarray(x[..., order]) if x.ndim else x, host)


@partial(jax.jit, static_argnames=("revisit", "dtype"))
def _sweep(
    model: NRMMixture, posterior: Posterior, data: Data, first: int, stop: int, stored: Any, revisit: bool, dtype: Any
) -> Any:
    return _steps.sweep(model, posterior, _rows.as_rows(model.family, data, dtype), first, stop, stored, revisit)
