"""`hdpvi segment`: find the regimes in a table. JAX is imported only once the arguments have parsed."""

import argparse
import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import hdpvi
from hdpvi.cli import _common, _segment_outputs
from hdpvi.cli._common import NAMES, given, note
from hdpvi.cli._fitted import Fitted, header
from hdpvi.cli._outputs import outputs

if TYPE_CHECKING:
    from hdpvi import Segmentation, Sequences
    from hdpvi._foundation.files.archive import Saved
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
    found: "Segmentation"
    summary: str
    plot: Callable[[], Any] | None = None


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
        "--time-scale", metavar="LENGTH", help="about how long a visit lasts: steps, or a time such as 5s or 20min"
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
    _segment_outputs.add_options(_common.add_run_options(parser, "each row's state", "state"))


def run(options: argparse.Namespace) -> None:
    from hdpvi._foundation.files import archive

    stated = given(options, *STATED)
    if stated and (chosen := given(options, "time_scale", "num_states")):
        own, other = (next(iter(flags)).replace("_", "-") for flags in (chosen, stated))
        raise ValueError(f"--{own} is for the model that is chosen from the data, but --{other} states one")
    with outputs(options, *options.files) as files:
        table = _read(options)
        known = _read_known(options)
        with _common.located(table):
            outcome = _fit_stated(options, table, known) if stated else _fit_chosen(options, table, known)
        found = outcome.found
        report = _segment_outputs.report(options, table, found.labels, outcome.summary)
        _segment_outputs.write(options, files, table, found, outcome.plot)
        if "model" in files:
            archive.write(files["model"], found.result, names=found.names, modes=found.modes, symbols=table.symbols)
    print(report)


def apply(options: argparse.Namespace, saved: "Saved", files: dict[str, BinaryIO]) -> str:
    """Label the files with a `Segmentation` or an `hmm.Result`, and return the report."""
    from hdpvi.auto._internal import segmentation_of
    from hdpvi.data._internal import read_sequences
    from hdpvi.io._internal import timeline_of

    fit = saved.content
    is_whole = isinstance(fit, hdpvi.Segmentation)
    fitted = Fitted.of(str(options.fit), saved)
    family = fitted.family
    read = partial(hdpvi.io.read_table, options.files, symbols=isinstance(family, hdpvi.emissions.Categorical))
    table = fitted.table(read, _common.table_options(options, "sequence"))
    _common.note_table(table, "used")
    with _common.located(table):
        data = read_sequences(table.sequences)._noted(column_names=family.column_names or header(table.columns))
        if is_whole:
            found = fit._applied(fit._checked(data), timeline_of(table)).replace(columns=data.column_names)
        else:
            found = segmentation_of(_pooled(fit), data, timeline_of(table), *map(saved.legend.get, ("names", "modes")))
    if saved.version == 3 and not is_whole and isinstance(family, hdpvi.emissions.Windowed):
        note(f"If {options.fit} was fitted with --known, it lacks the labels' names, and a label may be two states.")
    _segment_outputs.write(options, files, table, found)
    summary = str(found.replace(description=f"The states are those of {options.fit}."))
    return _segment_outputs.report(options, table, found.labels, summary)


def _pooled(result: Any) -> Any:
    if result.posterior.groups is None:
        return result
    note("The fit has groups. The files' group is not known, so the transitions are those of all together.")
    return result.replace(posterior=hdpvi.hmm.select_group(result.model, result.posterior, None))


def _sequences(table: "Table") -> "Sequences":
    return hdpvi.as_sequences(table.sequences)._noted(column_names=tuple(table.columns))


def _fit_chosen(options: argparse.Namespace, table: "Table", known: Any) -> Outcome:
    import jax

    from hdpvi._foundation.checks import real
    from hdpvi.auto._internal import segment_sequences
    from hdpvi.io._internal import timeline_of

    timeline = timeline_of(table)
    duration = None
    if options.time_scale is not None:
        try:
            steps = float(options.time_scale)
        except ValueError:
            steps = timeline.rows_in(options.time_scale, "--time-scale")
        duration = real("--time-scale", steps, least=1)
    key = jax.random.key(options.seed)
    progress = False if options.quiet else None
    found = segment_sequences(
        _sequences(table), timeline, key, duration, options.max_states, known, progress, options.num_states
    )
    return Outcome(found, str(found))


def _fit_stated(options: argparse.Namespace, table: "Table", known: Any) -> Outcome:
    import jax

    from hdpvi.auto._internal import read_known, segmentation_of
    from hdpvi.io._internal import timeline_of

    data = _sequences(table)
    rows, names = (None, None) if known is None else read_known(known, data)
    family = _family(options, data)
    model = hdpvi.hmm.HDPHMM(family, **given(options, "alpha", "gamma", "kappa"))
    model = model if options.duration is None else model.with_duration(options.duration)
    settings = given(options, "max_states", "init_states", "num_restarts", "num_batches")
    key, progress = jax.random.key(options.seed), False if options.quiet else None
    result = hdpvi.hmm.fit(key, model, data, known=rows, progress=progress, **settings)
    found = segmentation_of(result, data, timeline_of(table), names, known=rows)

    def draw() -> Any:
        height = min(1.5 + 0.5 * len(data), 9)
        picture = _common.figure(10, height + 2.2)
        above, below = picture.subplots(2, height_ratios=(height, 1.8))
        hdpvi.plot.segments(found.labels, table.truth, names=table.sequence_ids, ax=above)
        hdpvi.plot.elbo(result, ax=below)
        return picture

    named = "".join(f"\nState {number} is {name!r}." for number, name in enumerate(names or ()))
    return Outcome(found, f"{result}{named}", draw)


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
