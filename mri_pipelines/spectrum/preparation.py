"""From a scan's volumes to measurements that a dictionary describes: averaged over directions, and signed."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.kernels.spectrum.polarity import restore_signs
from mri_pipelines.spectrum.dictionary import recovery, varies
from mri_pipelines.spectrum.options import DictionaryOptions
from mri_pipelines.voxels import Output, map_voxels, real_array
from mri_pipelines.xps import IndexOptions, PowderAverage, PowderOptions, Xps, powder_average
from mri_pipelines.xps.indices import group_settings, group_values

_LEAST_DIRECTIONS = 3
_LEAST_INVERSION_TIMES = 3
_T1_VALUES = np.geomspace(0.02, 10, 40)
_DEFAULTS = DictionaryOptions()


def direction_groups(xps: Xps, b_tolerance: float) -> PowderAverage:
    """Return which volumes are averaged, and their xps. They stay apart unless directions vary or a_ind is given."""
    options = PowderOptions(b_tolerance=b_tolerance, unweighted_b=min(b_tolerance, PowderOptions.unweighted_b))
    directional = np.zeros(xps.n, bool)
    if "br_ind" in xps and "b_delta" in xps:
        directional = (xps.b > 1e6 * options.unweighted_b) & (np.abs(xps.b_delta) >= options.b_delta_tolerance)
    has_directions = directional.any() and len(np.unique(xps.br_ind[directional])) > 1
    if "pa_w" in xps or not (has_directions or "a_ind" in xps.fields):
        return PowderAverage(None, xps, np.arange(xps.n))
    averaged = powder_average(None, _with_shells(xps, b_tolerance), options)
    for number in range(averaged.xps.n):
        members = averaged.group == number
        for field in ("te", "ti", "ts", "tm"):
            if "a_ind" in xps.fields and varies(xps.subsample(members), field):
                raise InputError(f"a_ind would average volumes of different {field}. Correct it, or remove it.")
    if has_directions:
        shells = np.unique(averaged.group[directional & (averaged.group >= 0)])
        if sparse := sum(len(np.unique(xps.br_ind[averaged.group == n])) < _LEAST_DIRECTIONS for n in shells):
            warn(
                f"{sparse} of {len(shells)} shells have fewer than {_LEAST_DIRECTIONS} directions, "
                "so anisotropic tissue will distort the spectra."
            )
    return averaged


def _with_shells(xps: Xps, b_tolerance: float) -> Xps:
    """Add a ``b_ind`` that keeps low b-values apart although they are within the tolerance: they encode a high D."""
    if "b" not in xps or "b_ind" in xps.fields:
        return xps
    settings = group_settings(xps.bvals)
    shells = np.zeros(xps.n)
    for setting in np.unique(settings):
        members = settings == setting
        shells[members] = shells.max() + group_values(xps.bvals[members], b_tolerance)
    return xps.with_fields(b_ind=shells)


def recovery_curves(xps: Xps) -> list[NDArray[np.intp]]:
    """Return the sets of volumes that differ only in inversion time, or refuse if their signs cannot be told."""
    xps.require("ti", model="Restoring polarity")
    keys = [group_values(xps.get(name), 1e-5) for name in ("te", "tm") if name in xps]
    keys.append(_with_shells(xps, IndexOptions.b_tolerance).get("b_ind", np.ones(xps.n)))
    labels = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    curves = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    if (fewest := min(len(np.unique(xps.ti[curve])) for curve in curves)) < _LEAST_INVERSION_TIMES:
        raise InputError(
            f"The signs of magnitude data can be restored only from {_LEAST_INVERSION_TIMES} or more inversion times "
            f"at each b and te, but one has {fewest}. Give signed (phase-corrected) data, and polarity signed."
        )
    return curves


def restore_polarity(
    data: ArrayLike, xps: Xps, options: DictionaryOptions = _DEFAULTS, *, threads: int = 1
) -> NDArray[np.float64]:
    """Return (..., volumes) inversion-recovery magnitudes with their signs, which the dictionary needs."""
    data = real_array(data, "data")
    if data.shape[-1] != xps.n:
        raise InputError(f"data has shape {data.shape}, but the xps has {xps.n} volumes. Put them last.")
    curves, weighting = recovery_curves(xps), recovery(xps, _T1_VALUES, options.inversion_efficiency)

    def restore_block(block: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
        for curve in curves:
            columns, signals = np.ascontiguousarray(weighting[curve].T), np.ascontiguousarray(np.abs(block[:, curve]))
            restore_signs(columns, np.linalg.norm(columns, axis=1).max(), xps.ti[curve], signals)
            block[:, curve] = signals
        return {"signed": block}

    outputs = {"signed": Output((xps.n,), outside=0)}
    return map_voxels(restore_block, [data], outputs, mask=None, threads=threads, label="Polarity")["signed"]


def lacks_signs(rows: NDArray[Any], xps: Xps) -> bool:
    """Whether (voxels, volumes) data are inversion recoveries of which no volume is negative on the whole."""
    return varies(xps, "ti") and all(volume[np.isfinite(volume)].sum() >= 0 for volume in rows.T)
