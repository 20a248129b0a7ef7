"""Blocks of NumPy work side by side, which they can be as NumPy releases the interpreter's lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

__all__: list[str] = []

_MAX_THREADS = 4  # they share the lock between NumPy's calls, so more would mostly wait

Block = TypeVar("Block")
Outcome = TypeVar("Outcome")


def map_blocks(function: Callable[[Block], Outcome], blocks: Sequence[Block]) -> list[Outcome]:
    """The function of each block, in order."""
    if len(blocks) < 2:
        return list(map(function, blocks))
    with ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1)) as pool:
        return list(pool.map(function, blocks))
