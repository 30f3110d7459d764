"""An image that is a bare array in a MAT file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.mat.files import list_variables, read_slices


class MatImage(Image):
    """The array with ``axes`` axes (4 for a scan, 3 for a map) in a MAT file. It has no position or voxel size."""

    def __init__(self, path: PathLike, axes: int) -> None:
        arrays = {name: found for name, found in sorted(list_variables(path).items()) if found.is_numeric}
        names = [name for name, found in arrays.items() if len(found.shape) == axes]
        if axes == 3 and "im_mask" in arrays and len(arrays["im_mask"].shape) <= 3:  # DRSuite's mask
            names = ["im_mask"]
        if axes == 3 and not names:  # MATLAB drops the last axis of one slice
            names = [name for name, found in arrays.items() if len(found.shape) == 2 and min(found.shape) > 1]
        if not names:
            held = ", ".join(f"{name} {found.shape}" for name, found in arrays.items()) or "no numeric array"
            raise InputError(f"{path} has no array with {axes} axes (it has {held}). Save the image as one.")
        if len(names) > 1:
            warn(f"{Path(path).name} has several fitting arrays ({', '.join(names)}); {names[0]} is used.")
        self._name, variable = names[0], arrays[names[0]]
        shape = (*variable.shape, 1)[:axes]
        if variable.is_complex or not min(shape):
            raise InputError(f"{path}: {self._name} is complex or empty. Save the magnitude image.")
        super().__init__(Path(path), Grid(shape[:3], space=0), shape, np.dtype(variable.dtype), {})

    def volumes(self) -> Iterator[NDArray[Any]]:
        """Yield each volume, (x, y, z)."""
        return (volume.astype(self.dtype, copy=False) for volume in read_slices(self.path, self._name, 3))
