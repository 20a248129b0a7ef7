"""Compile the native kernel against the installed jaxlib: `python -m hdpvi.markov.kernels.native.build`.

Installing hdpvi runs this too, before any dependency is there, so it imports nothing but the standard library.
"""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from importlib import metadata, util
from pathlib import Path

FOLDER = Path(__file__).parent
FLAGS = ("-std=c++17", "-O2", "-ffp-contract=fast", "-fPIC", "-shared", "-fvisibility=hidden")


def compiler() -> list[str] | None:
    """The command in $CXX, or else the system's. It must be GCC or Clang, for their vector types."""
    command = shlex.split(os.environ.get("CXX") or "c++")
    return command if shutil.which(command[0]) else None


def library_name(jaxlib_version: str) -> str:
    """It holds a hash of the sources, so that a stale library is never loaded."""
    sources = sorted([*FOLDER.glob("*.h"), *FOLDER.glob("*.cc")])
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    return f"chain-{digest[:12]}-jaxlib-{jaxlib_version}.so"


def build(folder: Path = FOLDER, flags: Sequence[str] = ()) -> Path:
    """The library, written into `folder`.

    Raises:
        OSError: if there is no compiler or no jaxlib, or the compiler fails.
    """
    command = compiler()
    jaxlib = util.find_spec("jaxlib")
    if command is None or jaxlib is None or jaxlib.origin is None:
        raise OSError("the native kernel needs jaxlib, and a C++ compiler on the path or in $CXX")
    headers = Path(jaxlib.origin).parent / "include"
    library = folder / library_name(metadata.version("jaxlib"))
    unfinished = library.with_suffix(".partial")  # Another process may have the library open.
    arguments = [*FLAGS, *flags, "-Wno-psabi", "-isystem", str(headers), str(FOLDER / "handlers.cc")]
    outcome = subprocess.run([*command, *arguments, "-o", str(unfinished)], capture_output=True, text=True)
    if outcome.returncode:
        raise OSError(f"the native kernel did not compile:\n{outcome.stderr}")
    return unfinished.replace(library)


if __name__ == "__main__":
    try:
        print(build())
    except OSError as error:
        sys.exit(str(error))
