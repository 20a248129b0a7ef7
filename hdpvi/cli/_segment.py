"""`hdpvi segment`: find the regimes in a table. JAX is imported only once the arguments have parsed."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import hdpvi
from hdpvi._foundation.printing import counted
from hdpvi.cli import _common
from hdpvi.cli._common import NAMES, given, note
from hdpvi.cli._outputs import outputs

if TYPE_CHECKING:
    from hdpvi.io import Table

FAMILIES = {
    "gaussian": "Gaussian",
    "diagonal": "DiagonalGaussian",
    "autoregressive": "AutoRegressive",
    "categorical": "Categorical",
    "bernoulli": "Bernoulli",
    "poisson": "Poisson",
}
STATED = ("family", "order", "alpha", "gamma", "kappa", "duration", "init_states", "num_restarts", "num_batches")


class Outcome(NamedTuple):
    result: Any  # an hmm.Result
    labels: Any
    summary: str
    draw: Callable[[], Any]  # returns a figure
    names: tuple[str, ...] | None  # of the first states


def register(commands: Any) -> None:
    summary = "split recordings into regimes with the sticky HDP-HMM"
    parser = _common.add_command(commands, "segment", summary, run)
    _common.add_files(parser, "tables or arrays, one for each recording")
    table = parser.add_argument_group("table")
    table.add_argument("--sequence", **NAMES, help="the column(s) that name each row's sequence (default: detected)")
    _common.add_table_options(table)
    table.add_argument(
        "--known", metavar="COLUMN", help="the states of some rows, as numbers or names; blank elsewhere"
    )
    states = parser.add_argument_group("states", "By default the model is chosen from the data, as by hdpvi.segment.")
    states.add_argument(
        "--time-scale", type=float, metavar="STEPS", help="about how long a visit lasts, for finer or coarser states"
    )
    states.add_argument("--max-states", type=int, metavar="K", help="a cap on the number of states")
    states.add_argument("--num-states", type=int, metavar="K", help="exactly how many states to find")
    model = parser.add_argument_group("a stated model", "Any of these fits that model to the rows, as by hmm.fit.")
    model.add_argument(
        "--family",
        choices=("auto", *FAMILIES),
        help="the emissions; 'auto', the default here, is autoregressive for smooth signals and gaussian otherwise",
    )
    model.add_argument("--order", type=int, help="the order of the autoregression (default: 1)")
    model.add_argument("--alpha", type=float, help="the concentration of transitions (default: 0.5)")
    model.add_argument("--gamma", type=float, help="the top-level concentration (default: 10)")
    sticky = model.add_mutually_exclusive_group()
    sticky.add_argument("--kappa", type=float, help="the stickiness (default: 100)")
    sticky.add_argument("--duration", type=float, metavar="STEPS", help="set kappa by how long a state lasts")
    model.add_argument("--init-states", type=int, metavar="K", help="the number of states to start from")
    model.add_argument("--num-restarts", type=int, metavar="R", help="fits to take the best of (default: 1)")
    model.add_argument("--num-batches", type=int, metavar="B", help="batches for memoized inference (default: 1)")
    output = _common.add_run_options(parser, "each row's state")
    output.add_argument("--segments", type=Path, metavar="CSV", help="write each segment's start, stop and state")


def run(options: argparse.Namespace) -> None:
    from hdpvi._foundation.files import archive
    from hdpvi.data._internal import BadValue
    from hdpvi.io import format_labels, format_segments

    stated = given(options, *STATED)
    if stated and (chosen := given(options, "time_scale", "num_states")):
        own, other = (next(iter(flags)).replace("_", "-") for flags in (chosen, stated))
        raise ValueError(f"--{own} is for the model that is chosen from the data, but --{other} states one")
    with outputs(options, *options.files) as files:
        table = _read(options)
        known = _read_known(options)
        try:
            outcome = _fit_stated(options, table, known) if stated else _fit_chosen(options, table, known)
        except BadValue as error:
            place = _common.locate(table, error.sequence, error.row, error.column)
            raise ValueError(f"{place}: {error.problem}") from None
        report = _report(options, table, outcome)
        if "labels" in files:
            _common.write_labels(format_labels(table, outcome.labels, outcome.names), files["labels"])
        if "segments" in files:
            _common.write_labels(format_segments(table, outcome.labels, outcome.names), files["segments"])
        if "model" in files:
            archive.write(files["model"], outcome.result)
        if "plot" in files:
            _common.write_figure(outcome.draw(), files["plot"], options.plot)
    print(report)


def _fit_chosen(options: argparse.Namespace, table: "Table", known: Any) -> Outcome:
    import jax

    from hdpvi._foundation.checks import real
    from hdpvi.auto._internal import segment_named
    from hdpvi.plot._internal import figure_height

    duration = None if options.time_scale is None else real("--time-scale", options.time_scale, least=1)
    key, progress = jax.random.key(options.seed), False if options.quiet else None
    found = segment_named(
        table.sequences, tuple(table.columns), key, duration, options.max_states, known, progress, options.num_states
    )

    def draw() -> Any:
        picture = _common.figure(11, figure_height(len(table.sequences), len(table.columns)))
        found.plot(table.truth, names=table.sequence_ids, ax=picture.subplots())
        return picture

    return Outcome(found.result, found.labels, str(found), draw, found.names)


def _fit_stated(options: argparse.Namespace, table: "Table", known: Any) -> Outcome:
    import jax

    from hdpvi.auto._internal import read_known

    data = hdpvi.as_sequences(table.sequences)._noted(column_names=tuple(table.columns))
    rows, names = (None, None) if known is None else read_known(known, data)
    family = _family(options, data)
    model = hdpvi.hmm.HDPHMM(family, **given(options, "alpha", "gamma", "kappa"))
    model = model if options.duration is None else model.with_duration(options.duration)
    settings = given(options, "max_states", "init_states", "num_restarts", "num_batches")
    key, progress = jax.random.key(options.seed), False if options.quiet else None
    result = hdpvi.hmm.fit(key, model, data, known=rows, progress=progress, **settings)
    labels = hdpvi.hmm.viterbi(model, result.posterior, data, known=rows)

    def draw() -> Any:
        height = min(1.5 + 0.5 * len(data), 9)
        picture = _common.figure(10, height + 2.2)
        above, below = picture.subplots(2, height_ratios=(height, 1.8))
        hdpvi.plot.segments(labels, table.truth, names=table.sequence_ids, ax=above)
        hdpvi.plot.elbo(result, ax=below)
        return picture

    named = "".join(f"\nState {number} is {name!r}." for number, name in enumerate(names or ()))
    return Outcome(result, labels, f"{result}{named}", draw, names)


def _read(options: argparse.Namespace) -> "Table":
    import numpy as np

    from hdpvi.io import Table, read_table

    layout = _layout(options)
    if options.files:
        table = read_table(options.files, symbols=options.family == "categorical", **layout)
        _common.note_table(table)
        return table
    if layout:
        raise ValueError(f"--{next(iter(layout))} describes a FILE, and none was given")
    sequences, truth = hdpvi.datasets.toy(options.seed)
    rows = np.split(np.arange(sum(map(len, truth))), len(truth))
    ids = [str(index) for index in range(len(truth))]
    return Table(sequences, ["x", "y"], "sequence", ids, rows, [part + 1 for part in rows], truth, None, {}, [])


def _layout(options: argparse.Namespace) -> dict[str, Any]:
    layout = _common.table_options(options, "sequence")
    if options.known is not None and not options.files:
        raise ValueError("--known describes a FILE, and none was given")
    if options.known not in (None, options.truth):
        layout["ignore"] = [*(options.ignore or ()), options.known]
    return layout


def _read_known(options: argparse.Namespace) -> Any:
    """A label for each row of each sequence: numbers if they all are, and otherwise text."""
    import numpy as np

    from hdpvi.io import read_table

    if options.known is None:
        return None
    ignore = [*(options.ignore or ()), *{options.truth} - {None, options.known}]
    layout: dict[str, Any] = _layout(options) | {"truth": options.known, "ignore": ignore}
    labels = read_table(options.files, symbols=options.family == "categorical", **layout).truth or []
    if all(re.fullmatch(r"(\d+(\.0*)?|-1\.0*)?", cell) for cell in np.unique(np.concatenate(labels))):
        return [np.where(part == "", "-1", part).astype(float) for part in labels]
    return labels


def _family(options: argparse.Namespace, data: Any) -> Any:
    from hdpvi.emissions._internal import is_smooth

    name = options.family or "auto"
    if name == "auto":
        name = "autoregressive" if options.order is not None or is_smooth(data) else "gaussian"
        note(f"Using {name} emissions; --family chooses another.")
    if options.order is not None and name != "autoregressive":
        raise ValueError(f"--order is for --family autoregressive, not {name}")
    return getattr(hdpvi.emissions, FAMILIES[name]).from_data(data, **given(options, "order"))


def _report(options: argparse.Namespace, table: "Table", outcome: Outcome) -> str:
    steps = sum(map(len, table.sequences))
    source = _common.name_files(options) or "Generated data with 8 true states"
    sizes = counted(len(table.sequences), "sequence"), counted(steps, "step"), counted(len(table.columns), "column")
    lines = [f"{source}: {', '.join(sizes)}", outcome.summary]
    if table.truth is not None:
        lines.append(_common.distances(table.truth, outcome.labels))
    return "\n".join(lines)
