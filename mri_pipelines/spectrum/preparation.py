"""Which of a scan's volumes are averaged into one measurement, and which of its voxels hold tissue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.spectrum.encodings import varies
from mri_pipelines.tissue import is_tissue
from mri_pipelines.xps import PowderAverage, PowderOptions, Xps, powder_average
from mri_pipelines.xps.indices import group_settings, group_values


def direction_groups(xps: Xps, b_tolerance: float, *, pool_series: bool = False) -> PowderAverage:
    """Return which volumes are averaged, and their xps. They stay apart unless directions vary or a_ind is given.

    With ``pool_series``, a shell whose directions were shared among several series is still one measurement.
    """
    is_by_hand = "a_ind" in xps.fields
    if "pa_w" in xps or not (is_by_hand or _has_directions(xps, b_tolerance)):
        return PowderAverage(None, xps, np.arange(xps.n))
    options = PowderOptions(
        b_tolerance=b_tolerance, unweighted_b=_unweighted_b(b_tolerance), pool_series=pool_series and not is_by_hand
    )
    averaged = powder_average(None, with_shells(xps, b_tolerance), options)
    for number in range(averaged.xps.n if is_by_hand else 0):
        for field in ("te", "ti", "ts", "tm", "b_delta"):
            if varies(xps.subsample(averaged.group == number), field):
                raise InputError(f"a_ind would average volumes of different {field}. Correct it, or remove it.")
    return averaged


def is_directional(xps: Xps, b_tolerance: float) -> NDArray[np.bool_]:
    """Tell which volumes have a diffusion weighting that is stated to depend on direction."""
    if "br_ind" not in xps or "b_delta" not in xps:
        return np.zeros(xps.n, bool)
    is_weighted = xps.bvals > _unweighted_b(b_tolerance)
    return np.asarray(is_weighted & (np.abs(xps.b_delta) >= PowderOptions.b_delta_tolerance))


def _unweighted_b(b_tolerance: float) -> float:
    return min(b_tolerance, PowderOptions.unweighted_b)


def _has_directions(xps: Xps, b_tolerance: float) -> bool:
    directional = is_directional(xps, b_tolerance)
    return bool(directional.any()) and len(np.unique(xps.br_ind[directional])) > 1


def with_shells(xps: Xps, b_tolerance: float) -> Xps:
    """Add a ``b_ind`` that keeps low b-values apart although they are within the tolerance: they encode a high D."""
    if "b" not in xps or "b_ind" in xps.fields:
        return xps
    settings = group_settings(xps.bvals)
    shells = np.zeros(xps.n)
    for setting in np.unique(settings):
        members = settings == setting
        shells[members] = shells.max() + group_values(xps.bvals[members], b_tolerance)
    return xps.with_fields(b_ind=shells)


def tissue_rows(rows: NDArray[Any]) -> NDArray[Any]:
    """Return those of (voxels, volumes) that are finite and are not air."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    brightest_volume = np.abs(rows).sum(axis=0, dtype=np.float64).argmax()
    return rows[is_tissue(np.abs(rows[:, brightest_volume]))]
