"""CSV text that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable

from hdpvi.io._cells import is_number

__all__: list[str] = []


def inert(cell: str) -> str:
    """The user's text, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(cell) else cell


def format_csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    return out.getvalue()
