"""Non-negative least squares with a ridge, by exchanging many columns at a step.

A ridge spreads the solution over runs of neighbouring columns, and a new ridge moves the ends of every run. Lawson
and Hanson's method would move them one column at a time. Here each step solves on the active set, drops all columns
that come out negative, and takes in those at which the descent peaks. It ends on the same optimality conditions. Such
steps can cycle, so after a few Lawson and Hanson's method takes over.

A solution is kept as its descent z = Aᵀ(b − Ax), which at the optimum is ridge·x on the active set, and not positive
elsewhere.
"""

import math

from mri_pipelines.kernels.linalg import nnls, subset_factor
from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.intrinsics import lowest_bit, positive_lanes, short_loop
from mri_pipelines.kernels.linalg.rows import STRIP, subtract_rows
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, store

_MAX_STEPS = 13


@kernel(inline=True, allocates=False)
def solve(
    problem: nnls.Problem, solver: nnls.Solver, factor: subset_factor.Factor, rising: Indices, ridge: float,
    descent: Floats,
) -> bool:  # fmt: skip
    """Go from the solver's active set to the optimum, and fill ``descent``. Say whether ``factor`` is the optimum's.

    ``rising`` is room for a list of columns.
    """
    gram, projection = problem.gram, problem.projection
    active, solution, size = solver.active, solver.solution, solver.size[0]
    is_optimal, steps = False, 0
    while not is_optimal and steps < _MAX_STEPS:
        for at in range(0, len(descent), LANES):
            short_loop()
            store(descent, at, load(projection, at))
        for k in range(size):
            short_loop()
            solution[k], descent[active[k]] = projection[active[k]], -math.inf  # it cannot be taken in twice
        subset_factor.factorise_and_solve(factor, gram, active, size, ridge, solution)
        subtract_rows(descent, descent, gram, active, solution, size)
        kept = 0
        for k in range(size):
            short_loop()
            active[from_start(kept)] = active[k]
            kept += solution[k] > 0
        count = list_positive(descent, rising)
        is_optimal, steps = kept == size and count == 0, steps + 1
        size = _add_peaks(active, kept, descent, rising, count, (size + 4) >> 3 if size > 4 else 1)
    solver.size[0] = size
    if not is_optimal:
        nnls.solve(problem, solver, ridge)
        for j in range(len(descent)):
            short_loop()
            descent[j] = solver.descent[j] if -math.inf < solver.descent[j] < 0 else 0.0
    for k in range(solver.size[0]):
        short_loop()
        descent[active[k]] = ridge * solution[k]
    return is_optimal


@kernel(inline=True, allocates=False)
def list_positive(values: Floats, listed: Indices) -> int:
    """List the places of the positive ``values``, and return their number."""
    count = 0
    for first in range(0, len(values), STRIP):
        short_loop()
        bits = 0
        for at in range(0, STRIP, LANES):
            bits |= positive_lanes(load(values, first + at)) << at
        while bits:
            short_loop()
            listed[from_start(count)] = first + lowest_bit(bits)
            count, bits = count + 1, bits & (bits - 1)
    return count


@kernel(inline=True, allocates=False)
def _add_peaks(active: Indices, size: int, descent: Floats, rising: Indices, count: int, width: int) -> int:
    """Add the ``width`` columns around each peak of the descent, and return the new size."""
    for k in range(count):
        short_loop()
        column = rising[k]
        left = descent[from_start(column - width)] if column >= width else 0.0
        right = descent[from_start(column + width)] if column + width < len(descent) else 0.0
        active[from_start(size)] = column
        size += (descent[column] >= left) & (descent[column] >= right)
    return size
