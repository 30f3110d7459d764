"""Diffusion tensor fits of one block of voxels.

The model is exp(design·unknowns). The seven unknowns are the tensor's components, on a scale near 1, and the log
of the signal at b = 0. The last sample is the baseline. Vectors run along the samples in a prediction, and along
the unknowns in the sums over samples.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.cholesky import factor, solve
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.symmetric3 import COLUMNS, ROWS, compose, decompose
from mri_pipelines.kernels.linalg.tiles import TILE_ROWS, subtract_tile
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, store
from mri_pipelines.kernels.status import FITTED, NOT_CONVERGED

UNKNOWNS = 7
_LEAST_WEIGHT = 0.01  # of the largest
_LEAST_START_EIGENVALUE = 1e-3  # an eigenvalue of zero could never grow
_MOST_STEPS = 200
_ATTEMPTS = 3
_LEAST_DAMPING = 1e-10
_AT_MINIMUM, _STALLED, _UNFINISHED = 0, 1, 2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])  # Taylor's, the highest first


def _square_coefficients() -> Floats:
    """Return C, symmetric in its last two axes, such that the components of S² are Σ C[c, a, b]·S[a]·S[b].

    Each axis is filled up to 8 with zeros.
    """
    basis = np.zeros((6, 3, 3))
    basis[range(6), ROWS, COLUMNS] = basis[range(6), COLUMNS, ROWS] = 1
    products = np.einsum("aij,bjk->ikab", basis, basis)[ROWS, COLUMNS]
    return np.ascontiguousarray(np.pad(products + products.transpose(0, 2, 1), (0, 2))) / 2


_SQUARE = _square_coefficients()


class Workspace(NamedTuple):
    """The arrays of a fit. A root is the symmetric square root of a tensor, followed by the log signal."""

    design: Floats  # (7, samples)
    terms: Floats  # (samples, 36) the 28 products of the design's rows in pairs, its 7 rows, and a zero
    sums: Floats  # (28,) of the products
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


def _new_workspace(design: Floats, products: Floats) -> Workspace:
    samples = design.shape[1]
    terms = aligned_zeros(samples, 36)
    terms[:, :-1] = np.vstack([products, design]).T
    return Workspace(
        design,
        terms,
        aligned_zeros(28),
        *np.zeros((3, samples)),
        *aligned_zeros(3, 8, 8),
        *aligned_zeros(5, 8),
        *np.zeros((2, 3, 3)),
    )


def fit_logarithms(design: Floats, products: Floats, logs: Floats, reweightings: int, negative_scale: float) -> Floats:
    """Return the unknowns (voxels, 7) of reweighted least squares, negative eigenvalues times ``negative_scale``.

    ``design`` is (7, samples), and ``products`` (28, samples) has those of its rows in pairs, as in an upper triangle.
    """
    results = np.zeros((len(logs), UNKNOWNS))
    _fit_logarithms(_new_workspace(design, products), logs, reweightings, negative_scale, results)
    return results


@kernel(allocates=False)
def _fit_logarithms(work: Workspace, logs: Floats, reweightings: int, negative_scale: float, results: Floats) -> None:
    for voxel in range(len(logs)):
        for i in range(len(work.weights)):
            work.weights[i] = 1.0
        for reweighting in range(reweightings + 1):
            if reweighting:
                _weigh_by_prediction(work)
            for i in range(len(work.weights)):
                work.targets[i] = work.weights[i] * logs[voxel, i]
            _accumulate(work, work.upper, work.unknowns)
            if not factor(work.upper, len(work.design)):
                work.unknowns[0] = np.nan
            solve(work.upper, len(work.design), work.unknowns)
        if negative_scale != 1 and not _is_positive_definite(work.unknowns):
            decompose(work.unknowns, work.eigenvalues, work.eigenvectors)
            for k in range(3):
                work.eigenvalues[k, k] *= negative_scale if work.eigenvalues[k, k] < 0 else 1.0
            compose(work.eigenvalues, work.eigenvectors, work.unknowns)
        for c in range(UNKNOWNS):
            results[voxel, c] = work.unknowns[c]


@kernel(inline=True, allocates=False)
def _is_positive_definite(components: Floats) -> bool:
    """Apply Sylvester's criterion, which is far quicker than finding the eigenvalues."""
    xx, xy, xz, yy, yz, zz = components[0], components[1], components[2], components[3], components[4], components[5]
    minor = xx * yy - xy * xy
    return xx > 0 and minor > 0 and minor * zz + 2 * xy * xz * yz - xx * yz * yz - yy * xz * xz > 0


