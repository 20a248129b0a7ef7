"""The file in which a fit keeps its progress, and the checks that only the same fit resumes from it."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hdpvi._foundation.checks import real
from hdpvi._foundation.devices import sharding
from hdpvi._foundation.files import archive
from hdpvi._foundation.files.atomic import check_writable, remove_leftovers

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


class CheckpointFile:
    """One fit's use of a `Checkpoint`. Call `restore` before `write`."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.path = checkpoint.path
        self.seconds = checkpoint.seconds
        self.writes = True  # Of several processes, only the first does.
        self.last_attempt = time.monotonic()
        self.is_failing = False
        self.identity: dict[str, str] = {}

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.last_attempt >= self.seconds

    def held_model(self) -> Any:
        """The model of the fit in the file, or None."""
        return _model_in(archive.load(self.path)) if self.path.exists() else None

    def check_path(self, mesh: Any = None) -> None:
        """Refuse a path at which no file can be made. One that exists can be resumed from, whatever follows."""
        self.writes = not (mesh and mesh.is_multi_process and jax.process_index())
        if len(set(sharding.gathered(mesh, self.path.exists()))) > 1:
            raise ValueError(f"only some processes can see the checkpoint {self.path}: put it on a shared disk")
        refusal = None
        if self.writes and not self.path.exists():
            try:
                check_writable(self.path)
            except OSError as error:
                refusal = error
        if sharding.gathered(mesh, refusal is not None).any():
            raise refusal or OSError(f"the first process cannot write the checkpoint {self.path}")

    def restore(self, fingerprint: str, model: Any, settings: str, mesh: Any) -> Any:
        """The progress in the file, if there is one. The arguments are those of `Monitor.restore`."""
        self.identity = {"fingerprint": f"{LAYOUT} {fingerprint}"} | ({"settings": settings} if settings else {})
        self.check_path(mesh)
        if self.writes:
            remove_leftovers(self.path)
        if not self.path.exists():
            return None
        content = archive.load(self.path)
        if not isinstance(content, dict) or "fingerprint" not in content:
            raise ValueError(f"{self.path} exists and is not a checkpoint: choose another path")
        same_values = all(content.get(name, value) == value for name, value in self.identity.items())
        same_structure = model is None or _structure(_model_in(content)) == _structure(model)
        if not (same_values and same_structure):
            raise ValueError(
                f"{self.path} is the checkpoint of a fit with another key, model, data or options, or from a newer "
                "hdpvi: choose another path, or delete it. hdpvi.load(path)['result'] is that fit so far"
            )
        return content["progress"]

    def write(self, result: Callable[[], Any], progress: Callable[[], Any]) -> None:
        """A failure is warned of once, and leaves any earlier file as it was. The fit goes on."""
        if not self.writes:
            return
        content = self.identity | {"result": result(), "progress": progress()}
        try:
            archive.save(self.path, content)
            self.is_failing = False
        except (OSError, TypeError) as error:  # the latter for a value that cannot be saved
            if not self.is_failing:
                warnings.warn(f"the checkpoint was not written, but the fit goes on: {error}", stacklevel=2)
            self.is_failing = True
        self.last_attempt = time.monotonic()


def _model_in(content: Any) -> Any:
    result = content.get("result") if isinstance(content, dict) else None
    return getattr(result, "model", None)


def _structure(model: Any) -> object:
    """Its classes and static fields."""
    return jax.tree.structure(model)
