"""The log-spaced T2 times on which a distribution is given."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.t2.echo_model.options import IN_SECONDS

_LONGEST_T2 = 100.0


def t2_grid(t2_range: tuple[float, float], n_t2: int) -> NDArray[np.float64]:
    """Return ``n_t2`` log-spaced times whose ends are exactly ``t2_range``."""
    low, high = t2_range
    if not 0 < low < high:
        raise InputError(f"`t2_range` is {low:g} to {high:g} s. Give two positive times, the shorter first.")
    if low >= 1 or high > _LONGEST_T2:
        raise InputError(f"`t2_range` is {low:g} to {high:g} s, which looks like ms. {IN_SECONDS}")
    return np.geomspace(low, high, n_t2)
