"""Checks of a map of single T2."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.checks import Check
from mri_pipelines.t2.methods.single_t2.options import LONGEST_T2, SHORTEST_T2
from mri_pipelines.t2.sample import TissueSample

AT_LIMIT = Check(
    name="t2-single-limit",
    measure="the share of the tissue whose single T2 is the shortest or longest that was searched",
    limit=0.2,
    cause="The signal there hardly decays during the train, or has gone by the first echo, so its T2 is not measured.",
    remedy="Check that the volumes are echoes in order, and that their times suit the tissue.",
)


def judge_limits(sample: TissueSample, t2: NDArray[Any]) -> None:
    """Judge a map of T2, in seconds."""
    times, shortest = sample.values_of(t2), SHORTEST_T2 * sample.train.times_of(1)[0]
    times = times[np.isfinite(times)]
    AT_LIMIT.judge_share((times < 1.001 * shortest) | (times > 0.999 * LONGEST_T2))
