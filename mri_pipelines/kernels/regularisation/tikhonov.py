"""Rules that choose the weight μ of min ‖Ax − b‖² + μ²‖x‖² over x ≥ 0.

Each starts with the solver at the unregularised optimum, which is not zero, and leaves it at the optimum for its μ.
It returns μ and the misfit ‖Ax − b‖² there.
"""

import math

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.regularisation import corner, misfit_search, ridge_path
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.scalar.cubics import SAMPLE_STEP, Curve, make_spline, nearest_sample

#: The L-curve and cross-validation search log μ between these.
LOWEST_LOG_WEIGHT = -8.0
HIGHEST_LOG_WEIGHT = 2.0
#: A misfit below this share of ‖b‖² is rounding error.
PERFECT_FIT = 1e-20
#: The legacy rule doubles μ at most this often. Then μ² drowns AᵀA, and the misfit is ‖b‖².
MAX_DOUBLINGS = 48


@kernel(allocates=False)
def lcurve_weight(
    problem: nnls.Problem, solver: nnls.Solver, search: corner.CornerSearch, active_sets: Indices, series: Floats
) -> tuple[float, float]:
    """Find the corner of (log misfit, log ‖x‖²). ``active_sets`` has a row for each visit.

    Once the bracket is narrow and all its points share an active set, the later points come from ``series``.
    """
    log_weight = corner.begin(search, LOWEST_LOG_WEIGHT, HIGHEST_LOG_WEIGHT)
    visit, is_settled = 0, False
    while not (math.isnan(log_weight) or is_settled):
        visit, centre, ridge = search.visits[0], log_weight, math.exp(2 * log_weight)
        if log_weight == HIGHEST_LOG_WEIGHT:
            misfit = ridge_path.solve_with_large_ridge(problem, solver, ridge)
        else:
            if visit > 0:
                nnls.restore_active_set(solver, active_sets[corner.nearest_visit(search)])
            misfit = nnls.solve(problem, solver, ridge)
        nnls.save_active_set(solver, active_sets[visit])
        log_weight = corner.advance(search, math.log(misfit), math.log(nnls.squared_norm(solver)))
        is_settled = not math.isnan(log_weight)
        for other in search.bracket:
            is_settled = is_settled and abs(search.parameters[other] - centre) <= ridge_path.SERIES_REACH
            is_settled = is_settled and (other > visit or ridge_path.is_active_set(solver, active_sets[other]))
    if is_settled:
        ridge_path.expand(solver, ridge, misfit, series)
    while not math.isnan(log_weight):
        misfit, squares = ridge_path.evaluate(series, math.expm1(2 * (log_weight - centre)))
        log_weight = corner.advance(search, math.log(misfit), math.log(squares))
    best = corner.best_visit(search)
    nnls.restore_active_set(solver, active_sets[min(best, visit)])
    return math.exp(search.parameters[best]), nnls.solve(problem, solver, math.exp(2 * search.parameters[best]))


@kernel(allocates=False)
def weight_for_misfit(problem: nnls.Problem, solver: nnls.Solver, least: float, target: float) -> tuple[float, float]:
    """Find the μ whose misfit is ``target``, where ``least`` is the misfit at μ = 0."""
    if target <= least:
        return 0.0, least
    if target >= inner(problem.data, problem.data):
        return infinite_weight(problem, solver)
    search = misfit_search.begin(least, target, nnls.squared_norm(solver))
    while True:
        ridge = math.exp(search.log_penalty)
        misfit = nnls.solve(problem, solver, ridge)
        search = misfit_search.narrowed(search, misfit)
        if misfit_search.is_done(search, misfit):
            return math.sqrt(ridge), misfit
        slope = 2 * ridge * ridge * nnls.substitute_forward(solver, solver.solution)
        search = misfit_search.advanced(search, misfit, slope)


@kernel(allocates=False)
def legacy_weight_for_misfit(
    problem: nnls.Problem, solver: nnls.Solver, least: float, target: float, curve: Curve
) -> tuple[float, float]:
    """Double μ until the misfit reaches ``target``, then take the sample of a spline that is nearest to it."""
    if target <= least:
        return 0.0, least
    if target >= inner(problem.data, problem.data):
        return infinite_weight(problem, solver)
    curve.knots[0], curve.values[0], count = 0.0, least, 1
    while curve.values[count - 1] < target and count <= MAX_DOUBLINGS:
        curve.knots[count] = weight = max(SAMPLE_STEP, 2 * curve.knots[count - 1])
        curve.values[count] = nnls.solve(problem, solver, weight * weight)
        count += 1
    make_spline(curve, count)
    weight = nearest_sample(curve, count, target)
    return weight, nnls.solve(problem, solver, weight * weight)


@kernel(inline=True, allocates=False)
def infinite_weight(problem: nnls.Problem, solver: nnls.Solver) -> tuple[float, float]:
    """Leave the solver at x = 0, for a target that no finite weight reaches."""
    solver.size[0] = 0
    for row in range(len(problem.data)):
        solver.residual[row] = problem.data[row]
    return math.inf, inner(problem.data, problem.data)
