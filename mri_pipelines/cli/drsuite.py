"""``mri-pipelines drsuite``: DRSuite's seven tools, with their flags."""

import argparse
import importlib
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mri_pipelines.cli.main import quieten
from mri_pipelines.compat.drsuite.outputs import FILE_TYPES
from mri_pipelines.compat.drsuite.styles import AverageStyle, MapStyle, MosaicStyle
from mri_pipelines.errors import InputError
from mri_pipelines.flags import add_flags
from mri_pipelines.grants import available_cpus
from mri_pipelines.options import Option, describe
from mri_pipelines.voxels import show_progress

_log = logging.getLogger("mri_pipelines")


def _mat_file(word: str) -> Path:
    """As in MATLAB, the extension may be left out."""
    return Path(word + ".mat" if not Path(word).is_file() and Path(word + ".mat").is_file() else word)


def _switch(word: str) -> bool:
    if word.lower() not in ("0", "1", "false", "true"):
        raise argparse.ArgumentTypeError(f"{word!r} is neither 0 nor 1")
    return word.lower() in ("1", "true")


def _list_items(words: Sequence[str] | None) -> list[str]:
    """A list may come as separate words, as one word with spaces, or in MATLAB's brackets."""
    return re.findall(r"""[^\s,;\[\]{}'"]+""", " ".join(words or ()))


_SWITCH = {"type": _switch, "nargs": "?", "const": True, "metavar": "0|1"}
_LIST = {"nargs": "+", "action": "extend", "metavar": "VALUE"}
_MAT = {"type": _mat_file, "metavar": "MAT"}
_TEXT = {"type": Path, "metavar": "FILE"}
_FLAGS: dict[str, dict[str, Any]] = {
    "imgfile": _MAT | {"help": "the images: data, spatial_dim, resolution, transform"},
    "spatmaskfile": _MAT | {"help": "the voxels to use: im_mask"},
    "spect_infofile": _MAT | {"help": "the dictionary: K, spectral_dim, axes"},
    "spect_imfile": _MAT | {"help": "the spectra that estimate_spectra wrote"},
    "spectmaskfile": _MAT | {"help": "the components: spec_mask, num_comp"},
    "color": _MAT | {"help": "the components' colours: color"},
    "weights": _MAT | {"help": "the compartments' weights, wei_roi (28 x 38 x 5 x 3), in place of the built-in ones"},
    "configfile": _TEXT | {"help": "the .ini with lambda and the solver: AUTO, LADMM, ADMM or NNLS"},
    "betafile": _TEXT | {"help": "beta_vals = [...]; by default 0.01, 0.1, 1, 10 and 100 times the .ini's beta"},
    "acqfile": _TEXT | {"help": "two columns, b (ms/um^2) and TE (ms); by default 7 x 7 pairs"},
    "spectfile": _TEXT | {"help": "T2_min, T2_max, T2_num, T2_spacing, and the same for D; needs acqfile"},
    "funcfile": _TEXT | {"help": "func, spect_params, acq_params, exp_vals, components and noise_std"},
    "outprefix": {"metavar": "PREFIX", "help": "the outputs' folder and the start of their names"},
    "outfolder": {"type": Path, "default": "Phantom", "metavar": "FOLDER", "help": "default: Phantom"},
    "file_types": _LIST | {"metavar": "TYPE", "help": f"any of {', '.join(FILE_TYPES)}; default: png"},
    "cost_calc": _SWITCH | {"default": True, "help": "0 leaves out the plot of the cost"},
    "multislice": _SWITCH | {"default": False, "help": "1 gives five slices instead of one"},
    "extras": _SWITCH | {"default": False, "help": "1 adds a spectral mask, colours and an .ini that suit the phantom"},
    "threads": {"type": int, "metavar": "N", "help": "default: the CPUs granted"},
}


@dataclass(frozen=True)
class _Tool:
    """A function in ``compat.drsuite.<module>``. A flag is its name, any short forms, and ``*`` if it is required."""

    module: str
    summary: str
    flags: str
    style: type | None = None


