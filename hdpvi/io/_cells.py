"""What a cell means: a number, a missing value or a word.

A column is an array of `TEXT`, of ASCII bytes from a regular file, or of the numbers that a binary file holds.
"""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from hdpvi.io._threads import map_blocks

__all__: list[str] = []

_LONG_COLUMN = 100_000  # cells

TEXT = np.dtypes.StringDType()
FLAGS = {"True": 1, "TRUE": 1, "true": 1, "False": 0, "FALSE": 0, "false": 0}

MISSING: tuple[str, ...] = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")
MISSING += ("#NV", "#N/D", "#N/B", "#I/T", "#SAKNAS!", "#Н/Д")  # Excel's #N/A in other languages  # noqa: RUF001
_MISSING_NUMBER = {cell.lower() for cell in MISSING} | {"none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "."}
_MISSING_NUMBER |= {"n.a.", "-nan(ind)", "1.#qnan", "-1.#ind"}  # the last three are from C programs on Windows

# Whatever a reader would call a number, including spellings that `to_numbers` refuses, such as $5 and 12%.
_NUMBER = re.compile(
    r"[-+\N{MINUS SIGN}(]?[$€£]?(\d{1,3}([,.'\u2019\s]\d{3})+([.,]\d*)?|\d+[.,]?\d*|[.,]\d+|inf(inity)?)"
    r"(e[-+]?\d+)?\s?[%$€£)]?",
    re.IGNORECASE,
)
_FRACTION = re.compile(r"[-+]?\d*(?P<decimal>[.,])\d+(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}((?P<thousands>[,.'\u2019\s])\d{3})+(?P<decimal>[.,])\d+")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ODD_SPACE = re.compile(r"[\u00a0\u2000-\u200a\u202f]")
_UNSEEN = re.compile(r"[\u200b\u2060\ufeff]")


def is_number(cell: str) -> bool:
    """Whether the cell is meant as a number."""
    return _NUMBER.fullmatch(cell) is not None


def is_integer(cell: str) -> bool:
    """Whether the cell is digits, with or without a minus sign."""
    return cell.removeprefix("-").isdigit()


def shape(cell: str) -> str:
    """What the cell shares with others that differ only in their numbers."""
    return re.sub(r"-?\d+", "0", cell)


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number nor missing."""
    return not is_number(cell) and cell.lower() not in _MISSING_NUMBER


def is_numeric(cells: Iterable[str]) -> bool:
    """Whether there are numbers among the cells, and no more words than numbers."""
    cells = list(cells)
    return sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells)))


def are_flags(cells: Iterable[str]) -> bool:
    """Whether True and False outnumber the other cells that are not missing."""
    present = [cell in FLAGS for cell in cells if cell not in MISSING]
    return 2 * sum(present) > len(present)


def as_text(cells: np.ndarray) -> np.ndarray:
    """The column as text. Whole numbers have no fraction, and NaN is an empty cell."""
    if cells.dtype.kind != "f":
        return cells.astype(TEXT, copy=False)
    is_whole = (np.abs(cells.astype(float)) < 2**53) & (cells == np.floor(cells))
    is_fraction = ~is_whole & ~np.isnan(cells)
    text = np.zeros(len(cells), TEXT)
    text[is_whole] = cells[is_whole].astype(np.int64).astype(TEXT)
    text[is_fraction] = cells[is_fraction].astype(TEXT)
    return text


def cell_at(cells: np.ndarray, row: int | np.integer) -> str:
    """One cell as text."""
    return as_text(cells[[int(row)]])[0]


def respellings(names: Iterable[str]) -> dict[str, str]:
    """For each name that looks the same as an earlier one, that earlier one.

    They differ only in the kind of a space, in invisible marks, or in whether an accent is a character of its own.
    """
    first_by_look: dict[str, str] = {}
    found = {}
    for name in names:
        look = name if name.isascii() else unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", _UNSEEN.sub("", name)))
        if (first := first_by_look.setdefault(look, name)) != name:
            found[name] = first
    return found


def is_empty(cells: np.ndarray) -> np.ndarray:
    """Which of the cells hold nothing."""
    return np.isnan(cells) if cells.dtype.kind in "iuf" else cells == np.zeros((), cells.dtype)


def has_values(cells: np.ndarray) -> bool:
    """Whether any cell is not missing."""
    return cell_at(cells, 0) not in MISSING or any(cell not in MISSING for cell in as_text(cells[~is_empty(cells)]))


def decimal_mark(groups: Iterable[Iterable[tuple[int, str]]], delimiter: str, notes: list[str]) -> str:
    """The decimal mark that most (line, cell) pairs use, in the first of the groups that leaves no doubt."""
    fractions: list[tuple[int, str, str]] = []
    for cells in groups:
        matches = ((line, _FRACTION.fullmatch(cell) or _GROUPED.fullmatch(cell)) for line, cell in cells)
        fractions += [(line, match[0], match["decimal"]) for line, match in matches if match]
        if certain := [mark for _, cell, mark in fractions if not _MAYBE_THOUSANDS.fullmatch(cell)]:
            return max(".,", key=certain.count)
    for line, cell, mark in fractions:
        if mark == ",":
            raise ValueError(
                f"line {line}: the comma in {cell!r} may mark decimals or thousands; "
                "pass --decimal , for decimals, or save the file without thousands separators"
            )
    if fractions and delimiter == ";":  # which is usual where a point marks thousands
        line, cell, _ = fractions[0]
        notes.append(
            f"Took the point in {cell!r} on line {line} for a decimal mark; "
            "if it marks thousands, save the file without thousands separators."
        )
    return "."


def to_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """The cells as float64: NaN where they are missing, and infinite where they are not finite numbers."""
    if cells.dtype.kind in "iuf":
        return cells.astype(float)
    if cells.dtype.kind == "S":
        values = np.full(len(cells), np.nan)
        present = ~np.isin(cells, [b"", b"NA"])  # These are the usual gaps, which NumPy would refuse.
        values[present] = _parsed(cells[present], decimal)
        return values
    return _parsed(cells, decimal)


def _parsed(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Parse all the cells at once with NumPy, or one at a time if any is not a plain number."""
    underscore, point, comma = np.array(list("_.,"), cells.dtype.kind)
    # Python's float() would take the id 13_29 for 1329; and beside decimal commas, 1.234 may mean 1234.
    if not any(
        np.any(np.strings.find(cells, mark) >= 0) for mark in ([underscore] if decimal == "." else [underscore, point])
    ):
        with suppress(ValueError):
            return _as_floats(cells if decimal == "." else np.strings.replace(cells, comma, point))
    return np.fromiter((_to_number(cell, decimal) for cell in as_text(cells)), float, len(cells))


def _as_floats(cells: np.ndarray) -> np.ndarray:
    """Both parsers round as `float` does. pyarrow's is much faster, which repays its import on a long column."""
    if cells.dtype.kind == "S" and len(cells) >= _LONG_COLUMN:
        with suppress(ImportError, ValueError):
            import pyarrow

            def parse(part: np.ndarray) -> np.ndarray:
                return pyarrow.array(part).cast(pyarrow.string()).cast(pyarrow.float64()).to_numpy()

            return np.concatenate(map_blocks(parse, np.array_split(cells, len(cells) // _LONG_COLUMN)))
    return cells.astype(float)


def flags_to_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Like `to_numbers`, with 1 for True and 0 for False."""
    values = np.full(len(cells), np.nan)
    for flag, value in FLAGS.items():
        values[cells == (flag.encode() if cells.dtype.kind == "S" else flag)] = value
    others = np.isnan(values)
    values[others] = to_numbers(cells[others], decimal)
    return values


def _to_number(cell: str, decimal: str) -> float:
    if "_" not in cell and (decimal == "." or "." not in cell):
        try:
            return float(cell.replace(decimal, ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            pass
    if (grouped := _GROUPED.fullmatch(cell)) and grouped["decimal"] == decimal != grouped["thousands"]:
        return _to_number(cell.replace(grouped["thousands"], ""), decimal)
    return np.nan if cell.lower() in _MISSING_NUMBER else np.inf
