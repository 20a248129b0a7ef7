"""JAX's persistent compilation cache, for the length of one command. Nothing else touches JAX's configuration."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Keep compiled programs between runs, unless the user has a cache of their own or there is nowhere to write."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    settings: dict[str, Any] = {} if enabled else {"jax_enable_compilation_cache": False}
    theirs = "JAX_COMPILATION_CACHE_DIR" in os.environ or jax.config.values["jax_compilation_cache_dir"]
    if enabled and not theirs and (folder := _private_folder()):
        settings = {
            "jax_compilation_cache_dir": str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            "jax_persistent_cache_min_entry_size_bytes": -1,
        }

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        if values:
            reset_cache()  # JAX looks at these settings only once

    before = {name: jax.config.values[name] for name in settings}
    try:
        apply(settings)
        with warnings.catch_warnings():
            if settings:  # A full disk or a damaged entry costs only a compilation.
                warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    finally:
        apply(before)


def _private_folder() -> Path | None:
    """The cache's folder, if this user can write to it and no other can: JAX runs what it finds there."""
    from hdpvi.datasets._internal import cache_folder

    with suppress(OSError, RuntimeError):  # the latter if there is no home folder
        folder = cache_folder() / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        is_private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
        if is_private and os.access(folder, os.W_OK):
            return folder
    return None
