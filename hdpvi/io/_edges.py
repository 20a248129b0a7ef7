"""The links of a graph, from one file or several."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from hdpvi.io._cells import TEXT, as_text, is_number, is_numeric, is_word, respellings
from hdpvi.io._edge_counts import check_declared, read_declared, without_counts
from hdpvi.io._edge_layout import NOT_IDS, read_columns, starts_with_header
from hdpvi.io._edge_weights import IGNORE_HINT, in_braces
from hdpvi.io._ends import choose_columns
from hdpvi.io._formats.arrays import read_arrays
from hdpvi.io._formats.graphs import Links, matrix_links, read_graph, two_sided
from hdpvi.io._formats.tables import columns_of
from hdpvi.io._records import HEAD
from hdpvi.io._source import GRAPHS, Format, Paths, Source, names_in, notes_of, sources_of

__all__ = ["EdgeList", "read_edges"]

_MAX_LIST_WIDTH = 4  # of an array that lists links: source, target, weight and time


@dataclass(frozen=True, eq=False)
class EdgeList:
    """The links in a file, in its order, with any repeats and self-loops.

    Attributes:
        pairs: (E, 2) node ids: int64 if every id is an integer that prints as the file gives it, and otherwise text.
        notes: A sentence for the user on each choice made for them.
        nodes: The ids that the file declares, with those of nodes that have no link; None if it declares none.
        directed: Whether the file declares the links directed; None if it does not say.
        weights: (E,) the weight of each link; None if the file gives none, or the same to all.
    """

    pairs: np.ndarray = field(repr=False)
    notes: list[str]
    nodes: np.ndarray | None = field(default=None, repr=False)
    directed: bool | None = None
    weights: np.ndarray | None = field(default=None, repr=False)


def read_edges(
    path: Paths,
    *,
    columns: Sequence[str] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    variable: str | None = None,
    weights: str | bool | None = None,
) -> EdgeList:
    r"""Read a list of links, such as a SNAP file or a CSV table. What is not given is detected, and noted.

    Args:
        path: A file, which may be gzipped, or a list of files whose links make one graph. In delimited text, lines that
            begin with # or % are comments. Also read are GML, GraphML, GEXF and Pajek, and a matrix or a list of links
            in a Matrix Market, NumPy, MATLAB, HDF5, Parquet or Feather file.
        columns: The names of the source and target columns; without a header, "column 1", "column 2" and so on.
        header: Whether the first row names the columns.
        encoding: The name of the text encoding.
        delimiter: The character between cells, or "tab" or "space".
        variable: Which array to read from a file that has several, or which network of a Pajek project.
        weights: The name of the column of weights, or False to read none.

    Returns:
        An `EdgeList`, whose `pairs` and `weights` go to `hdpvi.Graph.from_edges`.

    Raises:
        ImportError: If the format needs a library that is not installed.
        ValueError: If the file is malformed. The message gives the line, the cause and any option of the command
            that settles it.

    Example:
        ```python
        from pathlib import Path
        from hdpvi import io

        Path("friends.csv").write_text("source,target\nann,bo\nbo,cy\n")
        assert io.read_edges("friends.csv").pairs.shape == (2, 2)
        ```
    """
    if not (weights is None or weights is False or isinstance(weights, str)):
        raise TypeError(f"weights must be the name of a column, False or None, got {weights!r}")
    sources = sources_of(path, encoding)
    parts = []
    for source in sources:
        with source.named_in_errors():
            parts.append(_read(source, columns, header, delimiter, names_in(variable), weights))
            if isinstance(weights, str) and parts[-1].directed is not None and parts[-1].nodes is not None:
                raise ValueError("--weights names a column, and this file has none")
            if not len(parts[-1].pairs):
                raise ValueError("the file has no links")
    notes = notes_of(sources)
    if len(parts) > 1:
        notes.append(f"The links of the {len(parts)} files make one graph, in which an id is always the same node.")
    links = _joined(parts, notes)
    if weights is False:
        notes = [note for note in notes if not note.endswith(IGNORE_HINT)]
    return EdgeList(links.pairs, notes, links.nodes, links.directed, None if weights is False else links.weights)


def _joined(parts: list[Links], notes: list[str]) -> Links:
    """With ids of one type. Beside directed links, an undirected one goes both ways."""
    kinds = {part.directed for part in parts}
    directed = True if True in kinds else False if kinds == {False} else None
    mirrored = [part for part in parts if len(kinds) > 1 and part.directed is False]
    pairs = [part.pairs for part in parts] + [part.pairs[:, ::-1] for part in mirrored]
    weights = None
    if any(part.weights is not None for part in parts):
        weights = np.concatenate(
            [np.ones(len(part.pairs)) if part.weights is None else part.weights for part in parts + mirrored]
        )
        weights = weights if (weights != weights[0]).any() else None
    nodes = [part.nodes for part in parts if part.nodes is not None]
    arrays = [array.ravel() for array in (*pairs, *nodes)]
    if all(array.dtype.kind == "i" for array in arrays):
        ids = np.concatenate(arrays)
    else:
        text = np.concatenate([array.astype(TEXT) for array in arrays])
        ids = _spelled_alike(text.tolist(), notes) if (numbers := _as_integers(text)) is None else numbers
    ends, declared = np.split(ids, [2 * sum(map(len, pairs))])
    return Links(ends.reshape(-1, 2), np.unique(declared) if nodes else None, directed, weights)


def _spelled_alike(ids: list[str], notes: list[str]) -> np.ndarray:
    if first_spellings := respellings(dict.fromkeys(ids)):
        other, first = next(iter(first_spellings.items()))
        notes.append(f"Ids that look the same are one node, such as {first!a} and {other!a}.")
        ids = [first_spellings.get(name, name) for name in ids]
    return np.array(ids)


def _read(
    source: Source,
    columns: Sequence[str] | None,
    header: bool | None,
    delimiter: str | None,
    variables: list[str],
    weights: str | bool | None,
) -> Links:
    if source.format is Format.PAIRS:
        raise ValueError(f"this is {source.format.value}, not a graph; hdpvi cluster reads it")
    if source.format in GRAPHS and (columns or (variables and source.format is not Format.PAJEK)):
        raise ValueError(f"this is {source.format.value}, which has no columns or arrays to choose among")
    if source.format in GRAPHS:
        return read_graph(source, variables)
    if source.format is Format.TEXT and not variables:
        return _read_text(source, columns, header, delimiter, weights)
    try:
        return _read_array(source, columns, variables, weights)
    except ValueError as error:
        if source.format is not Format.MATRIX_MARKET or "coordinate" not in source.first_lines[0] or variables:
            raise
        source.notes.append(f"Read the lines as a plain list of links: {error}")  # Many have ids from 0, or names.
    return _read_text(source, columns, header, delimiter, weights)


def _read_array(
    source: Source, columns: Sequence[str] | None, variables: list[str], weights: str | bool | None
) -> Links:
    """A matrix, or a list of links with one in each row or each column."""
    (value,) = read_arrays(source, variables).values()
    shape: tuple[int, ...] = getattr(value, "shape", ())
    is_dense = isinstance(value, np.ndarray)
    if len(shape) == 2 and not (is_dense and columns):
        if isinstance(value, np.ndarray) and shape[0] == 2 < shape[1]:
            source.notes.append("Read the array's two rows as the sources and the targets.")
            value = value.T
        elif not is_dense or shape[0] == shape[1] > 2 or shape[1] > _MAX_LIST_WIDTH:
            if is_dense and shape[0] != shape[1] and not np.isin(np.asarray(value), (0, 1)).all():
                raise ValueError(
                    f"an array of shape {shape} is no adjacency matrix; name its source and target with --columns"
                )
            counts_from_one = source.format is Format.MATRIX_MARKET or source.path.suffix.lower() == ".mat"
            return matrix_links(value, int(counts_from_one), source.notes)
    table = columns_of(value)
    if len(table) < 2:
        raise ValueError("there is one column, but a link needs two")
    has_names = "column 1" not in table
    found = {
        name: np.concatenate([np.array([name] * has_names, TEXT), as_text(cells)]) for name, cells in table.items()
    }
    ends, values = choose_columns(found, has_names, "row 1", columns, weights, source.notes)
    pairs = np.column_stack([list(found.values())[k][has_names:] for k in ends])
    return Links(_as_ids(pairs, "row", np.arange(1, len(pairs) + 1), source.notes), weights=values)


def _read_text(
    source: Source,
    columns: Sequence[str] | None,
    header: bool | None,
    delimiter: str | None,
    weights: str | bool | None,
) -> Links:
    notes = source.notes
    text, declared = read_declared(source.utf8().decode(), notes)
    found, lines = read_columns(text, delimiter, notes, may_have_header=header is not False)
    if header is None and declared.num_links is None:
        found, lines = without_counts(found, lines, notes)
    cells = list(found.values())
    if declared.lists_ends_first:
        has_header = bool(header)
        columns = columns or (None if has_header else list(found)[:2])
    else:
        has_header = starts_with_header(cells, lines[0], notes) if header is None else header
    ends, values = choose_columns(found, has_header, f"line {lines[0]}", columns, weights, notes)
    pairs = np.column_stack([cells[k] for k in ends])
    if has_header:
        if len(lines) == 1:
            raise ValueError("there are no links below the header")
        again = lines[np.all(pairs == pairs[0], axis=1)]
        if len(again) > 1 and any(is_word(column[0]) for column in cells):
            raise ValueError(f"line {again[1]} repeats the header; delete it, or pass --no-header if both are links")
        pairs, lines = pairs[1:], lines[1:]
    check_declared(declared, len(pairs))
    pairs = _as_ids(pairs, "line", lines, notes)
    pairs = two_sided(pairs, notes) if declared.has_two_sides else pairs
    return Links(pairs, None, declared.directed, in_braces(text, lines, notes) if values is None else values)


def _as_integers(cells: np.ndarray) -> np.ndarray | None:
    with suppress(ValueError, OverflowError):
        if np.array_equal((numbers := cells.astype(np.int64)).astype(cells.dtype), cells):
            return numbers
    return None


def _as_ids(pairs: np.ndarray, unit: str, lines: np.ndarray, notes: list[str]) -> np.ndarray:
    """The cells as integers if that loses nothing, and otherwise as text. `unit` is what `lines` counts."""
    if (numbers := _as_integers(pairs)) is not None:
        return numbers
    for floats, whole in pairs.T, pairs.T[::-1]:  # as a data frame writes a column that once had a gap
        if np.all(np.strings.endswith(floats, ".0")) and np.all(np.strings.isdigit(whole)):
            notes.append(f"Dropped the '.0' that the ids in one column have, as {floats[0]!r} on {unit} {lines[0]}.")
            return _as_ids(np.strings.replace(pairs, ".0", ""), unit, lines, notes)
    ids = pairs.ravel().tolist()
    numeric, distinct = is_numeric(ids[:HEAD]), dict.fromkeys(ids)
    odd = [cell for cell in distinct if not is_number(cell)] if numeric else []
    if absent := [cell for cell in NOT_IDS if cell in distinct] + [cell for cell in odd if not is_word(cell)]:
        row = min(map(ids.index, absent)) // 2
        raise ValueError(f"{unit} {lines[row]} lacks a node id: {', '.join(pairs[row])[:60]!r}; mend or delete it")
    if numeric:
        place = next((n for n, cell in enumerate(ids) if not re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell)), 0)
        notes.append(f"The ids are compared as text, because {unit} {lines[place // 2]} has {ids[place][:40]!r}.")
    return pairs
