"""A command's output files, which appear together or not at all."""

import argparse
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hdpvi.cli._common import check_picture, given, note


@contextmanager
def outputs(options: argparse.Namespace, *inputs: Path | None) -> Iterator[dict[str, BinaryIO]]:
    """Check the requested paths now, so that a bad one fails before the fit, and write them when the block ends.

    Until then the outputs are held in memory, so a fit that is killed leaves nothing behind.
    """
    paths: dict[str, Path] = given(options, "labels", "model", "plot")
    taken = {_identity(path): "the input" for path in (options.file, *inputs) if path}
    for name, path in paths.items():
        if not _is_stream(path):
            if (other := taken.setdefault(_identity(path), f"--{name}")) != f"--{name}":
                raise ValueError(f"--{name} would overwrite {other}: {path}")
            _check(path)
    if options.plot:
        check_picture(options.plot)
    buffers = {name: io.BytesIO() for name in paths}
    yield dict(buffers)
    _write([(path, buffers[name].getvalue()) for name, path in paths.items()])
    for name, path in paths.items():
        note(f"Wrote the {name} to {path}")


def _target(path: Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _identity(path: Path) -> object:
    """What two names of one file share, even where they differ in case."""
    with suppress(OSError):
        if (status := _target(path).stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(_target(path))


def _is_stream(path: Path) -> bool:
    """Whether it is a device or a pipe, which is written to and never replaced."""
    name = os.path.expanduser(path)
    return os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Report a failure under the user's name for the file, and not a temporary one."""
    try:
        yield
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        pass
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None


def _check(path: Path) -> None:
    target = _target(path)
    with _naming(path):
        if target.is_dir():
            raise OSError("it is a folder")
        if not target.parent.is_dir():
            raise OSError(f"there is no folder {target.parent}")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        (probe := _beside(target)).touch(exist_ok=False)
        probe.unlink()


def _write(contents: list[tuple[Path, bytes]]) -> None:
    """Write every file under a temporary name, then the streams, and only then rename the files."""
    streams = [(path, content) for path, content in contents if _is_stream(path)]
    staged = {path: _beside(_target(path)) for path, _ in contents if not _is_stream(path)}
    with ExitStack() as cleanup:
        for path, content in contents:
            if path in staged:
                cleanup.callback(staged[path].unlink, missing_ok=True)
                with _naming(path), open(staged[path], "xb") as file:
                    with suppress(OSError):  # A file that was private stays so.
                        shutil.copymode(_target(path), staged[path])
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
        for path, content in streams:
            with _naming(path), open(path.expanduser(), "wb") as file:
                file.write(content)
        with ExitStack() as undo:
            for path, temporary in staged.items():
                target = _target(path)
                with _naming(path):
                    if existed := target.exists():
                        cleanup.callback((kept := _beside(target)).unlink, missing_ok=True)
                        _keep(target, kept)
                    os.replace(temporary, target)
                if existed:
                    undo.callback(os.replace, kept, target)
                else:
                    undo.callback(target.unlink)
            undo.pop_all()


def _keep(target: Path, kept: Path) -> None:
    try:
        os.link(target, kept)
    except OSError:  # Not every file system has links.
        shutil.copy2(target, kept)
