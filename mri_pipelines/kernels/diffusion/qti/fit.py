"""The covariance fit: ln S = ln S₀ − B·D + ½·BᵀCB, by least squares weighted with the measured S².

The unknowns x are the entries of C and D, laid out as in `blocks`. ln S₀, of which each series may have its
own, is no unknown: subtracting a series' weighted means from the design and from ln S eliminates it.
"""

import math

import numpy as np

from mri_pipelines.kernels.diffusion.qti.blocks import (
    COLUMNS,
    COVARIANCES,
    ROWS,
    SIDE,
    UNKNOWNS,
    WIDTH,
    is_positive_definite,
)
from mri_pipelines.kernels.diffusion.qti.semidefinite import minimise
from mri_pipelines.kernels.linalg import cholesky
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS, TILE_ROWS, subtract_tile
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.status import BAD_DATA, FITTED, NOT_CONVERGED

#: The column of the design that holds ln S while a voxel is fitted.
_LOG_SIGNAL = UNKNOWNS
# A pivot this far below its diagonal entry means that the positive samples do not determine the fit.
_LEAST_PIVOT = 1e-11
_ROUNDING = 1e-10
_DIAGONAL = (ROWS == COLUMNS).astype(np.float64)
# For tensors in six components, (tr D)² − tr D² = DᵀQD, where Q is −I plus ones in the top left 3 × 3 corner.
_Q = np.where(COLUMNS < 3, np.sqrt(2.0), 0.0) * (1 - _DIAGONAL) - _DIAGONAL * (COLUMNS >= 3)


@kernel
def fit_covariances(
    signals: Floats,
    design: Floats,
    series: Integers,
    undetermined: Floats,
    constrained: bool,
    bounds_anisotropy: bool,
    unknowns: Floats,
    s0: Floats,
    residuals: Floats,
    status: Bytes,
) -> None:
    """Fit ``signals`` (voxels, n), and fill the last four arguments. Samples that are not positive are left out.

    ``design`` (n, `WIDTH`) takes x to ln(S/S₀), and ``series`` (n,) numbers each sample's S₀ from 0.
    ``undetermined`` (`WIDTH`, `WIDTH`) projects onto the design's null space. ``constrained`` asks for D ⪰ 0 and
    C ⪰ 0, and ``bounds_anisotropy`` for µFA ≤ 1 as well. ``unknowns`` is (voxels, `WIDTH`) and starts as zeros;
    ``s0`` is (voxels, series); ``residuals`` (voxels,) gets the root mean square error of the signal.
    """
    rows, means = np.zeros(design.shape), np.zeros((s0.shape[1], WIDTH))
    hessian, factor = np.zeros((WIDTH, WIDTH)), np.zeros((WIDTH, WIDTH))
    centre, normal, trial = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH)
    no_plane, scratch = np.zeros(WIDTH), np.zeros((SIDE, SIDE))
    for voxel in range(len(signals)):
        signal, x = signals[voxel], unknowns[voxel]
        status[voxel] = BAD_DATA
        if not (
            _weigh_and_centre(signal, design, series, rows, means)
            and _solve_normal_equations(rows, undetermined, hessian, factor, centre)
        ):
            continue
        status[voxel] = FITTED
        for p in range(UNKNOWNS):
            x[p], trial[p] = centre[p], centre[p] + _ROUNDING * _DIAGONAL[p]
        if constrained:
            converged = is_positive_definite(trial, UNKNOWNS, scratch) or minimise(
                hessian, centre, x, UNKNOWNS, no_plane
            )
            if converged and bounds_anisotropy and _room_below_unit_anisotropy(x, normal) < -_ROUNDING:
                # With D held the bound is linear in C, and as the optimum without it breaks it, it holds with equality.
                converged = minimise(hessian, centre, x, COVARIANCES, normal)
            if not converged:
                status[voxel] = NOT_CONVERGED
        residuals[voxel] = _predict(signal, design, series, means, x, s0[voxel])


