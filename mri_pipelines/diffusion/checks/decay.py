"""Telling tissue from air voxel by voxel, which the checks inside a fit need: they see only a chunk of the scan."""

import numpy as np
from numpy.typing import NDArray

_LEAST_T = 4.0


def decays(signal: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the voxels of a block (voxels, n) whose signal falls significantly with ``b`` (n,).

    It is the t-test of their correlation, which noise fails at any level and from any number of coils. A voxel that
    mixes numbers with NaN is marked too, since it may have been tissue.
    """
    centred = b - b.mean()
    with np.errstate(all="ignore"):
        deviations = signal - signal.mean(axis=1, keepdims=True)
        products = np.einsum("vn,n->v", deviations, centred)
        explained, total = products**2 / (centred @ centred), np.einsum("vn,vn->v", deviations, deviations)
        is_falling = (products < 0) & (explained * (len(b) - 2) > _LEAST_T**2 * (total - explained))
    damaged = np.flatnonzero(~np.isfinite(total))
    is_falling[damaged] = (np.nan_to_num(signal[damaged], posinf=0) > 0).any(axis=1)
    return np.asarray(is_falling)
