"""Capping the outliers of a map for display, by dMRI-Lab's rule."""

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats

# Each of the rule's three settings at strengths of 0, 10 … 100.
_STRENGTHS = np.linspace(0, 100, 11)
_LARGEST_JUMPS = np.r_[1000, 100, np.linspace(10, 1.5, 9)]
_FIRST_CENTILES = np.r_[99.9, 99.5, np.linspace(99, 90, 9)]
_TOP_MARGINS = np.r_[1e-4, 1e-3, np.linspace(0.01, 0.1, 9)]
_RUNGS = 21


def without_outliers(values: Floats, strength: float) -> Floats:
    """Return ``values`` with 0 for any that is negative or not finite, capped where the top centiles first jump."""
    values = np.where(np.isfinite(values) & (values > 0), values, 0.0)
    jump, margin = (np.exp(np.interp(strength, _STRENGTHS, np.log(knots))) for knots in (_LARGEST_JUMPS, _TOP_MARGINS))
    centiles = np.linspace(np.interp(strength, _STRENGTHS, _FIRST_CENTILES), 100 - margin, _RUNGS)
    rungs = np.percentile(values, centiles, method="hazen")
    too_far = np.r_[rungs[1:] > jump * rungs[:-1], True]
    return np.minimum(values, rungs[too_far.argmax()])
