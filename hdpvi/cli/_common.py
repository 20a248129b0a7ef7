"""What the commands share: options, notes, and the form of labels and pictures."""

import argparse
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from hdpvi._foundation.printing import counted

if TYPE_CHECKING:
    from hdpvi.io import Table

MAX_NAMES = 20
PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
NAMES: dict[str, Any] = {"type": lambda text: text.split(","), "action": "extend", "metavar": "A,B"}


def note(message: str) -> None:
    print(message, file=sys.stderr)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def refuse(options: argparse.Namespace, subject: str, *names: str) -> None:
    """Fail if any of these options is set, since it describes only the `subject`."""
    for name in given(options, *names):
        raise ValueError(f"{flag(name)} describes {subject}")


def add_command(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
    )
    parser.set_defaults(run=run)
    return parser


def add_files(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help=f"{what} (default: generated data)")


def name_files(options: argparse.Namespace) -> str:
    """The input files, for a report; empty if the data are generated."""
    others = len(options.files) - 1
    return f"{options.files[0]} and {counted(others, 'other file')}" if others > 0 else "".join(map(str, options.files))


def add_output_options(parser: argparse.ArgumentParser, labels: str, kind: str) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--labels", type=Path, metavar="CSV", help=f"write {labels}")
    group.add_argument("--describe", type=Path, metavar="CSV", help=f"write a line that describes each {kind}")
    group.add_argument("--plot", type=Path, metavar="PNG", help="write a picture (.png, .pdf or .svg)")
    group.add_argument("--quiet", action="store_true", help="show no progress bar")
    group.add_argument("--no-cache", action="store_true", help="neither keep nor reuse compiled programs")
    return group


def add_run_options(parser: argparse.ArgumentParser, labels: str, kind: str) -> Any:
    group = add_output_options(parser, labels, kind)
    group.add_argument("--model", type=Path, metavar="FILE", help="write the fit, for hdpvi apply or hdpvi.load")
    group.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    return group


def add_file_options(group: Any) -> None:
    group.add_argument("--variable", metavar="NAME", help="the array to read, if the file holds several")
    group.add_argument("--encoding", help="the text encoding (default: detected)")
    group.add_argument("--delimiter", help="the character between cells, or 'tab' or 'space' (default: detected)")


def add_table_options(group: Any) -> None:
    group.add_argument("--columns", **NAMES, help="the columns to fit (default: numbers, except times and ids)")
    group.add_argument("--ignore", **NAMES, help="columns to leave out")
    group.add_argument("--truth", metavar="COLUMN", help="true labels to score against")
    add_file_options(group)
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' (default: detected)")


def locate(table: "Table", sequence: int, row: int, column: int) -> str:
    """A cell's file, line and column."""
    file = table.files[sequence] if table.files else "generated data"
    return f"{file}: {_line(table, sequence, row)}, column {table.columns[column]!r}"


@contextmanager
def located(table: "Table") -> Iterator[None]:
    """Give a bad value in the table's sequences by its file, line and column."""
    from hdpvi.data._internal import BadValue

    try:
        yield
    except BadValue as error:
        raise ValueError(f"{locate(table, error.sequence, error.row, error.column)}: {error.problem}") from None


def _line(table: "Table", sequence: int, row: int) -> str:
    return f"{table._units[sequence] if table._units else 'row'} {table.lines[sequence][row]}"


def sequence_and_row(table: "Table", index: int) -> tuple[int, int]:
    """Where a row of the sequences put end to end belongs."""
    stops = list(accumulate(map(len, table.sequences)))
    sequence = bisect_right(stops, index)
    return sequence, index - stops[sequence] + len(table.sequences[sequence])


def table_options(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The arguments of `read_table` that the user set, of which `variable` may list several arrays."""
    layout = given(options, *names, "columns", "ignore", "truth", "encoding", "delimiter", "decimal", "variable")
    return layout | ({"variable": options.variable.split(",")} if options.variable else {})


def distances(truth: Any, labels: Any) -> str:
    from hdpvi.metrics import hamming_distance, many_to_one_distance

    one, many = hamming_distance(truth, labels), many_to_one_distance(truth, labels)
    return f"Hamming distance to the true labels: {one:.3f} (many-to-one: {many:.3f})"


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options among `names` that the user set, so that the library's defaults hold for the rest."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def note_table(table: Any, verb: str = "fitted") -> None:
    """Say what was chosen in reading the table, and so which columns are fitted."""
    for sentence in table.notes:
        note(sentence)
    more = f" and {len(table.columns) - MAX_NAMES:,} more" * (len(table.columns) > MAX_NAMES)
    note(f"Columns {verb}: {', '.join(map(repr, table.columns[:MAX_NAMES]))}{more}.")


def write_labels(text: str, file: BinaryIO) -> None:
    from hdpvi.io._internal import first_convertible

    if cell := first_convertible(text):
        note(f"A spreadsheet may turn ids such as {cell!r} into numbers or dates; import that column as text.")
    if not text.isascii():
        note("The labels are UTF-8; choose that encoding when you import them into a spreadsheet.")
    file.write(text.encode())


def write_table(table: dict[str, Any], file: BinaryIO) -> None:
    from hdpvi.io._internal import format_columns

    file.write(format_columns(table).encode())


def check_picture(path: Path, option: str) -> None:
    """Fail now if no picture could be written there."""
    if _picture_format(path) not in PICTURE_FORMATS:
        raise ValueError(f"{option} must end in one of .{', .'.join(PICTURE_FORMATS)}, got {path}")
    figure(1, 1)


def figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib: install hdpvi with its plot extra, or matplotlib itself") from None
    return Figure((width, height), layout="constrained")


def drawn(draw: Callable[[], Any]) -> Any:
    """The figure that one of the library's functions makes, with no window."""
    from hdpvi.plot._internal import without_pyplot

    with without_pyplot():
        return draw().figure


def write_figure(picture: Any, file: BinaryIO, path: Path) -> None:
    picture.savefig(file, format=_picture_format(path), dpi=130)


def _picture_format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"
