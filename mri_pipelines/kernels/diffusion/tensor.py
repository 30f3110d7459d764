"""Diffusion tensor fits of one block of voxels.

The model is exp(design·unknowns). The seven unknowns are the tensor's components, on a scale near 1, and the log
of the signal at b = 0. The last sample is the baseline. Samples are innermost, so that sums over them vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.cholesky import factor, solve
from mri_pipelines.kernels.linalg.symmetric3 import COLUMNS, ROWS, compose, decompose
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, kernel
from mri_pipelines.kernels.status import FITTED, NOT_CONVERGED

UNKNOWNS = 7
_LEAST_WEIGHT = 0.01  # of the largest
_LEAST_START_EIGENVALUE = 1e-3  # an eigenvalue of zero could never grow
_MOST_STEPS = 200
_ATTEMPTS = 3
_LEAST_DAMPING = 1e-10
_AT_MINIMUM, _STALLED, _UNFINISHED = 0, 1, 2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits


def _square_coefficients() -> Floats:
    """Return C, symmetric in its last two axes, such that the components of S² are Σ C[c, a, b]·S[a]·S[b]."""
    basis = np.zeros((6, 3, 3))
    basis[range(6), ROWS, COLUMNS] = basis[range(6), COLUMNS, ROWS] = 1
    products = np.einsum("aij,bjk->ikab", basis, basis)[ROWS, COLUMNS]
    return np.ascontiguousarray(products + products.transpose(0, 2, 1)) / 2


_SQUARE = _square_coefficients()


class Workspace(NamedTuple):
    """The arrays of a fit. A root is the symmetric square root of a tensor, followed by the log signal."""

    design: Floats  # (7, samples)
    products: Floats  # (28, samples) of the design's rows in pairs, as in an upper triangle
    predicted: Floats  # (samples,), as are the next two
    weights: Floats
    targets: Floats
    upper: Floats  # (8, 8), as are the next two
    normal: Floats
    jacobian: Floats
    unknowns: Floats  # (8,), as are the next four
    root: Floats
    trial: Floats
    moments: Floats
    step: Floats
    eigenvalues: Floats  # (3, 3), as is the next
    eigenvectors: Floats


@kernel
def new_workspace(design: Floats, products: Floats) -> Workspace:
    """Allocate the arrays of a fit."""
    s, m, v, e = np.zeros((3, design.shape[1])), np.zeros((3, 8, 8)), np.zeros((5, 8)), np.zeros((2, 3, 3))
    return Workspace(design, products, s[0], s[1], s[2], m[0], m[1], m[2], v[0], v[1], v[2], v[3], v[4], e[0], e[1])


@kernel
def fit_logarithms(design: Floats, products: Floats, logs: Floats, reweightings: int, negative_scale: float) -> Floats:
    """Return the unknowns (voxels, 7) of reweighted least squares, negative eigenvalues times ``negative_scale``."""
    work = new_workspace(design, products)
    results = np.zeros((len(logs), UNKNOWNS))
    for voxel in range(len(logs)):
        for i in range(len(work.weights)):
            work.weights[i] = 1.0
        for reweighting in range(reweightings + 1):
            if reweighting:
                _weigh_by_prediction(work)
            for i in range(len(work.weights)):
                work.targets[i] = work.weights[i] * logs[voxel, i]
            _accumulate(work, work.upper, work.unknowns)
            if not factor(work.upper, len(design)):
                work.unknowns[0] = np.nan
            solve(work.upper, len(design), work.unknowns)
        if negative_scale != 1:
            decompose(work.unknowns, work.eigenvalues, work.eigenvectors)
            for k in range(3):
                work.eigenvalues[k, k] *= negative_scale if work.eigenvalues[k, k] < 0 else 1.0
            compose(work.eigenvalues, work.eigenvectors, work.unknowns)
        for c in range(UNKNOWNS):
            results[voxel, c] = work.unknowns[c]
    return results


@kernel
def refine(design: Floats, products: Floats, signals: Floats, unknowns: Floats, status: Bytes) -> None:
    """Move ``unknowns`` to the least squares fit of ``signals`` by a positive semi-definite tensor.

    Newton's method works on the tensor's square root, which needs no constraint. The root has saddle points that
    the tensor has not, so a descent that does not end in a clear minimum is started again from where it stopped.
    """
    work = new_workspace(design, products)
    for voxel in range(len(signals)):
        if status[voxel] != FITTED:
            continue
        outcome = _UNFINISHED
        for _ in range(_ATTEMPTS):
            decompose(unknowns[voxel], work.eigenvalues, work.eigenvectors)
            for k in range(3):
                work.eigenvalues[k, k] = math.sqrt(max(work.eigenvalues[k, k], _LEAST_START_EIGENVALUE))
            compose(work.eigenvalues, work.eigenvectors, work.root)
            work.root[6] = unknowns[voxel, 6]
            outcome = _descend(work, signals[voxel])
            _square(work.root, unknowns[voxel])
            if outcome == _AT_MINIMUM:
                break
        if outcome == _UNFINISHED:
            status[voxel] = NOT_CONVERGED


@kernel(allocates=False)
def _descend(work: Workspace, signal: Floats) -> int:
    """Take Newton steps from the root, damped wherever they would not lower the cost."""
    cost, damping, moved = _cost(work, work.root, signal), 0.0, True
    for _ in range(_MOST_STEPS):
        if moved:
            _differentiate(work, signal)
        gain = _propose(work, damping)
        if gain <= 1e-13 * cost + 1e-20:
            moved = damping == 0 or _propose(work, 0.0) <= 1e-11 * cost + 1e-18
            for a in range(UNKNOWNS if moved else 0):
                work.root[a] = work.trial[a]
            return _AT_MINIMUM if moved else _STALLED
        trial_cost = _cost(work, work.trial, signal) if gain < np.inf else np.inf
        moved = trial_cost < cost
        if moved:
            cost, damping = trial_cost, damping / 5 if damping > _LEAST_DAMPING else 0.0
            for a in range(UNKNOWNS):
                work.root[a] = work.trial[a]
        else:
            damping = 4 * damping if damping else max(1e-2 * cost, _LEAST_DAMPING)
    return _UNFINISHED


@kernel(allocates=False)
def _propose(work: Workspace, damping: float) -> float:
    """Set the trial root, and return the fall in cost that it promises; infinity if there is no such step."""
    for a in range(UNKNOWNS):
        work.trial[a] = work.step[a]
        for b in range(a, UNKNOWNS):
            work.upper[a, b] = work.normal[a, b]
        work.upper[a, a] += damping
    if not factor(work.upper, len(work.design)):
        return np.inf
    solve(work.upper, len(work.design), work.trial)
    gain = 0.0
    for a in range(UNKNOWNS):
        gain += work.trial[a] * work.step[a]
        work.trial[a] += work.root[a]
    return gain


@kernel(allocates=False)
def _differentiate(work: Workspace, signal: Floats) -> None:
    """Put half the cost's Hessian by the root in ``normal``, and minus half its gradient in ``step``."""
    for i in range(len(signal)):
        work.targets[i] = work.predicted[i] * (signal[i] - work.predicted[i])
        work.weights[i] = work.predicted[i] ** 2 - work.targets[i]
    normal, jacobian, half_product = work.normal, work.jacobian, work.upper
    _accumulate(work, normal, work.moments)
    jacobian[6, 6] = 1.0
    for c in range(6):
        for a in range(6):
            slope = 0.0
            for b in range(6):
                slope += _SQUARE[c, a, b] * work.root[b]
            jacobian[c, a] = 2 * slope
    for c in range(UNKNOWNS):
        for a in range(UNKNOWNS):
            entry = 0.0
            for d in range(UNKNOWNS):
                entry += normal[c, d] * jacobian[d, a]
            half_product[c, a] = entry
    for a in range(UNKNOWNS):
        work.step[a] = 0.0
        for c in range(UNKNOWNS):
            work.step[a] += jacobian[c, a] * work.moments[c]
        for b in range(a, UNKNOWNS):
            entry = 0.0
            for c in range(UNKNOWNS):
                entry += jacobian[c, a] * half_product[c, b]
            for c in range(6 if b < 6 else 0):
                entry -= 2 * _SQUARE[c, a, b] * work.moments[c]
            normal[a, b] = entry


