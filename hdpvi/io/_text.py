"""From the bytes of a file, however it was saved, to lines of text."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

__all__: list[str] = []

_MARKS = {  # UTF-32 comes first because its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def open_text(path: Path, encoding: str | None, notes: list[str]) -> io.TextIOWrapper:
    """The file's text with any gzip undone, no byte-order mark, and "\\n" ending each line. Guesses go to `notes`."""
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged ({error})") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive, not text; save the table as CSV")
    text = _decode(raw, encoding or _marked_encoding(raw), notes)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds binary data; save the table as CSV, or name its encoding with --encoding")
    return io.TextIOWrapper(io.BytesIO(text.lstrip("\ufeff").rstrip("\x1a").encode()), "utf-8")


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or UTF-16 if every other byte is zero."""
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
    except LookupError:
        raise ValueError(f"unknown --encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        if encoding:
            raise ValueError(f"line {line} is not {encoding} text; name the encoding with --encoding") from None
    notes.append(
        f"Line {line} is not UTF-8, so the file was read as Windows-1252; if names look wrong, use --encoding."
    )
    return _decode(raw, "cp1252", notes)
