"""The columns of a table whose lines all split alike, found without a Python object for each cell."""

import numpy as np

from hdpvi.io._cells import TEXT, as_text
from hdpvi.io._threads import map_blocks

__all__: list[str] = []

_BLOCK = 2**20  # bytes at a time, so that the work stays in the processor's cache,
_MIN_BYTES_A_COLUMN = 2**13  # and more for each column, so that a wide table's blocks have many rows too
_MAX_CELL = 200  # bytes; every cell of a column takes the room of the longest, and a uint8 counts them
_MASKS = np.tri(_MAX_CELL + 1, _MAX_CELL, -1, np.uint8)  # row n keeps n characters
_NEWLINE, _QUOTE, _SPACE, _TILDE = b'\n" ~'


def split_regular(content: bytes, start: int, delimiter: str, width: int) -> list[np.ndarray] | None:
    """The trimmed cells by column, with a row for each line from `start`; or None if they must be read one by one.

    That is so for blank lines, comments, lines of unequal width, and quotes that are not just around a cell.
    """
    end = len(content)
    while end > start and content[end - 1] == _NEWLINE:
        end -= 1
    if end <= start or not delimiter.isascii():
        return None
    spans = []
    while start < end:
        stop = content.find(b"\n", start + _BLOCK + width * _MIN_BYTES_A_COLUMN, end)
        spans.append(slice(start, end if stop < 0 else stop))
        start = spans[-1].stop + 1
    found = map_blocks(lambda span: _split_block(content[span], delimiter, width), spans)
    blocks = [block for block in found if block is not None]
    if len(blocks) < len(found):
        return None
    return [
        np.concatenate(parts if all(part.dtype.kind == "S" for part in parts) else list(map(as_text, parts)))
        for parts in zip(*blocks, strict=True)
    ]


def _split_block(body: bytes, delimiter: str, width: int) -> list[np.ndarray] | None:
    data = np.frombuffer(b"".join([body, b"\n", bytes(_MAX_CELL)]), np.uint8)
    if delimiter == " ":
        data = _single_spaced(data)
    if (bounds := _find_cells(data[:-_MAX_CELL], delimiter)) is None:
        return None
    starts, lengths = bounds
    if len(starts) < width or lengths[width:].any() or lengths.max() > _MAX_CELL:
        return None
    if b'"' in body:
        is_quoted = (lengths > 1) & (data[starts] == _QUOTE) & (data[starts + lengths - 1] == _QUOTE)
        if 2 * np.count_nonzero(is_quoted) != body.count(b'"'):
            return None
        starts = starts + is_quoted
        lengths = lengths - 2 * is_quoted
    columns = [_gather(data, starts[k], lengths[k]) for k in range(width)]
    if any(mark.encode() in body and np.strings.startswith(as_text(columns[0]), mark).any() for mark in "#%"):
        return None
    may_be_blank = width == 1 or delimiter == " "
    return None if may_be_blank and not all(np.strings.str_len(cells).all() for cells in columns) else columns


def _single_spaced(data: np.ndarray) -> np.ndarray:
    """Without the spaces at the start of a line, or after another."""
    is_space = data == _SPACE
    follows_gap = np.append(True, (is_space | (data == _NEWLINE))[:-1])
    return data[~(is_space & follows_gap)]


def _find_cells(data: np.ndarray, delimiter: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The (width, lines) starts and lengths of the cells, if every line has as many."""
    is_end = data == _NEWLINE
    num_lines = np.count_nonzero(is_end)
    is_end |= data == ord(delimiter)
    ends = np.flatnonzero(is_end)
    width, spare = divmod(len(ends), num_lines)
    if spare or np.any(data[ends[width - 1 :: width]] != _NEWLINE):
        return None
    starts = np.append(0, ends[:-1] + 1)
    return starts.reshape(num_lines, width).T, (ends - starts).reshape(num_lines, width).T


def _gather(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """One column: as bytes if it is printable ASCII, and otherwise as text."""
    size = max(1, int(lengths.max()))
    windows = np.ndarray(len(data) - size + 1, f"S{size}", data, strides=(1,))
    cells = windows[starts]
    characters = cells.view(np.uint8).reshape(-1, size)
    characters *= _MASKS[: size + 1, :size].take(lengths, axis=0, mode="clip")
    lowest = int((characters - 1).min()) + 1  # the zeros after a cell wrap around
    if lowest < _SPACE or characters.max() > _TILDE:
        return np.strings.strip(np.array([cell.decode() for cell in cells.tolist()], TEXT))
    is_padded = lowest == _SPACE and _SPACE in data[np.append(starts, starts + lengths - 1)]
    return np.strings.strip(cells) if is_padded else cells