@kernel(allocates=False, reassociate=True)
def _cost(work: Workspace, root: Floats, signal: Floats) -> float:
    """Predict the signal of a root, and return the sum of the squared residuals."""
    _square(root, work.unknowns)
    _predict(work)
    cost = 0.0
    for i in range(len(signal)):
        cost += (work.predicted[i] - signal[i]) ** 2
    return cost


@kernel(allocates=False)
def _square(root: Floats, unknowns: Floats) -> None:
    xx, xy, xz, yy, yz, zz = root[0], root[1], root[2], root[3], root[4], root[5]
    unknowns[0], unknowns[1] = xx * xx + xy * xy + xz * xz, xx * xy + xy * yy + xz * yz
    unknowns[2], unknowns[3] = xx * xz + xy * yz + xz * zz, xy * xy + yy * yy + yz * yz
    unknowns[4], unknowns[5] = xy * xz + yy * yz + yz * zz, xz * xz + yz * yz + zz * zz
    unknowns[6] = root[6]


@kernel(allocates=False)
def _weigh_by_prediction(work: Workspace) -> None:
    """Weigh each logarithm by its predicted signal squared, within limits, and the baseline by the most."""
    _predict(work)
    weights, largest = work.weights, 0.0
    for i in range(len(weights)):
        weights[i] = min(work.predicted[i] ** 2, 1.0)
        largest = max(largest, weights[i])
    for i in range(len(weights)):
        weights[i] = max(weights[i], _LEAST_WEIGHT * largest)
    weights[-1] = largest


