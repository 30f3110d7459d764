"""The positive semi-definite covariance C (6 × 6) and tensor D (3 × 3) that are nearest to an unconstrained fit.

With both in one matrix X and its vector x, as `blocks` lays them out, the problem is

    minimise ½(x − centre)ᵀH(x − centre)   subject to X ⪰ 0,

and x solves it if the gradient z = H(x − centre), read as a matrix, has Z ⪰ 0 and XZ = 0. A primal-dual
interior-point method keeps X and Z positive definite, and takes Newton steps towards XZ = μI while μ falls to 0:

    z + Δz = H(x + Δx − centre)          Z + ΔZ = μX⁻¹ − sym(X⁻¹·ΔX·Z)

The second is the linearisation of Helmberg et al. (SIAM J Optim 6, 1996). Together they are one positive definite
system for Δx, even where H is singular. μ is chosen by Mehrotra's predictor and corrector (SIAM J Optim 2, 1992).
"""

import numpy as np

from mri_pipelines.kernels.diffusion.qti.blocks import (
    COLUMNS,
    COVARIANCES,
    FACTORS,
    ROWS,
    SIDE,
    UNKNOWNS,
    WIDTH,
    add_product,
    as_matrix,
    invert,
    is_positive_definite,
    side_of,
)
from mri_pipelines.kernels.linalg import cholesky
from mri_pipelines.kernels.runtime.jit import Floats, kernel

_MAX_ITERATIONS = 80
# The cost is within ⟨X, Z⟩ of its minimum. That gap, as a share of the cost, is driven to the first of these; if
# rounding ends the iterations sooner, as it can where H is singular, the second must have been reached.
_AIMED_GAP, _ACCEPTED_GAP = 1e-9, 1e-6
_NEGLIGIBLE_COST = 1e-9
_RIDGE = 1e-14  # keeps the system positive definite in rounding, along directions that H does not see
# A step is shortened by the first factor until X and Z stay positive definite, and then stops just short of that.
_SHORTER, _SHORTEST, _SHARE_OF_STEP = 0.85, 1e-8, 0.97


