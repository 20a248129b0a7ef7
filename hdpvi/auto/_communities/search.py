"""Fits of degree-corrected blockmodels to one graph, in NumPy: separate communities, overlapping ones, and roles."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hdpvi._foundation.numerics.groups import compact
from hdpvi.auto import _kmeans
from hdpvi.auto._communities.settings import SETTINGS
from hdpvi.mmsb._internal import (
    MOST_GROUPS,
    Network,
    Partition,
    State,
    best_merged,
    bisect,
    modular_groups,
    overlapping,
    pooled,
    roles,
    separate,
    split_gains,
)

OPTIMISM = 10  # laps' worth of the last gain, which is more than all later laps add
POWER_STEPS = 15  # of the subspace iteration that starts the roles


class Fit(NamedTuple):
    state: State
    trace: list[float]  # the ELBO after each lap
    converged: bool
    labels: np.ndarray  # (N,) each node's main community

    @property
    def size(self) -> int:
        return self.state.size

    @property
    def elbo(self) -> float:
        return self.trace[-1]

    @property
    def is_all_used(self) -> bool:
        return bool(np.bincount(self.labels, minlength=self.size).all())


class Search:
    """Evidence is counted from that of a single community.

    Args:
        cap: the most communities.
        on_lap: is told the number of communities after each lap.
    """

    def __init__(
        self, rng: np.random.Generator, network: Network, dtype: np.dtype, cap: int, on_lap: Callable[[int], None]
    ) -> None:
        self.rng = rng
        self.network = network
        self.dtype = dtype
        self.cap = cap
        self.on_lap = on_lap
        self.num_nodes = len(network.degrees)
        self._groups: dict[float, np.ndarray] = {}
        num_starts = max(2 * SETTINGS.start_links // max(network.counts.nnz, 1), 1)
        self.resolutions = SETTINGS.resolutions[:num_starts]

    def single(self) -> Fit:
        state = separate.begin(self.network, np.ones((self.num_nodes, 1), self.dtype))
        return Fit(state, [0.0], True, np.zeros(self.num_nodes, int))

    def favoured(self) -> Fit:
        """The separate communities with most evidence."""
        if not self.network.totals.all() or self.cap == 1:
            return self.single()
        starts = (best_merged(self.network, self._groups_at(each), 1, self.cap) for each in self.resolutions)
        best = max((self.separate(labels, SETTINGS.trial_laps) for labels in starts), key=lambda fit: fit.elbo)
        for _ in range(SETTINGS.most_rounds):
            before = best.elbo
            for move in (self._merged, self._split):
                if (labels := move(compact(best.labels))).max() != compact(best.labels).max():
                    best = max(best, self.separate(labels, SETTINGS.trial_laps), key=lambda fit: fit.elbo)
            if best.elbo - before <= SETTINGS.least_round_gain * abs(before):
                break
        return self._pruned(self._laps(separate, best.state, SETTINGS.most_laps))

    def separate(self, labels: np.ndarray, most_laps: int) -> Fit:
        return self._laps(separate, separate.begin(self.network, self._one_hot(labels)), most_laps)

    def joined(self, fit: Fit, size: int) -> Fit:
        """The fit with fewer communities."""
        homes = _joined(Partition.of(self.network, fit.labels, fit.size).blocks, size)
        memberships = fit.state.memberships @ self._one_hot(homes)
        return self._pruned(self._laps(separate, separate.begin(self.network, memberships), SETTINGS.trial_laps))

    def finer(self, size: int) -> Fit:
        """Up to `size` communities, from the finest start."""
        labels = best_merged(self.network, self._groups_at(max(self.resolutions)), size, size)
        return self._pruned(self.separate(labels, SETTINGS.trial_laps))

    def of_size(self, size: int, favoured: Fit, most_laps: int) -> Fit:
        """Exactly that many, each of which is some node's main one."""
        if size in (1, favoured.size):
            return self.single() if size == 1 else favoured
        groups = [favoured.labels, *map(self._groups_at, self.resolutions)]
        starts = [best_merged(self.network, each, size, size) for each in groups if each.max() + 1 >= size]
        starts.extend([self.joined(favoured, size).labels] if favoured.size > size else [])
        starts.extend([self._cut(favoured.labels, size)] if favoured.size < size else [])
        fits = [self.separate(labels, most_laps) for labels in starts]
        fits.extend(self.separate(labels, 0) for labels in starts)
        return max((fit for fit in fits if fit.is_all_used and fit.size == size), key=lambda fit: fit.elbo)

    def overlapping(self, memberships: np.ndarray, goal: float) -> Fit:
        """From memberships that each node shares evenly with its neighbours. It gives up if `goal` is out of reach."""
        degrees = self.network.degrees.astype(self.dtype)[:, None]
        spread = self.network.neighbours(memberships) + np.where(degrees > 0, degrees, 1) * memberships
        spread *= spread >= SETTINGS.least_share * spread.max(1, keepdims=True)
        spread /= spread.sum(1, keepdims=True)
        return self._laps(overlapping, overlapping.begin(self.network, spread), SETTINGS.most_laps, goal)

    def recounted(self, goal: float) -> Fit | None:
        """Overlapping communities from many small groups, of which laps empty the needless, if they reach `goal`."""
        groups = pooled(self.network, self._groups_at(SETTINGS.overlap_resolution), self.cap)
        fit = self.overlapping(self._one_hot(groups), goal)
        while fit.elbo > goal and not fit.is_all_used:
            memberships = fit.state.memberships[:, np.unique(fit.labels)]
            fit = self.overlapping(memberships / memberships.sum(1, keepdims=True), goal)
        return fit if fit.elbo > goal else None

    def roles(self) -> Fit | None:
        """The full block matrix with most evidence, of those in which some group prefers another to itself."""
        counts = [min(count, self.cap, self.num_nodes // 2) for count in SETTINGS.role_counts]
        axes = self._leading_axes(max(counts))
        fits: list[Fit] = []
        for count in counts:
            points = axes[:, :count] / np.maximum(np.linalg.norm(axes[:, :count], axis=1, keepdims=True), 1e-12)
            fits.extend(self._fewer_roles(_kmeans.seeded(self.rng, points, count)))
        fits = [fit for fit in fits if _has_roles(fit)]
        if not fits:
            return None
        best = self._laps(roles, max(fits, key=lambda fit: fit.elbo).state, SETTINGS.most_laps)
        return best if _has_roles(best) else None

    def _fewer_roles(self, labels: np.ndarray) -> Iterator[Fit]:
        """Fits from these labels, and after each merge of the two groups that are most alike."""
        memberships = self._one_hot(labels)
        while memberships.shape[1] > 1:
            fit = self._laps(roles, roles.begin(self.network, memberships), SETTINGS.trial_laps)
            yield fit
            assert isinstance(fit.state, roles.Roles)
            kept, gone = roles.best_pair(fit.state)
            homes = np.arange(fit.size)
            memberships = fit.state.memberships @ self._one_hot(compact(np.where(homes == gone, kept, homes)))

    def _leading_axes(self, count: int) -> np.ndarray:
        """(N, count) eigenvectors of the scaled modularity matrix, times the eigenvalues, greatest in size first."""
        scales = 1 / np.sqrt(self.network.degrees + self.network.degrees.mean())[:, None]

        def times(x: np.ndarray) -> np.ndarray:
            return scales * (self.network.neighbours(scales * x) - self.network.exposures(scales * x))

        basis = self.rng.normal(size=(self.num_nodes, count))
        for _ in range(POWER_STEPS):
            basis = np.linalg.qr(times(times(basis)))[0]
        values, rotation = np.linalg.eigh(basis.T @ times(basis))
        return (basis @ rotation * values)[:, np.argsort(-np.abs(values))]

    def _laps(self, steps: Any, state: State, most_laps: int, goal: float = -np.inf) -> Fit:
        """`steps` is the module that has the state's `lap`."""
        trace = [state.elbo] if np.isfinite(state.elbo) else []
        converged = False
        for _ in range(most_laps):
            before, state = state.elbo, steps.lap(self.network, state)
            trace.append(state.elbo)
            self.on_lap(state.size)
            gain = state.elbo - before
            converged = bool(gain < SETTINGS.least_gain * max(state.elbo, self.num_nodes))
            if converged or state.elbo + OPTIMISM * gain < goal:
                break
        return Fit(state, trace, converged, state.memberships.argmax(1))

    def _pruned(self, fit: Fit) -> Fit:
        """The fit without what is no community, or a single community if that is as good.

        A community is some node's main one, and its nodes prefer one another. The evidence also rewards a set of nodes
        that avoid one another, such as the leaves of a star.
        """
        while fit.elbo > SETTINGS.least_evidence * self.num_nodes and fit.size > 1:
            rates = np.divide(*separate.gamma_rates(fit.state.within, self.network.totals))
            kept = (np.bincount(fit.labels, minlength=fit.size) > 0) & (rates[:-1] > rates[-1])
            if kept.all():
                return fit
            if kept.sum() < 2:
                break
            memberships = fit.state.memberships[:, kept]
            lost = 1 - memberships.sum(1, keepdims=True)
            nearby = self.network.neighbours(memberships) + memberships + np.finfo(self.dtype).eps
            memberships += np.maximum(lost, 0) * nearby / nearby.sum(1, keepdims=True)
            fit = self._laps(separate, separate.begin(self.network, memberships), SETTINGS.trial_laps)
        return self.single()

    def _groups_at(self, resolution: float) -> np.ndarray:
        if resolution not in self._groups:
            labels = modular_groups(self.network.counts, self.rng, resolution)
            self._groups[resolution] = pooled(self.network, labels, max(MOST_GROUPS, self.cap))
        return self._groups[resolution]

    def _merged(self, labels: np.ndarray) -> np.ndarray:
        size = labels.max() + 1
        return best_merged(self.network, labels, 1, size - 1 if 2 < size <= SETTINGS.most_for_forcing else size)

    def _split(self, labels: np.ndarray, fewest: int = 0, most: int | None = None) -> np.ndarray:
        """Labels after bisecting the communities that gain by it, and the `fewest` best anyway."""
        size = labels.max() + 1
        halves = 2 * labels + bisect(self.network.counts, labels, self.rng)
        gains = split_gains(Partition.of(self.network, halves, 2 * size), Partition.of(self.network, labels, size))
        count = min(max((gains > 0).sum(), fewest), self.cap - size if most is None else most)
        return compact(np.where(np.isin(labels, np.argsort(-gains)[:count]), halves, 2 * labels))

    def _cut(self, labels: np.ndarray, size: int) -> np.ndarray:
        """`size` communities from fewer: by their best bisections, or failing that by halving the largest."""
        while (count := labels.max() + 1) < size:
            labels = self._split(labels, (count + 1) // 2, size - count)
            if labels.max() + 1 == count:
                members = np.flatnonzero(labels == np.bincount(labels).argmax())
                labels[members[len(members) // 2 :]] = count
        return labels

    def _one_hot(self, labels: np.ndarray) -> np.ndarray:
        return (labels[:, None] == np.arange(labels.max() + 1)).astype(self.dtype)


def _has_roles(fit: Fit) -> bool:
    assert isinstance(fit.state, roles.Roles)
    return fit.is_all_used and bool((fit.state.rates.argmax(1) != np.arange(fit.size)).any())


def _joined(blocks: np.ndarray, size: int) -> np.ndarray:
    """(K,) each community's home, once the two with the highest rate between them have joined until `size` are left."""
    blocks = blocks.copy()
    rates = np.triu((1 + blocks[1]) / (1 + blocks[0]), 1)
    homes = np.arange(len(rates))
    for _ in range(len(rates) - size):
        kept, gone = divmod(int(rates.argmax()), len(rates))
        blocks[:, kept] += blocks[:, gone]
        blocks[:, :, kept] = blocks[:, kept]
        homes[homes == gone] = kept
        row = (homes == np.arange(len(rates))) * (1 + blocks[1, kept]) / (1 + blocks[0, kept])
        rates[:kept, kept] = row[:kept]
        rates[kept, kept + 1 :] = row[kept + 1 :]
        rates[gone] = rates[:, gone] = 0
    return compact(homes)
