"""The compiled steps of one fit, bound to its model and graph. Everything here runs in 64-bit mode."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi import memoized
from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import to_host
from hdpvi.data import Graph
from hdpvi.memoized._internal import LocalStep, stochastic_lap
from hdpvi.mmsb._model import HDPMMSB, Posterior, Statistics
from hdpvi.mmsb._starts import blank
from hdpvi.mmsb._steps import Potentials, bound, expected_potentials, summarize, update
from hdpvi.mmsb._stochastic import Stochastic

SMALL_GRAPH = 2000  # Up to this many nodes, compiling takes longer than the laps do.


class Globals(NamedTuple):
    posterior: Posterior
    potentials: Potentials


class Engine:
    def __init__(
        self,
        key: Array,
        model: HDPMMSB,
        graph: Graph,
        dtype: Any,
        capacity: int,
        schedule: Stochastic | None,
        mesh: Any = None,
    ) -> None:
        self.model, self.graph = jax.device_put((model, graph.replace(_ids=None)))
        self.key, self.dtype, self.most, self.schedule = key, dtype, capacity, schedule
        self.mesh, self.shared_graph = mesh, mesh and sharding.replicated(mesh, self.graph)

    def begin(self, usage: Any, blocks: Any, num_batches: int = 1) -> memoized.State:
        """A state from guessed statistics, which have one column per active community."""
        size, room = usage.shape[1], self.most
        while self.graph.num_nodes > SMALL_GRAPH and size <= room // 2:
            room //= 2
        extra = (0, room - size)
        guess = Statistics(np.pad(usage, ((0, 0), extra)), np.pad(blocks, ((0, 0), extra, extra)), np.zeros(()))
        start = blank(np.asarray(self.model.gamma), guess.usage, np.int32(size), self.graph.directed)
        start, guess = jax.device_put((start, guess))
        return memoized.begin(self._global_step, Globals(start, None), guess, num_batches)  # type: ignore[arg-type]

    def rebatched(self, state: memoized.State, num_batches: int) -> memoized.State:
        """The same state, with its statistics shared out evenly among another number of batches."""
        return memoized.begin(lambda *_: state[:2], None, state.total, num_batches)._replace(details=state.details[:1])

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
        if len(batches) > 1 and jax.default_backend() == "cpu":
            local_step = _in_one_array(local_step, len(batches))
        return memoized.lap(local_step, self._global_step, state, batches, partial(self._global_step, whole=False))

    def elbo(self, parameters: Globals, statistics: Statistics | None = None) -> Array:
        """With the optimal q(s, r), unless `statistics` are given."""
        statistics = statistics or self._local_step(parameters, 2**30 if self.schedule else None)[0]
        return _bound(self.model, *parameters, _widened(statistics))

    def _local_step(self, parameters: Globals, batch: Any, num_rows: int = 0) -> tuple[Statistics, None]:
        if self.mesh is not None:
            first, stop = batch or (0, self.graph.num_nodes)
            edges, places = (
                np.linspace(first, stop, self.mesh.size + 1).round().astype(np.int32),
                list(self.mesh.devices),
            )
            spans = sharding.from_shards(
                self.mesh, [edges[places.index(device) :][:2] for device in self.mesh.local_devices]
            )
            most = -(-(num_rows or self.graph.num_nodes) // self.mesh.size) + 1
            potentials = sharding.replicated(self.mesh, parameters.potentials)
            return sharding.local_copy(
                _sharded_step(potentials, self.shared_graph, spans, self.dtype, most, self.mesh)
            ), None
        group_size = self.schedule.non_links + 1 if self.schedule else 0
        return _local_step(
            self.key, parameters.potentials, self.graph, batch, self.dtype, 0 if batch is None else num_rows, group_size
        ), None

    def _global_step(self, parameters: Globals, total: Statistics, whole: bool = True) -> tuple[Globals, Any]:
        total = _widened(total)
        parameters = _global_step(self.model, parameters.posterior.replace(theta=None, blocks=None), total, whole)
        return parameters, _bound(self.model, *parameters, total) if whole and not self.schedule else None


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


@driver_jit("dtype", "num_rows", "group_size", when=lambda key, potentials, graph, *_: graph.num_nodes <= SMALL_GRAPH)
def _local_step(
    key: Array, potentials: Potentials, graph: Graph, batch: Any, dtype: Any, num_rows: int, group_size: int
) -> Statistics:
    if group_size:
        return summarize(potentials, graph, dtype, sample=(jax.random.fold_in(key, batch), group_size))
    if batch is None:
        return _widened(summarize(potentials, graph, dtype))
    return summarize(potentials, graph, dtype, (batch[0], batch[1], num_rows))


@partial(jax.jit, static_argnames=("dtype", "num_rows", "mesh"))
def _sharded_step(
    potentials: Potentials, graph: Graph, spans: Array, dtype: Any, num_rows: int, mesh: Any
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
    sticks, theta = jax.tree.map(lambda x: x[:size], host.sticks), host.theta[:, [*range(size), -1]]
    return host.replace(sticks=sticks, theta=theta, blocks=host.blocks[:, :size, :size], ids=graph._ids)
