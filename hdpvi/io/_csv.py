"""CSV text that keeps ids whole and is safe to open in a spreadsheet."""

import re
from collections.abc import Container, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from hdpvi.data._internal import SECOND, Times, written
from hdpvi.io._cells import TEXT, as_text

__all__: list[str] = []

_NAME = re.compile(r"[^\W\d][\w ()/]*")
# What a spreadsheet shows as it is: not 0.00001, which may get an exponent, or 1.234, which in German is 1234.
_PLAIN_NUMBER = re.compile(r"(?!-0$|.{16}|-?0\.0000|-?[1-9]\d{0,2}\.\d{3}$)-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?")
_SIGNED_NUMBER = re.compile(r"[-+][0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")
# A spreadsheet that splits at semicolons or tabs ignores our quotes, and so may begin a cell in the middle of an id.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA = r"""(?=['"\s]*[-+=@])"""  # after any apostrophes, so that two ids never become one
_UNGUARDED = re.compile(rf"{_CELL_START}{_FORMULA}|^(?='*[\t\r])")
_GUARD = re.compile(rf"{_CELL_START}'{_FORMULA}|^'(?='*[\t\r])")
_CONVERTIBLE = re.compile(
    r'(?:^|,)"([-+($]?\.?\d[\d.,]*(e[-+]?\d+)?[%)]?|\d\d?[-/]\d\d?|true|false'
    r'|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?\d\d?)",',
    re.IGNORECASE | re.MULTILINE,
)
_WRITTEN = {("step", "state"), ("row", "cluster"), ("community", "share_0")}  # neighbours in the headers we write


def format_csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Strings are taken to be the user's: they are quoted, unless they are plain numbers, and never run."""
    names = ",".join(name if _NAME.fullmatch(name) else _cell(name) for name in header)
    return names + "\n" + "".join(",".join(map(_cell, row)) + "\n" for row in rows)


def format_columns(table: dict[str, Any]) -> str:
    """CSV text of named arrays or `Times`. Lengths of time are in seconds, and a missing value is an empty cell."""
    columns: dict[str, list[Any]] = {}
    for name, column in table.items():
        values, zone = column if isinstance(column, Times) else (np.asarray(column), None)
        if values.dtype.kind == "m":
            name, values = f"{name} (s)", values / SECOND
        if values.dtype.kind == "M":
            columns[name] = [written(date, zone) for date in values]
        elif values.dtype.kind == "f":
            digits = 15 if isinstance(column, Times) else 10
            columns[name] = ["" if np.isnan(cell) else float(f"{cell:.{digits}g}") for cell in values]
        else:
            columns[name] = values.tolist()
    return format_csv(columns, zip(*columns.values(), strict=True))


def file_heading(taken: Container[str | None]) -> str:
    """The name of the column that says which of several files a row is from."""
    return "input file" if "file" in taken else "file"


def _cell(value: object) -> str:
    if not isinstance(value, str) or not value or _PLAIN_NUMBER.fullmatch(value):
        return str(value)
    guarded = value if _SIGNED_NUMBER.fullmatch(value) else _UNGUARDED.sub("'", value)  # quotes do not stop a formula
    return '"' + guarded.replace('"', '""') + '"'


def unguard_written(header: list[str], columns: list[np.ndarray]) -> list[np.ndarray]:
    """The columns without the apostrophes that `format_csv` adds, if the header shows that it wrote them."""
    if _WRITTEN.isdisjoint(pairwise(header)):
        return columns
    return [
        np.array([_GUARD.sub("", cell) for cell in cells], TEXT) if np.any(np.strings.find(cells, "'") >= 0) else cells
        for cells in map(as_text, columns)
    ]


def first_convertible(text: str) -> str | None:
    """The first id in `format_csv`'s text that a spreadsheet may take for a number or a date despite its quotes."""
    found = _CONVERTIBLE.search(text)
    return found[1] if found else None
