"""Finding components in a mean spectrum: its peaks, each with the slopes that lead up to it."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.voxels import real_array

_BLUR = 0.02  # the Gaussian's standard deviation, as a share of each axis
_LEAST_BLUR = 0.6  # in samples: on a coarse grid, a peak between samples is shared among several
_SHALLOW = 0.75  # a peak whose saddle reaches this share of its height is a shoulder of its neighbour
_LEAST_SHARE = 0.04
_VISIBLE = 0.25  # columns shorter than this share of the longest count for less, in proportion


def peak_masks(
    mean_spectrum: ArrayLike, dictionary: ArrayLike | None = None, *, count: int | None = None
) -> NDArray[np.bool_]:
    """Return the masks of a mean spectrum's peaks, each with the slopes that lead up to it.

    The spectrum is blurred by 2% of each axis. A peak whose saddle reaches 75% of its height joins its neighbour.

    Parameters
    ----------
    mean_spectrum : array, (spectral axes...)
        Non-negative, such as the mean over a mask.
    dictionary : array, (measurements, spectral axes...), optional
        With it, points that give little signal are discounted: noise piles up there.
    count
        How many of the largest peaks to take; by default those with 4% of the spectrum.

    Returns
    -------
    ndarray of bool, (components, spectral axes...)
        Masks that do not overlap, in the order of their peaks along the axes.
    """
    from scipy.ndimage import gaussian_filter

    spectrum = real_array(mean_spectrum, "The mean spectrum").astype(np.float64)
    if dictionary is not None:
        if np.shape(dictionary)[1:] != spectrum.shape:
            raise InputError(f"The dictionary has shape {np.shape(dictionary)}, but the spectrum {spectrum.shape}.")
        spectrum *= visibility(dictionary)
    if not (np.isfinite(spectrum).all() and spectrum.max() > 0):
        raise InputError("The mean spectrum is zero or not finite, so it has no peaks. Average over fitted voxels.")
    blurred = gaussian_filter(spectrum, [max(_BLUR * size, _LEAST_BLUR) for size in spectrum.shape], mode="constant")
    basins = _basins(blurred)
    peaks = np.unique(basins[basins >= 0])
    shares = np.array([spectrum[basins == peak].sum() for peak in peaks]) / spectrum.sum()
    if count is None:
        count = max(1, int(np.count_nonzero(shares >= _LEAST_SHARE)))
    if count < 1:
        raise InputError(f"count is {count}, but must be at least 1.")
    if count > len(peaks):  # known only after the fit, which is too much work to throw away
        warn(f"{count} components were asked for, but the mean spectrum has only {len(peaks)} peaks. All are taken.")
    return np.array([basins == peak for peak in np.sort(peaks[np.argsort(-shares, kind="stable")[:count]])])


def visibility(dictionary: ArrayLike) -> NDArray[np.float64]:
    """Return a weight from 0 to 1 for each point of the spectrum, which is 1 where it gives a fair signal."""
    lengths = np.linalg.norm(dictionary, axis=0)
    return np.asarray(np.minimum(lengths / (_VISIBLE * lengths.max()), 1))


def _basins(heights: NDArray[Any]) -> NDArray[np.int64]:
    """Label each cell with the flat index of its peak, or -1 where it is zero, by lowering a water line."""
    inner = (slice(1, -1),) * heights.ndim
    flat = np.pad(heights, 1).ravel()
    strides = np.array(np.empty(np.add(heights.shape, 2), np.uint8).strides)
    around = np.array(list(itertools.product((-1, 0, 1), repeat=heights.ndim))) @ strides
    labels = np.full(len(flat), -1)
    for cell in np.argsort(-flat, kind="stable")[: np.count_nonzero(flat > 0)]:
        above = cell + around[labels[cell + around] >= 0]
        if not len(above):
            labels[cell] = cell
            continue
        highest, *lower = sorted(set(labels[above]), key=lambda peak: (-flat[peak], peak))
        for peak in lower:
            if flat[cell] >= _SHALLOW * flat[peak]:
                labels[labels == peak] = highest
        labels[cell] = labels[above[np.argmax(flat[above])]]
    return labels.reshape(np.add(heights.shape, 2))[inner]
