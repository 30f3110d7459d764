"""Two short cuts to points of the L-curve: one for a large ridge, and one for ridges close together."""

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.rows import subtract_rows
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.runtime.jit import Floats, kernel

#: The series hold to about 1e-13 while log μ stays within `SERIES_REACH` of their centre.
SERIES_TERMS = 13
SERIES_REACH = 0.04
_MAX_STEPS = 30


@kernel(allocates=False)
def solve_with_large_ridge(problem: nnls.Problem, solver: nnls.Solver, ridge: float) -> float:
    """Do as `nnls.solve` where nearly every column is active, which makes its factor dear.

    Few eigenvalues of AᵀA stand out above such a ridge, so conjugate gradients end in a few steps.
    """
    x, remainder, direction, image = solver.solution, solver.descent, solver.trial, solver.reduced
    n = len(x)
    for j in range(n):
        x[j], remainder[j], direction[j] = 0.0, problem.projection[j], problem.projection[j]
    squares = inner(remainder, remainder)
    enough = 1e-28 * squares
    for _ in range(_MAX_STEPS):
        if squares <= enough:
            break
        for j in range(n):
            image[j] = -ridge * direction[j]
        subtract_rows(image, image, problem.gram, solver.in_order, direction, n)
        step, before = -squares / inner(direction, image), squares
        for j in range(n):
            x[j] += step * direction[j]
            remainder[j] += step * image[j]
        squares = inner(remainder, remainder)
        for j in range(n):
            direction[j] = remainder[j] + squares / before * direction[j]
    size, is_optimal = 0, squares <= enough
    for j in range(n):
        is_optimal &= x[j] >= 0
        if x[j] > 0:
            solver.active[size], x[size] = j, x[j]
            size += 1
    solver.size[0] = size
    return nnls.misfit(problem, solver) if is_optimal else nnls.solve(problem, solver, ridge)


@kernel(inline=True, allocates=False)
def is_active_set(solver: nnls.Solver, saved: Indices) -> bool:
    """Say whether the last `nnls.solve` ended on the columns of a saved set, in any order."""
    others = 0.0
    for k in range(saved[0]):
        others += solver.free[saved[k + 1]]
    return saved[0] == solver.size[0] and others == 0


@kernel(allocates=False)
def expand(solver: nnls.Solver, ridge: float, misfit: float, series: Floats) -> None:
    """Fill (2, `SERIES_TERMS`) with the misfit and ‖x‖² as power series in u, for a ridge of (1 + u) times the last.

    On one active set x(u) = (I + u·ridge·H⁻¹)⁻¹x, with H = AᵀA + ridge·I; and d misfit = −ridge·d‖x‖².
    """
    size, vector = solver.size[0], solver.trial
    for k in range(size):
        vector[k] = solver.solution[k]
    series[0, 0], series[1, 0] = misfit, nnls.squared_norm(solver)
    for odd in range(1, SERIES_TERMS, 2):
        series[1, odd] = -(odd + 1) * ridge * nnls.substitute_forward(solver, vector)
        nnls.substitute_back(solver, size)
        squares = 0.0
        for k in range(size):
            vector[k] *= ridge
            squares += vector[k] * vector[k]
        series[1, odd + 1] = (odd + 2) * squares
    for power in range(1, SERIES_TERMS):
        series[0, power] = -ridge * (series[1, power] + (power - 1) / power * series[1, power - 1])


@kernel(inline=True, allocates=False)
def evaluate(series: Floats, u: float) -> tuple[float, float]:
    """Return the misfit and ‖x‖² from the series of `expand`."""
    misfit = squares = 0.0
    for power in range(SERIES_TERMS - 1, -1, -1):
        misfit, squares = misfit * u + series[0, power], squares * u + series[1, power]
    return misfit, squares
