"""Non-negative least squares with a ridge, min ‖Ax − b‖² + ridge·‖x‖², for a series of similar small problems.

This is Lawson and Hanson's active-set method on the normal equations. Each solve starts from the active set that
the solver holds. The factor L·D·Lᵀ of the active part of AᵀA + ridge·I is kept as whole rows of D·Lᵀ, over all
columns, so a column enters with no triangular solve and nearly all the work is `subtract_rows`.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.intrinsics import short_loop
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.rows import STRIP, subtract_rows
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, lane, load, padded, splat, store, where_greater

_EPSILON = float(np.finfo(np.float64).eps)
_TINY = float(np.finfo(np.float64).tiny)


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
    descent: Floats  # minus half the gradient; −∞ for the columns that may not enter
    offered: Floats  # Aᵀb for the columns that may enter, else −∞
    numbers: Floats  # 0, 1, 2 …
    in_order: Indices  # 0, 1, 2 …


def new_problem(n_rows: int, n_columns: int) -> Problem:
    """Return zeros in the shapes of a problem."""
    m, n = padded(n_rows, STRIP), padded(n_columns, STRIP)
    return Problem(aligned_zeros(n, m), aligned_zeros(n, n), aligned_zeros(m), aligned_zeros(n))


def new_solver(n_rows: int, n_columns: int) -> Solver:
    """Return a solver with no active column."""
    m, n = padded(n_rows, STRIP), padded(n_columns, STRIP)
    solution, inverse_pivots, reduced, trial, multipliers, descent, offered, numbers = aligned_zeros(8, n)
    numbers[:] = in_order = np.arange(n, dtype=np.uint32)
    size, active, residual, factor = np.zeros(2, np.int64), in_order.copy(), aligned_zeros(m), aligned_zeros(n, n)
    return Solver(
        size, active, solution, residual, factor, inverse_pivots, reduced, trial, multipliers, descent, offered,
        numbers, in_order,
    )  # fmt: skip


def new_active_sets(count: int, n_columns: int) -> Indices:
    """Return room for ``count`` active sets, all empty. Each row is a size, then the columns."""
    return np.zeros((count, padded(n_columns, STRIP) + 1), np.uint32)


@kernel(inline=True, allocates=False)
def save_active_set(solver: Solver, saved: Indices) -> None:
    """Copy the active set into a row of `new_active_sets`."""
    saved[0] = solver.size[0]
    for k in range(solver.size[0]):
        short_loop()
        saved[k + 1] = solver.active[k]


@kernel(inline=True, allocates=False)
def restore_active_set(solver: Solver, saved: Indices) -> None:
    """Make the next solve start from a saved active set."""
    solver.size[0] = saved[0]
    for k in range(solver.size[0]):
        short_loop()
        solver.active[k] = saved[k + 1]


@kernel(allocates=False)
def solve(problem: Problem, solver: Solver, ridge: float) -> float:
    """Leave the optimum in ``solver``, and return its misfit ‖Ax − b‖²."""
    return solve_inline(problem, solver, ridge)


@kernel(inline=True, allocates=False)
def solve_inline(problem: Problem, solver: Solver, ridge: float) -> float:
    """Do as `solve` does, for a kernel that solves often and in one place only: passing so many arrays takes time."""
    active, solution, trial, offered = solver.active, solver.solution, solver.trial, solver.offered
    projection, descent = problem.projection, solver.descent
    for at in range(0, len(offered), LANES):
        short_loop()
        store(offered, at, load(projection, at))
        store(solution, at, splat(0.0))
    size, factored, steps = solver.size[0], 0, 0
    feasible = False  # whether `solution` is a point from which every step goes downhill
    while True:
        size = _extend_factor(problem, solver, ridge, factored, size)
        if substitute_back(solver, size) <= 0:
            if feasible:
                _step_to_first_bound(solution, trial, size)
            factored, size = _drop_columns(problem, solver, solution if feasible else trial, size)
            continue
        feasible, factored, largest = True, size, 0.0
        for k in range(size):
            short_loop()
            solution[k], magnitude = trial[k], abs(projection[active[k]])
            largest = magnitude if magnitude > largest else largest
        subtract_rows(descent, offered, problem.gram, active, trial, size)
        entering, steepest = greatest(descent, solver.numbers)
        tolerance = 8 * _EPSILON * largest
        if not steepest > tolerance:
            break
        steps += 1
        if steps > 10 * len(offered):
            # Only rounding can make the method cycle, and that is harmless while the slope is of its size.
            solver.size[1] += steepest > 1e4 * tolerance
            break
        active[size], solution[size], offered[entering] = entering, 0.0, -math.inf
        size += 1
    solver.size[0] = size
    return misfit(problem, solver)


@kernel(inline=True, allocates=False)
def misfit(problem: Problem, solver: Solver) -> float:
    """Fill ``residual`` for the solution that the solver holds, and return its squared norm."""
    subtract_rows(solver.residual, problem.data, problem.columns, solver.active, solver.solution, solver.size[0])
    return inner(solver.residual, solver.residual)


@kernel(inline=True, allocates=False, reassociate=True)
def _extend_factor(problem: Problem, solver: Solver, ridge: float, factored: int, size: int) -> int:
    """Factor the active columns from ``factored`` on. Leave out any that depends on earlier ones; return the size."""
    active, factor, multipliers = solver.active, solver.factor, solver.multipliers
    gram, inverse_pivots, solution = problem.gram, solver.inverse_pivots, solver.solution
    row = from_start(factored)
    for k in range(row, size):
        column = active[k]
        pivot, reduced = gram[column, column] + ridge, problem.projection[column]
        for p in range(row):
            short_loop()
            multipliers[p] = multiplier = factor[p, column] * inverse_pivots[p]
            pivot -= multiplier * factor[p, column]
            reduced -= multiplier * solver.reduced[p]
        if pivot > 4 * _EPSILON * gram[column, column]:
            inverse_pivots[row], solver.reduced[row] = 1 / pivot, reduced
            active[row], solution[row], solver.offered[column] = column, solution[k], -math.inf
            subtract_rows(factor[row], gram[column], factor, solver.in_order, multipliers, row)
            row = from_start(row + 1)
    return row


@kernel(inline=True, allocates=False, reassociate=True)
def substitute_back(solver: Solver, size: int) -> float:
    """Set ``trial`` to (D·Lᵀ)⁻¹·``reduced``, and return its least value."""
    active = solver.active
    trial, least = solver.trial, 1.0
    newest, newest_column = 0.0, active[0]  # the value that each next one waits for stays in a register
    for done in range(size):
        k = from_start(size - 1 - done)
        row, value = solver.factor[k], solver.reduced[k]
        for p in range(k + 2, size):
            short_loop()
            value -= row[active[p]] * trial[p]
        trial[k] = newest = (value - row[newest_column] * newest) * solver.inverse_pivots[k]
        newest_column, least = active[k], newest if newest < least else least
    return least


@kernel(inline=True, allocates=False)
def _step_to_first_bound(solution: Floats, trial: Floats, size: int) -> None:
    """Move ``solution`` towards ``trial`` until one of its values is zero."""
    step, first = 2.0, 0
    for k in range(size):
        short_loop()
        reach = solution[k] / (solution[k] - trial[k] + _TINY)  # 0/0 is no distance
        is_nearer = (trial[k] <= 0) & (reach < step)  # without branches, which could not be foreseen
        step, first = reach if is_nearer else step, k if is_nearer else first
    for k in range(size):
        short_loop()
        solution[k] += step * (trial[k] - solution[k])
    solution[first] = 0.0


@kernel(inline=True, allocates=False)
def _drop_columns(problem: Problem, solver: Solver, values: Floats, size: int) -> tuple[int, int]:
    """Drop the active columns whose value is not positive. Return the factor's rows that still hold, and the size."""
    active, solution, offered = solver.active, solver.solution, solver.offered
    unchanged = kept = 0
    for k in range(size):
        short_loop()
        column, is_kept = active[k], values[k] > 0
        active[kept], solution[kept] = column, solution[k]
        offered[column] = problem.projection[column]  # until it is factored again
        kept = from_start(kept + is_kept)
        unchanged += kept > k
    for k in range(unchanged):
        short_loop()
        offered[active[k]] = -math.inf
    return unchanged, kept


