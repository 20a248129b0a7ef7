"""A command's output files, which appear together or not at all."""

import argparse
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hdpvi._foundation.files.atomic import atomic_writers, check_writable, is_stream, real_path
from hdpvi.cli._common import check_picture, flag, given, note

OUTPUTS = ("labels", "segments", "describe", "usage", "model", "plot", "plot_visits", "plot_transitions")
CONTENTS = {"describe": "description", "plot_visits": "typical visits", "plot_transitions": "transitions"}


@contextmanager
def outputs(options: argparse.Namespace, *inputs: Path | None) -> Iterator[dict[str, BinaryIO]]:
    """Check the requested paths now, so that a bad one fails before the fit, and write them when the block ends.

    Until then the outputs are held in memory, so a fit that is killed leaves nothing behind.
    """
    paths: dict[str, Path] = given(options, *(name for name in OUTPUTS if name in options))
    taken = {_identity(path): "the input" for path in inputs if path}
    for name, path in paths.items():
        if not is_stream(path):
            if (other := taken.setdefault(_identity(path), flag(name))) != flag(name):
                raise ValueError(f"{flag(name)} would overwrite {other}: {path}")
            check_writable(path)
        if name.startswith("plot"):
            check_picture(path, flag(name))
    buffers = {name: io.BytesIO() for name in paths}
    yield dict(buffers)
    with atomic_writers() as writer:
        for name in sorted(paths, key=lambda name: is_stream(paths[name])):
            with suppress(BrokenPipeError), writer(paths[name]) as file:  # A reader such as `head` may stop early.
                file.write(buffers[name].getvalue())
    for name, path in paths.items():
        note(f"Wrote the {CONTENTS.get(name, name)} to {path}")


def _identity(path: Path) -> object:
    """What two names of one file share, even where they differ in case."""
    with suppress(OSError):
        if (status := real_path(path).stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(real_path(path))
