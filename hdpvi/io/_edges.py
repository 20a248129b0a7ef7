"""The links of a graph from a file with one on each line."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hdpvi.io._cells import is_number, is_numeric, is_word
from hdpvi.io._edge_layout import NOT_IDS, read_columns, starts_with_header
from hdpvi.io._ends import choose_ends
from hdpvi.io._records import HEAD
from hdpvi.io._text import open_text

__all__ = ["EdgeList", "read_edges"]


@dataclass(frozen=True, eq=False)
class EdgeList:
    """The links in a file, in its order, with any repeats and self-loops.

    Attributes:
        pairs: (E, 2) node ids: int64 if every id is an integer that prints as the file gives it, and otherwise text.
        notes: A sentence for the user on each choice made for them.
    """

    pairs: np.ndarray = field(repr=False)
    notes: list[str]


def read_edges(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> EdgeList:
    """Read a list of links, such as a SNAP file or a CSV table. What is not given is detected, and noted.

    Args:
        path: A delimited text file, which may be gzipped. Lines that begin with # or % are comments.
        columns: The names of the source and target columns; without a header, "column 1", "column 2" and so on.
        header: Whether the first row names the columns.
        encoding: The name of the text encoding.
        delimiter: The character between cells, or "tab" or "space".

    Raises:
        ValueError: If the file is malformed. The message gives the line, the cause and any option of the command
            that settles it.
    """
    notes: list[str] = []
    try:
        with open_text(Path(path).expanduser(), encoding, notes) as file:
            found, lines = read_columns(file.read(), delimiter, notes, may_have_header=header is not False)
        cells, first = list(found.values()), [column[0] for column in found.values()]
        has_header = starts_with_header(cells, lines[0], notes) if header is None else header
        ends = choose_ends(found, has_header, lines[0], columns, notes)
        pairs = np.column_stack([cells[k] for k in ends])
        if has_header:
            if len(lines) == 1:
                raise ValueError("there are no links below the header")
            if len(again := lines[np.all(pairs == pairs[0], axis=1)]) > 1 and any(map(is_word, first)):
                raise ValueError(
                    f"line {again[1]} repeats the header; delete it, or pass --no-header if both are links"
                )
            pairs, lines = pairs[1:], lines[1:]
        return EdgeList(_as_ids(pairs, lines, notes), notes)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _as_ids(pairs: np.ndarray, lines: np.ndarray, notes: list[str]) -> np.ndarray:
    """The cells as integers if that loses nothing, and otherwise as text."""
    with suppress(ValueError, OverflowError):
        if np.array_equal((numbers := pairs.astype(np.int64)).astype(pairs.dtype), pairs):
            return numbers
    for floats, whole in pairs.T, pairs.T[::-1]:  # as a data frame writes a column that once had a gap
        if np.all(np.strings.endswith(floats, ".0")) and np.all(np.strings.isdigit(whole)):
            notes.append(f"Dropped the '.0' that the ids in one column have, such as {floats[0]!r} on line {lines[0]}.")
            return _as_ids(np.strings.replace(pairs, ".0", ""), lines, notes)
    ids = pairs.ravel().tolist()
    numeric, distinct = is_numeric(ids[:HEAD]), dict.fromkeys(ids)
    odd = [cell for cell in distinct if not is_number(cell)] if numeric else []
    if absent := [cell for cell in NOT_IDS if cell in distinct] + [cell for cell in odd if not is_word(cell)]:
        row = min(map(ids.index, absent)) // 2
        raise ValueError(f"line {lines[row]} lacks a node id: {', '.join(pairs[row])[:60]!r}; mend or delete the line")
    if numeric:
        place = next((n for n, cell in enumerate(ids) if not re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell)), 0)
        notes.append(f"The ids are compared as text, because line {lines[place // 2]} has {ids[place][:40]!r}.")
    return np.array(ids).reshape(-1, 2)
