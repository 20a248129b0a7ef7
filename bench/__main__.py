"""Run every benchmark, or those named, and write the results as JSON with a plot of each."""

import argparse
import inspect
import json
from importlib import import_module
from pathlib import Path

from matplotlib.figure import Figure

from bench import harness

MODULES = (
    "speed",
    "cold_start",
    "release",
    "accelerator",
    "partial_data",
    "regimes",
    "fields",
    "segmentation",
    "samplers",
    "studies",
    "switching_linear",
    "communities",
    "streams",
    "vectors",
    "levels",
    "local_transitions",
    "scale",
    "files",
)


def draw(title: str, rows: list[harness.Row], path: Path) -> None:
    """A panel of bars for each measured figure. A row's text and its settings label it."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    figures = [name for name in columns if any(isinstance(row.get(name), float) for row in rows)]
    labels = [
        ", ".join(
            f"{v}" if isinstance(v, str) else f"{n} {v}"
            for n, v in row.items()
            if n not in figures and v is not None and "range" not in n
        )
        for row in rows
    ]
    if not figures:
        return
    picture = Figure((3 + 2.2 * len(figures), 1.4 + 0.3 * len(rows)), layout="constrained")
    for ax, name in zip(picture.subplots(1, len(figures), sharey=True, squeeze=False)[0], figures, strict=True):
        ax.bar_label(
            ax.barh(range(len(rows)), [row.get(name) or 0 for row in rows]), fmt="%.3g", padding=2, fontsize="small"
        )
        ax.set(xlabel=name, yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.5, -0.5))
        ax.margins(x=0.3)
    picture.suptitle(title)
    picture.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"a module ({', '.join(MODULES)}) or module.experiment"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("bench-results"), help="the folder to write (default: %(default)s)"
    )
    options = parser.parse_args()
    known = {
        f"{module}.{run.__name__}": run for module in MODULES for run in import_module(f"bench.{module}").EXPERIMENTS
    }
    if unknown := set(options.names) - {*known, *MODULES}:
        parser.error(f"no benchmark {unknown.pop()!r}; there are {', '.join(known)}")
    options.out.mkdir(parents=True, exist_ok=True)
    results = {"machine": harness.machine(), "experiments": {}}
    for name, run in known.items():
        if not options.names or {name, name.partition(".")[0]} & set(options.names):
            print(f"{name}: {inspect.getdoc(run)}\n")
            rows = json.loads(json.dumps(run(), default=lambda value: value.item()))
            harness.show(rows)
            results["experiments"][name] = {"method": inspect.getdoc(run), "rows": rows}
            (options.out / "results.json").write_text(json.dumps(results, indent=1))
            draw(name, rows, options.out / f"{name}.png")


if __name__ == "__main__":
    main()
