"""Which b = 0 volumes each volume is divided by. Series differ in gain, and may differ a little in echo time."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.xps import Xps

_FIXED_TIMES = {"ti": "inversion time", "ts": "saturation time", "tm": "mixing time"}
# Spreads of a time, as shares of the longest.
_ROUNDING = 1e-3
_SLIGHT_TE_SPREAD = 0.01  # changes the signal by about 1%, so it needs no b = 0 volumes of its own
_WIDEST_TE_SPREAD = 0.2  # beyond it, the compartments' unlike T2 changes the attenuation too


def number_series(xps: Xps, is_b0: NDArray[np.bool_], model: str, *, is_attenuation: bool) -> NDArray[np.int64]:
    """Number the volumes from 0 by the b = 0 volumes that they share. Refuse unlike relaxation weightings."""
    for name, meaning in _FIXED_TIMES.items():
        if (times := xps.get(name)) is not None and _spread(times) > _ROUNDING:
            raise _varies(model, meaning, name, times)
    echoes = _number_echo_times(xps, is_b0 | is_attenuation, model)
    if is_attenuation:
        return np.zeros(xps.n, np.int64)
    labels = xps.get("s_ind", np.ones(xps.n))
    series = np.unique(np.column_stack([labels, echoes]), axis=0, return_inverse=True)[1].ravel()
    if (lacking := ~np.isin(series, series[is_b0])).any():
        warn(f"Series {labels[lacking][0]:g} has no b = 0 volume, so all series are assumed to have the same gain.")
        return echoes
    return series


def _number_echo_times(xps: Xps, is_b0: NDArray[np.bool_], model: str) -> NDArray[np.int64]:
    """Number the volumes from 0 by echo time, as far as each needs b = 0 volumes of its own."""
    alike = np.zeros(xps.n, np.int64)
    if (te := xps.get("te")) is None or _spread(te) <= _ROUNDING:
        return alike
    values, places = np.unique(te, return_inverse=True)
    echoes = np.r_[0, np.cumsum(np.diff(values) > _ROUNDING * te.max())][places]
    varies = f"The echo time varies from {1000 * te.min():g} to {1000 * te.max():g} ms"
    if _spread(te) <= _WIDEST_TE_SPREAD + _ROUNDING and np.isin(echoes, echoes[is_b0]).all():
        warn(
            f"{varies}. Each volume is taken relative to the b = 0 signal of its own echo time, which removes the "
            "change in T2 weighting only as far as a voxel's compartments share one T2."
        )
        return np.asarray(echoes)
    if _spread(te) <= _SLIGHT_TE_SPREAD:
        warn(f"{varies}, which is taken as one: it changes the signal by about 1% at most.")
        return alike
    rule = f" Times within {_WIDEST_TE_SPREAD:.0%} of each other are taken if each has b = 0 volumes of its own."
    raise _varies(model, "echo time", "te", te, rule)


def _spread(times: NDArray[np.float64]) -> float:
    return float(np.ptp(times) / times.max()) if np.ptp(times) > 0 else 0.0


def _varies(model: str, meaning: str, name: str, times: NDArray[np.float64], rule: str = "") -> InputError:
    return InputError(
        f"{model} needs one {meaning}, but {name} varies from {times.min():g} to {times.max():g} s.{rule} "
        "Keep the volumes of one, with mri-pipelines xps subsample, or estimate a spectrum instead."
    )
