"""The three tools that draw a spect_imagefile. Each reads it slice by slice and returns the files that it wrote."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import spectrum
from mri_pipelines.compat.drsuite.colors import component_colors
from mri_pipelines.compat.drsuite.map_figure import maps_figure
from mri_pipelines.compat.drsuite.outputs import checked_file_types, prefixed, save_figure, slice_pictures
from mri_pipelines.compat.drsuite.spectrum_figures import average_figure, checked_views, mosaic_figure
from mri_pipelines.compat.drsuite.styles import AverageStyle, MapStyle, MosaicStyle
from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.atomic import check_outputs, staged_files
from mri_pipelines.io.drsuite import mat_files as files
from mri_pipelines.io.drsuite.variables import Geometry
from mri_pipelines.io.mat.values import size_text
from mri_pipelines.voxels import show_progress


def plot_avg_spectra(
    spect_imfile: Path, spatmaskfile: Path | None, outprefix: str, file_types: Sequence[str], style: AverageStyle
) -> list[Path]:
    """Draw the mean spectrum of the masked voxels."""
    spectra = _open_spectra(spect_imfile)
    mask = files.read_spatmaskfile(spatmaskfile, spectra.geometry.shape)
    views = checked_views(spectra.axes, style)
    outputs = [prefixed(outprefix, f".{ending}") for ending in checked_file_types(file_types)]
    check_outputs(outputs, filter(None, [spect_imfile, spatmaskfile]))
    figure = average_figure(_mean_spectrum(spectra, mask), views, style)
    with staged_files() as staging:
        save_figure(figure, outputs, staging)
    return outputs


def plot_spect_im(
    spect_imfile: Path, imgfile: Path, spatmaskfile: Path, outprefix: str, file_types: Sequence[str], style: MosaicStyle
) -> list[Path]:
    """Draw each slice with every masked voxel's spectrum on its grey."""
    spectra, image = _open_spectra(spect_imfile), files.open_imgfile(imgfile)
    shape = spectra.geometry.shape
    if image.geometry.shape != shape:
        raise InputError(
            f"{imgfile} has {size_text(image.geometry.shape)} voxels, but {spect_imfile} has {size_text(shape)}. "
            "Give the image from which the spectra were estimated."
        )
    if style.enc_idx > image.value_shape[0]:
        raise InputError(f"enc_idx is {style.enc_idx}, but {imgfile} has only {image.value_shape[0]} images.")
    mask = files.read_spatmaskfile(spatmaskfile, shape)
    views = checked_views(spectra.axes, style)
    pictures = slice_pictures(outprefix, shape[2], file_types)
    check_outputs(chain(*pictures), [spect_imfile, imgfile, spatmaskfile])
    box = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(mask)[:2])
    with staged_files() as staging:
        for z, (values, measured) in enumerate(zip(spectra.slices(), image.slices(), strict=True)):
            shown = values[box].astype(np.float32)
            shown[~mask[..., z][box]] = np.nan
            greys = _greys(measured[..., style.enc_idx - 1])[box]
            save_figure(mosaic_figure(shown, greys, _aspect(spectra.geometry), views, style), pictures[z], staging)
    return list(chain(*pictures))


def plot_comp_maps(
    spect_imfile: Path,
    spectmaskfile: Path,
    outprefix: str,
    color: Path | None,
    file_types: Sequence[str],
    style: MapStyle,
) -> list[Path]:
    """Sum the spectra over each component's mask, and write and draw the maps."""
    spectra = _open_spectra(spect_imfile)
    masks = files.read_spectmaskfile(spectmaskfile, spectra.value_shape)
    colors = files.read_colorfile(color, len(masks)) if color else component_colors(len(masks))
    if len(style.weights) not in (0, len(masks)):
        raise InputError(f"weights has {len(style.weights)} values, but {spectmaskfile} has {len(masks)} components.")
    pictures = slice_pictures(outprefix, spectra.geometry.shape[2], file_types)
    outputs = [prefixed(outprefix, ".mat"), *chain(*pictures)]
    check_outputs(outputs, filter(None, [spect_imfile, spectmaskfile, color]))
    with show_progress(False):  # or every slice would leave a bar
        maps = [spectrum.component_maps(values, masks).sums for values in spectra.slices()]
    with staged_files() as staging:
        files.write_imgfile(staging.path_for(outputs[0]), np.stack(maps, 2), spectra.geometry, num_comp=len(masks))
        for values, paths in zip(maps, pictures, strict=True):
            save_figure(maps_figure(values, colors, _aspect(spectra.geometry), style), paths, staging)
    return outputs


def _open_spectra(path: Path) -> files.SlicedArray:
    spectra = files.open_spect_imagefile(path)
    if len(spectra.axes) > 2:
        raise InputError(
            f"{path} holds {len(spectra.axes)}-D spectra, but this tool takes one or two dimensions. "
            "For maps from more, use mri-pipelines spectrum."
        )
    return spectra


def _mean_spectrum(spectra: files.SlicedArray, mask: NDArray[np.bool_]) -> NDArray[np.float64]:
    total, count = np.zeros(spectra.value_shape), 0
    for z, values in enumerate(spectra.slices()):
        usable = mask[..., z] & np.isfinite(values).all(axis=tuple(range(2, values.ndim)))
        total += values[usable].sum(axis=0, dtype=np.float64)
        count += int(usable.sum())
    if not count:
        raise InputError(f"{spectra.path} has no finite spectrum inside the mask. Check the mask and the images.")
    if count < mask.sum():
        warn(f"{mask.sum() - count} masked voxels have no finite spectrum, and are left out of the mean.")
    return total / count


def _greys(image: NDArray[Any]) -> NDArray[np.float64]:
    """Scale an image from its minimum to its maximum; what is not finite is black."""
    values = np.ma.masked_invalid(image.astype(np.float64))
    return np.asarray(((values - values.min()) / (values.max() - values.min())).filled(0.0))


def _aspect(geometry: Geometry) -> float:
    return float(geometry.resolution[0] / geometry.resolution[1])
