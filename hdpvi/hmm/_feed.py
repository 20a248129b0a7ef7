"""The batches of a fit, encoded and on their devices: kept there, or loaded whenever a lap reaches them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import chex
import jax
import numpy as np
from jax.sharding import Mesh

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import fresh
from hdpvi.data import Batches, Sequences
from hdpvi.data._internal import MOST_BUCKETED_ROWS, bucket, common_shapes, pad, shards, split, take
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations, checked, observe


class Batch(NamedTuple):
    observations: Observations
    rows: chex.Array  # (steps, lanes)
    counted: chex.Array | None = None  # (steps, lanes) false in the buffers of subchains


@dataclass(frozen=True)
class Feed(Sequence[Batch]):
    """`feed[index]` is a batch. Across processes each holds its own sequences, in batches of the same shapes."""

    load: Callable[[int], Batch]
    num_batches: int
    num_rows: int  # in all processes
    num_known: int  # states that the known labels name
    dtype: np.dtype
    mesh: Mesh | None

    def __len__(self) -> int:
        return self.num_batches

    def __getitem__(self, index: int) -> Batch:  # type: ignore[override]
        return self.load(range(self.num_batches)[index])


def feed(
    family: Family,
    data: Sequences | Batches,
    dtype: np.dtype,
    num_batches: int = 1,
    mesh: Mesh | None = None,
    cells: bool = True,
) -> Feed:
    """Pack the data. Batches on disk are read once here, to check and to measure them.

    `cells` says whether a partly missing row is used.
    """
    on_disk = isinstance(data, Batches)
    parts = data if isinstance(data, Batches) else split(data, num_batches)
    num_batches = int(sharding.gathered(mesh, len(parts)).max())
    on_device = jax.device_put(family)

    def pieces(index: int, check: bool = False) -> list[Sequences]:
        """One for each local device. A process with fewer batches than another has empty ones."""
        part = fresh(parts[index] if index < len(parts) else take(parts[0], np.zeros(0, int)))
        try:
            part = checked(family, part, cells=True) if check else part
        except ValueError as error:
            raise ValueError(f"batch {index}: {error}") from error
        return shards(part, len(mesh.local_devices) if mesh else 1)

    sizes = np.zeros((num_batches, 3), np.int64)  # steps, lanes, sequences
    num_rows = num_known = most_missing = 0
    for index in range(num_batches):
        for piece in pieces(index, check=on_disk):
            sizes[index] = np.maximum(sizes[index], (*piece._lanes.shape, len(piece)))
            num_rows += int(piece.lengths.sum())
            num_known = max(num_known, piece._num_known)
            most_missing = max(most_missing, piece._most_missing)
    most_missing = int(sharding.gathered(mesh, most_missing).max()) * cells
    shapes = np.array([bucket(shape) for shape in common_shapes(sharding.gathered(mesh, sizes).max(0))])

    def load(index: int) -> Batch:
        padded = [piece._noted(_most_missing=most_missing) for piece in pieces(index)]
        if num_batches > 1 or mesh or len(padded[0].values) <= MOST_BUCKETED_ROWS:
            padded = [pad(piece, shapes[index, :2], shapes[index, 2]) for piece in padded]
        batches = [Batch(_observe(on_device, piece, dtype), jax.device_put(piece._lanes)) for piece in padded]
        return sharding.from_shards(mesh, batches) if mesh else batches[0]

    num_rows = int(sharding.gathered(mesh, num_rows).sum())
    num_known = int(sharding.gathered(mesh, num_known).max())
    lazy = Feed(load, num_batches, num_rows, num_known, dtype, mesh)
    return lazy if on_disk else replace(lazy, load=[load(index) for index in range(num_batches)].__getitem__)


_observe = driver_jit("dtype")(observe.__wrapped__)  # type: ignore[attr-defined]
