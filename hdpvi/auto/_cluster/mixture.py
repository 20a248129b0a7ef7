"""A mixture on the host. It takes in a table a block at a time, each row in its likeliest piece, and labels rows."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hdpvi import nrm
from hdpvi._foundation.numerics.groups import by_size, softmax, sums_by
from hdpvi.auto._cluster.levels import Proposal
from hdpvi.auto._cluster.rows import Table, in_order
from hdpvi.auto._cluster.settings import SETTINGS
from hdpvi.emissions._internal import takes_documents
from hdpvi.nrm._internal import HostRows, check_finite, check_room, has_host_rows, host_rows, read_rows

FEWEST_SLOTS = 16  # Slots come in powers of two, so that `update` seldom compiles.
SPARE_SLOTS = 4
GAP_ROUNDS = 3  # in which the missing cells of the sample are averaged under its pieces
MOST_OPENED = 64  # clusters that one block may try to open
GROWTH_ROUNDS = 8  # in which a new cluster gathers its rows


class Mixture:
    """The statistics of P pieces.

    Args:
        may_open: whether a row that no piece explains as well as the prior does may open a cluster.
    """

    def __init__(self, proposal: Proposal, sample: Table, weights: np.ndarray, may_open: bool) -> None:
        self.model, self.pieces, self.clusters, self.description = proposal
        self.may_open = may_open
        self.usual_weight = float(np.median(weights))
        rows = host_rows(self.model.family, sample)
        check_room(self.model.family, rows.num_features, len(self.clusters))
        self.statistics = np.zeros((rows.num_features, len(self.clusters)))
        self.sizes: np.ndarray = np.zeros(len(self.clusters))
        if (seeded := self.pieces >= 0).any():
            self._begin(sample[seeded], self.pieces[seeded], weights[seeded])
        self.trace = [(int(seeded.sum()), self.num_clusters)]
        if not seeded.all():
            self.absorb(sample[~seeded], weights[~seeded])

    @property
    def num_clusters(self) -> int:
        return int(self.clusters.max(initial=-1)) + 1

    def absorb(self, table: Table, weights: np.ndarray) -> None:
        """Add a block of rows, which are all scored before any is added."""
        rows = host_rows(self.model.family, table)
        if not rows.present.any():
            return
        if not len(self.sizes):
            raise ValueError("the first rows choose the model, but they are all empty")
        logits = rows.scores(np.pad(self.statistics, ((0, 0), (0, 1)))) + np.log([*self.sizes, self.model.mass])
        slots = logits[:, :-1].argmax(1)
        if self.may_open:
            self._open(table, rows, logits, slots)
        self._add(rows, slots, weights)
        self.trace.append((self.trace[-1][0] + table.shape[0], self.num_clusters))

    def revisit(self, table: Table, order: np.ndarray, weights: np.ndarray) -> None:
        """Put every row in its likeliest piece again, and sum the pieces afresh, unless that would empty one."""
        statistics = np.zeros_like(self.statistics)
        sizes = np.zeros_like(self.sizes)
        for block, own in blocks(table, order, weights):
            rows = host_rows(self.model.family, block)
            slots = (rows.scores(self.statistics) + np.log(self.sizes)).argmax(1)
            statistics += rows.summed(self.statistics, slots, own)
            sizes += np.bincount(slots, own * rows.present, len(sizes))
        if sizes.all():
            self.statistics, self.sizes = statistics, sizes

    def labels(self, table: Table) -> np.ndarray:
        return _labels(self.model, self.statistics, self.sizes, self.clusters, table)

    def result(self, labels: np.ndarray, weights: np.ndarray | None) -> tuple[nrm.Result, np.ndarray]:
        """The fit and the rows' `labels`, with the clusters numbered from that which labels most."""
        present = labels >= 0
        ranks = by_size(labels[present], None if weights is None else weights[present], self.num_clusters)
        order = np.argsort(ranks[self.clusters], kind="stable")
        used = len(order)
        spare = max(1 << (used + SPARE_SLOTS).bit_length(), FEWEST_SLOTS) - used
        numbers = np.r_[ranks[self.clusters][order], self.num_clusters + np.arange(spare)].astype(np.int32)
        sizes = np.pad(self.sizes[order], (0, spare))
        posterior = nrm.Posterior(
            statistics=np.pad(self.statistics[:, order], ((0, 0), (0, spare))),
            sizes=sizes,
            log_vacancies=sizes * np.log(1e-12),
            births=np.repeat([0, -1], [used, spare]).astype(np.int32),
            num_rows=np.int32(min(np.ceil(sizes.sum() - 1e-6), 2**30)),
            num_refused=np.int32(0),
            numbers=None if used == self.num_clusters else numbers,
            column_names=self.model.family.column_names,
        )
        check_finite(posterior)
        return nrm.Result(self.model, posterior, np.array(self.trace, np.int64)), np.append(ranks, -1)[labels]

    def _begin(self, table: Table, pieces: np.ndarray, weights: np.ndarray) -> None:
        """Sum the rows of the sample in the pieces that the search gave them."""
        rows = host_rows(self.model.family, table)
        slots = self._apart_if_heavy(pieces, weights)
        self.sizes = np.bincount(slots, weights)
        for _ in range(GAP_ROUNDS if isinstance(table, np.ndarray) and np.isnan(table).any() else 1):
            self.statistics = rows.summed(self.statistics, slots, weights)

    def _add(self, rows: HostRows, slots: np.ndarray, weights: np.ndarray) -> None:
        weights = weights * rows.present
        slots = self._apart_if_heavy(slots, weights)
        self.statistics += rows.summed(self.statistics, slots, weights)
        self.sizes += np.bincount(slots, weights, len(self.sizes))

    def _apart_if_heavy(self, slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A row with much of its piece's weight becomes a piece of the same cluster."""
        is_heavy = weights > SETTINGS.heavy_ratio * self.usual_weight
        usual = (self.sizes + np.bincount(slots, weights * ~is_heavy, len(self.sizes)))[slots]
        apart = np.flatnonzero(is_heavy & (usual > 0) & (weights > SETTINGS.heavy_share * usual))
        apart = apart[np.argsort(-weights[apart])[:MOST_OPENED]]
        slots = slots.copy()
        slots[apart] = self._new_pieces(self.clusters[slots[apart]])
        return slots

    def _new_pieces(self, clusters: Any) -> np.ndarray:
        """Empty ones for these clusters. Returns their slots."""
        if len(clusters):
            check_room(self.model.family, len(self.statistics), len(self.sizes) + len(clusters))
            self.statistics = np.pad(self.statistics, ((0, 0), (0, len(clusters))))
            self.sizes = np.pad(self.sizes, (0, len(clusters)))
            self.clusters = np.append(self.clusters, clusters)
        return np.arange(len(self.sizes) - len(clusters), len(self.sizes))

    def _open(self, table: Table, rows: HostRows, logits: np.ndarray, slots: np.ndarray) -> None:
        """Give new clusters, in `slots`, to the rows that the prior explains best, and to those that then follow."""
        family = self.model.family
        fewest = SETTINGS.fewest_new_documents if takes_documents(family) else 1
        waiting = np.flatnonzero(rows.present & (logits[:, -1] > np.logaddexp.reduce(logits[:, :-1], 1)))
        nothing = np.zeros((len(self.statistics), 1))
        for _ in range(MOST_OPENED):
            if len(waiting) < fewest:
                return
            novel = host_rows(family, table[waiting])
            members = np.arange(len(waiting)) == 0
            for _ in range(GROWTH_ROUNDS):
                statistics = novel.summed(nothing, np.zeros(len(waiting), int), members.astype(float))
                joining = ~members & (novel.scores(statistics)[:, 0] + np.log(members.sum()) > logits[waiting, -1])
                if not joining.any():
                    break
                members |= joining
            if members.sum() >= fewest:
                [slots[waiting[members]]] = self._new_pieces([self.num_clusters])
            waiting = waiting[~members]


def blocks(table: Table, order: np.ndarray, weights: np.ndarray) -> Iterator[tuple[Table, np.ndarray]]:
    """`table[order]` and the `weights` of those rows, a block at a time."""
    first = 0
    for block in in_order(table, order):
        yield block, weights[first : first + block.shape[0]]
        first += block.shape[0]


def labels_of(result: nrm.Result, tables: Iterable[Table]) -> np.ndarray:
    """The likeliest cluster of each row of these tables, or -1 for an empty or missing one."""
    model, posterior = result.model, result.posterior
    chunks = (chunk for table in tables for chunk in in_order(table, np.arange(table.shape[0])))
    if not has_host_rows(model.family) or model.sigma:
        return nrm.assignments(model, posterior, chunks)
    active = np.asarray(posterior.active)
    pieces = np.asarray(posterior.statistics)[:, active], np.asarray(posterior.sizes)[active]
    labels: list[np.ndarray] = []
    for chunk in chunks:
        read_rows(model.family, chunk, sum(map(len, labels)))
        labels.append(_labels(model, *pieces, np.asarray(posterior._slot_numbers)[active], chunk))
    if not labels:
        raise ValueError("there are no rows")
    return np.concatenate(labels).astype(np.int32)


def _labels(
    model: nrm.NRMMixture, statistics: np.ndarray, sizes: np.ndarray, clusters: np.ndarray, table: Table
) -> np.ndarray:
    if not len(sizes):
        return np.full(table.shape[0], -1)
    rows = host_rows(model.family, table)
    shares = softmax(rows.scores(statistics) + np.log(sizes))
    return np.where(rows.present, sums_by(clusters, shares.T, np.ones(len(clusters))).argmax(0), -1)
