"""``mri-pipelines xps``: making, showing and rearranging acquisition files, with their images."""

import argparse
import logging
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mri_pipelines.cli.arguments import Parser, add_option_groups, add_options, given_settings
from mri_pipelines.cli.dicom import add_series_argument
from mri_pipelines.cli.main import quieten
from mri_pipelines.errors import InputError, blame
from mri_pipelines.flags import add_flags, flag_of
from mri_pipelines.options import OptionGroup, describe_all
from mri_pipelines.xps.options import GradientOptions, PowderOptions

if TYPE_CHECKING:
    from mri_pipelines.io.acquisition.xps_with_images import Acquisition

_log = logging.getLogger("mri_pipelines")
_LEAST_SI_B = 1e5
_SOURCE_HELP = "an xps file, or an image with its xps, gdir, bval and bvec or sidecar beside it, or DICOM"


def build_parser() -> Parser:
    """Return the command's parser."""
    parser = Parser(
        "xps",
        "make|show|merge|subsample|powder ...",
        "An xps says how each volume of an image was acquired. NAME.nii.gz goes with NAME_xps.mat, as in md-dmri.",
    )
    actions = parser.add_subparsers(
        dest="action", required=True, prog=parser.prog, parser_class=argparse.ArgumentParser
    )

    def action(name: str, meaning: str, *, sources: Any = 1, writes: bool = True) -> argparse.ArgumentParser:
        command = actions.add_parser(name, help=meaning, description=meaning, allow_abbrev=False)
        command.add_argument("sources", nargs=sources, type=Path, metavar="SOURCE", help=_SOURCE_HELP)
        add_series_argument(command)
        if writes:
            output = "an image (.nii, .nii.gz), whose xps is written beside it, or an xps alone (.mat)"
            command.add_argument("-o", "--output", type=Path, required=name in ("merge", "subsample"), help=output)
            command.add_argument("-q", "--quiet", action="store_true", help="print only warnings")
        return command

    _add_make_arguments(action("make", "write an xps from tables, waveforms, sidecars and fields", sources="?"))
    show = action("show", "print the groups of volumes that were acquired alike", writes=False)
    show.add_argument("--volumes", action="store_true", help="print each volume instead")
    show.add_argument("--fields", nargs="+", metavar="NAME", help="print these fields of each volume, in SI units")
    action("merge", "join acquisitions end to end, each as a series of its own", sources="+")
    subsample = action("subsample", "keep some volumes").add_mutually_exclusive_group(required=True)
    subsample.add_argument("--volumes", nargs="+", metavar="N", help="indices, from 0, or ranges with both ends: 0 5-9")
    subsample.add_argument("--keep", type=Path, metavar="FILE", help="a table with 1 or 0 for each volume")
    subsample.add_argument(
        "--range", nargs=3, action="append", metavar=("FIELD", "LOW", "HIGH"), help="such as bvals 0 1100, or te 0 0.1"
    )
    add_options(action("powder", "average the volumes that differ only in orientation"), "grouping", [PowderOptions])
    return parser


def _add_make_arguments(make: argparse.ArgumentParser) -> None:
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    encoding = make.add_mutually_exclusive_group()
    encoding.add_argument("--bval", **file, help="b-values in s/mm²")
    encoding.add_argument("--gdir", "--grad", **file, help="rows of x, y, z and b: md-dmri's, MRtrix's or Camino's")
    encoding.add_argument("--btensors", **file, help="rows of xx, yy, zz, √2·xy, √2·xz, √2·yz in ms/µm²")
    encoding.add_argument("--waveforms", nargs="+", **file, help="for each volume, rows of x, y, z in T/m and the sign")
    make.add_argument("--bvec", **file, help="directions; for planar encoding, normals")
    make.add_argument("--b-delta", metavar="VALUES", help="1 linear (the default), 0 spherical, -0.5 planar")
    make.add_argument("--dt", type=float, metavar="S", help="the waveforms' time step")
    make.add_argument("--signs", **file, help="1 or -1 for each step of waveforms that have no fourth column")
    make.add_argument(
        "--field", action="append", default=[], metavar="NAME=VALUES",
        help="a field in SI units: one number, one for each volume with commas between, or a table's path",
    )  # fmt: skip
    add_option_groups(make, [OptionGroup("reading the tables", [GradientOptions])])


