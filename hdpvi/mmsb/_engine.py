"""The compiled steps of one fit, bound to its model and graph. Everything here runs in 64-bit mode."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike
from scipy import sparse

from hdpvi import memoized
from hdpvi._foundation.devices import sharding, tuning
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import to_host
from hdpvi.data import Graph
from hdpvi.memoized._internal import Engine as BaseEngine
from hdpvi.memoized._internal import LocalStep, Policy, stochastic_lap
from hdpvi.mmsb._draft import Draft, is_dense
from hdpvi.mmsb._model import HDPMMSB, Posterior, Statistics
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import DOUBT, Partition
from hdpvi.mmsb._result import Result
from hdpvi.mmsb._starts import blank, guess
from hdpvi.mmsb._steps import Potentials, bound, expected_potentials, summarize, update
from hdpvi.mmsb._stochastic import Stochastic

WINDOW = 5  # stochastic laps whose estimates are averaged
CLOSING_CLOCK = 2**30  # draws non-links that no lap has seen


def _stopped_gaining(trace: Sequence[float], threshold: float) -> bool:
    """From a random start the gains are small but growing, until the communities come apart."""
    gains = np.diff(trace[-3:])
    return len(gains) == 2 and gains[1] <= min(threshold, max(gains[0], 0))


def _level_on_average(trace: Sequence[float], threshold: float) -> bool:
    recent, before = trace[-WINDOW:], trace[-2 * WINDOW : -WINDOW]
    return len(before) == WINDOW and bool(np.mean(recent) - np.mean(before) <= WINDOW * threshold)


# Laps gain for a long time here, so a proposal must beat a control: the current state after as many laps.
POLICY = Policy(
    laps_per_round=50,
    laps_per_trial=12,
    quiet_rounds=1,
    optimism=1,
    controlled=True,
    single_batch_trials=True,
    settled=_stopped_gaining,
)
STOCHASTIC_POLICY = replace(POLICY, laps_per_round=15, noisy=True, settled=_level_on_average)


class Globals(NamedTuple):
    posterior: Posterior
    potentials: Potentials


class Engine(BaseEngine[Draft]):
    def __init__(
        self,
        key: Array,
        model: HDPMMSB,
        graph: Graph,
        dtype: np.dtype,
        capacity: int,
        schedule: Stochastic | None = None,
        mesh: Mesh | None = None,
        start: str = "spectral",
        num_batches: int = 1,
    ) -> None:
        self.key = key
        self.host_model = model
        self.host_graph = graph
        self.model, self.graph = jax.device_put((model, graph.replace(_ids=None)))
        self.steps = self
        self.dtype = dtype
        self.capacity = capacity
        self.schedule = schedule
        self.policy = POLICY if schedule is None else STOCHASTIC_POLICY
        self.mesh = mesh
        self.shared_graph = mesh and sharding.replicated(mesh, self.graph)
        self.start_kind = start
        self.num_batches = num_batches

    def start(self, restart: int) -> memoized.State:
        key = jax.random.fold_in(self.key, restart) if restart else self.key
        usage, blocks = _guess(key, self.graph, self.capacity, self.start_kind, self.model.assortative)
        return self.begin(usage, blocks, self.num_batches)

    def begin(self, usage: ArrayLike, blocks: ArrayLike, num_batches: int = 1) -> memoized.State:
        """A state from guessed statistics, which have one column per active community."""
        size = np.shape(usage)[1]
        room = self.capacity
        while size > room:
            room *= 2
        while not _is_small(self.graph) and size <= room // 2:
            room //= 2
        extra = (0, room - size)
        guess = Statistics(np.pad(usage, ((0, 0), extra)), np.pad(blocks, ((0, 0), extra, extra)), np.zeros(()))
        start = blank(np.asarray(self.model.gamma), guess.usage, np.int32(size), self.graph.directed)
        start, guess = jax.device_put((start, guess))
        return memoized.begin(self._global_step, Globals(start, None), guess, num_batches)  # type: ignore[arg-type]

    def num_states(self, state: memoized.State) -> int:
        return int(state.parameters.posterior.num_communities)

    def status(self, num_states: int) -> str:
        return f"{num_states} communities"

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        links = np.asarray(self.graph.links)
        return sparse.csr_array((np.ones(len(links)), links.T), (self.graph.num_nodes,) * 2)

    @cached_property
    def network(self) -> Network:
        """For the degree-corrected evidence, which finds births and vets merges and deletions."""
        return Network.of(self.host_graph)

    def draft(self, state: memoized.State, names: np.ndarray) -> Draft:
        size = len(names)
        usage = np.array(state.total.usage, float)[:, :size]
        return Draft(usage, np.asarray(state.total.blocks)[:, :size, :size], names, self.adjacency)

    def trial(self, state: memoized.State, draft: Draft) -> memoized.State:
        """Each block gets one more link, or the first lap could hardly use one that the edit has emptied."""
        assert draft.blocks is not None
        return self.begin(draft.usage, draft.blocks + np.array([1, 0])[:, None, None])

    def allows(self, state: memoized.State, winner: memoized.State) -> bool:
        """Fewer communities must not lower the degree-corrected evidence, in which nothing is approximated.

        The mean-field ELBO charges each node for every community that it might be in, and can prefer one
        community to several that are plain to see. Only a dense graph is offered such moves.
        """
        has_fewer = self.num_states(winner) < self.num_states(state)
        if not (has_fewer and self.model.assortative and is_dense(self.adjacency)):
            return True
        return self._evidence(winner) >= self._evidence(state) - DOUBT

    def _evidence(self, state: memoized.State) -> float:
        """For the nodes' main communities."""
        used, labels = np.unique(np.asarray(state.total.usage).argmax(1), return_inverse=True)
        return Partition.of(self.network, labels, len(used)).evidence()

    def result(self, state: memoized.State, trace: Sequence[float], converged: bool) -> Result:
        return Result(self.host_model, trimmed(state.parameters.posterior, self.host_graph), np.array(trace), converged)

    def lap(self, state: memoized.State, clock: int = 0) -> memoized.State:
        """Stochastic laps at the same `clock` see the same non-links, so their ELBOs can be compared."""
        if self.schedule is not None:
            after = stochastic_lap(
                self._local_step, self._global_step, state, [(clock, 1.0, self.schedule.step_size(clock))]
            )
            return after._replace(objective=self.elbo(state.parameters, after.memory[0]), details=(None,))
        edges = np.linspace(0, self.graph.num_nodes, len(state.memory) + 1).round().astype(np.int32)
        batches = [None] if len(edges) == 2 else list(pairwise(edges))
        local_step: LocalStep = partial(self._local_step, num_rows=int(np.diff(edges).max()))
        if len(batches) > 1 and tuning.on_cpu():
            local_step = _in_one_array(local_step, len(batches))
        return memoized.lap(local_step, self._global_step, state, batches, partial(self._global_step, whole=False))

    def elbo(self, parameters: Globals, statistics: Statistics | None = None) -> Array:
        """With the optimal q(s, r), unless `statistics` are given."""
        statistics = statistics or self._local_step(parameters, CLOSING_CLOCK if self.schedule else None)[0]
        return _bound(self.model, *parameters, _widened(statistics))

    def _local_step(self, parameters: Globals, batch: Any, num_rows: int = 0) -> tuple[Statistics, None]:
        if self.mesh is not None:
            return self._local_step_on(self.mesh, parameters, batch, num_rows), None
        group_size = self.schedule.non_links + 1 if self.schedule else 0
        num_rows = 0 if batch is None else num_rows
        return _local_step(self.key, parameters.potentials, self.graph, batch, self.dtype, num_rows, group_size), None

    def _local_step_on(
        self, mesh: Mesh, parameters: Globals, batch: tuple[int, int] | None, num_rows: int
    ) -> Statistics:
        """Each device takes an equal run of the batch's senders."""
        first, stop = batch or (0, self.graph.num_nodes)
        edges = np.linspace(first, stop, mesh.size + 1).round().astype(np.int32)
        places = list(mesh.devices)
        spans = sharding.from_shards(mesh, [edges[places.index(device) :][:2] for device in mesh.local_devices])
        most = -(-(num_rows or self.graph.num_nodes) // mesh.size) + 1
        potentials = sharding.replicated(mesh, parameters.potentials)
        return sharding.local_copy(_sharded_step(potentials, self.shared_graph, spans, self.dtype, most, mesh))

    def _global_step(self, parameters: Globals, total: Statistics, whole: bool = True) -> tuple[Globals, Any]:
        total = _widened(total)
        parameters = _global_step(self.model, parameters.posterior.replace(theta=None, blocks=None), total, whole)
        return parameters, _bound(self.model, *parameters, total) if whole and not self.schedule else None


def _is_small(graph: Graph) -> bool:
    return graph.num_nodes <= tuning.current().small_graph


_guess = driver_jit("size", "start", "assortative", when=lambda key, graph, *_: _is_small(graph))(guess)


def _in_one_array(local_step: LocalStep, num_batches: int) -> LocalStep:
    """Keep a lap's usages side by side. Scattered among its temporaries, they would fragment the heap."""
    slots: list[np.ndarray] = []

    def step(parameters: Globals, batch: Any) -> tuple[Statistics, None]:
        statistics = local_step(parameters, batch)[0]
        if not slots:
            slots.extend(np.empty((num_batches, *statistics.usage.shape), statistics.usage.dtype))
        slots[-1][...] = statistics.usage
        return statistics.replace(usage=slots.pop()), None

    return step


def _widened(statistics: Statistics) -> Statistics:
    """Usage comes in the precision of the local step or of a sum. One type for both means one program for both."""
    return statistics.replace(usage=jnp.asarray(statistics.usage, np.float64))


@driver_jit()
def _bound(model: HDPMMSB, posterior: Posterior, potentials: Potentials, statistics: Statistics) -> Array:
    return bound(model, posterior, potentials, statistics)


@driver_jit("dtype", "num_rows", "group_size", when=lambda key, potentials, graph, *_: _is_small(graph))
def _local_step(
    key: Array, potentials: Potentials, graph: Graph, batch: Any, dtype: np.dtype, num_rows: int, group_size: int
) -> Statistics:
    if group_size:
        return summarize(potentials, graph, dtype, sample=(jax.random.fold_in(key, batch), group_size))
    if batch is None:
        return _widened(summarize(potentials, graph, dtype))
    return summarize(potentials, graph, dtype, (batch[0], batch[1], num_rows))


@partial(jax.jit, static_argnames=("dtype", "num_rows", "mesh"))
def _sharded_step(
    potentials: Potentials, graph: Graph, spans: Array, dtype: np.dtype, num_rows: int, mesh: Mesh
) -> Statistics:
    def on_device(shared: tuple[Potentials, Graph], span: Array) -> tuple[Statistics, None]:
        return summarize(*shared, dtype, (span[0], span[1], num_rows)), None

    return sharding.summed_over(mesh, on_device)((potentials, graph), spans)[0]


@driver_jit("whole")
def _global_step(model: HDPMMSB, start: Posterior, total: Statistics, whole: bool) -> Globals:
    posterior = update(model, start, total, move_sticks=whole)
    return Globals(posterior, expected_potentials(model, posterior))


def trimmed(posterior: Posterior, graph: Graph) -> Posterior:
    """A host posterior with no spare room, and the graph's ids."""
    host = to_host(posterior)
    size = int(host.num_communities)
    sticks = jax.tree.map(lambda x: x[:size], host.sticks)
    theta = host.theta[:, [*range(size), -1]]
    return host.replace(sticks=sticks, theta=theta, blocks=host.blocks[:, :size, :size], ids=graph._ids)
