"""Components: regions of the spectrum, and the maps of how much of each voxel's spectrum lies in them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, blame
from mri_pipelines.spectrum.axes import Axis
from mri_pipelines.spectrum.sums import sum_spectra
from mri_pipelines.spectrum.units import Range, conversion, plain_name
from mri_pipelines.voxels import real_array

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class ComponentMaps:
    """The result of `component_maps`.

    Attributes
    ----------
    sums : ndarray, (voxels..., components)
        Plain sums of the spectrum, in the signal's unit.
    fractions : ndarray, (voxels..., components)
        Their shares of its whole sum, from 0 to 1; NaN where the spectrum is all zeros, as it is outside the mask.
    """

    sums: NDArray[np.float64]
    fractions: NDArray[np.float64]


def component_maps(spectra: ArrayLike, masks: ArrayLike, *, threads: int = 1) -> ComponentMaps:
    """Map how much of each voxel's spectrum lies in each component.

    Parameters
    ----------
    spectra : array, (voxels..., spectral axes...)
        As from `estimate`.
    masks : array, (components, spectral axes...)
        Nonzero at each component's points, as from `range_masks` or `peak_masks`. They may overlap.
    threads
        They change no result.

    Returns
    -------
    ComponentMaps
    """
    spectra, regions = real_array(spectra, "spectra"), real_array(masks, "masks") != 0
    shape = regions.shape[1:]
    if not shape or spectra.shape[-len(shape) :] != shape:
        raise InputError(
            f"The masks have shape {regions.shape}, and the spectra {spectra.shape}. "
            "They must be (components, *spectral axes) and (*voxels, *spectral axes)."
        )
    sums, total = sum_spectra(spectra, regions.astype(np.float64), threads=threads, label="Components")
    with np.errstate(invalid="ignore", divide="ignore"):
        return ComponentMaps(sums, sums / total[..., np.newaxis])


def sum_points(points: Iterable[NDArray[Any]], masks: NDArray[np.bool_], voxels: int) -> ComponentMaps:
    """Return `component_maps` of spectra that arrive as files hold them: the (voxels,) values of each point in turn."""
    sums, total = np.zeros((len(masks), voxels)), np.zeros(voxels)
    for values, members in zip(points, masks.reshape(len(masks), -1).T, strict=True):
        total += values
        for component in np.flatnonzero(members):
            sums[component] += values
    with np.errstate(invalid="ignore", divide="ignore"):
        return ComponentMaps(np.where(np.isnan(total), np.nan, sums).T, (sums / total).T)


def named_ranges(axes: Sequence[Axis], texts: Sequence[str]) -> dict[str, NDArray[np.bool_]]:
    """Return the mask of each text like ``"myelin:T2=10..40ms"``, by its name or else its number."""
    masks: dict[str, NDArray[np.bool_]] = {}
    for number, text in enumerate(texts, 1):
        name, _, ranges = text.rpartition(":")
        name = name.strip() or str(number)
        if not is_label(name) or name.lower() in map(str.lower, masks):
            raise InputError(f"{text}: a component's name goes into file names. Use letters and digits, and each once.")
        masks[name] = range_masks(axes, [ranges])[0]
    return masks


def is_label(name: str) -> bool:
    """Whether a component's name can stand in a BIDS file name."""
    return bool(re.fullmatch(r"[A-Za-z0-9]{1,40}", name))


def range_masks(axes: Sequence[Axis], ranges: Sequence[str]) -> NDArray[np.bool_]:
    """Return the masks of components that are boxes in the spectrum.

    Parameters
    ----------
    axes
        The spectrum's.
    ranges
        One text for each component, like ``"T2=10..40ms"``, ``"shape=0.5.."`` or ``"T2=40ms..,D=..1um2/ms"``. A
        range holds its lower end but not its upper one, unless that is the axis's top, so ranges that meet share no
        sample. An axis that a component does not name is taken whole.

    Returns
    -------
    ndarray of bool, (components, spectral axes...)

    Raises
    ------
    InputError
        If a text is malformed, or its range holds no sample.
    """
    masks = np.ones((len(ranges), *(len(axis.samples) for axis in axes)), bool)
    for mask, text in zip(masks, ranges, strict=True):
        with blame(text):
            for part in map(Range.parse, text.split(",")):
                place = _find_axis(axes, part.name)
                np.moveaxis(mask, place, 0)[~_within(axes[place], part)] = False
            if not mask.any():
                raise InputError("Its ranges have no sample in common. Give each axis once.")
    return masks


def _find_axis(axes: Sequence[Axis], name: str) -> int:
    names = [plain_name(axis.name) for axis in axes]
    if plain_name(name) not in names:
        raise InputError(f"The spectrum has no axis {name}, only {', '.join(axis.label for axis in axes)}.")
    return names.index(plain_name(name))


def _within(axis: Axis, part: Range) -> NDArray[np.bool_]:
    factor, samples = conversion(part.unit, axis.unit), axis.samples
    raised = samples + _ROUNDING * np.abs(samples)
    inside = raised >= part.low * factor
    if part.high * factor < samples.max() - _ROUNDING * abs(samples.max()):
        inside &= raised < part.high * factor
    if not inside.any():
        raise InputError(
            f"No sample of {axis.label} lies from {part.low * factor:g} to {part.high * factor:g}; its "
            f"{len(samples)} run from {samples.min():g} to {samples.max():g}. Widen the range, or check its unit."
        )
    return inside
