"""`hdpvi apply`: label new files with a saved fit. JAX is imported only once the arguments have parsed."""

import argparse
from pathlib import Path
from typing import Any

import hdpvi
from hdpvi.cli import _cluster, _common, _communities, _segment, _segment_outputs
from hdpvi.cli._common import NAMES, refuse
from hdpvi.cli._outputs import outputs

TABLE = ("ignore", "truth", "decimal")
COMMANDS: dict[str, tuple[Any, tuple[str, ...]]] = {  # each with the options that not all of them take
    "segment": (_segment, (*TABLE, "sequence", *_segment_outputs.OPTIONS)),
    "cluster": (_cluster, (*TABLE, "format", "vocabulary", "first_id")),
    "communities": (_communities, ("header",)),
}


def register(commands: Any) -> None:
    parser = _common.add_command(commands, "apply", "label new files with a saved fit, which does not change", run)
    parser.add_argument("fit", type=Path, metavar="FIT", help="what --model or hdpvi.save wrote")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="files like those that were fitted")
    files = parser.add_argument_group("files", "The fit's own columns are read if the files have them.")
    _common.add_table_options(files)
    _common.add_output_options(parser, "each row's or node's label", "state, cluster or community")
    recordings = parser.add_argument_group("for a fit of segment")
    recordings.add_argument("--sequence", **NAMES, help="the column(s) that name each row's sequence")
    _segment_outputs.add_options(recordings)
    _cluster.add_corpus_options(parser.add_argument_group("for a fit of cluster"))
    parser.add_argument_group("for a fit of communities", "--columns names the source and the target.").add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the first row names the columns"
    )
    parser.set_defaults(family=None, concentration=None)  # The readers of `cluster` look at these.


def run(options: argparse.Namespace) -> None:
    from hdpvi._foundation.files import archive

    with outputs(options, options.fit, *options.files, options.vocabulary) as files:
        saved = archive.read(options.fit)
        name = _command_of(saved.content, options.fit)
        command, own = COMMANDS[name]
        foreign = [option for _, others in COMMANDS.values() for option in others if option not in own]
        refuse(options, f"another kind of fit: {options.fit} is of {name}", *foreign)
        report = command.apply(options, saved, files)
    print(report)


def _command_of(fit: Any, path: Path) -> str:
    if isinstance(fit, hdpvi.Segmentation | hdpvi.hmm.Result):
        return "segment"
    if isinstance(fit, hdpvi.Clustering | hdpvi.nrm.Result):
        return "cluster"
    if isinstance(fit, hdpvi.Communities | hdpvi.mmsb.Result):
        return "communities"
    raise ValueError(
        f"{path} holds a {type(fit).__name__}, and not one result of segment, cluster, communities or a fit"
    )
