"""`hdpvi cluster`: fit a mixture to a stream of rows. JAX is imported only once the arguments have parsed."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import hdpvi
from hdpvi._foundation.printing import counted, table
from hdpvi.cli import _cluster_input, _common
from hdpvi.cli._common import given, note
from hdpvi.cli._fitted import Fitted
from hdpvi.cli._outputs import outputs

if TYPE_CHECKING:
    from hdpvi._foundation.files.archive import Saved
    from hdpvi.nrm import NRMMixture, Result

MAX_TUNING_ROWS = 5000
MODEL_OPTIONS = ("family", "concentration", "mass", "sigma", "tau", "tune")


class Outcome(NamedTuple):
    result: "Result"
    summary: str
    labels: Callable[[], Any]


def register(commands: Any) -> None:
    summary = "cluster documents or vectors as they arrive, with a normalized-random-measure mixture"
    parser = _common.add_command(commands, "cluster", summary, run)
    _common.add_files(parser, "corpora or tables, which make one stream in this order")
    file = parser.add_argument_group("file")
    add_corpus_options(file)
    _common.add_table_options(file)
    chosen = parser.add_argument_group("clusters", "By default the model is chosen from the data, as by hdpvi.cluster.")
    chosen.add_argument("--num-clusters", type=int, metavar="K", help="exactly how many to find (default: chosen)")
    model = parser.add_argument_group(
        "model", "Any of these states the model. Without them, it is chosen from the data."
    )
    model.add_argument(
        "--family", choices=_cluster_input.FAMILIES, help="a table's emissions (gaussian, if only a prior is stated)"
    )
    model.add_argument("--concentration", type=float, help="the prior count of each word (default: 0.1; bars: 0.5)")
    model.add_argument("--mass", type=float, help="a larger one expects more clusters (default: 1)")
    model.add_argument("--sigma", type=float, help="0 is the Dirichlet process, 0.5 the inverse-Gaussian (default: 0)")
    model.add_argument("--tau", type=float, help="with sigma above 0, a larger one expects more clusters (default: 1)")
    model.add_argument(
        "--tune",
        action="store_true",
        default=None,
        help=f"choose mass and tau, unless given, on the first 10%% of the rows, at most {MAX_TUNING_ROWS:,}",
    )
    stream = parser.add_argument_group("stream")
    stream.add_argument(
        "--half-life", type=float, metavar="ROWS", help="for a stream that drifts: when a row comes to count half"
    )
    stream.add_argument(
        "--epochs", type=int, default=1, metavar="N", help="1 streams the rows; more keep them (default: 1)"
    )
    stream.add_argument(
        "--resume", type=Path, metavar="FILE", help="continue the fit that --model wrote, with new rows"
    )
    _common.add_run_options(parser, "each row's cluster", "cluster")


def add_corpus_options(group: Any) -> None:
    group.add_argument(
        "--format",
        choices=("corpus", "uci", "table"),
        help="which it is; uci is the same as corpus (default: detected)",
    )
    group.add_argument("--vocabulary", type=Path, metavar="FILE", help="the words of a corpus, one on each line")
    group.add_argument(
        "--first-id",
        type=int,
        choices=(0, 1),
        help="of the words, if the corpus does not say (default: 0 if it occurs)",
    )


def run(options: argparse.Namespace) -> None:
    from hdpvi._foundation.files import archive

    if options.epochs < 1:
        raise ValueError(f"--epochs must be at least 1, got {options.epochs}")
    if options.half_life is not None and options.epochs > 1:
        raise ValueError("--half-life cannot be used with --epochs, which revisits the rows that it forgets")
    if options.num_clusters is not None:
        for name in given(options, *MODEL_OPTIONS, "resume", "half_life"):
            raise ValueError(f"--num-clusters cannot be used with --{name.replace('_', '-')}, which learns the number")
    updates_in_place = options.resume == options.model
    with outputs(options, *options.files, options.vocabulary, None if updates_in_place else options.resume) as files:
        start, fitted = _resume(options) if options.resume else (None, None)
        is_stated = bool(start or given(options, *MODEL_OPTIONS))
        data = _cluster_input.read(options, fitted, is_stated)
        outcome = _fit_stated(options, data, start) if is_stated else _fit_chosen(options, data)
        result = outcome.result
        if not result.num_clusters:
            raise ValueError(f"{_source(options)}: every {data.unit} is empty or missing")
        report = [_heading(options, data), outcome.summary, *_merges(result, start)]
        if data.truth is not None or "labels" in files or "describe" in files:
            report += _write_tables(files, data, hdpvi.Clustering(result, outcome.labels(), ""))
        if "model" in files:
            archive.write(files["model"], result, symbols=data.symbols, vocabulary=data.vocabulary)
        if "plot" in files:
            _common.write_figure(_picture(result, is_bars=not options.files), files["plot"], options.plot)
    print("\n".join(report))


def apply(options: argparse.Namespace, saved: "Saved", files: dict[str, BinaryIO]) -> str:
    """Label the files with a `Clustering` or an `nrm.Result`, and return the report."""
    import numpy as np

    data = _cluster_input.read(options, Fitted.of(str(options.fit), saved), is_stated=True)
    found = hdpvi.Clustering(getattr(saved.content, "result", saved.content), None, "")
    found = found.replace(labels=found.predict(data.rows))
    if (found.labels < 0).all():
        raise ValueError(f"{_source(options)}: every {data.unit} is empty or missing")
    numbers, sizes = np.unique(found.labels[found.labels >= 0], return_counts=True)
    columns = {"cluster": (numbers, ""), "rows": (sizes, ","), "share": (sizes / sizes.sum(), ".1%")}
    report = [_heading(options, data), f"The clusters are those of {options.fit}.", table("cluster", columns)]
    report += _write_tables(files, data, found)
    if "plot" in files:
        _common.write_figure(_common.drawn(found._profiled(data.rows).plot), files["plot"], options.plot)
    return "\n".join(report)


def _source(options: argparse.Namespace) -> str:
    return _common.name_files(options) or "Generated data with 16 true bars"


def _heading(options: argparse.Namespace, data: _cluster_input.Input) -> str:
    columns = counted(data.shape[1], "column" if data.unit == "row" else "word")
    return f"{_source(options)}: {counted(data.shape[0], data.unit)}, {columns}"


def _write_tables(files: dict[str, BinaryIO], data: _cluster_input.Input, found: "hdpvi.Clustering") -> list[str]:
    """Returns the report's line on any true labels."""
    from hdpvi.io._internal import format_clusters

    if "labels" in files:
        _common.write_labels(format_clusters(found.labels, data.unit, data.carried, data.files), files["labels"])
    if "describe" in files:
        _common.write_table(found._profiled(data.rows)._table(data.vocabulary), files["describe"])
    return [] if data.truth is None else [_common.distances(data.truth, found.labels)]


