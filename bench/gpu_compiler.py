"""Compile for an NVIDIA GPU on a machine that has none. It needs JAX's CUDA plugin, and the toolkit's `ptxas`."""

import shutil
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax
from jax.experimental import topologies

from hdpvi._foundation.devices import tuning

# What XLA would otherwise ask of the driver. The figures are from NVIDIA's data sheets.
EVERY_GPU = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "device_memory_size": 80 * 2**30,
}
GPUS = {
    "A100": {
        "cuda_compute_capability": "{ major: 8 }",
        "core_count": 108,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.41,
        "shared_memory_per_core": 164 * 2**10,
        "shared_memory_per_block_optin": 163 * 2**10,
        "l2_cache_size": 40 * 2**20,
        "memory_bandwidth": 2039 * 10**9,
    },
    "H100": {
        "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "shared_memory_per_core": 228 * 2**10,
        "shared_memory_per_block_optin": 227 * 2**10,
        "l2_cache_size": 50 * 2**20,
        "memory_bandwidth": 3352 * 10**9,
    },
}


# These leave the choice of kernels as it is, and only polish their code less.
QUICK_CODE = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_gpu_disable_gpuasm_optimizations": True,
}


def what_is_missing() -> str | None:
    """Why nothing can be compiled here, or None."""
    if not any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return "JAX's CUDA plugin is not installed: see docs/scale.md"
    if not shutil.which("ptxas") and not (find_spec("nvidia") and find_spec("nvidia.cu13")):
        return "the CUDA toolkit's ptxas is not installed: see docs/scale.md"
    return None


@cache
def device(gpu: str) -> jax.Device:
    """A device that programs can be compiled for, and not run on."""
    fields = " ".join(f"{name}: {value}" for name, value in (EVERY_GPU | GPUS[gpu]).items())
    description = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "NVIDIA {gpu}"'
    return topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=description).devices[0]


def lowered(function: Callable[..., Any], *arguments: Any, gpu: str = "A100") -> jax.stages.Lowered:
    """The function's program under the accelerator's tuning. The arguments may be shapes."""
    sharding = jax.sharding.SingleDeviceSharding(device(gpu))
    leaves, structure = jax.tree.flatten(arguments)
    shapes = jax.eval_shape(lambda *leaves: leaves, *leaves)
    placed = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding, weak_type=x.weak_type) for x in shapes]
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))), keep_unused=True)
    with tuning.applied(tuning.ACCELERATOR):
        return flat.lower(*placed)


def optimized_text(program: jax.stages.Lowered) -> str:
    """Compile it down to machine code, and give the HLO of its kernels."""
    return program.compile(QUICK_CODE).as_text()
