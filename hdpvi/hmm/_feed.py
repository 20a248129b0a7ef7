"""The batches of a fit, encoded and on their devices: kept there, or loaded whenever a lap reaches them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import fresh
from hdpvi.data import Batches, Sequences
from hdpvi.data._internal import common_shapes, pad, shards, split, take
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations, checked, observe


class Batch(NamedTuple):
    observations: Observations
    rows: Any  # (steps, lanes)
    counted: Any = None  # (steps, lanes) false in the buffers of subchains


class Feed(Sequence[Batch]):
    """Across processes each holds its own sequences, and they agree on the number of batches and on their shapes."""

    def __init__(
        self, family: Family, data: Sequences | Batches, dtype: Any, num_batches: int = 1, mesh: Mesh | None = None
    ) -> None:
        self.family, self.dtype, self.mesh = jax.device_put(family), dtype, mesh
        self._parts: Any = data if isinstance(data, Batches) else split(data, num_batches)
        self._size = int(sharding.gathered(mesh, len(self._parts)).max())
        sizes, num_rows = np.zeros((self._size, 3), np.int64), 0
        for index in range(self._size):
            pieces = self._shards(index, check=isinstance(data, Batches))
            sizes[index] = np.max([(*piece._lanes.shape, len(piece)) for piece in pieces], axis=0)
            num_rows += sum(int(piece.lengths.sum()) for piece in pieces)
        self.num_rows, self._shapes = (
            int(sharding.gathered(mesh, num_rows).sum()),
            common_shapes(sharding.gathered(mesh, sizes).max(0)),
        )
        self._kept: list[Batch] | None = None
        if isinstance(data, Sequences):
            self._kept, self._parts = list(self), None

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        if self._kept is not None:
            return self._kept[index]
        shape, pieces = self._shapes[index], self._shards(index)
        if self._size > 1 or self.mesh:
            pieces = [pad(piece, shape[:2], shape[2]) for piece in pieces]
        batches = [Batch(_observe(self.family, piece, self.dtype), jax.device_put(piece._lanes)) for piece in pieces]
        return sharding.from_shards(self.mesh, batches) if self.mesh else batches[0]

    def _shards(self, index: int, check: bool = False) -> list[Sequences]:
        part = fresh(self._parts[index] if index < len(self._parts) else take(self._parts[0], np.zeros(0, int)))
        try:
            part = checked(self.family, part) if check else part
        except ValueError as error:
            raise ValueError(f"batch {index}: {error}") from error
        return shards(part, len(self.mesh.local_devices) if self.mesh else 1)


_observe = driver_jit("dtype")(observe.__wrapped__)  # type: ignore[attr-defined]
