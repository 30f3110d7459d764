"""``mri-pipelines t2``: myelin water maps from one multi-echo spin-echo scan."""

from collections.abc import Sequence
from pathlib import Path

from mri_pipelines.cli.arguments import Parser, add_option_groups, add_run_arguments, add_scan_arguments
from mri_pipelines.workflows.t2.options import T2_HELP


def build_parser() -> Parser:
    """Return the command's parser."""
    parser = Parser(
        "t2",
        "IMAGE... -o OUT [--te S] [--mask M] [options]",
        "Fit T2 distributions and map the myelin water fraction. Times are in seconds; echo times come from JSON "
        "sidecars, a Philips header or an xps, or else from --te.",
    )
    parser.add_argument("images", nargs="+", type=Path, metavar="IMAGE", help="a 4D image, or one image an echo")
    add_scan_arguments(parser)
    parser.add_argument("--xps", type=Path, metavar="FILE", help="an acquisition file with each volume's te")
    parser.add_argument("--b1", type=Path, metavar="FILE", help="a B1 map, in place of the search; needs --b1-unit")
    add_option_groups(parser, T2_HELP)
    add_run_arguments(parser)
    return parser


def main(words: Sequence[str]) -> int:
    """Run the command."""
    arguments = build_parser().parse_args(words)
    from mri_pipelines.cli.running import run_scan
    from mri_pipelines.io.acquisition.scan import Scan
    from mri_pipelines.workflows.t2.plan import plan_t2

    scan = Scan(tuple(arguments.images), mask=arguments.mask, b1=arguments.b1, xps=arguments.xps)
    return run_scan(arguments, "t2", plan_t2, scan)
