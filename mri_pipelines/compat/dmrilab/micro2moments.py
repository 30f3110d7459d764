"""``micro2moments``: one moment of MiSFIT's model, from the files of its ODF and its diffusivities."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import __version__
from mri_pipelines.compat.dmrilab.commands import renamed_settings
from mri_pipelines.compat.dmrilab.files import MaskedVoxels, check_destinations
from mri_pipelines.compat.dmrilab.syntax import EMPTY
from mri_pipelines.diffusion.models.misfit.moments import map_moments
from mri_pipelines.diffusion.models.misfit.options import MicroMomentOptions
from mri_pipelines.diffusion.models.misfit.response import Microstructure, checked_parameters
from mri_pipelines.diffusion.moment_types import INDICES, parse_moment
from mri_pipelines.diffusion.sh import sh_order_of
from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.grants import available_cpus
from mri_pipelines.io.acquisition.gradient_axes import require_native_odf
from mri_pipelines.io.atomic import atomic_path
from mri_pipelines.io.images.reading import open_image

_log = logging.getLogger("mri_pipelines")


def run(files: Mapping[str, str], flags: Mapping[str, Any]) -> list[str]:
    """Compute the moment, and return the name of the file written."""
    options = MicroMomentOptions(**renamed_settings(flags), perpendicular_range=(flags["-flperp"], flags["-Flperp"]))
    moment = parse_moment(flags["-type"], None if flags["-type"].lower() in INDICES else flags["-nu"])
    check_destinations([files["mu"]], [*(files[name] for name in files if name != "mu"), flags["-mask"], flags["-u0"]])
    image = open_image(files["sh"])
    with blame(files["sh"]):
        sh_order_of(image.n_volumes)
    voxels = MaskedVoxels(image, flags)
    micro = _read_microstructure(files, voxels)
    fitted_with = open_image(files["lambdapar"]).metadata.get("Options", {}).get("free_diffusivity", flags["-ADC0"])
    if fitted_with != flags["-ADC0"]:
        warn(f"{files['lambdapar']} was fitted with another diffusivity of free water. Give -ADC0 {fitted_with:g}.")
    odf = axes = None
    if moment.dimensions < 3:
        require_native_odf(image)
        odf, axes = voxels.rows(image), flags["-u0"] and _read_axes(flags["-u0"], voxels)
    _log.info("Computing the %s (%s), with a diffusion time of %g s.", moment.meaning, moment.unit, flags["-tau"])
    with blame(files["sh"]):
        maps = map_moments(micro, odf, {"mu": moment}, options, axis=axes, mask=None, threads=available_cpus())
    voxels.report(maps["status"])
    metadata = {"Moment": moment.name, "Units": moment.unit, "DiffusionTime": flags["-tau"], "Version": __version__}
    with atomic_path(files["mu"]) as path:
        voxels.write(path, maps["mu"], metadata)
    return [files["mu"]]


def _read_microstructure(files: Mapping[str, str], voxels: MaskedVoxels) -> Microstructure:
    parallel, perpendicular = voxels.values(files["lambdapar"]), voxels.values(files["lambdaperp"])
    with blame(files["lambdapar"]):
        checked_parameters(Microstructure(parallel=parallel, perpendicular=perpendicular), None)
    if np.count_nonzero(perpendicular > parallel) > np.count_nonzero(perpendicular < parallel):
        warn(f"{files['lambdaperp']} exceeds {files['lambdapar']} in most voxels. Are they swapped, or in other units?")
    if empty := np.count_nonzero(parallel == 0):
        warn(f"{files['lambdapar']} is 0 in {empty:,} voxels, whose moment means nothing. Give the fit's own -mask.")
    fraction = None if files["f"] == EMPTY else voxels.values(files["f"])
    micro = Microstructure(parallel=parallel, perpendicular=perpendicular, fraction=fraction)
    with blame(files["f"]):
        checked_parameters(micro, None)
    return micro


def _read_axes(path: str, voxels: MaskedVoxels) -> NDArray[Any]:
    image = open_image(path)
    if image.n_volumes != 3:
        raise InputError(f"{path} has {image.n_volumes} volumes, but -u0 needs three: the axis's x, y and z.")
    return voxels.rows(image)
