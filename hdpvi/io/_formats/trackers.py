"""The headers of DeepLabCut, Vicon, Motive, TRC and OpenSim files, which say what each column is."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import dropwhile, takewhile, zip_longest
from typing import NamedTuple

from hdpvi.io._cells import is_number
from hdpvi.io._records import Record, split, trim
from hdpvi.io._source import listed
from hdpvi.io._text import lines_of

__all__: list[str] = []

_MARKS = {  # the start of a line, which captures the delimiter
    "DeepLabCut": rb'scorer[" ]*([,;\t]).*\n+(.*\n+){1,2}[" ]*coords\b',
    "TRC": rb'PathFileType\b(?:(?:.*\n){1,9}?[" ]*Frame#)?[" ]*([,;\t ])',
    "Vicon": rb'(?:Frame|Field #)[" ]*([,;\t])[" ]*(Sub ?Frame[" ]*\1|(?<=#.)X\1)',
    "Motive": rb'Format Version[" ]*([,;\t]).*(Take Name|Frame Rate)',
    "OpenSim": rb'endheader\b.*\s+"?time[" ]*([,;\t ])',
}
_MARK_BYTES = 2**17  # room for a header of thousands of columns
_HEADER_ROWS = 40  # more than any of these tools writes, with a title
_MOTIVE_TYPES = {"Marker", "Bone", "Bone Marker", "Rigid Body", "Rigid Body Marker"}
_VICON_SECTION = re.compile(
    rb'^"?([A-Za-z][A-Za-z ]*)"?[,;\t ]*\n+"?[\d.]+"?[,;\t ]*(?:Hz[,;\t ]*)?\n|^"?(Events)"?[,;\t ]*\n', re.M
)


class Layout(NamedTuple):
    """Where a tracker's rows are, and what their columns are."""

    names: list[str]  # empty for a column that has none
    first_line: int
    num_times: int  # the first columns, which hold frames and times
    num_frames: int = 0  # if the header declares it
    confidences: tuple[str, ...] = ()
    delimiter: str = ""
    content: bytes = b""  # up to the last row


def find_layout(content: bytes, wanted: Collection[str], sections: Sequence[str], notes: list[str]) -> Layout | None:
    """The layout, if one of these tools wrote the text. `sections` chooses among those of a Vicon file."""
    head = content[:_MARK_BYTES]
    marks = {tool: found for tool, mark in _MARKS.items() if (found := re.search(rb'(?im)^[" ]*' + mark, head))}
    if "Vicon" in marks and not head[: marks["Vicon"].start()].strip():  # A plain table has no markers above.
        del marks["Vicon"]
    if "OpenSim" in marks and head.count(b"\n", 0, marks["OpenSim"].end()) >= _HEADER_ROWS:  # Skip it as a title.
        del marks["OpenSim"]
    if sections and "Vicon" not in marks:
        raise ValueError("--variable chooses among a file's arrays, but this is one table; use --columns")
    if not marks:
        return None
    tool, mark = next(iter(marks.items()))
    content = _vicon_section(content, sections, notes) if tool == "Vicon" else content
    records, delimiter = split(lines_of(content), mark[1].decode(), None, notes)
    filled = ((line, trim(row)) for line, row in records if trim(row))
    top = [record for _, record in zip(range(_HEADER_ROWS), filled, strict=False)]
    notes.append(f"Read the header as that of a {tool} file.")
    readers = {"TRC": _trc, "Vicon": _vicon, "Motive": _motive, "OpenSim": _opensim}
    try:
        layout = _deeplabcut(top, wanted) if tool == "DeepLabCut" else readers[tool](top)
    except (LookupError, StopIteration):
        raise ValueError(f"the header begins like that of a {tool} file, but lacks some of its lines") from None
    return layout._replace(delimiter=delimiter, content=content)


def _place(top: list[Record], *first_cells: str) -> int:
    return next(n for n, (_, row) in enumerate(top) if row[0].lower() in map(str.lower, first_cells))


def _joined(*rows: list[str]) -> list[str]:
    return [" ".join(filter(None, parts)) for parts in zip_longest(*rows)]