@kernel(inline=True, allocates=False)
def greatest(values: Floats, numbers: Floats) -> tuple[np.uint32, float]:
    """Return the place of the greatest value, and that value; 0 if none is positive. ``numbers`` is 0, 1, 2 …."""
    best = where = splat(0.0)
    for at in range(0, len(values), LANES):
        short_loop()
        where = where_greater(load(values, at), best, load(numbers, at), where)
        best = where_greater(load(values, at), best, load(values, at), best)
    place, value = lane(where, 0), lane(best, 0)
    for i in range(1, LANES):
        is_greater = lane(best, i) > value
        place, value = lane(where, i) if is_greater else place, lane(best, i) if is_greater else value
    return np.uint32(place), value


@kernel(inline=True, allocates=False)
def squared_norm(solver: Solver) -> float:
    """Return ‖x‖²."""
    solution, squares = solver.solution, 0.0
    for k in range(solver.size[0]):
        short_loop()
        squares += solution[k] * solution[k]
    return squares


@kernel(inline=True, allocates=False)
def substitute_forward(solver: Solver, vector: Floats) -> float:
    """Set ``reduced`` to L⁻¹·vector with the last solve's factor, and return vectorᵀ(AᵀA + ridge·I)⁻¹vector."""
    scaled, product = solver.multipliers, 0.0
    for k in range(solver.size[0]):
        short_loop()
        value = vector[k]
        for p in range(k):
            short_loop()
            value -= solver.factor[p, solver.active[k]] * scaled[p]
        solver.reduced[k], scaled[k] = value, value * solver.inverse_pivots[k]
        product += value * scaled[k]
    return product
