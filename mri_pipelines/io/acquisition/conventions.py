"""Which axes a gradient table is in, and bringing it into FSL's, which all that follows assumes.

A mistake here leaves FA and MD as they are and mirrors every direction, so no scalar map gives it away.
"""

import dataclasses
import itertools
import logging
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.acquisition.gradient_axes import rotation_to
from mri_pipelines.io.acquisition.gradients import Convention, GradientTable, read_row_table
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.paths import require_content
from mri_pipelines.io.text.reading import look_up, read_json
from mri_pipelines.xps import Xps
from mri_pipelines.xps.frames import IN_SCANNER_AXES, turned

#: Directions within this many degrees are one: more than rounding, or the correction for a head that turned.
SAME_DIRECTION = 10.0
_ROUNDING = 0.2  # degrees
_QSIPREP_NAME = re.compile(r"_space-(ACPC|T1w)_(\w+-\w+_)*desc-preproc_dwi\.bvec$")

_log = logging.getLogger("mri_pipelines")


def to_fsl_axes(convention: Convention, grid: Grid, source: Path) -> NDArray[np.float64]:
    """Return the orthogonal matrix that takes vectors of a convention, read from ``source``, to FSL's on ``grid``."""
    if convention == "scanner" and not grid.space:
        raise InputError(
            f"{source} is in the scanner's axes, but the image has no position in the scanner. "
            "Give an image with its affine, or vectors in its voxel axes."
        )
    return np.eye(3) if convention == "fsl" else rotation_to("ijk" if convention == "voxel" else "xyz", grid).T


def in_fsl_axes(table: GradientTable, grid: Grid) -> GradientTable:
    """Return a table with its vectors in FSL's convention for an image on ``grid``."""
    if table.vectors is None or table.convention == "fsl":
        return table
    matrix = to_fsl_axes(table.convention, grid, table.source)
    with np.errstate(all="ignore"):  # vectors that are not finite are judged with their b-values
        return dataclasses.replace(table, vectors=table.vectors @ matrix.T, convention="fsl")


def turned_to_image(xps: Xps, grid: Grid, source: Path) -> Xps:
    """Return an xps in FSL's convention on ``grid``. Only one that was made without its image is not so already."""
    if IN_SCANNER_AXES not in xps:
        return xps
    return turned(xps, to_fsl_axes("scanner", grid, source)).with_fields(**{IN_SCANNER_AXES: None})


def angles_between(first: NDArray[np.float64], second: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the angles in degrees between two sets of (n, 3) axes, whose signs do not count; 0 for a zero vector."""
    across, along = np.linalg.norm(np.cross(first, second), axis=1), np.abs((first * second).sum(axis=1))
    return np.nan_to_num(np.degrees(np.arctan2(across, along)))


def convention_of_rows(table: GradientTable, grid: Grid) -> Convention:
    """Return the convention of a table with a row for each volume, with a warning where a guess could mirror it."""
    if not table.states_axes and np.linalg.det(rotation_to("ijk", grid)) < 0:
        warn(
            f"{table.source.name} does not say in which axes its vectors are. They were read as those of a bvec file, "
            "which Camino's fsl2scheme copies. If they are in the voxel axes, every direction is now mirrored. "
            "State which: `bvec_convention=fsl` or `bvec_convention=voxel`."
        )
    return table.convention


def convention_of_bvec(table: GradientTable, grid: Grid) -> Convention:
    """Return the convention of a bvec file: FSL's, unless the files around it show another.

    QSIPrep writes its vectors in plain voxel axes, with an MRtrix table of the same name beside them. That table
    decides where there is one, as the bvec file may since have been corrected; otherwise the dataset's description.
    """
    bvec, convention = table.source, _as_mrtrix_table_shows(table, grid)
    if np.linalg.det(rotation_to("ijk", grid)) > 0 and convention != "scanner":
        return "fsl"  # which are the voxel axes of this image
    reason = f"as {bvec.with_suffix('.b').name} shows"
    if convention is None:
        makers = _makers(bvec.absolute()) or _makers(bvec.resolve())
        convention, reason = "voxel" if any("qsiprep" in name for name in makers) else "fsl", "as QSIPrep writes them"
        if not makers and _QSIPREP_NAME.search(bvec.name) and aff2axcodes(grid.affine) == tuple("LPS"):
            warn(
                f"{bvec.name} is named as QSIPrep names its vectors, but has neither its .b table nor its dataset's "
                "description, and was read in FSL's convention. If it is as QSIPrep wrote it, every direction is now "
                "mirrored: use `bvec_convention=voxel`."
            )
    if convention != "fsl":
        _log.info("The vectors of %s are read in %s axes, %s.", bvec.name, convention, reason)
    return convention


def _as_mrtrix_table_shows(table: GradientTable, grid: Grid) -> Convention | None:
    path = table.source.with_suffix(".b")
    require_content(path)
    if table.vectors is None or not grid.space or not path.is_file():
        return None
    with suppress(InputError):  # a table that is not the image's shows nothing
        truth = in_fsl_axes(read_row_table(path, len(table.bvals)), grid).vectors
        assert truth is not None
        conventions: tuple[Convention, ...] = ("fsl", "voxel", "scanner")
        errors = {name: angles_between(table.vectors @ to_fsl_axes(name, grid, path).T, truth) for name in conventions}
        for limit, name in itertools.product((_ROUNDING, SAME_DIRECTION), conventions):
            if errors[name].max() <= limit:
                return name
    warn(f"{path.name} does not hold the directions of {table.source.name} in any convention, and was not used.")
    return None


def _makers(bvec: Path) -> list[str]:
    """Return, in lower case, the programs that made the BIDS dataset of which ``bvec`` is a part."""
    participant = next((folder for folder in bvec.parents[:3] if folder.name.startswith("sub-")), None)
    if participant is None or not bvec.name.endswith("_dwi.bvec"):
        return []
    path = participant.with_name("dataset_description.json")
    if not (path.exists() or path.is_symlink()):
        return []
    try:
        stated = look_up(read_json(path), "GeneratedBy", "PipelineDescription", default=[])
    except InputError:
        if "_desc-preproc_" in bvec.name:
            raise
        return []  # a fault that has no bearing on raw data
    makers = stated if isinstance(stated, list) else [stated]
    return [str(look_up(maker, "Name") if isinstance(maker, dict) else maker).lower() for maker in makers]
