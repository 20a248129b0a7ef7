"""The `hdpvi` command."""

import argparse
import functools
import io
import os
import sys
import warnings
from collections.abc import Sequence

from hdpvi._version import __version__
from hdpvi.cli import _cluster, _communities, _segment
from hdpvi.cli._cache import compilation_cache
from hdpvi.cli._common import note

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 for bad input, or 130 if interrupted."""
    parser = argparse.ArgumentParser(prog="hdpvi", description="Bayesian nonparametric inference in JAX.")
    parser.add_argument("--version", action="version", version=f"hdpvi {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (_segment, _communities, _cluster):
        command.register(commands)
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            note_once = functools.cache(note)  # Fitting and labelling may warn of the same thing.
            warnings.showwarning = lambda message, *_, **__: note_once(f"Warning: {message}")
            warnings.filterwarnings("error", "the fit was interrupted")
            with compilation_cache(not options.no_cache):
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
    except (KeyboardInterrupt, UserWarning):
        note("hdpvi: interrupted")
        return 130
    return 0