def refine(design: Floats, products: Floats, signals: Floats, unknowns: Floats, status: Bytes) -> None:
    """Move ``unknowns`` to the least squares fit of ``signals`` by a positive semi-definite tensor.

    Newton's method works on the tensor's square root, which needs no constraint. The root has saddle points that
    the tensor has not, so a descent that does not end in a clear minimum is started again from where it stopped.
    """
    _refine(_new_workspace(design, products), signals, unknowns, status)


@kernel(allocates=False)
def _refine(work: Workspace, signals: Floats, unknowns: Floats, status: Bytes) -> None:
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
    """Put half the cost's Hessian by the root in ``normal``, and minus half its gradient in ``step``.

    If N and m are those by the unknowns, and J the unknowns' Jacobian, they are JᵀNJ − 2·Σ m[c]·C[c] and Jᵀm.
    """
    for i in range(len(signal)):
        work.targets[i] = work.predicted[i] * (signal[i] - work.predicted[i])
        work.weights[i] = work.predicted[i] ** 2 - work.targets[i]
    normal, jacobian, half_product, zero = work.normal, work.jacobian, work.upper, splat(0.0)
    _accumulate(work, normal, work.moments)
    for c in range(UNKNOWNS):
        for at in range(0, 8, LANES):
            slopes = zero
            for b in range(6):
                slopes = multiply_add(load(_SQUARE, (c, b, at)), splat(2 * work.root[b]), slopes)
            store(jacobian, (c, at), slopes)
            store(half_product, (c, at), zero)
    jacobian[6, 6] = 1.0
    _subtract_product(half_product, normal, jacobian)
    for at in range(0, 8, LANES):
        step = zero
        for a in range(UNKNOWNS):
            step = multiply_add(load(jacobian, (a, at)), splat(work.moments[a]), step)
            bend = zero
            for c in range(6):
                bend = multiply_add(load(_SQUARE, (c, a, at)), splat(-2 * work.moments[c]), bend)
            store(normal, (a, at), bend)
        store(work.step, at, step)
    _subtract_product(normal, jacobian, half_product)


@kernel(allocates=False)
def _subtract_product(result: Floats, first: Floats, second: Floats) -> None:
    """Subtract firstᵀ·second. The eighth rows and columns are scratch."""
    for row in range(0, UNKNOWNS, TILE_ROWS):
        subtract_tile(result, row, 0, first, second, len(first) - 1)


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
    series = 0.0
    for k in range(len(_EXP_SERIES)):
        series = series * rest + _EXP_SERIES[k]
    return series * np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)


@kernel(allocates=False)
def _accumulate(work: Workspace, normal: Floats, moments: Floats) -> None:
    """Sum the design's outer products times the weights into ``normal``, and the design times the targets."""
    terms = work.terms
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = m0 = m1 = splat(0.0)
    for i in range(len(terms)):
        weight, target = splat(work.weights[i]), splat(work.targets[i])
        s0, s1 = multiply_add(weight, load(terms, (i, 0)), s0), multiply_add(weight, load(terms, (i, 4)), s1)
        s2, s3 = multiply_add(weight, load(terms, (i, 8)), s2), multiply_add(weight, load(terms, (i, 12)), s3)
        s4, s5 = multiply_add(weight, load(terms, (i, 16)), s4), multiply_add(weight, load(terms, (i, 20)), s5)
        s6 = multiply_add(weight, load(terms, (i, 24)), s6)
        m0, m1 = multiply_add(target, load(terms, (i, 28)), m0), multiply_add(target, load(terms, (i, 32)), m1)
    store(moments, 0, m0)
    store(moments, LANES, m1)
    sums = (s0, s1, s2, s3, s4, s5, s6)
    for k in range(len(sums)):
        store(work.sums, k * LANES, sums[k])
    pair = 0
    for a in range(UNKNOWNS):
        for b in range(a, UNKNOWNS):
            normal[a, b] = normal[b, a] = work.sums[pair]
            pair += 1
