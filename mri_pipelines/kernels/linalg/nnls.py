"""Non-negative least squares with a ridge, min ‖Ax − b‖² + ridge·‖x‖², for a series of similar small problems.

This is Lawson and Hanson's active-set method on the normal equations. Each solve starts from the active set that
the solver holds. The factor L·D·Lᵀ of the active part of AᵀA + ridge·I is kept as whole rows of D·Lᵀ, over all
columns, so a column enters with no triangular solve and nearly all the work is `subtract_rows`.
"""

from typing import Any, NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.rows import STRIP, subtract_rows
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, lane, load, padded, splat, where_greater

_EPSILON = float(np.finfo(np.float64).eps)


class Problem(NamedTuple):
    """A and b. Both sides of A are padded with zeros to a multiple of `STRIP`."""

    columns: Floats  # Aᵀ
    gram: Floats  # AᵀA
    data: Floats  # b
    projection: Floats  # Aᵀb


class Solver(NamedTuple):
    """The active set, the solution on it, and room to work."""

    size: Integers  # its first item is the number of active columns; its second counts solves that gave up
    active: Indices  # the active columns, in the order of the factor
    solution: Floats  # x, in that order
    residual: Floats  # b − Ax, after `misfit`
    factor: Floats
    inverse_pivots: Floats
    reduced: Floats  # L⁻¹·Aᵀb
    trial: Floats  # the solution on the active set without its bounds
    multipliers: Floats
    descent: Floats  # minus half the gradient
    free: Floats  # 1 for the columns that may enter, else 0
    numbers: Floats  # 0, 1, 2 …
    in_order: Indices  # 0, 1, 2 …


def new_problem(n_rows: int, n_columns: int) -> Problem:
    """Return zeros in the shapes of a problem."""
    m, n = padded(n_rows, STRIP), padded(n_columns, STRIP)
    return Problem(aligned_zeros(n, m), aligned_zeros(n, n), aligned_zeros(m), aligned_zeros(n))


def new_solver(n_rows: int, n_columns: int) -> Solver:
    """Return a solver with no active column."""
    m, n = padded(n_rows, STRIP), padded(n_columns, STRIP)
    solution, inverse_pivots, reduced, trial, multipliers, descent, free, numbers = aligned_zeros(8, n)
    numbers[:] = in_order = np.arange(n, dtype=np.uint32)
    size, active, residual, factor = np.zeros(2, np.int64), in_order.copy(), aligned_zeros(m), aligned_zeros(n, n)
    return Solver(
        size, active, solution, residual, factor, inverse_pivots, reduced, trial, multipliers, descent, free, numbers,
        in_order,
    )  # fmt: skip


def new_active_sets(count: int, n_columns: int) -> Indices:
    """Return room for ``count`` active sets, all empty. Each row is a size, then the columns."""
    return np.zeros((count, padded(n_columns, STRIP) + 1), np.uint32)


@kernel(inline=True, allocates=False)
def save_active_set(solver: Solver, saved: Indices) -> None:
    """Copy the active set into a row of `new_active_sets`."""
    saved[0] = solver.size[0]
    for k in range(solver.size[0]):
        saved[k + 1] = solver.active[k]


@kernel(inline=True, allocates=False)
def restore_active_set(solver: Solver, saved: Indices) -> None:
    """Make the next solve start from a saved active set."""
    solver.size[0] = saved[0]
    for k in range(solver.size[0]):
        solver.active[k] = saved[k + 1]


@kernel(allocates=False)
def solve(problem: Problem, solver: Solver, ridge: float) -> float:
    """Leave the optimum in ``solver``, and return its misfit ‖Ax − b‖²."""
    active, solution, trial, free = solver.active, solver.solution, solver.trial, solver.free
    for j in range(len(free)):
        free[j] = 1.0
    size, factored, steps = solver.size[0], 0, 0
    for k in range(size):
        solution[k] = 0.0
    feasible = False  # whether `solution` is a point from which every step goes downhill
    while True:
        size = _extend_factor(problem, solver, ridge, factored, size)
        if substitute_back(solver, size) <= 0:
            if feasible:
                _step_to_first_bound(solver, size)
            factored, size = _drop_columns(solver, solution if feasible else trial, size)
            continue
        feasible, factored, tolerance = True, size, 0.0
        for k in range(size):
            solution[k], free[active[k]] = trial[k], 0.0
            tolerance = max(tolerance, 8 * _EPSILON * abs(problem.projection[active[k]]))
        subtract_rows(solver.descent, problem.projection, problem.gram, active, solution, size)
        entering, descent = _steepest(solver)
        if not descent > tolerance:
            break
        steps += 1
        if steps > 10 * len(free):
            # Only rounding can make the method cycle, and that is harmless while the slope is of its size.
            solver.size[1] += descent > 1e4 * tolerance
            break
        active[size], solution[size], free[entering] = entering, 0.0, 0.0
        size += 1
    solver.size[0] = size
    return misfit(problem, solver)


