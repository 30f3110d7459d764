"""DRSuite's MAT files, read and written. Files put a voxel's values first; the arrays here put them last."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.drsuite.variables import (
    GEOMETRY_VARIABLES,
    Geometry,
    axis_fields,
    finite,
    real,
    same_sizes,
    sizes,
    spectral_axes,
)
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.mat.files import create_mat, find_variable, list_variables, read_mat, read_slices, write_mat
from mri_pipelines.io.mat.values import size_text
from mri_pipelines.io.mat.writer import MatWriter
from mri_pipelines.spectrum.axes import Axis
from mri_pipelines.voxels import Status, checked_mask


@dataclass(frozen=True, eq=False)
class SlicedArray:
    """An imgfile or spect_imagefile whose shapes have been checked, and whose values are read on demand.

    ``value_shape`` is the shape in one voxel: (measurements,), or that of ``axes`` for spectra.
    """

    path: Path
    variable: str
    value_shape: tuple[int, ...]
    geometry: Geometry
    axes: tuple[Axis, ...] = ()

    def slices(self) -> Iterator[NDArray[Any]]:
        """Yield each slice as (x, y, *value_shape), in the stored type."""
        for stored in read_slices(self.path, self.variable, len(self.value_shape) + 2):
            yield np.moveaxis(stored, (-2, -1), (0, 1))

    def read(self) -> NDArray[Any]:
        """Return all values as (x, y, z, *value_shape), in the stored type."""
        (stored,) = read_slices(self.path, self.variable, len(self.value_shape) + 3)
        return np.moveaxis(stored, (-3, -2, -1), (0, 1, 2))


def open_imgfile(path: PathLike) -> SlicedArray:
    """Open the measured images."""
    with blame(path):
        data = find_variable(list_variables(path), "data").check_real()
        geometry = Geometry.from_variables(read_mat(path, GEOMETRY_VARIABLES))
        if len(geometry.spatial_dim) == 1:
            raise InputError(f"spatial_dim has one size. For a line of voxels give [{geometry.shape[0]} 1].")
        if not same_sizes(data.shape[1:], geometry.spatial_dim):
            raise InputError(
                f"data is {size_text(data.shape)}, but spatial_dim is {size_text(geometry.spatial_dim)}. "
                "The measurements must come first, then the spatial axes."
            )
    return SlicedArray(Path(path), "data", data.shape[:1], geometry)


class ImgfileImage(Image):
    """An imgfile as an image of one volume a measurement."""

    def __init__(self, path: PathLike) -> None:
        self._array = open_imgfile(path)
        grid, stored = self._array.geometry.grid, np.dtype(list_variables(path)["data"].dtype)
        super().__init__(Path(path), grid, (*grid.shape, *self._array.value_shape), stored, {})

    def volumes(self) -> Iterator[NDArray[Any]]:
        """Yield each volume, (x, y, z). The file keeps a voxel's values together, so it is read whole."""
        return (volume.astype(self.dtype, copy=False) for volume in np.moveaxis(self._array.read(), 3, 0))


def write_imgfile(path: PathLike, data: NDArray[Any], geometry: Geometry, **others: Any) -> None:
    """Write (x, y, z, measurements) images, and any other variables. Component maps have this form too."""
    stored = np.moveaxis(data, -1, 0).reshape(data.shape[-1], *geometry.spatial_dim)
    write_mat(path, {"data": stored, **geometry.variables(), **others})


