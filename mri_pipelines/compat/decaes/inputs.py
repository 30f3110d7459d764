"""An input as DECAES sees it: one axis of volumes, its own order of a Philips image's axes, and a mask that scales."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
    with_own_axes, turn = _frame_of(path, grid)
    values = read_map(path, with_own_axes, resample_order=None, remedy="Give a mask on the image's grid.")
    values = np.where(np.isnan(values), 0, values).transpose(turn)
    if not values.any():
        raise InputError(f"{path} selects no voxel. Give a mask that is nonzero where the fit is wanted.")
    if not np.isin(values, (0, 1)).all():
        warn(f"{path.name} has values other than 0 and 1. As in DECAES they multiply the image, and so gdn and dist.")
    return values


def read_angles(path: Path, grid: Grid) -> NDArray[np.float64]:
    """Return a B1 map, (x, y, z), in degrees."""
    with_own_axes, turn = _frame_of(path, grid)
    return read_flip_angles(path, with_own_axes, "degrees", resample=False, adjustable=False).transpose(turn)


def _frame_of(path: Path, grid: Grid) -> tuple[Grid, tuple[int, int, int]]:
    """Return the grid on which to read a map, and the order of axes that then puts it on ``grid``."""
    is_philips = isinstance(open_image(path, axes=3), PhilipsImage)
    return (_transposed(grid), (1, 0, 2)) if is_philips else (grid, (0, 1, 2))
