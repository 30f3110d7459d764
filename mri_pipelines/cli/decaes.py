"""``mri-pipelines decaes``: DECAES's command line."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mri_pipelines import __version__
from mri_pipelines.cli.arguments import Parser
from mri_pipelines.cli.main import quieten
from mri_pipelines.compat.decaes.options import FLAG_OF_OPTION, OPTION_OF_FLAG, task_of
from mri_pipelines.compat.decaes.settings_files import expand_settings
from mri_pipelines.errors import InputError
from mri_pipelines.flags import add_flags, flag_of
from mri_pipelines.grants import available_cpus
from mri_pipelines.options import describe_all
from mri_pipelines.t2.methods.distribution.options import T2MapOptions, T2PartOptions
from mri_pipelines.voxels import check_threads, show_progress
from mri_pipelines.workflows.t2.options import T2_OPTIONS

_TEXT_FLAGS = ("--output", "-o", "--mask", "-m", "--B1map", "--betpath", "--betargs")
_SWITCHES = {
    "T2map": "fit T2 distributions to multi-echo images",
    "T2part": "divide distributions into their parts; without --T2map the inputs are distributions",
    "SaveNNLSBasis": "keep each voxel's basis, which is large",
    "SaveRegParam": "keep mu and chi2factor",
    "SaveResidualNorm": "keep the norm of the residuals",
    "NoSaveT2Dist": "do not write the distributions, which are the largest of the usual results",
    "dry": "compute, but write nothing",
    "bet": "mask with FSL's BET, unless --mask is given",
}


def build_parser() -> Parser:
    """Return the command's parser."""
    parser = Parser(
        "decaes",
        "[@SETTINGS] INPUT... --T2map --T2part --TE S --nT2 N --T2Range S S --SPWin S S --MPWin S S --Reg RULE",
        "DECAES's flags and files. Times are in seconds. @FILE stands for the file's lines, one argument each.",
    )
    add = parser.add_argument
    paths: dict[str, Any] = {"nargs": "+", "type": Path, "default": []}
    add("inputs", nargs="+", type=Path, metavar="INPUT", help=".nii, .nii.gz, .mat, .par, .xml or .rec images")
    add("-o", "--output", **paths, metavar="DIR", help="one folder, or one for each input; by default beside it")
    add("-m", "--mask", **paths, metavar="FILE", help="a mask for each input, which multiplies it")
    add("--B1map", **paths, metavar="FILE", help="a map of refocusing angles in degrees for each input")
    add(
        "--OutputFormat",
        type=str.lower,
        choices=("mat", "nii"),
        default="mat",
        help="MAT files, or NIfTI images with the input's geometry [%(default)s]",
    )
    for flag, meaning in _SWITCHES.items():
        add(f"--{flag}", action="store_true", help=meaning)
    options = describe_all([T2MapOptions, T2PartOptions])
    for flag, name in OPTION_OF_FLAG.items():
        option = options[name]
        if option.kind is bool:
            add(f"--{flag}", action="store_true", help=option.description)
        else:
            kind, metavar = (_number if option.kind is float else option.kind), "|".join(option.choices) or "X"
            add(f"--{flag}", type=kind, nargs=option.length, metavar=metavar, help=option.description)
    add("--RegParams", nargs="+", type=_number, metavar="X", help="the factor for chi2, or the noise level for mdp")
    add("--Chi2Factor", type=_number, metavar="X", help="deprecated: use --RegParams")
    add("--nTE", type=int, metavar="N", help="the number of echoes, as a check")
    add("--MatrixSize", type=int, nargs=3, metavar="N", help="the image's size, as a check")
    add("--betpath", default="bet", metavar="PROGRAM", help="[%(default)s]")
    add("--betargs", default="-m -n -f 0.25 -R", metavar="TEXT", help="[%(default)s]")
    add("--threads", type=int, metavar="N", help="by default as many as there are CPUs")
    add("-q", "--quiet", action="store_true", help="print only warnings; the log is still written")
    add("--version", action="version", version=f"mri-pipelines {__version__}")
    return parser


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        advice = ": write a decimal point, not a comma, and each value on its own" if "," in word else ""
        raise argparse.ArgumentTypeError(f"{word!r} is not a number{advice}") from None


def main(words: Sequence[str]) -> int:
    """Run the command."""
    # Advice on an option that DECAES lacks names the command that has it.
    add_flags({name: f"mri-pipelines t2 {flag_of(name)}" for name in describe_all(T2_OPTIONS)} | FLAG_OF_OPTION)
    parser = build_parser()
    words, settings_files = expand_settings(words, parser._option_string_actions, _TEXT_FLAGS)
    arguments = parser.parse_intermixed_args(words)
    if arguments.quiet:
        quieten()
    task, sources = task_of(vars(arguments)), arguments.inputs
    check_threads(threads := available_cpus() if arguments.threads is None else arguments.threads)
    from mri_pipelines.compat.decaes.bet import Bet
    from mri_pipelines.compat.decaes.jobs import Job, check_jobs

    folders = arguments.output * len(sources) if len(arguments.output) == 1 else arguments.output
    bet = Bet(arguments.betpath, arguments.betargs) if arguments.bet and not arguments.mask else None
    jobs = [
        Job(source, folder or source.parent, mask or bet, b1, task, settings_files)
        for source, folder, mask, b1 in zip(
            sources,
            _one_each("--output", folders, len(sources)),
            _one_each("--mask", arguments.mask, len(sources)),
            _one_each("--B1map", arguments.B1map, len(sources)),
            strict=True,
        )
    ]
    check_jobs(jobs, dry=arguments.dry)
    with show_progress(not arguments.quiet):
        for job in jobs:
            job.run(threads=threads, dry=arguments.dry)
    return 0


def _one_each(flag: str, paths: Sequence[Path], count: int) -> Sequence[Path | None]:
    if len(paths) not in (0, count):
        raise InputError(f"There are {count} inputs, but {flag} names {len(paths)}. Give one for each input.")
    return paths or [None] * count
