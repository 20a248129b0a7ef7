"""Where the links are in a file: below any title and header, and between any comments."""

import re
from collections import Counter
from itertools import chain, islice, takewhile

import numpy as np

from hdpvi.data._internal import named_ends
from hdpvi.io._cells import MISSING, is_number, is_numeric, is_word, shape
from hdpvi.io._header import has_row_names
from hdpvi.io._records import HEAD, collect, split, trim

__all__: list[str] = []

NOT_IDS = (*MISSING, "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")

_COMMENT = re.compile(r'^[ \t]*"?[#%]([ #%].*)?$', re.MULTILINE)
_NETWORKX_DATA = re.compile(r"[ \t,;]\{('.*)?\}$", re.MULTILINE)
_MAX_TITLE = 5  # rows as wide as the table that may stand above a header


def read_columns(
    text: str, delimiter: str | None, notes: list[str], *, may_have_header: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The cells of "column 1", "column 2", ... and the line of each row, from the header or the first link on."""
    text, has_data = _NETWORKX_DATA.subn("", text)
    text = _COMMENT.sub("", text)
    if delimiter is None and " " in text and re.fullmatch(r"[-+.\d\s]*", text):  # numbers, between tabs or spaces
        text = text.replace("\t", " ")
    records, delimiter = split((line + "\n" for line in text.split("\n")), delimiter, None, notes, one_column=False)
    head = list(islice(filter(lambda record: any(map(str.strip, record[1])), records), HEAD))
    if not head:
        raise ValueError("the file has no links")
    typical = [row for _, row in head[len(head) // 2 :] if len(row) > 1 or not _is_marked(row)] or [head[0][1]]
    width = Counter(map(len, typical)).most_common(1)[0][0]
    if width < 2:
        raise ValueError(f"line {head[-1][0]} has one cell, but a link needs two; pass --delimiter if it was missed")
    if has_data and width > 2 and delimiter in " ,":
        line = next(line for line, row in head if len(row) == width)
        raise ValueError(f"line {line} has {width} cells before its braces; save the links with tabs between the ids")
    numeric = [k for k in range(width) if is_numeric(row[k] for row in typical if k < len(row))]

    def is_comment(row: list[str]) -> bool:
        is_full = len(row) == width and len(trim(row)) > 1
        return _is_marked(row) and not (is_full and (row[0] == "#" or 0 not in numeric))

    head = [record for record in head if not is_comment(record[1])]
    rows = [row for _, row in head]
    if width > 2 and rows and all(map(is_word, rows[0])) and has_row_names(rows[0], rows[1:], delimiter):
        rows[0].insert(0, "")
    if start := _count_title_rows(rows, width, numeric, may_have_header):
        notes.append(f"Skipped the text above line {head[start][0]} as a title: {' '.join(trim(head[0][1]))[:40]!r}.")
    rest = (record for record in records if not (_is_marked(record[1]) and is_comment(record[1])))
    cells, lines, _ = collect(chain(head[start:], rest), width)
    if marked := [line for line, row in head[start + 1 :] if _is_marked(row)]:
        notes.append(f"Read line {marked[0]} and others like it as links; a comment needs a space after its # or %.")
    filled = [k for k, column in enumerate(cells) if np.any(column != "")]
    return {f"column {k + 1}": cells[k] for k in (filled if len(filled) > 1 else (0, 1))}, lines


def _is_marked(row: list[str]) -> bool:
    """Whether the row begins like "#tag", which may be a comment or an id."""
    return row[0].startswith(("#", "%")) and row[0] not in NOT_IDS


def _count_title_rows(rows: list[list[str]], width: int, numeric: list[int], may_have_header: bool) -> int:
    """The rows of words that have not the table's shape, or that stand above what is plainly its header."""

    def fits(row: list[str]) -> bool:
        return len(trim(row)) <= width <= len(row) and len(trim(row)) > 1

    def is_text(row: list[str]) -> bool:
        has_numbers = fits(row) and numeric and all(not is_word(row[k].strip()) for k in numeric)
        return any(map(is_word, trim(row)[:2])) and not has_numbers

    start = len(list(takewhile(lambda row: is_text(row) and not fits(row), rows[:-1])))
    if may_have_header:
        text = list(takewhile(is_text, rows[start:-1][:_MAX_TITLE]))
        for n, row in enumerate(rows[start : start + len(text) + 1]):
            if fits(row) and named_ends(row):
                return start + n
        if (numeric[:2] == [0, 1] or max(numeric, default=0) > 1) and text:
            return start + len(text) - fits(text[-1])
    return start


def starts_with_header(cells: list[np.ndarray], line: int, notes: list[str]) -> bool:
    """Whether the first row names the columns, as it does if it is unlike every other."""
    first = [column[0] for column in cells]
    if named_ends(first):
        return True
    if not first[0] and len(cells) > 2 and cells[0][1:3].tolist() in (["0", "1"], ["1", "2"]):  # pandas' or R's index
        return True

    if first[:3] == ["", "0", "1"]:  # pandas' names, beside any other index
        return True

    below = np.concatenate([column[1:] for column in cells[:2]])
    shapes = {shape(cell) for column in cells[:2] for cell in column[1:HEAD]}
    is_default = first == [str(k) for k in range(len(first))]  # pandas' names
    numeric = [k for k, column in enumerate(cells) if is_numeric(column[1:HEAD])]
    if numeric and all(is_word(first[k]) for k in numeric if k > 1) and numeric[-1] > 1:
        is_header = True
    elif not is_default and any(is_number(first[k]) for k in numeric):
        is_header = False
    else:
        is_header = len(below) > 0 and not any(shape(cell) in shapes or np.any(below == cell) for cell in first[:2])
    shown = f"line {line}, {', '.join(first)[:60]!r},"
    if is_header:
        notes.append(f"Took {shown} as the header; if it is a link, pass --no-header.")
    elif is_default or not all(map(is_number, first[:2])):
        notes.append(f"Took {shown} as a link; if it names the columns, pass --header.")
    return is_header
