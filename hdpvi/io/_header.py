"""Which of a table's first rows is its header, among titles, comments, units and the first rows of data."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from hdpvi.io import _roles as roles
from hdpvi.io._cells import is_integer, is_number, is_numeric, is_word, shape, to_numbers
from hdpvi.io._records import Record

__all__: list[str] = []

_UNIT = re.compile(
    r"-|%|[\[(].*[\])]|°[CFK]?|(?i:deg(rees?| ?[CF])?|rad(ians?)?|(milli)?sec(ond)?s?|min|volts?|met(er|re)s?"
    r"|counts?|px|pixels?|ppm|rpm|a\.u\.|m?bar|dB)|\S{1,4}/\S{1,4}"
    r"|[kcmunhM\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]?(m|s|g|h|l|L|V|A|N|Nm|W|J|K|C|T|Pa|Hz)\^?[23²³]?"
)
# Numbers from a program that would write a zero as 0.0, so that a lone 0 above them is pandas' name for a series.
_ZERO_POINT_ZERO = re.compile(r"-?\d+[.,]\d*0|-?[0.,]*[1-9]([.,]?\d){15,}")


def find_header(top: list[Record], delimiter: str, wanted: Collection[str], notes: list[str]) -> tuple[list[str], int]:
    """The column names, empty if there are none, and the line from which the rows are data.

    Of several rows that could be the header, one with the `wanted` names is taken.
    """
    if not top:
        raise ValueError("the file is empty")
    typical = [row for _, row in top[len(top) // 2 :] if not is_comment(row)] or [top[-1][1]]
    widths = Counter(map(len, typical))
    width = max(widths, key=lambda width: (widths[width], width))
    numeric = [k for k in range(width) if is_numeric(row[k] for row in typical if k < len(row))]
    lines, rows = [line for line, _ in top], [_uncommented(row, delimiter, width) for _, row in top]

    wordy = _wordy_rows(rows, width, numeric)
    ranks = {n: _rank(rows[n], _is_units(top, n), typical, numeric) for n in wordy if len(rows[n]) >= width}
    if able := [n for n in ranks if ranks[n] >= 0 or set(wanted) & set(rows[n])]:
        start = max(able, key=lambda n: (len(set(wanted) & set(rows[n])), ranks[n], n))
    else:
        start = next((n for n in range(len(rows) - 1) if not _is_title(rows[n], rows[n + 1], width)), len(rows) - 1)
    line, first, rest = lines[start], rows[start], rows[start + 1 :]
    if start:
        others = [lines[n] for n in able if n < start]
        advice = f" If line {others[-1]} is the header, name its columns with --columns." if others else ""
        notes.append(f"Skipped the text above line {line} as a title: {rows[0][0][:40]!r}.{advice}")

    if not _is_header(first, rest, numeric):
        _check_commas(line, [first, *rest], delimiter, bool(start), notes)
        notes.append("There is no header, so the columns are called 'column 1', 'column 2' and so on.")
        if _numbering(first):
            notes.append(f"Took line {line}, {', '.join(first)[:40]!r}, as data; if it is a header, put names in it.")
        return [""] * max(width, len(first)), line
    if any(map(is_number, first)):
        notes.append(f"Took line {line} as the header, although it holds numbers; if it is data, put names above it.")

    def describes_columns(n: int) -> bool:
        if n in wordy and not _is_faulty_data(rows[n], typical, numeric):
            return len(numeric) > 1 or _is_units(top, n)
        return n == start + 1 and len(numeric) > 1 and set(rows[n]) == {"", "-"}

    end = next(n for n in range(start + 1, len(rows) + 1) if n >= len(rows) - 1 or not describes_columns(n))
    if _repeated(first) and end > start + 1 and all(len(row) == len(first) for row in rows[start:end]):
        notes.append(f"Joined the names on lines {line} to {lines[end - 1]}.")
        first = [" ".join(filter(None, parts)) for parts in zip(*rows[start:end], strict=True)]
    else:
        for n in range(start + 1, end):
            notes.append(f"Skipped line {lines[n]} as a row of units: {', '.join(filter(None, rows[n]))[:40]!r}.")
    check_unique(first, line)
    return first, lines[end - 1] + 1


def check_unique(names: list[str], line: int) -> None:
    """Refuse a header that has a name twice."""
    if repeated := _repeated(names):
        raise ValueError(f"line {line}: the header has more than one column named {repeated[0]!r}; rename one")


def is_comment(row: list[str]) -> bool:
    """Whether the row begins with # or % and a space. It may be a header or an id all the same."""
    return row[0][:2] in ("#", "%", "# ", "% ")


def has_row_names(header: list[str], rows: list[list[str]], delimiter: str) -> bool:
    """Whether each row begins with a name of its own that the header has no cell for, as by R's write.table."""
    if len(rows) < 2 or any(len(row) != len(header) + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0].strip() for row in rows]
    if names in ([str(n) for n in range(first, first + len(rows))] for first in (0, 1)):
        return True
    may_be_whole = delimiter != ","  # or a decimal comma may have split the first number
    return len(set(names)) == len(names) and all(is_word(name) or (may_be_whole and name.isdigit()) for name in names)