@kernel
def minimise(hessian: Floats, centre: Floats, x: Floats, count: int, normal: Floats) -> bool:
    """Overwrite the first ``count`` entries of x with the optimum, and say whether it was reached.

    ``count`` is `UNKNOWNS`, or `COVARIANCES` to hold D as it is in x. Unless ``normal`` is all zeros, x is also
    confined to the plane normal·x = 0. The unknowns should be scaled so that those of the solution are about 1.
    """
    z, gradient, dx, dz = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH)
    trial, off_plane, system = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros((WIDTH, WIDTH))
    # X⁻¹, Z, ΔX and ΔZ as matrices
    inverse, dual = np.zeros((SIDE, SIDE)), np.zeros((SIDE, SIDE))
    change, dual_change, scratch = np.zeros((SIDE, SIDE)), np.zeros((SIDE, SIDE)), np.zeros((SIDE, SIDE))
    side = side_of(count)
    on_plane = _inner(normal, normal, count) > 0

    for p in range(count):
        x[p] = 0.5 if ROWS[p] == COLUMNS[p] else 0.0
    _cost(hessian, centre, x, gradient, trial)
    mismatch = np.sqrt(_inner(gradient, gradient, count) / count) + _NEGLIGIBLE_COST  # between z and the gradient
    for p in range(count):
        z[p] = mismatch * x[p]

    error = np.inf
    for _ in range(_MAX_ITERATIONS):
        cost, gap = _cost(hessian, centre, x, gradient, trial), _inner(x, z, count)
        error = max(gap, mismatch) / (abs(cost) + _NEGLIGIBLE_COST)
        if error < _AIMED_GAP:
            break
        invert(x, count, inverse, scratch)
        as_matrix(z, count, dual)
        _form_system(hessian, inverse, dual, count, system)
        if not cholesky.factor(system, count):
            break
        if on_plane:  # the change of Δx for each unit of the plane's Lagrange multiplier
            for p in range(count):
                off_plane[p] = normal[p]
            cholesky.solve(system, count, off_plane)

        length = mu = 0.0
        for is_corrector in (False, True):
            # The predictor aims at μ = 0. The further it gets, the lower the corrector aims, and the corrector also
            # takes up the predictor's second-order term, X⁻¹·ΔX·ΔZ. dz starts as that aim.
            if is_corrector:
                reached = gap + length * (_inner(x, dz, count) + _inner(dx, z, count) + length * _inner(dx, dz, count))
                mu = (reached / gap) ** 2 * gap / side
                as_matrix(dz, count, dual_change)
            dz.fill(0.0)
            if is_corrector:
                add_product(dz, count, inverse, mu, change, dual_change, scratch)
            for p in range(count):
                dx[p] = dz[p] - gradient[p]
                dz[p] -= z[p]
            cholesky.solve(system, count, dx)
            if on_plane:
                miss = _inner(normal, x, UNKNOWNS) + _inner(normal, dx, count)
                multiplier = -miss / _inner(normal, off_plane, count)
                for p in range(count):
                    dx[p] += multiplier * off_plane[p]
            # ΔZ comes from the second equation. The first would put the solve's rounding into Z's small eigenvalues.
            as_matrix(dx, count, change)
            add_product(dz, count, inverse, 0.0, change, dual, scratch)
            length = _shortened(z, dz, count, _shortened(x, dx, count, 1.0, trial, scratch), trial, scratch)

        if length == 0:
            break
        length *= _SHARE_OF_STEP
        for p in range(count):
            x[p] += length * dx[p]
            z[p] += length * dz[p]
        mismatch *= 1 - length
    return error < _ACCEPTED_GAP


@kernel(allocates=False)
def _cost(hessian: Floats, centre: Floats, x: Floats, gradient: Floats, offset: Floats) -> float:
    """Return the cost at x, and set its ``gradient``. ``offset`` is scratch."""
    gradient.fill(0.0)
    for p in range(UNKNOWNS):
        offset[p] = distance = x[p] - centre[p]
        for q in range(len(gradient)):
            gradient[q] += distance * hessian[p, q]
    return _inner(offset, gradient, UNKNOWNS) / 2


@kernel(allocates=False)
def _form_system(hessian: Floats, inverse: Floats, dual: Floats, count: int, system: Floats) -> None:
    """Set the upper triangle of ``system`` to H plus the matrix of the map ΔX → sym(X⁻¹·ΔX·Z)."""
    for p in range(count):
        i, j = ROWS[p], COLUMNS[p]
        for q in range(WIDTH):
            system[p, q] = hessian[p, q]
        for q in range(p, COVARIANCES if p < COVARIANCES else UNKNOWNS):
            k, m = ROWS[q], COLUMNS[q]
            straight = inverse[i, k] * dual[j, m] + inverse[j, m] * dual[i, k]
            crossed = inverse[i, m] * dual[j, k] + inverse[j, k] * dual[i, m]
            system[p, q] += FACTORS[p] * FACTORS[q] / 4 * (straight + crossed)
        system[p, p] *= 1 + _RIDGE


@kernel(allocates=False)
def _shortened(point: Floats, step: Floats, count: int, length: float, trial: Floats, scratch: Floats) -> float:
    """Shorten ``length`` until point + length·step is positive definite; return 0 if it never is."""
    while length > _SHORTEST:
        for p in range(count):
            trial[p] = point[p] + length * step[p]
        if is_positive_definite(trial, count, scratch):
            return length
        length *= _SHORTER
    return 0.0


@kernel(allocates=False)
def _inner(first: Floats, second: Floats, count: int) -> float:
    total = 0.0
    for p in range(count):
        total += first[p] * second[p]
    return total
