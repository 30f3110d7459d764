"""Transforms in ITK's formats (.txt, .tfm, .mat and composite .h5), as ANTs and the NiPreps write them.

A file named ``from-A_to-B_mode-image`` brings an image from A to B. To do so it maps the *points* of B to those of A.
ITK's points are in LPS+ millimetres; all that enters or leaves this module is in RAS+.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import SimpleITK as sitk
from nibabel.affines import from_matvec
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.paths import require_content

#: A transform's file, or a (4, 4) matrix that maps points.
Step = Path | NDArray[np.float64]
_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_matrix(path: PathLike, matrix: NDArray[Any]) -> None:
    """Write a matrix that maps points as an ITK transform."""
    sitk.WriteTransform(_itk_affine(matrix), str(path))


def read_matrix(path: PathLike) -> NDArray[np.float64]:
    """Return the matrix by which a linear transform maps points."""
    transform = _read(Path(path))
    origin, *axes = (np.array(transform.TransformPoint(point)) for point in np.eye(4, 3, -1).tolist())
    return np.asarray(_FLIP @ from_matvec((axes - origin).T, origin) @ _FLIP)


def mapped_voxels(grid: Grid, steps: Sequence[Step]) -> NDArray[np.float64]:
    """Return where ``steps``, in that order, take the centre of each voxel: (voxels, 3), in file order."""
    transforms = [_read(step) if isinstance(step, Path) else _itk_affine(step) for step in steps]
    # The grid's own affine is the first step, so ITK works on plain indices. It applies the last of a list first.
    chain = sitk.CompositeTransform([*reversed(transforms), _itk_affine(grid.affine @ _FLIP)])
    sampler = sitk.TransformToDisplacementFieldFilter()
    sampler.SetNumberOfThreads(1)
    sampler.SetSize(grid.shape)
    points = sitk.GetArrayFromImage(sampler.Execute(chain))
    for axis, indices in enumerate(reversed(np.indices(grid.shape[::-1], sparse=True))):
        points[..., axis] += indices
    points[..., :2] *= -1
    return np.asarray(points.reshape(-1, 3))


def warp_grid(path: PathLike) -> Grid:
    """Return the grid of a composite transform's warp, which ANTs takes from the template."""
    parts = sitk.CompositeTransform(_read(Path(path)))
    parts.FlattenTransform()
    # Only a warp that is applied first lies in the space to which the transform brings images.
    first = parts.GetBackTransform()
    if first.GetTransformEnum() != sitk.sitkDisplacementField:
        raise InputError(f"{path} does not tell the grid of its space. Put an image in that space beside it.")
    size, origin, spacing, direction = np.split(np.array(first.GetFixedParameters()), [3, 6, 9])
    return Grid(tuple(map(int, size)), _FLIP @ from_matvec(direction.reshape(3, 3) * spacing, origin))


def _read(path: Path) -> sitk.Transform:
    require_content(path)
    try:
        if h5py.is_hdf5(path):
            h5py.File(path, locking=False).close()  # ITK would print pages of HDF5's complaints
        transform = sitk.ReadTransform(str(path))
    except (RuntimeError, OSError):
        raise InputError(
            f"{path} is damaged, or is no transform in a format of ITK's. Copy or make it again."
        ) from None
    if transform.GetDimension() != 3:
        raise InputError(f"{path} is a transform in {transform.GetDimension()} dimensions. Give one in three.")
    return transform


def _itk_affine(matrix: NDArray[np.float64]) -> sitk.AffineTransform:
    lps = _FLIP @ matrix @ _FLIP
    return sitk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())
