"""The batches of a fit, encoded and on their devices: kept there, or loaded whenever a lap reaches them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax.sharding import Mesh

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import new_views
from hdpvi.data._internal import (
    MOST_BUCKETED_ROWS,
    Labelled,
    LabelledBatches,
    bucket,
    common_shapes,
    pad,
    shards,
    split,
    take,
)
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import Observations, checked, layer, observe


class Batch(NamedTuple):
    observations: Observations
    rows: chex.Array  # (steps, lanes)
    counted: chex.Array | None = None  # (steps, lanes) false in the buffers of subchains
    data: Any = None  # the `Sequences` themselves, under an `Offset` family


@dataclass(frozen=True)
class Feed(Sequence[Batch]):
    """`feed[index]` is a batch. Across processes each holds its own sequences, in batches of the same shapes."""

    load: Callable[[int], Batch]
    num_batches: int
    num_rows: int  # in all processes
    num_known: int  # states that the known labels name
    max_missing: int
    dtype: np.dtype
    mesh: Mesh | None
    num_groups: int = 0

    def __len__(self) -> int:
        return self.num_batches

    def __getitem__(self, index: int) -> Batch:  # type: ignore[override]
        return self.load(range(self.num_batches)[index])


def feed(
    family: Family,
    data: Labelled | LabelledBatches,
    dtype: np.dtype,
    num_batches: int = 1,
    mesh: Mesh | None = None,
) -> Feed:
    """Pack the data. Batches on disk are read once here, to check and to measure them."""
    on_disk = isinstance(data, LabelledBatches)
    parts = data if isinstance(data, LabelledBatches) else data.cut(lambda sequences: split(sequences, num_batches))
    num_batches = int(sharding.gathered(mesh, len(parts)).max())
    on_device = jax.device_put(family)

    def pieces(index: int, check: bool = False) -> list[Labelled]:
        """One for each local device. A process with fewer batches than another has empty ones."""
        part = new_views(
            parts[index] if index < len(parts) else parts[0].rearranged(lambda x: take(x, np.zeros(0, int)))
        )
        try:
            part = part._replace(sequences=checked(family, part.sequences)) if check else part
        except ValueError as error:
            raise ValueError(f"batch {index}: {error}") from error
        return part.cut(lambda sequences: shards(sequences, len(mesh.local_devices) if mesh else 1))

    sizes = np.zeros((num_batches, 3), np.int64)  # steps, lanes, sequences
    num_rows = num_known = num_groups = max_missing = 0
    for index in range(num_batches):
        for piece in pieces(index, check=on_disk):
            own = piece.sequences
            sizes[index] = np.maximum(sizes[index], (*own.lanes.shape, len(own)))
            num_rows += int(own.lengths.sum())
            num_known = max(num_known, piece.num_known)
            num_groups = piece.groups.count if piece.groups else 0
            max_missing = max(max_missing, own.max_missing)
    max_missing = int(sharding.gathered(mesh, max_missing).max())
    shapes = np.array([bucket(shape) for shape in common_shapes(sharding.gathered(mesh, sizes).max(0))])

    def load(index: int) -> Batch:
        batches = []
        for piece in pieces(index):
            if num_batches > 1 or mesh or len(piece.sequences.values) <= MOST_BUCKETED_ROWS:
                piece = piece.rearranged(lambda sequences: pad(sequences, shapes[index, :2], shapes[index, 2]))
            # All batches get the same bound on their missing cells, so that they share one program.
            sequences = piece.sequences._noted(max_missing=max_missing)
            observations = _observe(on_device, sequences, dtype, piece.known, piece.groups)
            kept = jax.device_put(sequences) if layer(family, Offset) else None
            batches.append(Batch(observations, jax.device_put(sequences.lanes), data=kept))
        return sharding.from_shards(mesh, batches) if mesh else batches[0]

    num_rows = int(sharding.gathered(mesh, num_rows).sum())
    num_known = int(sharding.gathered(mesh, num_known).max())
    lazy = Feed(load, num_batches, num_rows, num_known, max_missing, dtype, mesh, num_groups)
    return lazy if on_disk else replace(lazy, load=[load(index) for index in range(num_batches)].__getitem__)


_observe = driver_jit("dtype")(observe.__wrapped__)  # type: ignore[attr-defined]
