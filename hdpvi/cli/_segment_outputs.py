"""What `hdpvi segment` and `hdpvi apply` write and print of a segmentation."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from hdpvi._foundation.printing import counted
from hdpvi.cli import _common

if TYPE_CHECKING:
    from hdpvi import Segmentation
    from hdpvi.io import Table

OPTIONS = ("segments", "usage", "plot_visits", "plot_transitions")


def add_options(group: Any) -> None:
    group.add_argument("--segments", type=Path, metavar="CSV", help="write each segment's start, stop and state")
    group.add_argument("--usage", type=Path, metavar="CSV", help="write how each sequence uses each state")
    group.add_argument("--plot-visits", type=Path, metavar="PNG", help="draw a typical visit to each state")
    group.add_argument("--plot-transitions", type=Path, metavar="PNG", help="draw which state follows which")


def write(
    options: argparse.Namespace,
    files: dict[str, BinaryIO],
    table: "Table",
    found: "Segmentation",
    plot: Callable[[], Any] | None = None,
) -> None:
    """`plot` draws the main figure, if it is not to be the usual one."""
    from hdpvi.io import format_labels, format_segments

    for name, form in {"labels": format_labels, "segments": format_segments}.items():
        if name in files:
            _common.write_labels(form(table, found.labels, found.names), files[name])
    for name, columns in {"describe": found._table, "usage": found._visits.by_recording}.items():
        if name in files:
            _common.write_table(columns(), files[name])
    pictures = {
        "plot": plot or (lambda: found.plot(table.truth)),
        "plot_visits": found.plot_visits,
        "plot_transitions": found.plot_transitions,
    }
    for name, draw in pictures.items():
        if name in files:
            _common.write_figure(_common.drawn(draw), files[name], getattr(options, name))


def report(options: argparse.Namespace, table: "Table", labels: Any, summary: str) -> str:
    steps = sum(map(len, table.sequences))
    source = _common.name_files(options) or "Generated data with 8 true states"
    sizes = counted(len(table.sequences), "sequence"), counted(steps, "step"), counted(len(table.columns), "column")
    lines = [f"{source}: {', '.join(sizes)}", summary]
    if table.truth is not None:
        lines.append(_common.distances(table.truth, labels))
    return "\n".join(lines)
