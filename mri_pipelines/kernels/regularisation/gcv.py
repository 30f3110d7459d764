"""The Tikhonov weight by generalised cross-validation: the μ that minimises misfit / (m − tr (AᵀA + μ²I)⁻¹AᵀA)²."""

import math
from typing import NamedTuple

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.rows import Indices, aligned_zeros, inner
from mri_pipelines.kernels.regularisation.tikhonov import HIGHEST_LOG_WEIGHT, LOWEST_LOG_WEIGHT
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, store

#: Of log μ.
TOLERANCE = 1e-4
_GOLDEN_STEP = (3 - math.sqrt(5)) / 2
_MAX_STEPS = 100
_EPSILON = 2.0**-52


class Tridiagonal(NamedTuple):
    """A tridiagonal matrix with the eigenvalues of AᵀA, and room to make it."""

    diagonal: Floats
    squared_beside: Floats  # item k lies between rows k − 1 and k
    matrix: Floats
    normal: Floats
    image: Floats


def new_tridiagonal(width: int) -> Tridiagonal:
    """Return room for the tridiagonal form of a padded Gram matrix."""
    diagonal, squared_beside, normal, image = aligned_zeros(4, width)
    return Tridiagonal(diagonal, squared_beside, aligned_zeros(width, width), normal, image)


@kernel(allocates=False)
def gcv_weight(
    problem: nnls.Problem, solver: nnls.Solver, n_rows: int, form: Tridiagonal, best_set: Indices
) -> tuple[float, float]:
    """Minimise by Brent's method, as the rules of `tikhonov` work. ``n_rows`` is that of A without its padding."""
    _tridiagonalise(problem.gram, form)
    low, high = LOWEST_LOG_WEIGHT, HIGHEST_LOG_WEIGHT
    best = second = third = low + _GOLDEN_STEP * (high - low)
    at_best = at_second = at_third = _log_score(problem, solver, n_rows, form, best)
    nnls.save_active_set(solver, best_set)
    step = earlier_step = 0.0
    for _ in range(_MAX_STEPS):
        middle = 0.5 * (low + high)
        if abs(best - middle) <= 2 * TOLERANCE - 0.5 * (high - low):
            break
        r, q = (best - second) * (at_best - at_third), (best - third) * (at_best - at_second)
        to_vertex = ((best - third) * q - (best - second) * r) / (2 * (r - q))
        if abs(earlier_step) > TOLERANCE and abs(to_vertex) < 0.5 * abs(earlier_step) and low < best + to_vertex < high:
            earlier_step, step = step, to_vertex
            if min(best + step - low, high - best - step) < 2 * TOLERANCE:
                step = math.copysign(TOLERANCE, middle - best)
        else:
            earlier_step = (high if best < middle else low) - best
            step = _GOLDEN_STEP * earlier_step
        new = best + math.copysign(max(abs(step), TOLERANCE), step)
        at_new = _log_score(problem, solver, n_rows, form, new)
        if at_new <= at_best:
            low, high = (low, best) if new < best else (best, high)
            third, at_third, second, at_second, best, at_best = second, at_second, best, at_best, new, at_new
            nnls.save_active_set(solver, best_set)
            continue
        nnls.restore_active_set(solver, best_set)
        low, high = (new, high) if new < best else (low, new)
        if at_new <= at_second or second == best:
            third, at_third, second, at_second = second, at_second, new, at_new
        elif at_new <= at_third or third in (best, second):
            third, at_third = new, at_new
    return math.exp(best), nnls.solve(problem, solver, math.exp(2 * best))


@kernel(allocates=False)
def _log_score(problem: nnls.Problem, solver: nnls.Solver, n_rows: int, form: Tridiagonal, log_weight: float) -> float:
    ridge = math.exp(2 * log_weight)
    # The trace of an inverse is the derivative of the log determinant, here a sum over the pivots.
    freedom, inverse_pivot, derivative = float(n_rows), 0.0, 0.0
    for k in range(len(form.diagonal)):
        coupling = form.squared_beside[k] * inverse_pivot
        derivative = 1 + coupling * inverse_pivot * derivative
        inverse_pivot = 1 / (form.diagonal[k] + ridge - coupling)
        freedom -= 1 - ridge * derivative * inverse_pivot
    return math.log(max(nnls.solve(problem, solver, ridge) / freedom**2, _EPSILON**2 / n_rows))


@kernel(allocates=False)
def _tridiagonalise(gram: Floats, form: Tridiagonal) -> None:
    """Reduce by Householder reflections, from the last row up, so that what is left always starts a vector."""
    matrix, normal, image = form.matrix, form.normal, form.image
    for i in range(len(gram)):
        for j in range(len(gram)):
            matrix[i, j] = gram[i, j]
    for last in range(len(gram) - 1, -1, -1):
        for j in range(len(gram)):
            normal[j], image[j] = matrix[last, j] if j < last else 0.0, 0.0
        form.diagonal[last] = matrix[last, last]
        form.squared_beside[last] = squares = inner(normal, normal)
        if squares < 1e-200:
            continue
        length = math.copysign(math.sqrt(squares), normal[last - 1])
        scale = 1 / (squares + length * normal[last - 1])
        normal[last - 1] += length
        for i in range(last):
            image[i] = scale * inner(matrix[i, : (last + LANES - 1) & -LANES], normal)
        shift = 0.5 * scale * inner(image, normal)
        for i in range(last):
            image[i] -= shift * normal[i]
        for i in range(last):
            along, across = splat(-normal[i]), splat(-image[i])
            for at in range(0, last, LANES):
                row = multiply_add(along, load(image, at), load(matrix, (i, at)))
                store(matrix, (i, at), multiply_add(across, load(normal, at), row))
