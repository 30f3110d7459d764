"""DRSuite's noise-free phantom: three Gaussian D-T2 peaks, mixed by weight maps. D is in µm²/ms, and times in ms."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.spectrum.axes import Axis

WEIGHTS_SHAPE = (28, 38, 5, 3)
RESOLUTION = (0.078, 0.078, 1.0)
#: The slice that stands alone when there is only one.
MIDDLE_SLICE = 2
#: Each axis's name and unit in the files.
LABELS = {"D": ("D", "um2/ms"), "T2": ("T_2", "ms")}

#: Each peak's centre and spread (twice its variance) along each axis.
_PEAKS = {"D": np.array([(1, 0.01), (0.1, 0.0003), (0.5, 0.005)]), "T2": np.array([(60, 10), (70, 15), (20, 10)])}
_TRUE_SAMPLES = {"D": np.geomspace(0.01, 5, 100), "T2": np.geomspace(3, 300, 100)}
_DEFAULT_GRIDS: dict[tuple[str, ...], list[tuple[float, float, int]]] = {
    ("D",): [(0.01, 10, 300)],
    ("T2",): [(3, 1000, 300)],
    ("D", "T2"): [(0.01, 5, 70), (3, 300, 70)],
}
#: The first row and column of each slice's 3 x 3 blocks for the beta sweep.
_SHARED_BLOCK, _SLICE_BLOCKS = (13, 19), ((7, 6), (7, 5), (6, 5), (6, 5), (7, 5))
_MAX_DICTIONARY_VALUES = 1 << 27


def default_acquisition() -> NDArray[np.float64]:
    """Return (49, 2) pairs of b and TE, with TE varying fastest."""
    return np.array([(b, te) for b in (0, 0.2, 0.5, 1, 1.5, 2.5, 5) for te in (99, 120, 160, 200, 250, 300, 400)])


def default_axes(acquisition: NDArray[np.float64]) -> dict[str, Axis]:
    """Return an axis for each of D and T2 whose encoding varies in the (measurements, 2) pairs of b and TE."""
    varied = tuple(key for key, column in zip(LABELS, acquisition.T, strict=True) if np.ptp(column))
    if not varied:
        raise InputError("Neither b nor TE varies, so there is no spectrum to estimate. Add other measurements.")
    grids = zip(varied, _DEFAULT_GRIDS[varied], strict=True)
    return {key: Axis.spanning(*LABELS[key], low, high, count) for key, (low, high, count) in grids}


def dictionary(acquisition: NDArray[np.float64], axes: dict[str, Axis]) -> NDArray[np.float64]:
    """Return exp(-b D - TE / T2) as (measurements, *axes), without the factor of an axis that is not given."""
    size = len(acquisition) * np.prod([len(axis.samples) for axis in axes.values()], dtype=float)
    if size > _MAX_DICTIONARY_VALUES:
        raise InputError(f"The dictionary would take {size / 2**27:,.1f} GiB, over the limit of 1. Use fewer samples.")
    first, *others = (_decays(acquisition, key, axis.samples) for key, axis in axes.items())
    return first[:, :, np.newaxis] * others[0][:, np.newaxis, :] if others else first


def signals(acquisition: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return each compartment's signal, (3, measurements): the plain sum over its spectrum, which is separable."""
    factors = [
        np.exp(-((samples - _PEAKS[key][:, :1]) ** 2) / _PEAKS[key][:, 1:]) @ _decays(acquisition, key, samples).T
        for key, samples in _TRUE_SAMPLES.items()
    ]
    return np.asarray(np.prod(factors, axis=0))


def _decays(acquisition: NDArray[np.float64], key: str, samples: NDArray[np.float64]) -> NDArray[np.float64]:
    b, te = acquisition.T[..., np.newaxis]
    return np.asarray(np.exp(-b * samples if key == "D" else -te / samples))


def weights() -> NDArray[np.float64]:
    """Return weight maps of `WEIGHTS_SHAPE`: an oval with a two-lobed core, a rim, and a spot that drifts."""
    rows, columns, slices = np.indices(WEIGHTS_SHAPE[:3])
    down, across = (rows - 13.5) / 12.5, (columns - 18.5) / 17.5
    core = np.exp(-((((np.abs(across) - 0.28) / 0.3) ** 2 + (down / 0.5) ** 2) ** 2))
    spot = np.exp(-((down - 0.45) ** 2 + (across - 0.25 * (slices - 3.5)) ** 2) / 0.07)
    rim = (1 - core) * (1 - spot) * (1.2 + 0.2 * across)
    inside = down**2 + across**2 <= 1
    # The factors make up for the peaks' unequal sums, so that the three maps are about equally bright.
    return np.asarray(np.stack([2.4 * core * (1 - spot), rim, 0.8 * spot], axis=-1) * inside[..., np.newaxis])


def beta_mask() -> NDArray[np.bool_]:
    """Return the (28, 38, 5) mask of two small blocks a slice, on which a beta sweep is quick."""
    mask = np.zeros(WEIGHTS_SHAPE[:3], bool)
    for index, block in enumerate(_SLICE_BLOCKS):
        for row, column in (_SHARED_BLOCK, block):
            mask[row : row + 3, column : column + 3, index] = True
    return mask


def component_masks(axes: dict[str, Axis]) -> NDArray[np.bool_]:
    """Return (3, *axes) masks that give each spectral point to the nearest peak, on log scales."""
    grids: Sequence[NDArray[np.float64]] = np.meshgrid(*(axis.samples for axis in axes.values()), indexing="ij")
    distances = sum(
        np.log(np.maximum(grid, 1e-9)[..., np.newaxis] / _PEAKS[key][:, 0]) ** 2
        for key, grid in zip(axes, grids, strict=True)
    )
    return np.asarray(np.equal.outer(range(3), np.argmin(distances, axis=-1)))
