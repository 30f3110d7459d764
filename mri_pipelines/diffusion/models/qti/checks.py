"""The checks that are QTI's own. Those that it shares with the gamma fit are in ``checks.variances``."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.checks import LEAST_VOXELS, Check
from mri_pipelines.diffusion.encoding import Encoding
from mri_pipelines.voxels import brighter_values

RISING = Check(
    name="qti-rising-signal",
    measure="the share of voxels whose fitted signal rises again before the highest b",
    limit=0.5,
    cause="The expansion to second order in b does not hold that far, so MD and the kurtoses are too low.",
    remedy="Leave out the highest shells with mri-pipelines xps subsample: in a living brain, those over 3000 s/mm².",
)
GAINS = Check(
    name="qti-series-gains",
    measure="the difference in gain between the series",
    limit=0.02,
    unit="%",
    cause="QTI gave them one S₀, so the difference is taken for variance, and biases µFA and the kurtoses.",
    remedy="Set `qti_series_gains=True`.",
)
# A difference counts only by as much as it exceeds this many of its standard errors.
_STANDARD_ERRORS = 2.0
_MOST_COMPARED = 100_000  # voxels


def gain_difference(volumes: Iterable[NDArray[Any]], encoding: Encoding) -> float:
    """Return by what share the series' gains differ, from all the scan's ``volumes``; NaN if that cannot be told.

    It compares the series' b = 0 volumes by their median ratio over the brighter voxels.
    """
    if not encoding.series.any():
        return math.nan
    sums: dict[int, Any] = {}
    for volume, series, is_weighted in zip(volumes, encoding.series.tolist(), encoding.is_weighted, strict=True):
        if is_weighted:
            continue
        if not sums:
            compared = np.flatnonzero(volume > 0)
            compared = compared[:: 1 + len(compared) // _MOST_COMPARED]
        sums[series] = sums.get(series, 0.0) + np.ravel(volume)[compared].astype(float)
    if len(sums) < 2:
        return math.nan
    counts = np.bincount(encoding.series[~encoding.is_weighted])
    means = np.stack([total / counts[series] for series, total in sums.items()])
    logs = np.log(means[:, ((means > 0) & np.isfinite(means)).all(axis=0)])
    if not logs.size:
        return math.nan
    brightness = np.exp(logs.mean(axis=0))
    logs = logs[:, brightness >= brighter_values(brightness).min()]
    if logs.shape[1] < LEAST_VOXELS:
        return math.nan
    gains = np.median(logs - logs.mean(axis=0), axis=1)
    ratios = logs[gains.argmax()] - logs[gains.argmin()]
    # 1.86 takes a median absolute deviation to the standard error of a median, for normal noise.
    error = 1.86 * np.median(np.abs(ratios - np.median(ratios))) / math.sqrt(len(ratios))
    return math.expm1(max(float(np.median(ratios) - _STANDARD_ERRORS * error), 0.0))
