"""The limit on a fit's memory. A fit estimates what it needs from its shapes, and is refused before it allocates."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax

VARIABLE = "HDPVI_MAX_GB"
GIGABYTE = 1e9
GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"  # versions 2 and 1


class Need(NamedTuple):
    """One part of an estimate: its bytes, what they are for, and how to do with fewer."""

    size: float
    purpose: str
    way_out: str


def check(*needs: Need) -> None:
    """Raise a MemoryError, with the way out for the largest need, if together they pass the limit."""
    total, most = sum(need.size for need in needs), limit()
    if total > most:
        largest = max(needs)
        raise MemoryError(
            f"this needs about {total / GIGABYTE:,.1f} GB of memory, mostly for {largest.purpose}, and there are "
            f"{most / GIGABYTE:,.1f} GB: {largest.way_out}. Setting {VARIABLE} states another limit"
        )


def limit() -> float:
    """In bytes: what the user has stated, or else the least of the device's, the container's and the process's."""
    if stated := os.environ.get(VARIABLE):
        with suppress(ValueError):
            if float(stated) > 0:
                return float(stated) * GIGABYTE
        raise ValueError(f"{VARIABLE} must be a positive number of gigabytes, got {stated!r}")
    device = jax.local_devices()[0].memory_stats() or {}
    return min(device.get("bytes_limit", math.inf), _machine(), _container(), _address_space())


def _machine() -> float:
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _container() -> float:
    for path in GROUP_LIMITS:
        with suppress(ValueError, OSError):  # It holds "max" if there is none.
            return int(Path(path).read_text())
    return math.inf


def _address_space() -> float:
    """What `ulimit -v` and `ulimit -d` leave. Both count pages that are only reserved, of which XLA has many."""
    with suppress(ImportError, OSError):
        import resource

        pages = [int(field) * resource.getpagesize() for field in Path("/proc/self/statm").read_text().split()]
        used = {resource.RLIMIT_AS: pages[0], resource.RLIMIT_DATA: pages[5]}
        caps = {kind: resource.getrlimit(kind)[0] for kind in used}
        return min((cap - used[kind] for kind, cap in caps.items() if cap != resource.RLIM_INFINITY), default=math.inf)
    return math.inf