def _deeplabcut(top: list[Record], wanted: Collection[str]) -> Layout:
    """Rows of scorers, perhaps individuals, body parts and coordinates, each after a label of its own."""
    last = _place(top, "coords")
    scorers, *levels = (row for _, row in top[_place(top, "scorer") : last + 1])
    in_full = _joined(scorers, *levels)
    short = ["frame", *_joined(*levels)[1:]]  # The scorer differs between files that are otherwise alike.
    return Layout(in_full if set(wanted) & set(in_full) else short, top[last][0] + 1, num_times=1)


def _trc(top: list[Record]) -> Layout:
    """Settings above their values, then the markers, and then X1, Y1, Z1 and so on."""
    place = _place(top, "Frame#")
    keys, values = (" ".join(row).split() for _, row in (top[place - 2], top[place - 1]))
    declared = dict(zip(keys, values, strict=False)).get("NumFrames", "")
    frame, time, *markers = filter(None, top[place][1])
    names = [frame, time, *(f"{marker} {axis}" for marker in markers for axis in "XYZ")]
    has_axes = not is_number(top[place + 1][1][0])
    return Layout(names, top[place + has_axes][0] + 1, 2, int(declared) if declared.isdigit() else 0)


def _vicon(top: list[Record]) -> Layout:
    """A row of axes that begins with "Frame", below the markers and perhaps above the units."""
    place = _place(top, "Frame", "Field #")
    line, axes = top[place]
    above = next((row for _, row in top[:place] if not row[0]), []) + [""] * len(axes)
    markers = [next(filter(None, above[k::-1]), "") for k in range(len(axes))]  # each stands above its first axis
    units = list(takewhile(lambda record: not any(map(is_number, record[1])), top[place + 1 :]))
    return Layout(_joined(markers, axes), (units[-1][0] if units else line) + 1, 2 if axes[0].lower() == "frame" else 1)


def _motive(top: list[Record]) -> Layout:
    """Rows of types, names, ids and perhaps parents, labelled or not; then what is measured; then axes."""
    place = _place(top, "Frame")
    line, axes = top[place]
    *above, measures = (row for _, row in top[:place] or [(0, [])])
    labelled = {label: row for row in above for label in row[:2]}
    levels = list(dropwhile(lambda row: not _MOTIVE_TYPES.intersection(row), above))
    markers = labelled.get("Name") or levels[1]
    types = labelled.get("Type") or next(iter(levels), [])
    ids = labelled.get("ID") or next(iter(levels[2:]), [])
    num_times = next(k for k, measure in enumerate(measures) if measure and k > 1)
    names = _joined(markers, measures, axes)[num_times:]
    for detail in types, ids:  # A marker and its model on a bone have one name.
        counts = Counter(names)
        longer = _joined(detail[num_times:], names)
        names = [name if counts[name] == 1 else longer[k] for k, name in enumerate(names)]
    measured = zip(names, measures[num_times:], strict=False)
    confidences = tuple(name for name, measure in measured if re.search("error|quality", measure, re.IGNORECASE))
    return Layout([*axes[:num_times], *names], line + 1, num_times, confidences=confidences)


def _opensim(top: list[Record]) -> Layout:
    """Settings up to "endheader", and then the names, of which the first is the time."""
    line, names = top[_place(top, "endheader") + 1]
    return Layout(names, line + 1, num_times=1)


def _vicon_section(content: bytes, chosen: Sequence[str], notes: list[str]) -> bytes:
    """The text up to the end of one section, with blank lines for what comes before it."""
    found = list(_VICON_SECTION.finditer(content))
    ends = [section.start() for section in found[1:]] + [len(content)]
    spans = {
        section[1].decode().strip().title(): (section.start(), end)
        for section, end in zip(found, ends, strict=False)
        if section[1]
    }
    if not spans:
        return content
    if len(spans) < sum(bool(section[1]) for section in found):
        raise ValueError("this Vicon file has two sections of one name; save each as a file")
    name = chosen[0].title() if chosen else next(iter(spans)) if len(spans) == 1 else "Trajectories"
    if name not in spans or len(chosen) > 1:
        raise ValueError(f"this Vicon file has the sections {listed(list(spans))}; choose one with --variable")
    if len(spans) > 1 and not chosen:
        notes.append(f"Read {name!r}, of the sections {listed(list(spans))}; --variable chooses another.")
    start, end = spans[name]
    return b"\n" * content.count(b"\n", 0, start) + content[start:end]
