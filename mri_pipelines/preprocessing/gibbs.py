"""Removing Gibbs ringing by local subvoxel shifts (Kellner et al., Magn Reson Med 76, 2016).

An edge rings as a sinc does, and the ringing vanishes if the voxels fall on the sinc's zeros. Each voxel is therefore
sampled at the shift that leaves least oscillation beside it. DIPY has the method too, but takes seven times as long.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mri_pipelines.errors import InputError
from mri_pipelines.voxels import slice_axis

_NEIGHBOURS = 3  # on each side, over which oscillation is measured
_LEAST_WIDTH = 2 * (_NEIGHBOURS + 1)
#: In voxels, the smallest first, so that a tie leaves a voxel where it is.
_SHIFTS = sorted((step / 40 for step in range(-20, 21)), key=abs)


def checked_slice_axis(shape: tuple[int, ...]) -> int:
    """Return the axis across the slices, and refuse slices that are too narrow."""
    axis = slice_axis(shape)
    if min(np.delete(shape, axis)) < _LEAST_WIDTH:
        raise InputError(
            f"Ringing cannot be removed from slices of {' × '.join(map(str, np.delete(shape, axis)))} voxels: they "
            f"must be at least {_LEAST_WIDTH} wide. Drop `degibbs`."
        )
    return axis


def without_ringing(volume: NDArray[Any]) -> NDArray[Any]:
    """Return a volume (x, y, z) without the ringing within its slices.

    Voxels that are zero or not finite hold no measurement. They stay as they are, and do not spread.
    """
    is_measured = np.isfinite(volume) & (volume != 0)
    cleaned = np.where(is_measured, volume, 0).astype(np.result_type(volume, np.float32))
    for image in np.moveaxis(cleaned, checked_slice_axis(volume.shape), 0):
        image[:] = _clean_slice(image)
    return np.where(is_measured, cleaned, volume)


def _clean_slice(image: NDArray[Any]) -> NDArray[Any]:
    """Split a slice into the parts that ring along each axis, clean each along its own, and add them again."""
    along_x, along_y = np.ix_(*(1 + np.cos(2 * np.pi * fft.fftfreq(length)) for length in image.shape))
    # The weight of each point of k-space in the first part: 1 at the edge where kx is cut off, and 0 where ky is.
    weights = np.divide(along_y, along_x + along_y, out=np.full(image.shape, 0.5), where=along_x + along_y > 0)
    first = fft.ifft2(fft.fft2(image) * weights).real.astype(image.dtype)
    return _clean_columns(first) + _clean_columns((image - first).T).T


def _clean_columns(image: NDArray[Any]) -> NDArray[Any]:
    """Sample each voxel's column at the shift that makes it oscillate least, and interpolate back to the voxel."""
    length, reach = len(image), _NEIGHBOURS + 1
    spectrum, frequencies = fft.rfft(np.ascontiguousarray(image), axis=0), fft.rfftfreq(length)[:, np.newaxis]
    cleaned, least = image.copy(), np.full(image.shape, np.inf, image.dtype)
    for shift in _SHIFTS:
        shifted = fft.irfft(spectrum * np.exp(2j * np.pi * frequencies * shift).astype(spectrum.dtype), length, axis=0)
        wrapped = np.concatenate([shifted[-reach:], shifted, shifted[:reach]])
        steps = np.abs(np.diff(wrapped, axis=0))
        # The total variation on the quieter side. It leaves out the voxel's own steps, one of which may be the edge.
        sums = np.add.reduce([steps[start : len(steps) - _NEIGHBOURS + 1 + start] for start in range(_NEIGHBOURS)])
        variation = np.minimum(sums[:length], sums[-length:])
        neighbour = wrapped[reach - 1 if shift > 0 else reach + 1 :][:length]
        is_better = variation < least
        np.copyto(cleaned, shifted + abs(shift) * (neighbour - shifted), where=is_better)
        np.minimum(least, variation, out=least)
    return cleaned
