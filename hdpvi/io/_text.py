"""From the bytes of a file, however it was saved, to lines of text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

__all__: list[str] = []

_MARKS = {  # UTF-32 comes first because its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_GZIP = b"\x1f\x8b"


def open_text(path: Path, encoding: str | None, notes: list[str]) -> io.TextIOWrapper:
    """The file's text with any gzip undone, no byte-order mark, and "\\n" ending each line. Guesses go to `notes`."""
    raw = path.read_bytes()
    if raw.startswith(_GZIP):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged ({error})") from None
    text = _decode(raw, _encoding(raw, encoding), notes)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds binary data; save the table as CSV, or name its encoding with --encoding")
    return io.TextIOWrapper(io.BytesIO(text.lstrip("\ufeff").rstrip("\x1a").encode()), "utf-8")


@contextmanager
def stream_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Like `open_text` in constant memory, for a file of numbers: bytes that do not decode become U+FFFD."""
    if path.is_fifo() or path.is_char_device():
        raise ValueError("this is a pipe or a device, but it must be read more than once; save it as a file")
    with path.open("rb") as file:
        raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
        try:
            encoding = _encoding(raw.read(400), encoding)
            raw.seek(0)
            with io.TextIOWrapper(raw, encoding or "utf-8", "replace") as text:
                yield text
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged or cut short ({error})") from None


def _encoding(raw: bytes, given: str | None) -> str | None:
    """The encoding that is given, or that a byte-order mark declares, or UTF-16 if every other byte is zero."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive, not text; save the table as CSV")
    if given:
        try:
            "a".encode(given)
        except LookupError:
            raise ValueError(f"unknown --encoding {given!r}; try utf-8, utf-16 or cp1252") from None
        return given
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    for half, encoding in (raw[1:400:2], "utf-16-le"), (raw[:400:2], "utf-16-be"):
        if 2 * half.count(0) > len(half):
            return encoding
    return None


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        if encoding:
            raise ValueError(f"line {line} is not {encoding} text; name the encoding with --encoding") from None
    text = raw.decode("utf-8", "replace")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd"):  # one id would become two
        raise ValueError(f"line {line} is not UTF-8, although other text is; mend it, or name the --encoding")
    notes.append(
        f"Line {line} is not UTF-8, so the file was read as Windows-1252; if names look wrong, use --encoding."
    )
    return _decode(raw, "cp1252", notes)
