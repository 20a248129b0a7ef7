"""Finding the compiled native kernel, and registering it with JAX."""

import ctypes
import os
import threading
from functools import cache
from typing import NamedTuple

import jax
import jaxlib

from hdpvi.markov.kernels.native import build

CHAIN, PRODUCTS = "hdpvi_chain", "hdpvi_products"  # the handlers
REBUILD = "python -m hdpvi.markov.kernels.native.build"

_loading = threading.Lock()


class Library(NamedTuple):
    vector_bytes: int  # the widest form that agrees with the portable one here, or zero if there is no library
    problem: str = ""  # why there is none
    offered_bytes: int = 0  # the widest that this processor has


def library() -> Library:
    """The kernel, which is loaded on first use."""
    with _loading:
        return _load()


@cache
def _load() -> Library:
    """$HDPVI_NATIVE is 0 to do without, or the path of a library to use in place of the installed one."""
    setting = os.environ.get("HDPVI_NATIVE") or "1"
    if setting == "0":
        return Library(0, "HDPVI_NATIVE is 0")
    own = build.library_name(jaxlib.__version__)
    installed = sorted(build.FOLDER.glob(build.library_name("*")), key=lambda path: path.name != own)
    problem = f"it was not built: with a C++ compiler, run `{REBUILD}`"
    for path in installed if setting == "1" else [setting]:
        try:
            loaded = ctypes.CDLL(str(path))
            handlers = {name: getattr(loaded, name) for name in (CHAIN, PRODUCTS)}
            found = Library(loaded.hdpvi_vector_bytes(), offered_bytes=loaded.hdpvi_offered_vector_bytes())
            # Until the backend starts, JAX only queues a handler, and the backend then fails if XLA refuses it.
            jax.local_devices(backend="cpu")
            for name, handler in handlers.items():
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            return found
        except (OSError, AttributeError, RuntimeError) as error:
            problem = f"it would not load ({error}): run `{REBUILD}`"
    return Library(0, problem)
