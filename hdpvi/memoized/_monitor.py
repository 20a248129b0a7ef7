"""What every `fit` does beside fitting: a progress bar, a callback, checkpoints, and Ctrl-C."""

import hashlib
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from hdpvi._foundation.checks import real
from hdpvi._foundation.devices import sharding
from hdpvi._foundation.files import archive
from hdpvi._foundation.files.atomic import remove_leftovers

T = TypeVar("T")

LAYOUT = "0.1.0"
"""Opens every fingerprint. Checkpoints of older layouts must still resume, so `_marks` migrates them and this stays."""


class Checkpoint:
    """Where a fit writes its progress, at most every `seconds`; the same call resumes from that file.

    A path alone stands for `Checkpoint(path)`. `hdpvi.load(path)["result"]` is the fit so far.
    """

    def __init__(self, path: str | os.PathLike[str], seconds: float = 60) -> None:
        self.path, self.seconds = Path(path).expanduser(), real("seconds", seconds, least=0)
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"cannot write a checkpoint to {path}: there is no folder {self.path.parent}")


class Interrupted(UserWarning):
    """A fit was stopped by Ctrl-C, and returned what it had."""


class Monitor:
    def __init__(
        self, progress: bool | None, callback: Callable[[Any], None] | None, checkpoint: Any, unit: str = "lap"
    ) -> None:
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, got {progress!r}")
        self.progress, self.callback, self.unit = progress, callback, unit
        self.checkpoint = (
            checkpoint if checkpoint is None or isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
        )
        self.caller_x64, self.writes, self.written = jax.enable_x64.value, True, time.monotonic()
        self.latest: Any = None

    def held_family(self) -> Any:
        """The emission family of the fit in the checkpoint, or None if there is none yet."""
        if self.checkpoint is None or not self.checkpoint.path.exists():
            return None
        content = archive.load(self.checkpoint.path)
        result = content.get("result") if isinstance(content, dict) else None
        return getattr(getattr(result, "model", None), "family", None)

    def restore(self, fingerprint: Callable[[], str], mesh: Any = None) -> Any:
        """What the checkpoint holds to resume from, if there is one. It must be of the fit that `fingerprint` names."""
        if self.checkpoint is None:
            return None
        path, self.fingerprint = self.checkpoint.path, f"{LAYOUT} {fingerprint()}"
        self.writes = not (mesh and mesh.is_multi_process and jax.process_index())
        if len(set(sharding.gathered(mesh, path.exists()))) > 1:
            raise ValueError(f"only some processes can see the checkpoint {path}: put it on a shared disk")
        if self.writes:
            remove_leftovers(path)
        if not path.exists():
            return None
        content = archive.load(path)
        if not isinstance(content, dict) or "fingerprint" not in content:
            raise ValueError(f"{path} exists and is not a checkpoint: choose another path")
        if content["fingerprint"] != self.fingerprint:
            raise ValueError(
                f"{path} is the checkpoint of a fit with another key, model, data or options, or from a newer hdpvi: "
                "choose another path, or delete it. hdpvi.load(path)['result'] is that fit so far"
            )
        return content["progress"]

    def show(self, status: str, steps: int = 1) -> None:
        self.bar.set_postfix_str(status, refresh=not steps)
        self.bar.update(steps)

    def report(self, status: str, result: Callable[[], Any], progress: Callable[[], Any], steps: int = 1) -> None:
        """`result` must stay valid after later steps; `progress` is only called now."""
        self.latest = result
        self.show(status, steps)
        if self.checkpoint and time.monotonic() - self.written >= self.checkpoint.seconds:
            self.write(result, progress)
        if self.callback is not None:
            so_far = result()
            with jax.enable_x64(self.caller_x64):
                self.callback(so_far)

    def write(self, result: Callable[[], Any], progress: Callable[[], Any]) -> None:
        if self.checkpoint and self.writes:
            archive.save(
                self.checkpoint.path, {"fingerprint": self.fingerprint, "result": result(), "progress": progress()}
            )
            self.written = time.monotonic()

    def run(self, fit: Callable[[], T]) -> T:
        """Call `fit` in 64-bit mode. On Ctrl-C, warn and return the last result that it reported."""
        with warnings.catch_warnings(action="ignore"):  # A notebook without widgets gets a text bar, and no lecture.
            from tqdm.auto import tqdm

        hidden = None if self.progress is None else not self.progress
        with tqdm(unit=f" {self.unit}s", disable=hidden, leave=False) as self.bar, jax.enable_x64():
            try:
                return fit()
            except KeyboardInterrupt:
                if self.latest is None:
                    raise
                warnings.warn("the fit was interrupted: this is its result so far", Interrupted, stacklevel=3)
                return self.latest()


def digest(*things: Any) -> str:
    """A hash of the values in pytrees of arrays, keys, numbers and strings."""
    hasher = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(things):
        hasher.update(jax.tree_util.keystr(path).encode())
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
        hasher.update(f"{array.dtype}{array.shape}".encode())
        hasher.update(array.reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()
