"""Files that appear whole or not at all: one, or several together."""

import glob
import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

_Name: TypeAlias = str | os.PathLike[str]

_TOKEN_BYTES = 4
_LONGEST_PREFIX = 40  # characters of a name, so that a temporary one is never too long


@contextmanager
def atomic_writer(path: _Name) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only if the block ends without an error."""
    with atomic_writers() as writer, writer(path) as file:
        yield file


@contextmanager
def atomic_writers() -> Iterator[Callable[[_Name], AbstractContextManager[BinaryIO]]]:
    """An opener of binary files, which replace their paths together, and only if the block ends without an error.

    A stream is written to at once, which cannot be undone, so open any after the files.
    """
    staged: list[tuple[_Name, Path]] = []

    @contextmanager
    def writer(path: _Name) -> Iterator[BinaryIO]:
        with _naming(path):
            if is_stream(path):
                with open(os.path.expanduser(path), "wb") as file:
                    yield file
                return
            with open(temporary := _beside(_destination(path), cleanup), "xb") as file:
                with suppress(OSError):  # A file that was private stays so.
                    shutil.copymode(real_path(path), temporary)
                yield file
                file.flush()
                os.fsync(file.fileno())
        staged.append((path, temporary))

    with ExitStack() as cleanup, ExitStack() as undo:
        yield writer
        for path, temporary in staged:
            with _naming(path):
                restore = _way_back(real_path(path), cleanup) if len(staged) > 1 else lambda: None
                os.replace(temporary, real_path(path))
            undo.callback(restore)
        undo.pop_all()


def check_writable(path: _Name) -> None:
    """Fail now if no file could be put at `path`, or if the one that is there is read-only."""
    with _naming(path), ExitStack() as cleanup:
        if (target := _destination(path)).exists() and not os.access(target, os.W_OK):
            raise PermissionError("it is read-only")
        with open(_beside(target, cleanup), "xb", buffering=0) as file:
            file.write(b"0")  # A full disk may still take an empty file.


def remove_leftovers(path: _Name) -> None:
    """Delete the temporary files of writers of `path` that were killed. No other writer of it may be running."""
    target = real_path(path)
    for leftover in target.parent.glob(f"{glob.escape(_temporary_prefix(target))}{'[0-9a-f]' * 2 * _TOKEN_BYTES}.tmp"):
        leftover.unlink(missing_ok=True)


def real_path(path: _Name) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_stream(path: _Name) -> bool:
    """Whether it is a device or a pipe, which is written to and never replaced."""
    name = os.path.expanduser(path)
    return os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)


def _destination(path: _Name) -> Path:
    if (target := real_path(path)).is_dir():
        raise IsADirectoryError("it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}")
    return target


def _beside(target: Path, cleanup: ExitStack) -> Path:
    """A temporary name in the target's folder, which `cleanup` frees."""
    temporary = target.with_name(f"{_temporary_prefix(target)}{secrets.token_hex(_TOKEN_BYTES)}.tmp")
    cleanup.callback(temporary.unlink, missing_ok=True)
    return temporary


def _temporary_prefix(target: Path) -> str:
    """It is the target's alone, so a long name is cut and then told apart by its hash."""
    name = target.name
    if len(name) > _LONGEST_PREFIX:
        name = f"{name[:_LONGEST_PREFIX]}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}"
    return f".{name}."


def _way_back(target: Path, cleanup: ExitStack) -> Callable[[], None]:
    """What restores the target to its present state once it has been replaced."""
    if not target.exists():
        return target.unlink
    try:
        os.link(target, kept := _beside(target, cleanup))
    except OSError:  # Not every file system has links.
        shutil.copy2(target, kept)
    return lambda: os.replace(kept, target)


@contextmanager
def _naming(path: _Name) -> Iterator[None]:
    """Report a failure, with its type and number, under the user's name for the file and not a temporary one."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"cannot write {path}: {error.strerror or error}")
        named.errno = error.errno
        raise named from None
