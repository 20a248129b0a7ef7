"""Every size and threshold that suits a backend rather than the mathematics. None changes a result beyond rounding.

Those for a CPU were found by profiling. Those for an accelerator follow from its shape, thousands of slow lanes and
microseconds for each dependent step, and have not been measured on one.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax


@dataclass(frozen=True)
class Tuning:
    block_cells: int  # rows x states in a block of a chain's pass
    most_block_rows: int
    product_columns: int  # a small matrix is padded to a multiple of this many columns, if it has most of that
    spelled_out_states: int  # up to this many, a step's product is spelled out to join the rest in one kernel
    spelled_out_work: int  # and up to this many lanes x states^2
    associative_work: int  # up to this many lanes x states^3, the scan's extra arithmetic costs less than waiting
    unchecked_work: int  # up to this many steps x lanes x states^3, it also costs less than checking pieces
    unrolled_steps: int  # of a recursion in one turn of its loop
    waits_for_host: bool  # whether a loop or a branch that depends on the data stops the device until the host looks
    rooms: tuple[tuple[float, int], ...]  # (rows, the least room for states in a fit of up to that many rows)
    float64_rows: int  # A fit of no more works in float64: that costs less than finding float32 too coarse.
    birth_states: int  # split in one call
    birth_windows: int  # of their rows in one call
    evidence_rows: int  # sets of statistics whose evidence one call finds
    pair_tile_cells: int  # pairs of nodes in a tile
    least_tile_rows: int
    link_chunk: int  # links whose ends are gathered at once
    node_block_cells: int  # nodes x communities whose special functions are found at once
    small_graph: int  # nodes: up to this many, compiling takes longer than the laps do

    def block_rows(self, num_states: int) -> int:
        return min(self.block_cells // num_states + 1, self.most_block_rows)

    def least_room(self, num_rows: int) -> int:
        return next(room for most_rows, room in self.rooms if num_rows <= most_rows)


CPU = Tuning(
    block_cells=400_000,  # 1.6 MB of float32 messages stay in the cache.
    most_block_rows=16_000,
    product_columns=32,  # Some CPUs work in tiles of 32 columns, and take longer over a part of one.
    spelled_out_states=24,  # A matrix product has a fixed cost of about half a microsecond.
    spelled_out_work=2**14,
    associative_work=0,
    unchecked_work=0,
    unrolled_steps=1,
    waits_for_host=False,
    rooms=((150_000, 32), (1_000_000, 16), (float("inf"), 8)),  # On small data, padding costs less than compiling.
    float64_rows=10_000,
    birth_states=8,
    birth_windows=64,
    evidence_rows=256,
    pair_tile_cells=2**20,
    least_tile_rows=128,
    link_chunk=2048,  # Their rows of memberships stay in the cache.
    node_block_cells=2**18,  # XLA keeps a dozen temporaries of this size.
    small_graph=2000,
)

ACCELERATOR = Tuning(
    block_cells=2**27,  # 512 MB: a block is a dependent step, so there should be few.
    most_block_rows=2**20,
    product_columns=1,
    spelled_out_states=24,
    spelled_out_work=2**20,
    associative_work=2**26,  # About 13 microseconds at 10 TFLOP/s, the wait for a step forward and a step back.
    unchecked_work=2**29,
    unrolled_steps=4,  # A loop's counter and copies are launches too.
    waits_for_host=True,
    rooms=((float("inf"), 8),),  # The scan's work grows with the cube of the room.
    float64_rows=0,
    birth_states=64,
    birth_windows=1024,
    evidence_rows=2048,
    pair_tile_cells=2**25,
    least_tile_rows=1024,
    link_chunk=2**17,
    node_block_cells=2**25,
    small_graph=2000,
)

LEAST_PARALLEL_STEPS = 256  # On shorter lanes the three passes of a kernel that is parallel in time save too little.
LEAST_ASSOCIATIVE_CHUNKS = 8  # of K steps each
PIECE_STEPS = 64  # in plain JAX. Longer pieces forget more of their guesses, and launch more kernels.
MOST_PIECE_ROUNDS = 8  # of guessing, before the exact messages are found instead
UNWATCHED_EVALUATIONS = 20  # that L-BFGS makes between two waits for the host; nearly every lap needs no more
MOST_NATIVE_TASKS = 64  # into which the native kernel cuts its lanes; each has its own sums
FEWEST_GROUPED_LANES = 8  # Fewer do better alone on two threads than in groups of four on one.
NATIVE_PIECES = 8  # It cuts those few, if they are long, until there are at least this many in all.
SHORTEST_PIECE = 4096  # steps
STRETCHES_IN_PIECE = 8  # The messages at a cut are guessed from one stretch on either side.
SHORTEST_STRETCH = 512  # steps
LABELLED_ROWS_IN_TASK = 256  # for each label; enough to repay a task's own sums
MOST_FUSED_FEATURES = 1024  # With more, the coefficients leave the cache, and XLA's own products are faster.

# For the programs of a driver, on a CPU. XLA's options are not a stable interface, so only one is asked of releases
# that are yet to come.
QUICK_COMPILATION: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # Here that alone gains nothing, and these halve the time.
    QUICK_COMPILATION |= {
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
        "xla_cpu_parallel_codegen_split_count": 4,
    }


_applied = jax.make_user_context(None)  # It is part of jit's key, so a trace is never reused under another tuning.


def applied(tuning: Tuning) -> AbstractContextManager[None]:
    """Trace with this tuning, in this thread."""
    return _applied(tuning)


def current() -> Tuning:
    """The one that is `applied`, or else that of JAX's default device."""
    return _applied.value or (CPU if platform() == "cpu" else ACCELERATOR)


def platform() -> str:
    """Where a call would run now."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def on_cpu() -> bool:
    return current() is CPU


def off_cpu() -> Tuning:
    """For the branch of a program that is lowered anywhere but on a CPU.

    JAX traces that branch before it knows the platform. An accelerator's kernels take longer to trace, so a process
    that has no compiler for one keeps the CPU's.
    """
    return CPU if on_cpu() and not _has_accelerator_plugin() else ACCELERATOR


@cache
def _has_accelerator_plugin() -> bool:
    return any(find_spec(name) for name in ("jax_plugins", "libtpu"))
