"""The Tikhonov weight by generalised cross-validation: the μ that minimises misfit / (m − tr (AᵀA + μ²I)⁻¹AᵀA)²."""

import math

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.tridiagonal import Tridiagonal, tridiagonalise
from mri_pipelines.kernels.regularisation.tikhonov import HIGHEST_LOG_WEIGHT, LOWEST_LOG_WEIGHT
from mri_pipelines.kernels.runtime.jit import kernel

#: Of log μ.
TOLERANCE = 1e-4
_GOLDEN_STEP = (3 - math.sqrt(5)) / 2
_MAX_STEPS = 100
_EPSILON = 2.0**-52


@kernel(allocates=False)
def gcv_weight(
    problem: nnls.Problem, solver: nnls.Solver, n_rows: int, form: Tridiagonal, best_set: Indices
) -> tuple[float, float]:
    """Minimise by Brent's method, as the rules of `tikhonov` work. ``n_rows`` is that of A without its padding."""
    for i in range(len(problem.gram)):
        for j in range(len(problem.gram)):
            form.matrix[i, j] = problem.gram[i, j]
    tridiagonalise(form, len(problem.gram))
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