def main(words: Sequence[str]) -> int:
    """Run the command."""
    arguments = build_parser().parse_args(words)
    add_flags({name: flag_of(name) for name in ("series", *describe_all([GradientOptions, PowderOptions]))})
    if getattr(arguments, "quiet", False):
        quieten()
    from mri_pipelines.io.dicom.conversion import convert_dicom
    from mri_pipelines.io.dicom.scans import needs_conversion

    sources = arguments.sources if isinstance(arguments.sources, list) else list(filter(None, [arguments.sources]))
    if not sources or not needs_conversion(sources, arguments.series):
        return _run(arguments, sources)
    if arguments.action != "show" and arguments.output is None:
        raise InputError(f"{sources[0]} is DICOM, so the result has no name yet. Give --output NAME.nii.gz.")
    with tempfile.TemporaryDirectory(prefix="mri-pipelines-") as folder:
        return _run(arguments, convert_dicom(sources, folder, series=arguments.series))


def _run(arguments: argparse.Namespace, sources: Sequence[Path]) -> int:
    from mri_pipelines.io.acquisition import xps_tables
    from mri_pipelines.io.acquisition import xps_with_images as acquisitions

    if arguments.action == "make":
        if len(sources) > 1:
            raise InputError(f"The DICOM series has {len(sources)} images. Join them by mri-pipelines xps merge first.")
        result, default = _make(arguments, sources[0] if sources else None)
    else:
        parts = [acquisitions.read_acquisition(source) for source in sources]
        with blame(arguments.sources[0]):
            whole = acquisitions.merge(parts)
            if arguments.action == "show":
                xps, fields = whole.xps, arguments.fields
                print(xps_tables.field_table(xps, fields) if fields else xps_tables.summary(xps, arguments.volumes))
                return 0
            result, default = _rearrange(arguments, whole), acquisitions.powder_path(sources[0])
    if (output := arguments.output or default) is None:
        raise InputError("There is no image to name the xps after. Give --output NAME_xps.mat.")
    written = result.write(output)
    _log.info("Wrote %s (%d volumes).", " and ".join(map(str, written)), result.xps.n)
    return 0


def _make(arguments: argparse.Namespace, source: Path | None) -> tuple["Acquisition", Path | None]:
    from mri_pipelines.io.acquisition.tables import XPS_ENDING
    from mri_pipelines.io.acquisition.xps_recipe import Recipe
    from mri_pipelines.io.acquisition.xps_with_images import is_xps_file
    from mri_pipelines.io.paths import path_beside

    flags = {name: getattr(arguments, name) for name in Recipe.__annotations__ if name != "options"}
    recipe = Recipe(**flags, options=GradientOptions.from_settings(given_settings(arguments)))
    return recipe.make(source), path_beside(source, XPS_ENDING) if source and not is_xps_file(source) else None


def _rearrange(arguments: argparse.Namespace, whole: "Acquisition") -> "Acquisition":
    if arguments.action == "merge":
        return whole
    if arguments.action == "powder":
        return whole.powder_average(PowderOptions.from_settings(given_settings(arguments)))
    return whole.subsample(_selection(arguments, whole), also_read=[arguments.keep] if arguments.keep else [])


def _selection(arguments: argparse.Namespace, acquisition: "Acquisition") -> list[int]:
    """Return the chosen volumes, counted from 0."""
    import numpy as np

    from mri_pipelines.io.text.reading import read_table

    xps = acquisition.xps
    if arguments.volumes:
        return [
            volume for word in " ".join(arguments.volumes).replace(",", " ").split() for volume in _span(word, xps.n)
        ]
    if arguments.keep:
        kept = read_table(arguments.keep).ravel()
        if len(kept) != xps.n or not np.isin(kept, (0, 1)).all():
            raise InputError(f"{arguments.keep} has {len(kept)} numbers. Give 1 or 0 for each of {xps.n} volumes.")
        return np.flatnonzero(kept).tolist()
    kept = np.ones(xps.n, bool)
    for name, *ends in arguments.range:
        xps.require(name, model="--range")
        try:
            low, high = map(float, ends)
            kept &= (low <= xps.get(name)) & (xps.get(name) <= high)
        except (ValueError, TypeError):
            raise InputError(f"--range {name} needs a field with one number a volume, and two numbers.") from None
        if name == "b" and 0 < high < _LEAST_SI_B <= xps.b.max():
            raise InputError(f"--range b is in s/m², where {high:g} is next to nothing. For s/mm², use --range bvals.")
    return np.flatnonzero(kept).tolist()


def _span(word: str, n: int) -> range:
    found = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word)
    span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
    if not span or span[-1] >= n:
        raise InputError(f"{word!r} is not among the volumes. Give indices or rising ranges from 0 to {n - 1}.")
    return span
