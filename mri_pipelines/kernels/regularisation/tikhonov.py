"""Rules that choose the weight μ of min ‖Ax − b‖² + μ²‖x‖² over x ≥ 0.

Each starts with the solver at the unregularised optimum, which is not zero, and leaves it at the optimum for its μ.
It returns μ and the misfit ‖Ax − b‖² there.
"""

import math

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.regularisation import misfit_search
from mri_pipelines.kernels.runtime.jit import kernel
from mri_pipelines.kernels.scalar.cubics import SAMPLE_STEP, Curve, make_spline, nearest_sample

#: The L-curve and cross-validation search log μ between these.
LOWEST_LOG_WEIGHT = -8.0
HIGHEST_LOG_WEIGHT = 2.0
#: A misfit below this share of ‖b‖² is rounding error.
PERFECT_FIT = 1e-20
#: The legacy rule doubles μ at most this often. Then μ² drowns AᵀA, and the misfit is ‖b‖².
MAX_DOUBLINGS = 48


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
