"""Opening an image of any format, and reading masks and other single maps onto a scan's grid."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.mat_image import MatImage
from mri_pipelines.io.images.mrtrix import MRTRIX_ENDINGS, MrtrixImage
from mri_pipelines.io.images.nifti import NiftiImage
from mri_pipelines.io.images.other_formats import not_an_image
from mri_pipelines.io.images.philips import PhilipsImage, pair_of
from mri_pipelines.io.mat.files import list_variables
from mri_pipelines.io.paths import require_content

_PHILIPS_SUFFIXES = (".par", ".rec", ".xml")


def open_image(path: PathLike, *, axes: int = 4) -> Image:
    """Open a NIfTI, MRtrix, MAT, PAR/REC or XML/REC image by its suffix. ``axes`` picks the array in a MAT file."""
    require_content(path)
    name = Path(path).name.lower()
    if name.endswith((".nii", ".nii.gz")):
        return NiftiImage(path)
    if name.endswith(MRTRIX_ENDINGS):
        return MrtrixImage(path)
    if name.endswith(".mat"):
        if axes == 4 and {"data", "spatial_dim"} <= list_variables(path).keys():
            from mri_pipelines.io.drsuite.mat_files import ImgfileImage

            return ImgfileImage(path)
        return MatImage(path, axes)
    if name.endswith(_PHILIPS_SUFFIXES):
        return PhilipsImage(path)
    raise not_an_image(Path(path))


def header_fields(path: PathLike) -> dict[str, Any]:
    """Return what an image's header says of the acquisition, named as in a BIDS sidecar."""
    has_fields = Path(path).name.lower().endswith((*_PHILIPS_SUFFIXES, *MRTRIX_ENDINGS))
    return open_image(path).header_fields if has_fields else {}


def files_of(path: PathLike) -> list[Path]:
    """Return the files that hold what ``path`` names: itself, or both of a Philips pair."""
    return list(pair_of(path)) if Path(path).suffix.lower() in _PHILIPS_SUFFIXES else [Path(path)]


def read_map(
    path: PathLike,
    grid: Grid,
    *,
    resample_order: int | None,
    by_index: bool = False,
    remedy: str,
    if_same_shape: str = "",
) -> NDArray[Any]:
    """Return a single volume in the axis order of ``grid``; a map on other voxels needs a ``resample_order``.

    Zero stands for no value, so it is never blended into its neighbours. With ``by_index``, a map of the grid's shape
    is taken as it is stored, whatever its affine.
    """
    image = open_image(path, axes=3)
    if image.n_volumes > 1:
        raise InputError(f"{path} has {image.n_volumes} volumes, but must have one. Give a 3D image.")
    values = image.read()[..., 0]
    if by_index and image.grid.shape == grid.shape and not image.grid.matches(grid):
        warn(
            f"{image.path.name} has {image.grid}, and the scan has {grid}. Their affines differ, but they were "
            "matched by voxel index. Check that the one covers the other."
        )
        return values
    reoriented = image.grid.reoriented(values, grid)
    if reoriented is not None:
        if not image.grid.matches(grid):
            warn(f"{image.path.name} has the scan's voxels in another axis order, and was reoriented.")
        elif bool(image.grid.space) != bool(grid.space):
            warn(f"{image.path.name} or the scan has no position in space, so they are matched by voxel index.")
        return reoriented
    if resample_order is None or not (image.grid.space and grid.space):
        remedy += if_same_shape if image.grid.shape == grid.shape else ""
        raise InputError(f"{path} has {image.grid}, but the scan has {grid}. {remedy}")
    warn(f"{image.path.name} was resampled from {image.grid} to the scan's grid.")
    return image.grid.resampled(values, grid, order=resample_order)


def read_mask(
    path: PathLike | None, grid: Grid, *, resample: bool = False, by_index: bool = False
) -> NDArray[np.bool_]:
    """Return where a mask is nonzero and not NaN, on ``grid``; everywhere if ``path`` is None.

    A mask on other voxels is refused, unless it is to be resampled, or has the grid's shape and is matched
    ``by_index``.
    """
    if path is None:
        return np.ones(grid.shape, bool, order="F")
    remedy = "Give a mask on the scan's grid, or use `resample_mask` if both lie in one space."
    if_same_shape = " If it was drawn on this scan and only its header is wrong, use `mask_by_index`."
    order = 0 if resample else None
    values = read_map(path, grid, resample_order=order, by_index=by_index, remedy=remedy, if_same_shape=if_same_shape)
    mask = np.asarray((values != 0) & ~np.isnan(values))
    if not mask.any():
        raise InputError(f"{path} selects no voxel of the scan. Give a mask that is nonzero where the fit is wanted.")
    return mask