@kernel(allocates=False)
def _weigh_and_centre(signal: Floats, design: Floats, series: Integers, rows: Floats, means: Floats) -> bool:
    """Set ``rows`` to the design with ln S beside it, less each series' weighted ``means``, times S over its maximum.

    Return False if a sample is not finite, or a series has none that is positive.
    """
    highest = 0.0
    for value in signal:
        if not math.isfinite(value):
            return False
        highest = max(highest, value)
    for i in range(len(signal)):
        for p in range(WIDTH):
            rows[i, p] = design[i, p]
        rows[i, _LOG_SIGNAL] = math.log(signal[i]) if signal[i] > 0 else 0.0
    for number in range(len(means)):
        mean, total = means[number], 0.0
        for p in range(WIDTH):
            mean[p] = 0.0
        for i in range(len(signal)):
            if series[i] == number and signal[i] > 0:
                weight = (signal[i] / highest) ** 2
                total += weight
                for p in range(len(mean)):
                    mean[p] += weight * rows[i, p]
        if total == 0:
            return False
        for p in range(WIDTH):
            mean[p] /= total
    for i in range(len(signal)):
        mean, weight = means[series[i]], max(signal[i], 0.0) / highest
        for p in range(len(mean)):
            rows[i, p] = weight * (rows[i, p] - mean[p])
    return True


@kernel(allocates=False)
def _solve_normal_equations(rows: Floats, undetermined: Floats, hessian: Floats, factor: Floats, x: Floats) -> bool:
    """Set the cost's ``hessian`` and its shortest minimiser x. Return False if the samples do not determine it."""
    for p in range(WIDTH):
        for q in range(WIDTH):
            factor[p, q] = 0.0
    for p in range(0, UNKNOWNS, TILE_ROWS):
        for q in range(p & -TILE_COLUMNS, WIDTH, TILE_COLUMNS):
            subtract_tile(factor, p, q, rows, rows, len(rows))
    typical = 0.0
    for p in range(UNKNOWNS):
        x[p] = -factor[p, _LOG_SIGNAL]
        typical -= factor[p, p] / UNKNOWNS
    for p in range(UNKNOWNS):
        for q in range(p, UNKNOWNS):
            hessian[p, q] = hessian[q, p] = -factor[p, q]
            factor[p, q] = hessian[p, q] + typical * undetermined[p, q]
    if not cholesky.factor(factor, UNKNOWNS):
        return False
    for p in range(UNKNOWNS):
        if factor[p, p] ** 2 < _LEAST_PIVOT * hessian[p, p]:
            return False
    cholesky.solve(factor, UNKNOWNS, x)
    return True


@kernel(allocates=False)
def _room_below_unit_anisotropy(x: Floats, normal: Floats) -> float:
    """Return ⟨(tr D)² − tr D²⟩ over the voxel's tensors, which is negative exactly where µFA exceeds 1.

    It is tr(QC) + DᵀQD. ``normal`` is set so that it equals normal·x for any C, as long as D stays as it is.
    """
    trace = x[COVARIANCES] + x[COVARIANCES + 1] + x[COVARIANCES + 2]
    room = 0.0
    for p in range(UNKNOWNS):
        normal[p] = _Q[p] if p < COVARIANCES else trace * _DIAGONAL[p] - x[p]
        room += normal[p] * x[p]
    return room


@kernel(allocates=False)
def _predict(signal: Floats, design: Floats, series: Integers, means: Floats, x: Floats, s0: Floats) -> float:
    """Set each series' ``s0``, and return the root mean square error over the positive samples."""
    for number in range(len(means)):
        log_s0 = means[number, _LOG_SIGNAL]
        for p in range(UNKNOWNS):
            log_s0 -= means[number, p] * x[p]
        s0[number] = math.exp(log_s0)
    squares, count = 0.0, 0
    for i in range(len(signal)):
        if signal[i] > 0:
            exponent = 0.0
            for p in range(UNKNOWNS):
                exponent += design[i, p] * x[p]
            squares += (s0[series[i]] * math.exp(exponent) - signal[i]) ** 2
            count += 1
    return math.sqrt(squares / count)