@kernel(allocates=False)
def _predict(work: Workspace) -> None:
    u, design, predicted = work.unknowns, work.design, work.predicted
    xx, xy, xz, yy, yz, zz, log_signal = u[0], u[1], u[2], u[3], u[4], u[5], u[6]
    for i in range(len(predicted)):
        first_row = xx * design[0, i] + xy * design[1, i] + xz * design[2, i]
        predicted[i] = log_signal + first_row + yy * design[3, i] + yz * design[4, i] + zz * design[5, i]
    for i in range(len(predicted)):
        predicted[i] = _exp(predicted[i])


@kernel(inline=True, allocates=False)
def _exp(x: float) -> float:
    """Return eˣ, with x held within ±300, by arithmetic that vectorises where the C library's call would not."""
    x = -300.0 if x < -300.0 else 300.0 if x > 300.0 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest = x - doublings * 0.6931471803691238 - doublings * 1.9082149292705877e-10  # ln 2, in two parts
    series = 1.0
    for k in range(13, 0, -1):
        series = 1.0 + rest * (1.0 / k) * series
    return series * np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)


@kernel(allocates=False, reassociate=True)
def _accumulate(work: Workspace, normal: Floats, moments: Floats) -> None:
    """Sum the design's outer products times the weights into ``normal``, and the design times the targets."""
    pair = 0
    for a in range(UNKNOWNS):
        moment = 0.0
        for i in range(len(work.targets)):
            moment += work.design[a, i] * work.targets[i]
        moments[a] = moment
        for b in range(a, UNKNOWNS):
            entry = 0.0
            for i in range(len(work.weights)):
                entry += work.products[pair, i] * work.weights[i]
            normal[a, b] = normal[b, a] = entry
            pair += 1
