"""`hdpvi apply`: label new files with a saved fit. JAX is imported only once the arguments have parsed."""

import argparse
from pathlib import Path
from typing import Any

import hdpvi
from hdpvi.cli import _common, _segment, _segment_outputs
from hdpvi.cli._common import NAMES
from hdpvi.cli._outputs import outputs

TABLE = ("ignore", "truth", "decimal")
RECORDINGS = ("sequence", *_segment_outputs.OPTIONS)
CORPUS = ("format", "vocabulary", "first_id")


def register(commands: Any) -> None:
    parser = _common.add_command(commands, "apply", "label new files with a saved fit, which does not change", run)
    parser.add_argument("fit", type=Path, metavar="FIT", help="what --model or hdpvi.save wrote")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="files like those that were fitted")
    files = parser.add_argument_group("files", "The fit's own columns are read if the files have them.")
    _common.add_table_options(files)
    _common.add_output_options(parser, "each row's or node's label", "state or cluster")
    recordings = parser.add_argument_group("for a fit of segment")
    recordings.add_argument("--sequence", **NAMES, help="the column(s) that name each row's sequence")
    _segment_outputs.add_options(recordings)


def run(options: argparse.Namespace) -> None:
    from hdpvi._foundation.files import archive

    with outputs(options, options.fit, *options.files) as files:
        saved = archive.read(options.fit)
        if isinstance(saved.content, hdpvi.Segmentation | hdpvi.hmm.Result):
            report = _segment.apply(options, saved, files)
        else:
            raise ValueError(
                f"{options.fit} holds a {type(saved.content).__name__}, and not one result of segment, cluster, "
                "communities or a fit"
            )
    print(report)
