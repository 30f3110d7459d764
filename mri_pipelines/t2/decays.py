"""What every method does with its input: checking it, and leaving out bad voxels."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.t2.echo_model.options import LEAST_ECHOES, EchoTrainOptions
from mri_pipelines.voxels import Status, real_array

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
        fixed = options.flip_angle if options.min_flip_angle < 180 or options.flip_angle is not None else 180.0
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


def warn_if_none_fitted(status: NDArray[np.uint8], options: EchoTrainOptions) -> None:
    """Say why a fit has no result, if every voxel's ``status`` says so."""
    if not (status == Status.FITTED).any():
        warn(f"No voxel was fitted: none in the mask is finite with a first echo above {options.threshold:g}.")