_TOOLS = {
    "estimate_spectra": _Tool(
        "solve",
        "estimate a spectrum in every voxel",
        "imgfile -i *, spatmaskfile -m, spect_infofile -d -s *, configfile -c *, outprefix -o *, cost_calc, threads",
    ),
    "plot_beta_sweep": _Tool(
        "solve",
        "compare how fast LADMM or ADMM converges at several betas",
        "imgfile -i *, spatmaskfile -m *, spect_infofile -s -d *, configfile -c *, outprefix -o *, betafile -b, "
        "file_types -t, threads",
    ),
    "plot_avg_spectra": _Tool(
        "plot",
        "draw the mean spectrum",
        "spect_imfile -i *, spatmaskfile -m, outprefix -o *, file_types -t",
        AverageStyle,
    ),
    "plot_spect_im": _Tool(
        "plot",
        "draw every voxel's spectrum on the image",
        "spect_imfile -i *, imgfile *, spatmaskfile -m *, outprefix -o *, file_types -t",
        MosaicStyle,
    ),
    "plot_comp_maps": _Tool(
        "plot",
        "sum the spectra into component maps, and draw them",
        "spect_imfile -i *, spectmaskfile -m *, outprefix -o *, color -c, file_types -t",
        MapStyle,
    ),
    "create_phantom": _Tool(
        "phantom",
        "write a noise-free phantom with three compartments",
        "acqfile -a, spectfile -i, outfolder -o, multislice, weights, extras",
    ),
    "estimate_crlb": _Tool("crlb", "compute Cramér-Rao bounds for a signal model", "funcfile -i *, outprefix -o *"),
}
#: The keys of the .ini by which messages name the solver's options.
_CONFIG_KEYS = {
    "solver": "solver.name",
    "iterations": "solver.num_iter",
    "beta": "solver.beta",
    "rank": "low_rank.rank",
}
#: DRSuite's demonstration gives plot_spect_im these without flags.
_MOSAIC_ORDER = ("spect_imfile", "imgfile", "enc_idx", "spatmaskfile", "outprefix", "file_types")


def main(arguments: Sequence[str]) -> int:
    """Run one tool."""
    given = vars(_parser().parse_args(_with_flags(list(arguments))))
    name, quiet = given.pop("tool"), given.pop("quiet")
    tool = _TOOLS[name]
    add_flags(_CONFIG_KEYS | {"threads": "--threads"})
    if quiet:
        quieten()
    if tool.style:
        typed = {key: (option, given.pop(key)) for key, option in describe(tool.style).items()}
        given["style"] = tool.style(**{key: _value(*pair) for key, pair in typed.items() if pair[1] is not None})
    if "file_types" in given:
        given["file_types"] = _list_items(given["file_types"])
    if given.get("threads", 1) is None:
        given["threads"] = available_cpus()
    run = getattr(importlib.import_module(f"mri_pipelines.compat.drsuite.{tool.module}"), name)
    with show_progress(not quiet):
        for path in run(**given):
            _log.info("Wrote %s", path)
    return 0


def _with_flags(words: list[str]) -> list[str]:
    if words[:1] != ["plot_spect_im"]:
        return words
    values = words[1 : next((index for index, word in enumerate(words) if word.startswith("-")), len(words))]
    flagged = [word for name, value in zip(_MOSAIC_ORDER, values, strict=False) for word in (f"--{name}", value)]
    return [words[0], *flagged, *words[1 + len(flagged) // 2 :]]


def _value(option: Option, typed: Any) -> Any:
    if option.length is None:
        return typed
    try:
        return [option.kind(item) for item in _list_items(typed)]
    except ValueError:
        raise InputError(f'{option.name} is {" ".join(typed)!r}, but must list numbers, as in "[1 3]".') from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mri-pipelines drsuite", description="DRSuite's tools, flags and files.")
    tools = parser.add_subparsers(dest="tool", required=True, metavar="TOOL")
    for name, tool in _TOOLS.items():
        each = tools.add_parser(name, help=tool.summary, description=f"{tool.summary[0].upper()}{tool.summary[1:]}.")
        for flag in tool.flags.split(", "):
            long, *shorts = flag.removesuffix("*").split()
            each.add_argument(*shorts, f"--{long}", required=flag.endswith("*"), **_FLAGS[long])
        for option in describe(tool.style).values() if tool.style else ():
            each.add_argument(f"--{option.name}", **_style_flag(option))
        each.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")
    return parser


def _style_flag(option: Option) -> dict[str, Any]:
    form = _LIST if option.length is not None else _SWITCH if option.kind is bool else {"type": option.kind}
    return {**form, "help": option.description + (f"; default: {option.default}" if option.default else "")}
