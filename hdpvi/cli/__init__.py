"""The `hdpvi` command."""

import argparse
import functools
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from hdpvi._version import __version__
from hdpvi.cli import _apply, _cluster, _communities, _segment
from hdpvi.cli._cache import compilation_cache
from hdpvi.cli._common import note

__all__ = ["main"]

FULL_COLLECTION_EVERY = 1000  # collections of the middle generation; Python's default is 10


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 for bad input, or 130 if interrupted.

    With no `arguments` it reads the process's own, and expects the process to end when it returns.
    """
    parser = argparse.ArgumentParser(prog="hdpvi", description="Bayesian nonparametric inference in JAX.")
    parser.add_argument("--version", action="version", version=f"hdpvi {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (_segment, _communities, _cluster, _apply):
        command.register(commands)
    options = parser.parse_args(arguments)
    if arguments is None and not options.no_cache:
        # jaxlib 0.10.1 logs a false error for each program that it takes from the cache. Real ones are raised.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from hdpvi.memoized._internal import uninterrupted  # only now, since --help needs no JAX

        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            note_once = functools.cache(note)  # Fitting and labelling may warn of the same thing.
            warnings.showwarning = lambda message, *_, **__: note_once(f"Warning: {message}")
            collector = _rare_full_collections() if arguments is None else nullcontext()
            with collector, compilation_cache(not options.no_cache), uninterrupted():
                options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, ImportError) as error:
        note(f"hdpvi: error: {error}")
        return 1
    except MemoryError as error:
        note(f"hdpvi: error: {' '.join(str(error).split()) or 'there is not enough memory'}")
        return 1
    except KeyboardInterrupt:
        note("hdpvi: interrupted")
        return 130
    return 0


@contextmanager
def _rare_full_collections() -> Iterator[None]:
    """For a process that ends with the command.

    Imports and tracing make many objects that last to its end. Searching them for garbage, as they grow and again on
    exit, takes a tenth of a short command's time. Young garbage is collected as usual.
    """
    young, middle, full = gc.get_threshold()
    gc.set_threshold(young, middle, FULL_COLLECTION_EVERY)
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(young, middle, full)
