"""Which two columns of an edge list hold the ends of its links."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from hdpvi.data._internal import named_ends
from hdpvi.io import _roles as roles
from hdpvi.io._cells import is_integer, is_number, to_numbers
from hdpvi.io._clocks import are_unix_times, holds_dates
from hdpvi.io._edge_weights import choose_weights
from hdpvi.io._records import HEAD

__all__: list[str] = []

_ENOUGH = 5  # rows from which a pattern is no accident
_MOSTLY_SHARED = (
    0.25  # of their ids, which the two ends of a graph's links have in common, and a weight and an end seldom
)


def choose_columns(
    found: dict[str, np.ndarray],
    has_header: bool,
    place: str,
    columns: Sequence[str] | None,
    weights: str | bool | None,
    notes: list[str],
) -> tuple[list[int], np.ndarray | None]:
    """The places of the source and target among the columns, which begin at `place`; and any weights of the rows."""
    header = [cells[0] if has_header else "" for cells in found.values()]
    names = [name or number for name, number in zip(header, found, strict=True)]
    body = [cells[int(has_header) :] for cells in found.values()]
    if columns is None:
        if not named_ends(names) and (kind := _kind_of_matrix(body)):
            raise ValueError(
                f"{place} begins a {kind}; save it with numpy.save or scipy.io.mmwrite, or with one link on each line; "
                "if it does list links, name two columns with --columns"
            )
        ends = named_ends(names) or _likeliest(header, names, body, notes)
    elif isinstance(columns, str) or len(columns) != 2 or columns[0] == columns[1]:
        raise ValueError(f"--columns must name two different columns, the source and the target, not {columns!r}")
    elif unknown := [name for name in columns if name not in names]:
        raise ValueError(f"--columns: there is no column {unknown[0]!r}; the columns are {', '.join(map(repr, names))}")
    else:
        ends = [names.index(name) for name in columns]
    others = {name: cells for k, (name, cells) in enumerate(zip(names, body, strict=True)) if k not in ends}
    weight_name, values = choose_weights(others, weights, not has_header and ends == [0, 1], notes)
    if unused := ", ".join(repr(name) for name in others if name != weight_name):
        notes.append(
            f"Every row is a link from {names[ends[0]]!r} to {names[ends[1]]!r}, whatever it has in {unused}; "
            "--columns chooses another two, and --weights a column of weights."
        )
    return ends, values


def _kind_of_matrix(body: list[np.ndarray]) -> str | None:
    """What the cells are, without any labels above or before them, if they are a matrix and not a list."""
    size = min(len(body), len(body[0]))
    if size < 3:
        return None
    is_square = abs(len(body) - len(body[0])) <= 1
    values = np.column_stack([to_numbers(np.strings.replace(cells[-HEAD:], ",", "."), ".") for cells in body[-HEAD:]])
    if size >= _ENOUGH:  # enough to do without a row and a column that may be labels
        values = values[1:, 1:]
    corner = values[-min(values.shape) :, -min(values.shape) :]
    has_pattern = (corner == corner.T).all() or not corner.diagonal().any()
    if is_square and np.isfinite(corner).all() and (has_pattern or size > _ENOUGH):
        return "square matrix"
    filled = np.nan_to_num(values, posinf=np.inf) if size >= _ENOUGH else values
    if np.isin(filled, (0, 1)).all() or (len(body) > 2 * _ENOUGH and 2 * np.count_nonzero(filled) < filled.size):
        return "square matrix" if is_square else "matrix"
    return None


def _precedes_contacts(body: list[np.ndarray], names: list[str]) -> bool:
    """Whether three columns are a time and two people, as from SocioPatterns, and not a weighted link."""
    times = to_numbers(body[0], ".")
    if len(times) < _ENOUGH or not np.isfinite(times).all() or np.any(body[1] == body[2]):
        return False
    before, after = _shares(body)
    if after <= before:
        return False
    steps = np.diff(times).astype(np.int64)
    if are_unix_times(times) and not are_unix_times(to_numbers(body[1], ".")):
        return True
    if before < after / 2 and np.all(steps >= 0) and np.gcd.reduce(steps) > 1:  # as a clock that ticks every 20 seconds
        return True
    if after >= _MOSTLY_SHARED and len(times) >= 4 * _ENOUGH:
        raise ValueError(
            f"{names[0]!r} may be a time, as the next two columns have more ids in common than the first two; "
            f"pass --columns '{names[1]},{names[2]}' if it is, or --columns '{names[0]},{names[1]}' if not"
        )
    return False


def _likeliest(header: list[str], names: list[str], body: list[np.ndarray], notes: list[str]) -> list[int]:
    """The first two of the columns that least look like something else, by their names and by their cells."""
    if len(body) == 2:
        return [0, 1]
    by_name = [1 if name.lower() == "id" else 2 * roles.names_link_detail(name) for name in header]
    by_cells: list[str | None] = []
    for k, cells in enumerate(body):
        leads = all(by_cells[before] or (by_name[before] and any(header)) for before in range(k))
        by_cells.append(
            _unlike_ids(cells, is_first=k == 0) or (_like_index(cells) if leads and not _pairs_best(body[k:]) else None)
        )
    may_be_time = roles.hints_at_time(header[0]) or not header[0]
    if may_be_time and not (by_cells[0] or (by_name[0] and header[0])) and _precedes_contacts(body[:3], names):
        by_cells[0] = "it holds the times of contacts between the next two"
    usual = sorted(sorted(range(len(body)), key=by_name.__getitem__)[:2])
    if by_cells[usual[0]] == by_cells[usual[1]] and by_name[usual[0]] == by_name[usual[1]]:  # so ids are like that
        return usual
    ends = sorted(sorted(range(len(body)), key=lambda k: by_name[k] + 2 * bool(by_cells[k]))[:2])
    notes += [f"Left out {names[k]!r}: {by_cells[k]}." for k in usual if k not in ends]
    return ends


def _unlike_ids(cells: np.ndarray, is_first: bool) -> str | None:
    """Why the column is no end of the links, unless no other will do."""
    if holds_dates(cells):
        return "it holds dates or times"
    if any(is_number(cell) and re.search(r"[.,]\d*[1-9]\d*$", cell) for cell in cells[:HEAD]):
        return "it holds fractions"
    if not is_first and len(cells) >= _ENOUGH and np.all(cells == cells[0]):
        return "it is the same in every row"
    return None


def _pairs_best(body: list[np.ndarray]) -> bool:
    """Whether the first two columns have more ids in common than the second and third, as in a tree with weights."""
    shares = _shares(body[:3])
    return len(shares) == 2 and shares[0] > shares[1]


def _shares(body: list[np.ndarray]) -> list[float]:
    """The share of their ids that each column has in common with the next."""
    return [len(a & b) / len(a | b) for a, b in pairwise(set(cells.tolist()) for cells in body)]


def _like_index(cells: np.ndarray) -> str | None:
    """Why the column looks like an index, such as 0, 1, 2 or e1, e2, e3."""
    prefix = "" if is_integer(cells[0]) else cells[0].rstrip("0123456789")
    with suppress(ValueError, OverflowError):
        numbers = (np.strings.replace(cells, prefix, "", 1) if prefix else cells).astype(np.int64)
        if len(cells) >= _ENOUGH and np.all(np.diff(np.sort(numbers)) == 1):
            return "it numbers the rows"
        if len(cells) >= 4 * _ENOUGH and np.all(np.diff(numbers) > 0):
            return "it only ever counts up"
    return None
