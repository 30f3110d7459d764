"""Telling when a dictionary does not describe its scan: the spectra then look plausible, but mean little."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import warn

_LARGEST_MISFIT = 0.02  # as a share of the largest mean signal
_STANDARD_ERRORS = 4


def warn_of_misfit(measured: NDArray[Any], fitted: NDArray[Any], residuals: NDArray[Any]) -> None:
    """Compare the (measurements,) means of the data and of the fit, over voxels with these (voxels,) RMS residuals.

    Noise averages out of the means. What remains is common to the voxels, as the faults of an acquisition are.
    """
    misfit, largest = np.abs(measured - fitted), np.abs(measured).max()
    variance = np.mean(np.square(residuals, dtype=np.float64)) - np.mean(misfit**2)
    error = np.sqrt(max(variance, 0) / max(len(residuals) - 1, 1))
    if len(residuals) > 1 and misfit.max() > max(_LARGEST_MISFIT * largest, _STANDARD_ERRORS * error):
        worst, share = misfit.argmax(), misfit.max() / largest
        warn(
            f"On average the fit misses measurement {worst} (counting from 0) by {share:.0%} of the largest signal. "
            "Check the order and values of the encodings, that all series share one gain, "
            "that the axes are wide enough, and that the mask leaves out the air."
        )
