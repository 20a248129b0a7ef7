"""A result as a notebook shows it: what was chosen, a table and a figure."""

import base64
import io
from collections.abc import Callable
from html import escape
from importlib.util import find_spec
from typing import Any

import numpy as np

from hdpvi._foundation.printing import MAX_ROWS
from hdpvi.data._internal import Times, written
from hdpvi.plot._internal import without_pyplot

MAX_COLUMNS = 40


def as_html(heading: str, table: dict[str, Any], notes: list[str], draw: Callable[[], Any]) -> str:
    """`draw` returns axes. Without matplotlib there is no figure."""
    cells = {name: _texts(name, column) for name, column in list(table.items())[:MAX_COLUMNS]}
    header = "".join(f"<th>{escape(name)}</th>" for name in cells)
    rows = [
        "".join(f'<td style="white-space:nowrap">{escape(cell)}</td>' for cell in row)
        for row in zip(*cells.values(), strict=True)
    ]
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    if len(table) > MAX_COLUMNS or len(next(iter(table.values()))) > MAX_ROWS:
        notes = ["This is part of the table: describe() gives it all.", *notes]
    parts = [
        f"<p>{escape(heading)}</p>",
        f'<div style="overflow-x:auto"><table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table></div>',
        *(f"<p>{escape(note)}</p>" for note in notes),
    ]
    if find_spec("matplotlib"):
        picture = io.BytesIO()
        with without_pyplot():
            draw().figure.savefig(picture, format="png", dpi=90)
        source = base64.b64encode(picture.getvalue()).decode()
        parts.append(f'<img alt="{escape(heading)}" src="data:image/png;base64,{source}">')
    return "\n".join(parts)


def _texts(name: str, column: Any) -> list[str]:
    values, zone = column if isinstance(column, Times) else (np.asarray(column), None)
    values = values[:MAX_ROWS]
    if values.dtype.kind == "f" and name.endswith("share"):
        return [f"{value:.1%}" for value in values]
    if values.dtype.kind == "f" and isinstance(column, Times):
        return [f"{value:.12g}" for value in values]
    return [written(value, zone) if values.dtype.kind in "fMm" else str(value) for value in values]
