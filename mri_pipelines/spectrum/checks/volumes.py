"""Whether the volumes that are averaged into one measurement agree. Once averaged, a bad one cannot be seen."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.checks import LEAST_VOXELS, Check
from mri_pipelines.spectrum.preparation import tissue_rows
from mri_pipelines.xps import Xps

VOLUME = Check(
    name="spectrum-volume",
    measure="the greatest departure of a volume's mean signal from those of its kind",
    limit=0.2,
    unit="%",
    cause="It may have lost signal to motion, be a derived image, or have the wrong row in the tables.",
    remedy="Look at that volume, and correct the tables or remove it.",
)
GAIN = Check(
    name="spectrum-gain",
    measure="the greatest difference between series in the signal of their b = 0 volumes",
    limit=0.03,
    unit="%",
    cause="The series differ in gain, or in a time that is not stated, and the fit takes that for anisotropy.",
    remedy="Scale each series to the same b = 0 signal, or state each one's echo time.",
)

_FAINT = 0.25  # a volume with less than this share of the brightest one's signal is compared with that share
_STANDARD_ERRORS = 4
#: A shell's signal is compared with a quadratic form in the direction, whose six unknowns need this many volumes.
_LEAST_DIRECTIONS = 15
#: Aligned tissue departs from that form at high b, but in many directions at once. An outlier stands out from
#: the rest by this many of their standard deviations.
_STANDS_OUT = 7


def judge_volumes(
    sample: NDArray[np.float64], xps: Xps, group: NDArray[np.intp], directional: NDArray[np.bool_]
) -> None:
    """Judge (voxels, volumes) from a scan before averaging. ``group`` is each volume's measurement, or −1."""
    tissue = tissue_rows(sample)
    if len(tissue) < LEAST_VOXELS:
        return
    faint = _FAINT * np.abs(tissue.mean(axis=0)).max()
    departures, gains = np.full(xps.n, np.nan), []
    for number in range(group.max() + 1):
        members = np.flatnonzero(group == number)
        if directional[members].any():
            if len(members) >= _LEAST_DIRECTIONS and "bt" in xps:
                departures[members] = _shell_departures(tissue[:, members], xps.bt[members], faint)
        elif len(members) > 1:
            departures[members] = _departures(tissue[:, members], np.ones((len(members), 1)), faint)
            if "s_ind" in xps:
                gains += _gain_differences(tissue[:, members], xps.s_ind[members], faint)
    if not np.isnan(departures).all():
        worst = int(np.nanargmax(departures))
        VOLUME.judge(departures[worst], f"That is volume {worst + 1}." if departures[worst] else "")
    if gains:
        GAIN.judge(*max(gains))


def _departures(signals: NDArray[np.float64], design: NDArray[np.float64], faint: float) -> NDArray[np.float64]:
    """Return how far each volume's mean is from what the others predict through ``design``, beyond the noise."""
    residuals = _residuals(signals, design)
    predicted = np.abs((signals - residuals).mean(axis=0))
    return _beyond_noise(residuals) / np.maximum(predicted, faint)


def _residuals(signals: NDArray[np.float64], design: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return each volume's residual from a fit without it: that of the whole fit, over 1 − its leverage."""
    hat = _hat(design)
    freedom = 1 - np.diag(hat)
    return np.asarray((signals - signals @ hat.T) / np.where(freedom > 0.1, freedom, np.inf))


def _hat(design: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(design @ np.linalg.pinv(design, rcond=1e-3))


def _shell_departures(signals: NDArray[np.float64], tensors: NDArray[np.float64], faint: float) -> NDArray[np.float64]:
    """Return `_departures` from a quadratic form, or 0 for the volumes that depart no further than the rest do."""
    means = signals.mean(axis=0, keepdims=True)
    residuals = (means - means @ _hat(tensors))[0]
    own = residuals * _residuals(means, tensors)[0]  # how much of the sum of squares goes if a volume is left out
    variances = (np.square(residuals).sum() - own) / (len(tensors) - 7)
    return np.where(own > _STANDS_OUT**2 * variances, _departures(signals, tensors, faint), 0.0)


def _gain_differences(
    signals: NDArray[np.float64], series: NDArray[np.float64], faint: float
) -> list[tuple[float, str]]:
    """Return the difference between the brightest and the darkest series of like volumes, with a sentence on it."""
    numbers = np.unique(series)
    if len(numbers) < 2:
        return []
    means = np.column_stack([signals[:, series == number].mean(axis=1) for number in numbers])
    levels = np.abs(means.mean(axis=0))
    dark, bright = levels.argmin(), levels.argmax()
    difference = float(_beyond_noise(means[:, [bright]] - means[:, [dark]])[0] / max(levels[bright], faint))
    return [(difference, f"Series {numbers[dark]:g} is darker than series {numbers[bright]:g}." if difference else "")]


def _beyond_noise(differences: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the size of each column's mean over the voxels, or 0 where chance could explain it."""
    sizes = np.abs(differences.mean(axis=0))
    return np.where(sizes > _STANDARD_ERRORS * differences.std(axis=0) / np.sqrt(len(differences)), sizes, 0.0)
