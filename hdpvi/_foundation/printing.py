"""Tables that results print as."""

from typing import Any

MAX_ROWS = 30


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def table(index: str, columns: dict[str, tuple[Any, str]]) -> str:
    """Right-aligned columns of (values, format), numbered under `index`. Text is left-aligned; long tables are cut."""
    size = len(next(iter(columns.values()))[0])
    lines = []
    for name, (values, style) in ({index: (range(size), "")} | columns).items():
        cells = [name, *(format(value, style) for value in values[:MAX_ROWS])]
        align = str.ljust if style == "s" else str.rjust
        lines.append([align(cell, max(map(len, cells))) for cell in cells])
    rows = ["  ".join(row).rstrip() for row in zip(*lines, strict=True)]
    return "\n".join(rows + [f"... and {size - MAX_ROWS} more"] * (size > MAX_ROWS))
