"""A mesh of devices, perhaps in several processes, over which work is sharded and statistics are summed."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hdpvi._foundation.checks import instance

AXIS = "shards"
SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()


def flat_mesh(mesh: Any) -> Mesh | None:
    """All of a user's mesh along one axis."""
    if mesh is None:
        return None
    devices = instance("mesh", mesh, Mesh).devices.ravel()
    if len({device.process_index for device in devices}) not in (1, jax.process_count()) or not mesh.local_devices:
        raise ValueError("mesh must hold devices of every process, or of this one alone")
    return Mesh(devices, (AXIS,))


def from_shards(mesh: Mesh, shards: list[Any]) -> Any:
    """One pytree for each local device, joined along their first axes."""

    def join(*parts: Any) -> jax.Array:
        shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
        return jax.make_array_from_single_device_arrays(
            shape, NamedSharding(mesh, SHARDED), jax.device_put(list(parts), mesh.local_devices)
        )

    return jax.tree.map(join, *shards)


def local_shards(tree: Any) -> list[Any]:
    """The inverse of `from_shards`. Arrays on one device are one shard."""
    leaves, structure = jax.tree.flatten(tree)
    ordered = [sorted(x.addressable_shards, key=lambda shard: shard.index[0].start or 0) for x in leaves]
    return [jax.tree.unflatten(structure, [shard.data for shard in shards]) for shards in zip(*ordered, strict=True)]


def replicated(mesh: Mesh, tree: Any) -> Any:
    """A copy on every device, of values that every process has alike."""

    def spread(x: Any) -> jax.Array:
        copies = [jax.device_put(x, device) for device in mesh.local_devices]
        return jax.make_array_from_single_device_arrays(copies[0].shape, NamedSharding(mesh, REPLICATED), copies)

    return jax.tree.map(spread, tree)


def local_copy(tree: Any) -> Any:
    """Replicated arrays as ordinary ones."""
    return jax.tree.map(lambda x: jax.device_put(x.addressable_data(0), jax.local_devices()[0]), tree)


def summed_over(mesh: Mesh, step: Callable[[Any, Any], tuple[Any, Any]]) -> Callable[[Any, Any], tuple[Any, Any]]:
    """Run step(shared, shard) on each device. Its first result is summed over them, and its second stays sharded."""

    def on_device(shared: Any, shard: Any) -> tuple[Any, Any]:
        total, kept = step(shared, shard)
        return jax.lax.psum(total, AXIS), kept

    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(REPLICATED, SHARDED), out_specs=(REPLICATED, SHARDED), check_vma=False
    )


def gathered(mesh: Mesh | None, x: Any) -> np.ndarray:
    """Every process's small host array, stacked."""
    return (
        np.asarray(multihost_utils.process_allgather(np.asarray(x)))
        if mesh and mesh.is_multi_process
        else np.asarray(x)[None]
    )


def gathered_rows(mesh: Mesh | None, x: np.ndarray) -> list[np.ndarray]:
    """Every process's array, where their first axes differ."""
    sizes = gathered(mesh, len(x))
    padded = np.pad(x, [(0, max(sizes.max(), 1) - len(x))] + [(0, 0)] * (x.ndim - 1))
    return [part[:size] for part, size in zip(gathered(mesh, padded), sizes, strict=True)]


def shared_digest(mesh: Mesh | None, common: str, own: str = "") -> str:
    """Check that the processes agree on the digest `common`, and join it with each one's `own`."""
    rows = gathered(mesh, np.frombuffer((common + own).encode(), np.uint8))
    if (rows[:, : len(common)] != rows[0, : len(common)]).any():
        raise ValueError(
            "every process must pass the same key, model and options. A prior made by from_data, or the nodes of a "
            "graph, differ if each takes them from its own part"
        )
    return rows.tobytes().decode()
