"""The steps of an HDP-HMM as `memoized.EditableSteps`, compiled and bound to their batches, in 64-bit mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hdpvi import hdp
from hdpvi._foundation.devices import sharding, tuning
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import to_host
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled
from hdpvi.emissions import Family, Mixture
from hdpvi.emissions._internal import Observations, layer, observe, too_coarse
from hdpvi.hmm._decode import best_rows, needs_float64
from hdpvi.hmm._draft import Draft
from hdpvi.hmm._feed import Batch, Feed, feed
from hdpvi.hmm._matching import matched_order
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._offsets import OffsetStatistics, offset_of
from hdpvi.hmm._room import capacity, resized
from hdpvi.hmm._steps import Chain, Details, bound, expected_chain, summarize, update
from hdpvi.markov._internal import Method, for_this_backend, scatter_rows, smooth_once

EVIDENCE_CELLS = 2**18  # at most, in one call

Guess = tuple[Statistics, Statistics | None]
"""At the statistics of this fit's data, and those of an earlier fit's if they are kept. Each has no spare room."""


class Globals(NamedTuple):
    posterior: Posterior
    earlier: Statistics  # of data that an earlier fit saw and this one does not
    chain: Any = None  # a `Chain`, once a global step has run
    coarse: Array | None = None  # whether float32 is too coarse for the chain's weights


@dataclass
class Steps:
    """Attributes: `start` gives the guess that a key begins from, and `model` is on the host."""

    model: HDPHMM
    batches: Feed
    start: Callable[[Array], Guess] | None = None
    method: Method = "auto"
    max_states: int | None = None

    @cached_property
    def device_model(self) -> HDPHMM:
        return jax.device_put(self.model)

    @property
    def mesh(self) -> Mesh | None:
        return self.batches.mesh

    def init(self, key: Array, data: None) -> tuple[Globals, Statistics]:
        assert self.start is not None
        return self.padded(*self.start(key))

    def padded(self, guess: Statistics, earlier: Statistics | None = None) -> tuple[Globals, Statistics]:
        """Blank parameters and the guess, with the state axis padded so that a change of K does not recompile."""
        size = len(guess.emissions)
        room = capacity(size, self.batches.num_rows, self.max_states)
        blank = Posterior(hdp.Sticks(*np.zeros((2, room))), None, None, np.int32(size))
        earlier = resized(earlier or jax.tree.map(np.zeros_like, guess), room)
        place = jax.local_devices()[0] if self.mesh else None  # where summed statistics will come back to
        return jax.device_put((Globals(blank, earlier), resized(guess, room)), place)

    def local_step(
        self, parameters: Globals, batch: Batch, log_space: bool = False, mapped: bool = False
    ) -> tuple[Statistics, Array]:
        """A batch's statistics, and whether their q(z) is the optimal one."""
        statistics, details = self.inspect(parameters, batch, log_space, mapped, with_labels=False)
        return statistics, details.exact

    def exact_local_step(self, parameters: Globals, batch: Batch) -> tuple[Statistics, bool]:
        """The statistics of the optimal q(z)."""
        return _exactly(partial(self.local_step, parameters, batch)), True

    def marginals(self, parameters: Globals, batch: Batch) -> np.ndarray:
        """(N, C) each row's probabilities."""
        return np.asarray(_exactly(partial(_marginals, self.device_model.family, parameters.chain, batch, self.method)))

    def viterbi(self, parameters: Globals, batch: Batch) -> np.ndarray:
        """(N,) each row's state on the most probable paths."""
        return np.asarray(_viterbi(self.device_model.family, parameters.chain, batch, self.method))

    def inspect(
        self, parameters: Globals, batch: Batch, log_space: bool = False, mapped: bool = False, with_labels: bool = True
    ) -> tuple[Statistics, Details]:
        shared = self.device_model.family, parameters.chain, jax.device_put(with_labels)
        if self.mesh is None:
            return _local_step(shared, batch, self.method, log_space, mapped, None)
        shared = sharding.replicated(self.mesh, shared)
        statistics, details = _local_step(shared, batch, self.method, log_space, False, self.mesh)
        return sharding.local_copy(statistics), details._replace(exact=sharding.local_copy(details.exact))

    def global_step(self, parameters: Globals, total: Statistics, mapped: bool = False) -> tuple[Globals, Array]:
        start = parameters.posterior.replace(theta=None, emission_statistics=None, offsets=None)
        return _global_step(self.device_model, start, parameters.earlier, total, mapped)

    def num_states(self, parameters: Globals) -> int:
        return int(parameters.posterior.num_states)

    def draft(self, parameters: Globals, total: Statistics, names: np.ndarray) -> Draft:
        size = len(names)
        rho, *parts = jax.device_get((parameters.posterior.sticks.rho, total, parameters.earlier))
        parts = [resized(part, size) for part in parts]
        matching = None
        if mixture := layer(self.device_model.family, Mixture):
            matching = partial(matched_order, partial(_evidence_in_tiles, mixture.family), mixture.max_components)
        return Draft(
            counts=np.stack([part.counts.reshape(-1, size + 1, size).sum(0) for part in parts]),
            emissions=np.stack([part.emissions for part in parts]),
            weights=(rho * np.cumprod(np.r_[1, 1 - rho[:-1]]))[:size],
            names=names,
            num_known=self.batches.num_known,
            _groups=(names, parts[0].counts) if self.batches.num_groups else None,
            _matching=matching,
            _offsets=parts[0].offsets,
        )

    def guess(self, parameters: Globals, draft: Draft) -> tuple[Globals, Statistics]:
        if not np.array_equal(draft.names[: draft.num_known], np.arange(draft.num_known)):
            raise ValueError("a move must leave the states of the known labels first, and in their order")
        guess, earlier = draft._statistics()
        constants = to_host(parameters.earlier)
        return self.padded(guess, earlier.replace(entropy=constants.entropy, log_base=constants.log_base))

    def log_evidence(self, statistics: np.ndarray) -> np.ndarray:
        """The family's log evidence for each row of (n, F) `statistics`."""
        return _evidence_in_tiles(self.device_model.family, statistics)

    def unshifted(self, parameters: Globals, batch: Batch) -> Observations:
        """The batch's rows, less their recordings' shifts if they have any."""
        if parameters.chain.offsets is None:
            return batch.observations
        return _unshifted(self.device_model.family, parameters.chain, batch)

    def inferred_offsets(self, parameters: Globals, batch: Batch) -> OffsetStatistics:
        """Those of the shifts that decoding would find."""
        return _inferred_offsets(self.device_model.family, parameters.chain, batch, self.method)