def _fit_chosen(options: argparse.Namespace, data: _cluster_input.Input) -> Outcome:
    import jax

    key, progress = jax.random.key(options.seed), False if options.quiet else None
    found = hdpvi.cluster(data.rows, key, options.epochs, progress, **given(options, "half_life", "num_clusters"))
    return Outcome(found.result, found.summary(data.vocabulary), lambda: found.labels)


def _fit_stated(options: argparse.Namespace, data: _cluster_input.Input, start: "Result | None") -> Outcome:
    import jax

    from hdpvi import nrm

    key, progress = jax.random.key(options.seed), False if options.quiet else None
    model = start.model if start else nrm.NRMMixture(data.family, **given(options, "mass", "sigma", "tau"))
    model = _tune(options, key, model, data) if options.tune else model
    settings = {"num_epochs": options.epochs, "half_life": options.half_life, "progress": progress}
    result = nrm.fit(key, model, data.rows, start=start, **settings)
    return Outcome(result, result.summary(data.vocabulary), lambda: nrm.assignments(model, result.posterior, data.rows))


def _merges(result: "Result", start: "Result | None") -> list[str]:
    """A line for each number that this run retired, and that earlier labels may hold."""
    return [
        f"Cluster {retired} has faded away." if heir < 0 else f"Cluster {retired} is now part of cluster {heir}."
        for _, retired, heir in (result.merges[len(start.merges) :] if start else ())
    ]


def _resume(options: argparse.Namespace) -> tuple["Result", Fitted]:
    from hdpvi._foundation.files import archive

    for name in given(options, *MODEL_OPTIONS):
        raise ValueError(f"--{name} cannot be used with --resume, which keeps the saved model")
    saved = archive.read(options.resume)
    if not isinstance(saved.content, hdpvi.nrm.Result):
        raise ValueError(f"--resume: {options.resume} is not a fit from hdpvi cluster or nrm.fit")
    return saved.content, Fitted.of(f"--resume: {options.resume}", saved)


def _tune(options: argparse.Namespace, key: Any, model: "NRMMixture", data: _cluster_input.Input) -> "NRMMixture":
    size = min(data.shape[0] // 10, MAX_TUNING_ROWS)
    if size < 5:
        raise ValueError(f"--tune needs at least 50 {data.unit}s, and there are {data.shape[0]}")
    fixed = {{"mass": "masses", "tau": "taus"}[name]: [value] for name, value in given(options, "mass", "tau").items()}
    model = hdpvi.nrm.tune(key, model, data.head(size), **fixed)
    note(f"The first {size:,} {data.unit}s chose --mass {model.mass:g}{f' --tau {model.tau:g}' * (model.sigma > 0)}.")
    return model


def _picture(result: "Result", is_bars: bool) -> Any:
    from hdpvi import nrm, plot

    parameters = nrm.parameters(result.model, result.posterior)
    picture = curves = _common.figure(10, 6.5 if is_bars else 3.8)
    if is_bars:
        images, curves = picture.subfigures(2)
        plot.topic_images(parameters.emissions["probabilities"], (8, 8), ax=images.subplots())
    growth, sizes = curves.subplots(1, 2)
    plot.cluster_growth(result, ax=growth)
    plot.cluster_sizes(parameters.sizes, ax=sizes)
    return picture
