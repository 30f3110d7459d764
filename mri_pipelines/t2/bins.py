"""The log-spaced T2 times on which a distribution is given."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.t2.echo_model.options import IN_SECONDS

_LONGEST_T2 = 100.0
_POOL_HALF_WIDTH = 0.45  # in log T2


def t2_grid(t2_range: tuple[float, float], n_t2: int) -> NDArray[np.float64]:
    """Return ``n_t2`` log-spaced times whose ends are exactly ``t2_range``."""
    low, high = t2_range
    if not 0 < low < high:
        raise InputError(f"`t2_range` is {low:g} to {high:g} s. Give two positive times, the shorter first.")
    if low >= 1 or high > _LONGEST_T2:
        raise InputError(f"`t2_range` is {low:g} to {high:g} s, which looks like ms. {IN_SECONDS}")
    return np.geomspace(low, high, n_t2)


def main_t2(distributions: NDArray[np.float64], t2_times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the T2 of the largest pool of (voxels, bins): the geometric mean of the water around its median T2."""
    log_t2, sums = np.log(t2_times), np.cumsum(distributions, axis=1)
    medians = log_t2[np.argmax(sums >= sums[:, -1:] / 2, axis=1)]
    pools = distributions * (np.abs(log_t2 - medians[:, np.newaxis]) < _POOL_HALF_WIDTH)
    return np.asarray(np.exp((pools / pools.sum(axis=1, keepdims=True)) @ log_t2))
