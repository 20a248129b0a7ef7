"""An input file, and the named format that it is in."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import BinaryIO, TypeAlias, cast

from hdpvi.io._text import GZIP, first_text, to_utf8

__all__: list[str] = []

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_HEAD_BYTES = 2**16  # from which the format is judged
_HEAD_LINES = 1000  # of those, at most


class Format(Enum):
    """The formats, as messages name them."""

    TEXT = "delimited text"
    NUMPY = "a NumPy file"
    MATLAB = "a MATLAB file"
    HDF5 = "an HDF5 file"
    PARQUET = "a Parquet file"
    FEATHER = "a Feather file"
    MATRIX_MARKET = "a Matrix Market file"
    PAIRS = "an LDA-C or svmlight file"
    GML = "a GML graph"
    GRAPHML = "a GraphML graph"
    GEXF = "a GEXF graph"
    PAJEK = "a Pajek graph"


FRAMES = (Format.PARQUET, Format.FEATHER)
GRAPHS = (Format.GML, Format.GRAPHML, Format.GEXF, Format.PAJEK)
CONTAINERS = (Format.NUMPY, Format.MATLAB, Format.HDF5)  # which may hold several arrays

_BINARY_MARKS = {
    rb"\x93NUMPY": Format.NUMPY,
    rb"(.{512})?\x89HDF\r\n": Format.HDF5,  # MATLAB 7.3 puts a header of its own in front
    rb"MATLAB 5\.0 MAT-file": Format.MATLAB,
    rb"PAR1[\x00-\x08\x15]": Format.PARQUET,
    rb"ARROW1\x00": Format.FEATHER,
}
PAJEK_EXTRAS = "partition", "vector", "permutation", "cluster", "hierarchy"  # in a project, beside its networks
_TEXT_MARKS = {
    r'\s*"?%%?MatrixMarket': Format.MATRIX_MARKET,
    r"\s*<(?s:.*?)\bgraphml\b": Format.GRAPHML,
    r"\s*<(?s:.*?)\bgexf\b": Format.GEXF,
    r"(\s*+(#|Creator|Version).*\n)*+\s*graph\s*\[": Format.GML,
    rf"(\s*+(%|/\*|\*(network|{'|'.join(PAJEK_EXTRAS)})).*\n)*+\s*\*vertices\s": Format.PAJEK,
    # A number and then id:value. Clock times, such as 10:30, are told apart in `_holds_pairs`.
    r"(\s*+(#.*|[-+.\d]+ *)\n)*+[ \t]*[-+.,\de]*[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d]": Format.PAIRS,
}
_PAIRS_LINE = re.compile(r"[-+.,\de]*(\s+(qid|\d+):[-+.\de]+)*\s*", re.IGNORECASE)
_CLOCK_LINE = re.compile(r"\S*(\s+\d\d?:[0-5]\d(\.\d+)?){1,2}\s*")
_UNREAD = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or an archive, not text; save the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never opened, as it can run code; save the data with numpy.save or as CSV",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "R's own format; save the table with write.csv",
    rb"CDF[\x01\x02\x05]": "NetCDF 3; save it as NetCDF 4, which is HDF5",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, and not by gzip; unpack it first",
}
_UNREAD_SUFFIXES = {  # of formats that have no sure mark
    ".c3d": "C3D; export it as TRC or CSV",
    ".json": "JSON; save a table as CSV, or a graph as GraphML",
    ".dot": "a Graphviz graph; save it as GraphML or GML",
    ".gv": "a Graphviz graph; save it as GraphML or GML",
}


class Source:
    """A file that may be gzipped, or a pipe, with the notes on how it was read."""

    def __init__(self, path: str | os.PathLike[str], encoding: str | None) -> None:
        self.name = os.fspath(path)
        self.path = Path(path).expanduser()
        self.encoding = encoding
        self.notes: list[str] = []

    @cached_property
    def _piped(self) -> bytes | None:
        return None if self.path.is_file() else self.path.read_bytes()

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The bytes from their start, with any gzip undone."""
        with self.path.open("rb", buffering=0) if self._piped is None else io.BytesIO(self._piped) as file:
            is_gzipped = file.read(len(GZIP)) == GZIP
            file.seek(0)
            try:
                yield cast(BinaryIO, gzip.GzipFile(fileobj=file) if is_gzipped else file)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ValueError(f"the gzip file is damaged or cut short ({error})") from None

    def utf8(self) -> bytes:
        """The whole text, with "\\n" ending each line."""
        with self.open() as file:
            return to_utf8(file.read(), self.encoding, self.notes)

    @cached_property
    def _head(self) -> bytes:
        with self.open() as file:
            return file.read(_HEAD_BYTES)

    @cached_property
    def first_lines(self) -> list[str]:
        """The lines that are not blank at the start of the text."""
        lines = first_text(self._head, self.encoding).split("\n", _HEAD_LINES)
        if len(lines) > _HEAD_LINES or (len(self._head) == _HEAD_BYTES and len(lines) > 1):
            lines.pop()  # which is cut short
        return [line for line in lines if line.strip()]

    @cached_property
    def format(self) -> Format:
        """By the file's content where that has a mark. One that is known and not read is refused with the way out."""
        for mark, found in _BINARY_MARKS.items():
            if re.match(mark, self._head, re.DOTALL):
                return found
        if self._head.startswith(b"PK") and self._holds_arrays():
            return Format.NUMPY
        if self.path.suffix.lower() == ".mat" and self._head[2:4] == b"\0\0":  # version 4 has no mark
            return Format.MATLAB
        for mark, what in _UNREAD.items():
            if re.match(mark, self._head, re.DOTALL):
                raise ValueError(f"this is {what}")
        if self.path.suffix.lower() in _UNREAD_SUFFIXES:
            raise ValueError(f"this is {_UNREAD_SUFFIXES[self.path.suffix.lower()]}")
        if self.path.suffix.lower() == ".paj":  # A project may begin with any amount of prose.
            return Format.PAJEK
        text = "\n".join(self.first_lines) + "\n"
        found = next((found for mark, found in _TEXT_MARKS.items() if re.match(mark, text, re.I)), Format.TEXT)
        return Format.TEXT if found is Format.PAIRS and not self._holds_pairs() else found

    def _holds_arrays(self) -> bool:
        with suppress(zipfile.BadZipFile), self.open() as file:
            return all(name.endswith(".npy") for name in zipfile.ZipFile(file).namelist())
        return self.path.suffix.lower() == ".npz"

    def _holds_pairs(self) -> bool:
        lines = [line.partition("#")[0] for line in self.first_lines if not line.startswith("#")]
        num_fitting = sum(bool(_PAIRS_LINE.fullmatch(line)) for line in lines)
        return 2 * num_fitting > len(lines) and not all(map(_CLOCK_LINE.fullmatch, lines))

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Put the file's name in front of what is wrong with it."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    @contextmanager
    def read_by_library(self) -> Iterator[None]:
        """Turn whatever another library raises on a damaged file into a `ValueError` of one line."""
        try:
            yield
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split()) or type(error).__name__
            raise ValueError(f"this is {self.format.value}, but it cannot be read: {cause}") from None

    def require(self, module: str, extra: str) -> ModuleType:
        """The optional library that reads this file."""
        try:
            return import_module(module)
        except ImportError:
            raise ImportError(
                f"{self.name} is {self.format.value}, which needs {module}: pip install 'hdpvi[{extra}]'"
            ) from None


def sources_of(paths: Paths, encoding: str | None) -> list[Source]:
    """One file or several, none of them twice."""
    sources = [Source(path, encoding) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not sources:
        raise ValueError("there is no file to read")
    seen: set[Path] = set()
    for source in sources:
        if source.path.resolve() in seen:
            raise ValueError(f"{source.name} is given twice")
        seen.add(source.path.resolve())
    return sources


def notes_of(sources: list[Source]) -> list[str]:
    """Each note once, after the name of its first file unless it is true of them all."""
    files: dict[str, list[str]] = {}
    for source in sources:
        for note in dict.fromkeys(source.notes):
            files.setdefault(note, []).append(source.name)
    return [
        note if len(names) == len(sources) else f"{names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {note}"
        for note, names in files.items()
    ]


def names_in(option: str | Sequence[str] | None) -> list[str]:
    """An option that takes one name or several."""
    return [option] if isinstance(option, str) else list(option or ())


def listed(names: Sequence[str], most: int = 30) -> str:
    """The names for a message."""
    return ", ".join(map(repr, names[:most])) + f" and {len(names) - most:,} more" * (len(names) > most)