def read_spatmaskfile(path: PathLike | None, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return the mask of an (x, y, z) image: where ``im_mask`` is nonzero and not NaN, or everywhere for None."""
    if path is None:
        return checked_mask(None, shape)
    with blame(path):
        values = real(read_mat(path, ["im_mask"]), "im_mask")
        if not same_sizes(values.shape, shape):
            raise InputError(
                f"im_mask is {size_text(values.shape)}, but the image is {size_text(shape)}. They must be equal."
            )
        mask = checked_mask(values.reshape(shape), shape)
        if not mask.any():
            raise InputError("im_mask is empty: it has no nonzero voxel. Set the voxels of interest to 1.")
    return mask


def write_spatmaskfile(path: PathLike, mask: NDArray[np.bool_]) -> None:
    """Write an (x, y, z) mask."""
    write_mat(path, {"im_mask": mask[..., 0] if mask.shape[2] == 1 else mask})


def read_spect_infofile(path: PathLike) -> tuple[NDArray[np.float64], tuple[Axis, ...]]:
    """Return the dictionary, (measurements, *spectral axes), and its axes."""
    with blame(path):
        variables = read_mat(path, ["K", "spectral_dim", "axes"])
        dictionary, axes = finite(variables, "K"), spectral_axes(variables)
        if not same_sizes(dictionary.shape[1:], spectral_shape(axes)):
            raise InputError(
                f"K is {size_text(dictionary.shape)}, but spectral_dim is {size_text(spectral_shape(axes))}. "
                "The measurements must come first, then the spectral axes."
            )
    return dictionary.reshape(len(dictionary), *spectral_shape(axes)), axes


def read_dictionary_for(path: PathLike, scan: PathLike, count: int) -> tuple[NDArray[np.float64], tuple[Axis, ...]]:
    """Return `read_spect_infofile`, or refuse unless it has a row for each of a scan's ``count`` measurements."""
    dictionary, axes = read_spect_infofile(path)
    if len(dictionary) != count:
        raise InputError(
            f"K in {path} has {len(dictionary)} rows, but {scan} has {count} measurements. "
            "Build the dictionary for this acquisition."
        )
    return dictionary, axes


def write_spect_infofile(path: PathLike, dictionary: NDArray[Any], axes: Sequence[Axis]) -> None:
    """Write a (measurements, *spectral axes) dictionary."""
    write_mat(
        path, {"K": dictionary, "spectral_dim": spectral_shape(axes), "axes": [axis_fields(axis) for axis in axes]}
    )


def open_spect_imagefile(path: PathLike) -> SlicedArray:
    """Open estimated spectra."""
    with blame(path):
        image = find_variable(list_variables(path), "spectral_image").check_real()
        variables = read_mat(path, ["spectral_dim", "axes", *GEOMETRY_VARIABLES])
        axes, geometry = spectral_axes(variables), Geometry.from_variables(variables)
        if not same_sizes(image.shape, spectral_shape(axes) + geometry.spatial_dim):
            raise InputError(
                f"spectral_image is {size_text(image.shape)}, but spectral_dim is {size_text(spectral_shape(axes))} "
                f"and spatial_dim {size_text(geometry.spatial_dim)}. The spectral axes must come first."
            )
    return SlicedArray(Path(path), "spectral_image", spectral_shape(axes), geometry, axes)


class SpectraWriter:
    """A spect_imagefile that is being written slice by slice, so that no volume of spectra is ever held."""

    def __init__(self, file: MatWriter, axes: Sequence[Axis], geometry: Geometry) -> None:
        self._file, self._axes, self._geometry = file, axes, geometry
        self._spectra = file.create_array("spectral_image", spectral_shape(axes) + geometry.spatial_dim)
        self._offset = np.zeros(geometry.shape)
        self._status = np.full(geometry.shape, Status.OUTSIDE_MASK, np.uint8)
        self._costs: list[float] = []

    def add_slice(self, spectra: NDArray[Any], offset: NDArray[Any], status: NDArray[Any], cost: float) -> None:
        """Write the next slice: (x, y, *spectral axes) spectra, their (x, y) offset and status, and their cost."""
        index, is_volume = len(self._costs), len(self._geometry.spatial_dim) == 3
        self._spectra[index if is_volume else slice(None)] = np.moveaxis(spectra, (0, 1), (-2, -1))
        self._offset[..., index], self._status[..., index] = offset, status
        self._costs.append(cost)

    def finish(self) -> None:
        """Write the variables that describe the spectra."""
        spatial_dim = self._geometry.spatial_dim
        if len(self._costs) != self._geometry.shape[2]:
            raise ValueError(f"{len(self._costs)} slices were written of {self._geometry.shape[2]}.")
        spectral = [{"type": "spectral", **axis_fields(axis)} for axis in self._axes]
        spatial = [
            {"type": "spatial", "sample": None, "spacing": "linear", "unit": "mm", "name": name}
            for name in "xyz"[: len(spatial_dim)]
        ]
        self._file.write(
            {
                "spectral_dim": spectral_shape(self._axes),
                "axes": spectral + spatial,
                **self._geometry.variables(),
                "dc_offset": self._offset.reshape(spatial_dim),
                "status": self._status.reshape(spatial_dim),
                "cost": math.fsum(self._costs),
            }
        )


@contextmanager
def create_spect_imagefile(path: PathLike, axes: Sequence[Axis], geometry: Geometry) -> Iterator[SpectraWriter]:
    """Yield a writer that must be given every slice. The file appears when the block ends well."""
    with create_mat(path) as file:
        writer = SpectraWriter(file, axes, geometry)
        yield writer
        writer.finish()


def read_spectmaskfile(path: PathLike, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return the (components, *shape) masks for spectra of ``shape``: true where ``spec_mask`` is nonzero."""
    with blame(path):
        variables = read_mat(path, ["spec_mask", "num_comp"])
        masks, count = finite(variables, "spec_mask"), sizes(variables, "num_comp")
        is_one_row = count == (1,) and masks.shape == (1, *shape)
        if len(count) != 1 or not (same_sizes(masks.shape, shape + count) or is_one_row):
            raise InputError(
                f"spec_mask is {size_text(masks.shape)}, but the spectra are {size_text(shape)} and num_comp is "
                f"{size_text(count)}, so it must be {size_text(shape + count)}."
            )
    return np.moveaxis(masks.reshape(shape + count) != 0, -1, 0)


def write_spectmaskfile(path: PathLike, masks: NDArray[np.bool_], **others: Any) -> None:
    """Write (components, *spectral axes) masks, and any other variables."""
    write_mat(path, {"spec_mask": np.moveaxis(masks, 0, -1), "num_comp": len(masks), **others})


def read_colorfile(path: PathLike, count: int) -> NDArray[np.float64]:
    """Return the (count, 3) red, green and blue of the first ``count`` components."""
    with blame(path):
        colors = finite(read_mat(path, ["color"]), "color")
        if colors.ndim != 2 or len(colors) != 3 or colors.shape[1] < count:
            raise InputError(
                f"color is {size_text(colors.shape)}, but must be 3 x {count} or wider: a column for each component."
            )
        if colors.min() < 0 or colors.max() > 1:
            raise InputError(f"color runs from {colors.min():g} to {colors.max():g}; scale it to lie from 0 to 1.")
    return colors.T[:count]


def write_colorfile(path: PathLike, colors: NDArray[Any]) -> None:
    """Write (components, 3) colours."""
    write_mat(path, {"color": np.asarray(colors, np.float64).T})


def spectral_shape(axes: Sequence[Axis]) -> tuple[int, ...]:
    """Return the number of samples on each axis."""
    return tuple(len(axis.samples) for axis in axes)
