"""The weight μ of min ‖Ax − b‖² + μ‖x‖₁ over x ≥ 0 that gives a set misfit.

For x ≥ 0, ‖x‖₁ is the sum s = Σx. The penalty λs² has the gradient of μs where μ = 2λs, so both have the same
solutions. But λs² is only one more row of A, with √λ in every column. So the solver needs no change, and, unlike under
the penalty μs, it never has to take in a column that depends on the active ones.
"""

import math

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.regularisation import misfit_search
from mri_pipelines.kernels.regularisation.tikhonov import infinite_weight
from mri_pipelines.kernels.runtime.jit import Floats, kernel


@kernel(allocates=False)
def l1_weight_for_misfit(
    problem: nnls.Problem, solver: nnls.Solver, least: float, target: float, gram: Floats
) -> tuple[float, float]:
    """Do as `tikhonov.weight_for_misfit` does. ``gram`` is room for a matrix like ``problem.gram``."""
    if target <= least:
        return 0.0, least
    if target >= inner(problem.data, problem.data):
        return infinite_weight(problem, solver)
    with_row = nnls.Problem(problem.columns, gram, problem.data, problem.projection)  # its misfit leaves the row out
    search = misfit_search.begin(least, target, _sum(solver) ** 2)
    while True:
        penalty = math.exp(search.log_penalty)
        for i in range(len(gram)):
            for j in range(len(gram)):
                gram[i, j] = problem.gram[i, j] + penalty
        misfit = nnls.solve(with_row, solver, 0.0)
        total = _sum(solver)
        search = misfit_search.narrowed(search, misfit)
        if misfit_search.is_done(search, misfit):
            return 2 * penalty * total, misfit
        for k in range(solver.size[0]):
            solver.trial[k] = total  # half the gradient of s²
        slope = 2 * penalty * penalty * nnls.substitute_forward(solver, solver.trial)
        search = misfit_search.advanced(search, misfit, slope)


@kernel(inline=True, allocates=False)
def _sum(solver: nnls.Solver) -> float:
    total = 0.0
    for k in range(solver.size[0]):
        total += solver.solution[k]
    return total
