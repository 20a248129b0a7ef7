"""What every `fit` does beside fitting: a progress bar, a callback, checkpoints, and Ctrl-C."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any, TypeVar

import jax

from hdpvi.memoized._checkpoints import Checkpoint, CheckpointFile

T = TypeVar("T")

_returns_early = ContextVar("returns_early", default=True)  # on Ctrl-C


class Interrupted(UserWarning):
    """A fit was stopped by Ctrl-C, and returned what it had."""


class Monitor:
    def __init__(
        self, progress: bool | None, callback: Callable[[Any], None] | None, checkpoint: Any, unit: str = "lap"
    ) -> None:
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, got {progress!r}")
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
        self.progress = progress
        self.callback = callback
        self.unit = unit
        self.checkpoint = None if checkpoint is None else CheckpointFile(checkpoint)
        self.caller_x64 = jax.enable_x64.value
        self.latest: Any = None

    def held_family(self) -> Any:
        """The emission family of the fit in the checkpoint, or None if there is none yet."""
        return getattr(self.checkpoint and self.checkpoint.held_model(), "family", None)

    def restore(
        self, fingerprint: Callable[[], str], mesh: Any = None, *, model: Any = None, settings: str = ""
    ) -> Any:
        """What the checkpoint holds to resume from, if there is one. It must be of this very fit.

        Args:
            fingerprint: a `digest` of the key, model, data and options. It sees only the leaves of pytrees.
            model: as the results will hold it. Its classes and static fields must be those in the file.
            settings: a digest of anything else. A file from before it was recorded is not held to it.
        """
        return self.checkpoint and self.checkpoint.restore(fingerprint(), model, settings, mesh)

    def show(self, status: str, steps: int = 1) -> None:
        self.bar.set_postfix_str(status, refresh=not steps)
        self.bar.update(steps)

    def report(self, status: str, result: Callable[[], Any], progress: Callable[[], Any], steps: int = 1) -> None:
        """`result` must stay valid after later steps; `progress` is only called now."""
        self.latest = result
        self.show(status, steps)
        if self.checkpoint and self.checkpoint.is_due:
            self.write(result, progress)
        if self.callback is not None:
            so_far = result()
            with jax.enable_x64(self.caller_x64):
                self.callback(so_far)

    def write(self, result: Callable[[], Any], progress: Callable[[], Any]) -> None:
        if self.checkpoint:
            self.checkpoint.write(result, progress)

    def run(self, fit: Callable[[], T]) -> T:
        """Call `fit` in 64-bit mode. On Ctrl-C, warn and return the last result that it reported."""
        hidden = None if self.progress is None else not self.progress
        with _bar(unit=f" {self.unit}s", disable=hidden, leave=False) as self.bar, jax.enable_x64():
            try:
                return fit()
            except KeyboardInterrupt:
                if self.latest is None or not _returns_early.get():
                    raise
                warnings.warn("the fit was interrupted: this is its result so far", Interrupted, stacklevel=3)
                return self.latest()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Within this, Ctrl-C in a fit is raised, and does not just end that fit early."""
    token = _returns_early.set(False)
    try:
        yield
    finally:
        _returns_early.reset(token)


def _bar(**options: Any) -> Any:
    """A widget in a notebook that has them, and otherwise text. Without them `tqdm.auto` would warn."""
    if "ipykernel" in sys.modules and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(**options)