@kernel(inline=True, allocates=False)
def misfit(problem: Problem, solver: Solver) -> float:
    """Fill ``residual`` for the solution that the solver holds, and return its squared norm."""
    subtract_rows(solver.residual, problem.data, problem.columns, solver.active, solver.solution, solver.size[0])
    return inner(solver.residual, solver.residual)


@kernel(inline=True, allocates=False)
def _extend_factor(problem: Problem, solver: Solver, ridge: float, factored: int, size: int) -> int:
    """Factor the active columns from ``factored`` on. Leave out any that depends on earlier ones; return the size."""
    active, factor, multipliers = solver.active, solver.factor, solver.multipliers
    row: Any = np.uint32(factored)
    for k in range(factored, size):
        column = active[np.uint32(k)]
        pivot, reduced = problem.gram[column, column] + ridge, problem.projection[column]
        for p in range(row):
            multipliers[p] = multiplier = factor[p, column] * solver.inverse_pivots[p]
            pivot -= multiplier * factor[p, column]
            reduced -= multiplier * solver.reduced[p]
        if pivot > 4 * _EPSILON * problem.gram[column, column]:
            subtract_rows(factor[row], problem.gram[column], factor, solver.in_order, multipliers, row)
            active[row], solver.solution[row] = column, solver.solution[np.uint32(k)]
            solver.inverse_pivots[row], solver.reduced[row] = 1 / pivot, reduced
            row = np.uint32(row + 1)
    return int(np.int64(row))


@kernel(inline=True, allocates=False)
def substitute_back(solver: Solver, size: int) -> float:
    """Set ``trial`` to (D·Lᵀ)⁻¹·``reduced``, and return its least value."""
    trial, least = solver.trial, 1.0
    for done in range(size):
        k = np.uint32(size - 1 - done)
        row, value = solver.factor[k], solver.reduced[k]
        for after in range(done):
            p = np.uint32(size - 1 - after)
            value -= row[solver.active[p]] * trial[p]
        trial[k] = value = value * solver.inverse_pivots[k]
        least = min(least, value)
    return least


@kernel(inline=True, allocates=False)
def _step_to_first_bound(solver: Solver, size: int) -> None:
    """Move ``solution`` towards ``trial`` until one of its values is zero."""
    solution, trial = solver.solution, solver.trial
    step, first = 2.0, 0
    for k in range(size):
        if trial[k] <= 0:
            reach = solution[k] / (solution[k] - trial[k]) if solution[k] > 0 else 0.0
            if reach < step:
                step, first = reach, k
    for k in range(size):
        solution[k] += step * (trial[k] - solution[k])
    solution[first] = 0.0


@kernel(inline=True, allocates=False)
def _drop_columns(solver: Solver, values: Floats, size: int) -> tuple[int, int]:
    """Drop the active columns whose value is not positive. Return the factor's rows that still hold, and the size."""
    unchanged, kept = size, 0
    for k in range(size):
        column = solver.active[k]
        if values[k] > 0:
            solver.active[np.uint32(kept)], solver.solution[np.uint32(kept)] = column, solver.solution[k]
            kept += 1
        else:
            unchanged = min(unchanged, k)
            solver.free[column] = 1.0
    return unchanged, kept


@kernel(inline=True, allocates=False)
def _steepest(solver: Solver) -> tuple[int, float]:
    """Return the free column along which the cost falls fastest, and that descent."""
    best = where = splat(0.0)
    for at in range(0, len(solver.free), LANES):
        descent = load(solver.descent, at) * load(solver.free, at)
        where = where_greater(descent, best, load(solver.numbers, at), where)
        best = where_greater(descent, best, descent, best)
    column, steepest = lane(where, 0), lane(best, 0)
    for i in range(1, LANES):
        column = lane(where, i) if lane(best, i) > steepest else column
        steepest = max(steepest, lane(best, i))
    return int(column), steepest


@kernel(inline=True, allocates=False)
def squared_norm(solver: Solver) -> float:
    """Return ‖x‖²."""
    squares = 0.0
    for k in range(solver.size[0]):
        squares += solver.solution[k] * solver.solution[k]
    return squares


@kernel(inline=True, allocates=False)
def substitute_forward(solver: Solver, vector: Floats) -> float:
    """Set ``reduced`` to L⁻¹·vector with the last solve's factor, and return vectorᵀ(AᵀA + ridge·I)⁻¹vector."""
    scaled, product = solver.multipliers, 0.0
    for k in range(solver.size[0]):
        value = vector[k]
        for p in range(k):
            value -= solver.factor[p, solver.active[k]] * scaled[p]
        solver.reduced[k], scaled[k] = value, value * solver.inverse_pivots[k]
        product += value * scaled[k]
    return product
