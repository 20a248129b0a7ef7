"""What a list of links declares above them: its size, and whether it is directed or has two sides."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

__all__: list[str] = []

_ENOUGH = 3  # links from which agreement with a count is no accident
_KONECT = re.compile(r'\s*"?% *(?P<kind>bip|sym|asym)\b( +\w+)?\W*?\n(\s*"?% *(?P<links>\d+)([ \t]+\d+){0,2}\W*?\n)?')
_MATRIX_MARKET = re.compile(
    r"\s*%%?MatrixMarket(?P<kind>.*)\n(\s*%.*\n)*\s*(?P<sizes>(?P<rows>\d+)\s+(?P<columns>\d+)\s+(?P<links>\d+))"
)
_DIMACS = re.compile(r"(c\b.*\n\s*)*(?P<sizes>p +\w+ +\d+ +(?P<links>\d+))")
# One to three whole numbers, on a line or a line each, and the line after them.
_COUNTS = re.compile(
    r"(\s*+[#%].*\n)*+\s*(?P<sizes>\d+([ \t,;]+\d+){0,2}|\d+\s+\d+)[ \t,;]*\n\s*(?P<next>.*[^\s\d].*|\d+[ \t].*)"
)


class Declared(NamedTuple):
    """What the first lines say of the rest."""

    num_links: int | None = None
    directed: bool | None = None
    has_two_sides: bool = False
    lists_ends_first: bool = False  # as the format lays down, so that nothing is to be guessed


def read_declared(text: str, notes: list[str]) -> tuple[str, Declared]:
    """The text with any line of sizes left blank, and what it declares."""
    if found := _KONECT.match(text):
        num_links = int(found["links"]) if found["links"] else None
        return text, Declared(num_links, found["kind"] == "asym", found["kind"] == "bip", lists_ends_first=True)
    if found := _MATRIX_MARKET.match(text):
        directed = None if "general" in found["kind"].lower() else False
        declared = Declared(int(found["links"]), directed, found["rows"] != found["columns"], lists_ends_first=True)
        return _without_sizes(text, found), declared
    if found := _DIMACS.match(text):
        links = re.sub(r"^(c\b.*|[ea] )", "", _without_sizes(text, found), flags=re.MULTILINE)
        return links, Declared(int(found["links"]), lists_ends_first=True)
    if (found := _COUNTS.match(text)) and (counted := _narrower_counts(text, found)):
        notes.append(f"Took {' '.join(found['sizes'].split())!r} above the links for the size of the graph.")
        return _without_sizes(text, found), counted
    return text, Declared()


def _without_sizes(text: str, found: re.Match[str]) -> str:
    return text[: found.start("sizes")] + "\n" * found["sizes"].count("\n") + text[found.end("sizes") :]


def _narrower_counts(text: str, found: re.Match[str]) -> Declared | None:
    """The sizes, if they have not the shape of a link, and bear out the lines below."""
    sizes = [int(size) for size in re.findall(r"\d+", found["sizes"])]
    width = len(re.split(r"[ \t,;]+", found["next"].strip(" \t,;")))
    if len(sizes) == width and "\n" not in found["sizes"]:
        return None
    rows = re.findall(r"^[ \t]*(\d+)[ \t,;]+(\d+)", text[found.start("next") :], re.MULTILINE)
    highest = max((int(end) for row in rows for end in row), default=0)
    if len(rows) < _ENOUGH:
        return None
    if len(sizes) == 1:
        return Declared() if sizes[0] in (len(rows), highest, highest + 1) else None
    if max(sizes[:-1]) < highest or len(rows) > 2 * sizes[-1]:
        return None
    has_two_sides = len(sizes) == 3 and sizes[0] != sizes[1]
    return Declared(sizes[-1], has_two_sides=has_two_sides, lists_ends_first=True)


def check_declared(declared: Declared, num_links: int) -> None:
    """Refuse a list that is shorter than it says, or longer unless it has each link in both directions."""
    if declared.num_links is not None and num_links not in (declared.num_links, 2 * declared.num_links):
        fault = "is cut short" if num_links < declared.num_links else "is too long"
        raise ValueError(
            f"the file {fault}: it declares {declared.num_links:,} links, but has {num_links:,}; "
            "if that is meant, correct the number above the links"
        )


def without_counts(
    found: dict[str, np.ndarray], lines: np.ndarray, notes: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Without a first row that has the shape of a link, but gives the numbers of nodes and links."""
    cells = list(found.values())
    first = [column[0] for column in cells]
    if len(lines) <= _ENOUGH or len(first) > 3 or not all(map(str.isdecimal, first)):
        return found, lines
    highest = None
    with suppress(ValueError, OverflowError):
        highest = max(int(column[1:].astype(np.int64).max()) for column in cells[:2])
    *num_nodes, num_links = map(int, first)
    if highest is None or max(num_nodes) < highest:
        return found, lines
    agrees = len(lines) - 1 in (num_links, 2 * num_links)
    is_no_link = num_links > highest + 1 or max(num_nodes) > highest
    shown = f"line {lines[0]}, {' '.join(first)!r},"
    if agrees and is_no_link and len(set(num_nodes)) == 1:
        notes.append(f"Took {shown} for the numbers of nodes and links; if it is a link, pass --no-header.")
        return {name: column[1:] for name, column in found.items()}, lines[1:]
    if agrees or (num_links > max(num_nodes) + 1 and num_links > len(lines) and len(set(num_nodes)) == 1):
        raise ValueError(
            f"{shown} may be a link, or the numbers of nodes and links, and {len(lines) - 1:,} links follow; "
            "pass --header to skip it, or --no-header to keep it"
        )
    return found, lines
