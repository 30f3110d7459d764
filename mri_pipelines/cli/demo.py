"""``mri-pipelines demo``: every pipeline on a small dataset, through the BIDS App."""

import logging
import shlex
from collections.abc import Sequence
from pathlib import Path

from mri_pipelines.cli.arguments import Parser
from mri_pipelines.cli.main import quieten

_log = logging.getLogger("mri_pipelines")


def build_parser() -> Parser:
    """Return the command's parser."""
    parser = Parser(
        "demo",
        "OUT",
        "Write a BIDS dataset of phantoms and one real scan to OUT/dataset, run both levels of the BIDS App into "
        "OUT/results, and print the estimates beside the truth.",
    )
    parser.add_argument("output", type=Path, metavar="OUT", help="folder for the dataset and the results")
    parser.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")
    return parser


def main(words: Sequence[str]) -> int:
    """Run the command."""
    arguments = build_parser().parse_args(words)
    if arguments.quiet:
        quieten()
    from mri_pipelines.cli import bids
    from mri_pipelines.demo.comparison import compare, format_rows
    from mri_pipelines.demo.dataset import MASKS, OPTIONS, Phantoms, write_dataset

    folder = arguments.output.absolute()
    dataset, results, phantoms = folder / "dataset", folder / "results", Phantoms()
    write_dataset(dataset, phantoms)
    options = {
        "participant": ["--derivatives", dataset / MASKS, "--config", dataset / OPTIONS],
        "group": ["--labels", dataset / MASKS],
    }
    for level, flags in options.items():
        command = list(map(str, (dataset, results, level, *flags)))
        _log.info("$ mri-pipelines bids %s", shlex.join(command))
        if code := bids.main(command + ["--quiet"] * arguments.quiet):
            return code
    if not arguments.quiet:
        print(f"\n{format_rows(list(compare(results, phantoms)))}\n")
        print(f"The group's page: {results / 'group_summary.html'}\nOpen the report: {results / 'sub-brain.html'}")
    return 0
