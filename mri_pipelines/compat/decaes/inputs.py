"""An input as DECAES sees it: one axis of volumes, its own order of a Philips image's axes, and a mask that scales."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.images.b1 import read_flip_angles
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.philips import PhilipsImage
from mri_pipelines.io.images.reading import open_image, read_map


class InputImage(Image):
    """The volumes along an image's fourth axis, at the start of any further axes."""

    def __init__(self, path: Path) -> None:
        self._image = image = open_image(path)
        grid, count = image.grid, (*image.shape, 1)[3]
        if isinstance(image, PhilipsImage):
            grid, count = _transposed(grid), _first_axis_length(image)
        if count < image.n_volumes:
            warn(f"{path.name} has {image.n_volumes} volumes along several axes; only the first {count} are used.")
        super().__init__(path, grid, (*grid.shape, count), image.stored_dtype, {})

    def volumes(self) -> Iterator[NDArray[Any]]:
        """Yield each volume, (x, y, z)."""
        volumes = self._image.volumes()
        if self.n_volumes < self._image.n_volumes:
            volumes = itertools.islice(volumes, self.n_volumes)
        return (volume.swapaxes(0, 1) for volume in volumes) if isinstance(self._image, PhilipsImage) else volumes


def _transposed(grid: Grid) -> Grid:
    width, height, depth = grid.shape
    return dataclasses.replace(grid, shape=(height, width, depth), affine=grid.affine[:, [1, 0, 2, 3]])


def _first_axis_length(image: PhilipsImage) -> int:
    """Count the first volumes, whose keys differ in one place alone."""
    keys = np.array([content.key for content in image.contents])
    differs = keys != keys[0]
    axis = differs[min(1, len(keys) - 1)].argmax()
    return int((~np.delete(differs, axis, axis=1).any(axis=1)).sum())


def read_weights(path: Path, grid: Grid) -> NDArray[Any]:
    """Return a mask's values, (x, y, z), by which every volume is multiplied. NaN counts as 0."""
    frame = _frame_of(path, grid)
    remedy = "Give a mask of the image's size."
    values = read_map(path, frame.grid, resample_order=None, by_index=frame.by_index, remedy=remedy)
    values = np.where(np.isnan(values), 0, values).transpose(frame.turn)
    if not values.any():
        raise InputError(f"{path} selects no voxel. Give a mask that is nonzero where the fit is wanted.")
    if not np.isin(values, (0, 1)).all():
        warn(f"{path.name} has values other than 0 and 1. As in DECAES they multiply the image, and so gdn and dist.")
    return values


def read_angles(path: Path, grid: Grid) -> NDArray[np.float64]:
    """Return a B1 map, (x, y, z), in degrees."""
    frame = _frame_of(path, grid)
    angles = read_flip_angles(path, frame.grid, "degrees", resample=False, adjustable=False, by_index=frame.by_index)
    return angles.transpose(frame.turn)


class _Frame(NamedTuple):
    """How to read a map."""

    grid: Grid  # the image's, with the map's order of axes
    turn: tuple[int, int, int]  # the order of axes that then puts it on the image's
    by_index: bool


def _frame_of(path: Path, grid: Grid) -> _Frame:
    """Match a map by index, as DECAES does, unless its affine shows the image's own voxels in another order."""
    image = open_image(path, axes=3)
    grid, turn = (_transposed(grid), (1, 0, 2)) if isinstance(image, PhilipsImage) else (grid, (0, 1, 2))
    return _Frame(grid, turn, by_index=not image.grid.has_voxels_of(grid))
