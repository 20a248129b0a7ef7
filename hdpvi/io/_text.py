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
GZIP = b"\x1f\x8b"


def to_utf8(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text with no byte-order mark, and "\\n" ending each line. Guesses go to `notes`."""
    encoding = _encoding(raw, encoding)
    content = raw if not encoding and raw.isascii() else _decode(raw, encoding, notes).lstrip("\ufeff").encode()
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise ValueError(f"line {line} holds binary data; save the table as CSV, or name its encoding with --encoding")
    content = content.rstrip(b"\x1a")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def lines_of(content: bytes) -> Iterator[str]:
    """The lines of what `to_utf8` gives, each with its end."""
    return map(bytes.decode, io.BytesIO(content))


def first_text(head: bytes, encoding: str | None) -> str:
    """The first bytes of a file as text, however badly they decode."""
    text = head.decode(_encoding(head, encoding) or "utf-8", "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def stream_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """The text of a file of numbers, in constant memory: bytes that do not decode become U+FFFD."""
    with path.open("rb") as file:
        raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
        try:
            encoding = _encoding(raw.read(400), encoding)
            raw.seek(0)
            with io.TextIOWrapper(raw, encoding or "utf-8", "replace") as text:
                yield text
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged or cut short ({error})") from None


def _encoding(raw: bytes, given: str | None) -> str | None:
    """The encoding that is given, or that a byte-order mark declares, or UTF-16 if every other byte is zero."""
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
