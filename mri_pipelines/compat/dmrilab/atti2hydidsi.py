"""``atti2hydidsi``: HYDI-DSI from images and FSL's tables to nine files."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mri_pipelines import __version__
from mri_pipelines.compat.dmrilab.commands import renamed_settings
from mri_pipelines.compat.dmrilab.files import MaskedVoxels, check_destinations
from mri_pipelines.diffusion.models.hydi.dmrilab import dmrilab_hydi_dsi
from mri_pipelines.diffusion.models.hydi.fit import HydiFit
from mri_pipelines.diffusion.models.hydi.options import HydiOptions
from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.grants import available_cpus
from mri_pipelines.io.acquisition.tables import read_named_tables
from mri_pipelines.io.atomic import staged_files
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import write_nifti
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.text.reading import read_table
from mri_pipelines.voxels import show_progress
from mri_pipelines.xps import Xps
from mri_pipelines.xps.options import GradientOptions

_log = logging.getLogger("mri_pipelines")
_INPUTS = ("dwi", "bvec", "bval")


def run(files: Mapping[str, str], flags: Mapping[str, Any]) -> list[str]:
    """Fit, and return the names of the files written."""
    options = _options(flags)
    outputs = {name: path for name, path in files.items() if name not in _INPUTS}
    outputs |= {name: flags[f"-{name}"] for name in ("frame", "status") if flags[f"-{name}"] is not None}
    check_destinations(outputs.values(), [*(files[name] for name in _INPUTS), flags["-mask"]])
    image = open_image(files["dwi"])
    xps = _read_tables(files, image, options, scale_b=False if flags["--no-scale-b"] else flags["--scale-b"] or None)
    voxels = MaskedVoxels(image, flags)
    with blame(files["bval"]):  # a fit of no voxels checks the scheme, before the images are read
        lattice = dmrilab_hydi_dsi(np.empty((0, xps.n)), xps, options).lattice
    _log.info("Fitting the lattice %s, with a diffusion time of %g s.", list(lattice), options.diffusion_time)
    threads = int(min(flags["-maxthreads"] or math.inf, available_cpus()))
    with show_progress(flags["-verbose"]):
        fit = dmrilab_hydi_dsi(voxels.rows(image), xps, options, threads=threads, dtype=np.float32)
    voxels.report(fit.status)
    _write(fit, voxels, outputs)
    return list(outputs.values())


def _options(flags: Mapping[str, Any]) -> HydiOptions:
    settings: dict[str, Any] = renamed_settings(flags) | {"attenuation_range": (flags["-tl"], flags["-tu"])}
    settings |= {"laplacian_weight": flags["-lambda"]} if 0 <= flags["-lambda"] < math.inf else {"gcv": True}
    if flags["-usemex"] and not flags["-const"]:
        warn("As in dMRI-Lab, -usemex true overrides -const false: the constrained problem is solved.")
        settings["constrained"] = True
    lattice = flags["-lattice"]
    return HydiOptions(**settings, lattice=_read_lattice(lattice) if isinstance(lattice, str) else lattice)


def _read_lattice(path: str) -> Any:
    """Read three numbers, or an image of three volumes that has the same three in every voxel that has any."""
    values = open_image(path).rows()
    if values.size == 3 or values.shape[1] == 3:
        rows = values.reshape(-1, 3)
        triples = np.unique(rows[rows.any(axis=1)], axis=0)
        if len(triples) == 1:
            return triples[0].tolist()
    raise InputError(f"{path} does not hold one triple of radii. Give the lattice file of a fit, or radii as [2,2,3].")


def _read_tables(files: Mapping[str, str], image: Image, options: HydiOptions, *, scale_b: bool | None) -> Xps:
    bval, bvec = files["bval"], files["bvec"]
    if min(read_table(bvec).shape) == 1 and min(read_table(bval).shape) == 3:
        raise InputError(f"{bvec} holds b-values and {bval} directions. Swap them: the order is dwi, bvec, bval.")
    with blame(files["dwi"]):
        reading = GradientOptions(b0_threshold=options.b0_threshold, scale_b=scale_b)
        return read_named_tables(image, Path(bval), Path(bvec), reading)


def _write(fit: HydiFit, voxels: MaskedVoxels, outputs: Mapping[str, str]) -> None:
    results = {
        "eap": (fit.eap, "mm^-3"),
        "dti": (fit.tensor, "mm^2/s"),
        **{name: (fit.bandwidths[:, axis], "mm^-1") for axis, name in enumerate(("Qx", "Qy", "Qz"))},
        "res": (fit.residual, "1"),
        "lapl": (fit.laplacian_energy, "1"),
        "lopt": (fit.laplacian_weight, "1"),
        "frame": (fit.frame.mT.reshape(-1, 9), "1"),
        "status": (fit.status, "1"),
    }
    metadata = {"DiffusionTime": fit.diffusion_time, "Lattice": fit.lattice, "Version": __version__}
    with staged_files() as staging:
        for name, path in outputs.items():
            if name == "lattice":
                write_nifti(staging.path_for(path), np.reshape(fit.lattice, (3, 1, 1)), Grid((3, 1, 1)), dtype=np.int16)
            else:
                values, unit = results[name]
                voxels.write(staging.path_for(path), values, metadata | {"Units": unit})