def _uncommented(row: list[str], delimiter: str, width: int) -> list[str]:
    """The names in a comment, which numpy.savetxt separates as it is told and not as the numbers; or a title."""
    if not (row[0].startswith("# ") or (is_comment(row) and delimiter == " ")):
        return row
    if len(row) == width > 1 and delimiter != " ":
        return [row[0][2:], *row[1:]]
    text = delimiter.join(row)[2:]
    for between in r"\s*[,;\t]\s*", r"\s+(?![(\[])":
        if len(names := re.split(between, text)) == width and not re.search(r"[:=]\s", text):
            return names
    return [text or "#"]


def _wordy_rows(rows: list[list[str]], width: int, numeric: list[int]) -> list[int]:
    """The places of the rows above the data that have no numbers, and words where the data have numbers."""
    found = []
    for n, row in enumerate(rows):
        has_words = any(is_word(row[k]) for k in numeric if k < len(row))
        if not any(map(is_number, row)):
            found += [n] * has_words
        elif not has_words and len(row) >= width and (n or not any(map(is_word, row))):  # "Rate,100" may come first
            break
    return found


def _is_units(top: list[Record], n: int) -> bool:
    """Whether at least half of the row's cells are units, right below a row that could name them."""
    (line, row), (line_above, above) = top[n], top[n - 1]
    is_unit = [bool(_UNIT.fullmatch(cell)) for cell in row if cell]
    return line == line_above + 1 and len(above) >= max(2, len(row)) and 2 * sum(is_unit) >= len(is_unit)


def _is_faulty_data(row: list[str], data: list[list[str]], numeric: list[int]) -> bool:
    """Whether a row of words has an id or a date like those of the data."""
    texts = [k for k, cell in enumerate(row) if k not in numeric and is_word(cell)]
    return any(shape(row[k]) == shape(below[k]) for k in texts for below in data if k < len(below))


def _rank(row: list[str], is_units: bool, data: list[list[str]], numeric: list[int]) -> int:
    """1 if a row of words names a time or an id that the data bear out, -1 if it is no header, and otherwise 0."""
    if _repeated(row) or _is_faulty_data(row, data, numeric):
        return -1
    for k, name in enumerate(row):
        cells = [below[k] for below in data if k < len(below) and below[k]]
        if roles.names_time(name) or roles.names_sequences(name):
            values = to_numbers(np.array([cell.replace(",", ".") for cell in cells], str), ".")
            if k not in numeric or all(map(is_integer, cells)) or 4 * len(roles.restarts(values)) < len(cells):
                return 1
        elif not name and k in numeric:  # only an index goes without a name
            is_units |= len(set(cells)) < len(cells) or not all(map(is_integer, cells))
    return -is_units


def _repeated(row: list[str]) -> list[str]:
    return [name for name, count in Counter(row).items() if name and count > 1]


def _is_title(row: list[str], below: list[str], width: int) -> bool:
    """Whether a row with nothing but titles above it is one too, where no row is plainly the header."""
    if not any(map(is_word, row)):
        return len(row) == 1 < width and any(map(is_word, below)) and not any(map(is_number, below))
    return len(row) < width and (len(row) == 1 or len(below) < width or not any(map(is_number, below)))


def _numbering(row: list[str]) -> int:
    """How many cells at the row's end count from 0 or 1, as pandas' default names do, if no others are numbers."""
    count = sum(map(is_number, row))
    counts = [[str(k) for k in range(first, first + count)] for first in ((0, 1) if count > 1 else (0,))]
    return count if count and row[-count:] in counts else 0


def _is_header(first: list[str], rest: list[list[str]], numeric: list[int]) -> bool:
    """Whether the table's first row names its columns."""
    if rest and (count := _numbering(first)):
        index = first[:-count]  # its names, which are unlike its cells
        columns = [[row[k] for row in rest if k < len(row) and row[k]] for k in range(len(first))]
        if not any(shape(name) in map(shape, cells) for name, cells in zip(index, columns, strict=False)):
            if count > 3 or (index and all(row[0] for row in rest) and not is_word(index[0])):
                return True
            if len(first) == 1 and numeric:
                return not any(map(is_integer, columns[0])) and any(map(_ZERO_POINT_ZERO.fullmatch, columns[0]))
            if any(cells and not any(map(is_integer, cells)) for cells in columns[-count:]):
                return True
    if not numeric:
        return not any(row[-1] == first[-1] for row in rest)
    if not first[0] and [row[0] for row in rest[:2]] == ["0", "1"]:  # above pandas' index
        return True
    numbers = [cell for cell in first if is_number(cell) and not cell.isalpha()]  # "infinity" may be a name
    values = to_numbers(np.array(numbers, str), ".")
    scale = len(numbers) > 2 and bool(np.all(values[1:] > values[:-1]))  # as in a spectrum
    if not scale and not all(map(str.isdigit, numbers)):  # measurements, so any word among them is a stray one
        return False
    return any(is_word(first[k]) for k in numeric if k < len(first))


def _check_commas(line: int, rows: list[list[str]], delimiter: str, has_title: bool, notes: list[str]) -> None:
    """Note or refuse two columns of whole numbers that may be one with decimal commas."""
    texts = [",".join(row) for row in rows]
    pairs = 2 * sum(len(row) == 2 for row in rows) >= len(rows)
    if delimiter == "," and pairs and all(re.fullmatch(r"-?\d+(,\d+)?", text) for text in texts):
        doubt = f"line {line}: {texts[0]!r} may be one number or two; pass --decimal , for one"
        if has_title or any(re.search(r"^-0,|,0\d", text) for text in texts):  # which no whole numbers look like
            raise ValueError(f"{doubt}, or give both columns a name")
        notes.append(f"Read two columns, but see {doubt}.")
