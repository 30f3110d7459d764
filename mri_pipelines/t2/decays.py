"""What every method does with its input: checking it, leaving out bad voxels, and telling tissue from air."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.t2.echo_model.options import LEAST_ECHOES, EchoTrainOptions, fixed_angle
from mri_pipelines.voxels import Status, real_array

#: Voxels as NumPy indexes them: one array for each axis of the grid.
Voxels = tuple[NDArray[np.intp], ...]

_CANDIDATES, _SAMPLE_SIZE = 16384, 1024
_SPIKES = 8  # so many of the brightest candidates may be artefacts
_FAINT = 0.25  # of the tissue's signal
_MOST_ECHOES = 4096
_LARGEST_ANGLE = 360.0
_LARGEST_RATIO = 1e100  # of a negative echo to the largest; its square must not overflow


def checked_inputs(signal: ArrayLike, b1: ArrayLike | None, options: EchoTrainOptions) -> list[NDArray[Any]]:
    """Return the (..., echoes) signal, and then the (...) refocusing angles if they are given in either way."""
    signal = real_array(signal, "signal")
    if not LEAST_ECHOES <= signal.shape[-1] <= _MOST_ECHOES:
        raise InputError(
            f"signal has shape {signal.shape}, but its last axis must hold {LEAST_ECHOES} to {_MOST_ECHOES} echoes."
        )
    if b1 is None:
        fixed = fixed_angle(options)
        return [signal] if fixed is None else [signal, np.broadcast_to(fixed, signal.shape[:-1])]
    if options.flip_angle is not None:
        raise InputError("`b1` and `flip_angle` both give the refocusing angle. Drop one of them.")
    angles = real_array(np.asarray(b1)[..., np.newaxis], "b1")[..., 0]
    if angles.shape != signal.shape[:-1]:
        raise InputError(f"b1 has shape {angles.shape}, but the voxels have {signal.shape[:-1]}; they must be equal.")
    return [signal, angles]


def usable_voxels(
    echoes: NDArray[np.float64], angles: NDArray[np.float64] | None, threshold: float
) -> NDArray[np.bool_]:
    """Return which of (voxels, echoes) can be fitted: finite, above the threshold, and with a possible angle."""
    largest, least = echoes.max(axis=1), echoes.min(axis=1)
    usable = np.isfinite(largest) & np.isfinite(least) & (echoes[:, 0] > threshold)
    usable &= -least / _LARGEST_RATIO < np.where(largest > 0, largest, 1.0)
    return np.asarray(usable if angles is None else usable & (angles >= 0) & (angles <= _LARGEST_ANGLE))


def bright_voxels(inside: NDArray[np.bool_], brightness: Callable[[Voxels], NDArray[Any]]) -> Voxels:
    """Return a fixed choice of the bright voxels of a mask, in file order. ``brightness`` is asked of only some."""
    inside, random = np.atleast_1d(inside), np.random.default_rng(0)

    def thinned(positions: NDArray[np.intp], count: int) -> NDArray[np.intp]:
        # At random, since even steps could fall in step with the image's rows.
        return positions if len(positions) <= count else np.sort(random.choice(positions, count, replace=False))

    positions = thinned(np.flatnonzero(inside.ravel("F")), _CANDIDATES)
    values = np.array(brightness(np.unravel_index(positions, inside.shape, "F")), np.float64)
    values[~(np.isfinite(values) & (values > 0))] = 0
    if values.any():
        largest = np.sort(values[values > 0])[-_SPIKES:][0]
        values = np.minimum(values, largest) / largest
        # Weighted by their energy, even a few voxels of tissue outweigh a field of view full of air.
        values[values < _FAINT * np.sum(values**3) / np.sum(values**2)] = 0
    return np.unravel_index(thinned(positions[values > 0], _SAMPLE_SIZE), inside.shape, "F")


def warn_if_none_fitted(status: NDArray[np.uint8], options: EchoTrainOptions) -> None:
    """Say why a fit has no result, if every voxel's ``status`` says so."""
    if not (status == Status.FITTED).any():
        warn(f"No voxel was fitted: none in the mask is finite with a first echo above {options.threshold:g}.")