def _evidence_in_tiles(family: Family, statistics: np.ndarray) -> np.ndarray:
    """The tiles are of one size, so that one program serves."""
    num_rows, width = statistics.shape
    tile = int(np.clip(EVIDENCE_CELLS // width, 16, tuning.current().evidence_rows))
    tiles = np.pad(statistics, ((0, -num_rows % tile), (0, 0))).reshape(-1, tile, width)
    values = jax.device_get([_log_evidence(family, part) for part in tiles])
    return np.concatenate([[], *values])[:num_rows]


def bound_to(model: HDPHMM, posterior: Posterior, data: Sequences) -> tuple[Steps, Globals]:
    """Steps on `data`, and the parameters with which they decode it under this posterior."""
    dtype = np.dtype(np.float64 if needs_float64(model, posterior) else np.float32)
    steps = Steps(model, feed(model.family, Labelled(data), dtype), method=for_this_backend("auto"))
    return steps, Globals(posterior, Statistics(None, None), _expected_chain(model, posterior))


def _exactly(run: Callable[..., tuple[Any, Array]]) -> Any:
    """Run the scaled recursion, and log space only if that was not exact. Most fits then never compile log space."""
    value, exact = run(log_space=False)
    return value if exact else run(log_space=True)[0]


Shared = tuple[Family, Chain, Array]  # what every device has; the last is whether to find labels


@driver_jit("method", "log_space", "mapped", "mesh")
def _local_step(
    shared: Shared, batch: Batch, method: Method, log_space: bool, mapped: bool, mesh: Mesh | None
) -> tuple[Statistics, Details]:
    def step(family: Family, chain: Chain, with_labels: Array, batch: Batch) -> tuple[Statistics, Details]:
        lanes = batch.observations.lanes(batch.rows)
        if batch.counted is not None:
            lanes = lanes._replace(weights=lanes.weights & batch.counted)
        return summarize(
            family,
            chain,
            batch.observations,
            lanes,
            batch.data,
            method=method,
            log_space=log_space,
            with_labels=with_labels,
        )

    def on_device(shared: Shared, batch: Batch) -> tuple[tuple[Statistics, Array], tuple[Array, Array]]:
        statistics, details = step(*shared, batch)
        return (statistics, (~details.exact).astype(jnp.int32)), (details.labels, details.log_scales)

    if mesh is None:
        return (jax.vmap(step, (None, 0, None, None)) if mapped else step)(*shared, batch)
    (statistics, inexact), (labels, log_scales) = sharding.summed_over(mesh, on_device)(shared, batch)
    return statistics, Details(labels, log_scales, inexact == 0)


@driver_jit("mapped")
def _global_step(
    model: HDPHMM, start: Posterior, earlier: Statistics, total: Statistics, mapped: bool
) -> tuple[Globals, Array]:
    def step(start: Posterior, earlier: Statistics, total: Statistics) -> tuple[Globals, Array]:
        total = jax.tree.map(jnp.add, total, earlier)
        posterior = update(model, start, total)
        chain = expected_chain(model, posterior)
        coarse = too_coarse(
            np.float32, chain.weights, total.emissions, total.counts.reshape(-1, len(chain.active)).sum(0)
        )
        return Globals(posterior, earlier, chain, coarse), bound(model, posterior, chain, total)

    return (jax.vmap(step) if mapped else step)(start, earlier, total)


@driver_jit()
def _log_evidence(family: Family, statistics: Array) -> Array:
    return jax.vmap(family.log_evidence)(statistics)


@driver_jit("method", "log_space")
def _marginals(family: Family, chain: Chain, batch: Batch, method: Method, log_space: bool) -> tuple[Array, Array]:
    rows = batch.observations
    potentials, load = chain.on(family, rows)
    table = jnp.zeros((len(rows.inputs), len(chain.active)), rows.inputs.dtype)
    out = smooth_once(potentials, rows.lanes(batch.rows), load, scatter_rows, table, log_space=log_space, method=method)
    return out.visited, out.exact


@driver_jit("method")
def _viterbi(family: Family, chain: Chain, batch: Batch, method: Method) -> Array:
    return best_rows(family, chain, batch.observations, batch.rows, method)


@driver_jit()
def _unshifted(family: Family, chain: Chain, batch: Batch) -> Observations:
    shifted = chain.shifted(family, batch.observations, batch.data)
    data = offset_of(family)._subtracted(batch.data, shifted.offsets.like_nearest(shifted.signatures).means)
    return observe(family, data, batch.observations.inputs.dtype)._replace(known=batch.observations.known)


@driver_jit("method")
def _inferred_offsets(family: Family, chain: Chain, batch: Batch, method: Method) -> OffsetStatistics:
    shifted = chain.shifted(family, batch.observations, batch.data)
    return shifted.tallied(shifted.inferred(method))


_expected_chain = driver_jit()(expected_chain)
