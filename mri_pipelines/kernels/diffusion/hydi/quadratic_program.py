"""The exact minimum of ½pᵀHp − hᵀp over p ≥ 0, Σp = 1, for a positive definite lattice matrix H.

Block principal pivoting (Júdice and Pires, 1994) solves on the free nodes, then exchanges all that are on the
wrong side. The free nodes are ordered by mass, so the doubtful ones come last and most of the factor is kept.
Pivoting can cycle; when it stalls, an active-set method that always lowers the cost takes over.
"""

from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.diffusion.hydi.lattice_matrix import gather, row_product
from mri_pipelines.kernels.linalg.cholesky import factor, factor_from, solve, solve_lower, solve_upper
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS, room, tiled_zeros
from mri_pipelines.kernels.runtime.jit import Flags, Floats, Integers, Singles, kernel

_PATIENCE = 3  # rounds without fewer wrong nodes
_SLOPE_TOLERANCE = 1e-14  # relative to the diagonal of H: slopes above minus this are rounding


class ActiveSet(NamedTuple):
    """Which nodes are free to have mass, and the solution on them: the first ``size`` entries of each vector."""

    upper: Floats  # the Cholesky factor of H on the free nodes
    free: Integers  # their numbers
    offsets: Integers  # their places in the table of H
    masses: Floats  # the answer
    feasible: Floats  # the active-set method's current point
    ones: Floats  # room to solve for the constraint Σp = 1
    is_free: Flags  # by node


@kernel
def new_active_set(nodes: int) -> ActiveSet:
    """Allocate the workspace for a lattice."""
    side = room(nodes)
    upper = tiled_zeros(nodes, nodes)
    places, vectors = np.zeros((2, side), np.int64), np.zeros((3, side))
    return ActiveSet(upper, places[0], places[1], vectors[0], vectors[1], vectors[2], np.zeros(nodes, np.bool_))


@kernel(allocates=False)
def minimise(work: ActiveSet, table: Floats, offsets: Integers, linear: Floats, guess: Singles) -> int:
    """Find the optimum, and return its number of free nodes; or 0 if rounding defeats the search."""
    nodes = len(offsets)
    size = _start(work, offsets, guess)
    kept, fewest_wrong, patience = 0, nodes + 1, _PATIENCE
    for _ in range(50 + 20 * nodes):
        gather(table, work.offsets, size, kept, work.upper)
        if not factor_from(work.upper, size, kept):
            return 0
        multiplier = _solve_on_free(work, size, linear)
        negatives = 0
        for i in range(size):
            negatives += work.masses[i] < 0
        grown = size
        if patience < 0 and negatives:
            _walk_to_boundary(work, size)
        else:
            grown = _free_downhill_nodes(work, size, table, offsets, linear, multiplier)
            wrong = negatives + grown - size
            if wrong == 0:
                return size
            patience = _PATIENCE if wrong < fewest_wrong and patience >= 0 else patience - 1
            fewest_wrong = min(wrong, fewest_wrong)
            _clip_to_feasible(work, grown)
        size, unchanged = _bind_negative_nodes(work, size, grown)
        kept = unchanged & -TILE_COLUMNS
    return 0


@kernel(allocates=False)
def clip_free_minimum(work: ActiveSet, table: Floats, offsets: Integers, linear: Floats) -> int:
    """Minimise without constraints, drop the negative masses and rescale the rest. Return as `minimise` does."""
    nodes = len(offsets)
    gather(table, offsets, nodes, 0, work.upper)
    if not factor(work.upper, nodes):
        return 0
    for k in range(nodes):
        work.free[k], work.offsets[k], work.masses[k] = k, offsets[k], linear[k]
    solve(work.upper, nodes, work.masses)
    _clip_to_feasible(work, nodes)
    size, _ = _bind_negative_nodes(work, nodes, nodes)
    for i in range(size):
        work.masses[i] = work.feasible[i]
    return size


@kernel(allocates=False)
def _start(work: ActiveSet, offsets: Integers, guess: Singles) -> int:
    """Free the origin and the nodes that have mass in the guess, heaviest first, in a few coarse classes."""
    nodes = len(offsets)
    for k in range(nodes):
        work.is_free[k] = False
    size = 0
    for least in (0.3 / nodes, 0.1 / nodes, 0.03 / nodes, 0.01 / nodes, 0.003 / nodes, 0.0):
        for k in range(nodes):
            chosen = ((guess[k] > least) | (k == 0)) & ~work.is_free[k]
            if chosen:
                work.free[size], work.offsets[size], work.is_free[k] = k, offsets[k], True
                size += 1
    return size


@kernel(allocates=False)
def _solve_on_free(work: ActiveSet, size: int, linear: Floats) -> float:
    """Solve Hp = h + μ·1 on the free nodes, and return the μ that makes Σp = 1."""
    masses, ones = work.masses, work.ones
    for i in range(size):
        masses[i], ones[i] = linear[work.free[i]], 1.0
    solve_lower(work.upper, size, masses)
    solve_lower(work.upper, size, ones)
    mass = mass_per_multiplier = 0.0
    for i in range(size):
        mass += ones[i] * masses[i]
        mass_per_multiplier += ones[i] * ones[i]
    multiplier = (1.0 - mass) / mass_per_multiplier
    for i in range(size):
        masses[i] += multiplier * ones[i]
    solve_upper(work.upper, size, masses)
    return multiplier


@kernel(allocates=False)
def _free_downhill_nodes(
    work: ActiveSet, size: int, table: Floats, offsets: Integers, linear: Floats, multiplier: float
) -> int:
    """Append the bound nodes at which mass would lower the cost, and return the new number of free nodes."""
    tolerance = _SLOPE_TOLERANCE * table[len(table) // 2]
    grown = size
    for k in range(len(offsets)):
        if work.is_free[k]:
            continue
        if row_product(table, offsets[k], work.offsets, work.masses, size) - linear[k] - multiplier < -tolerance:
            work.free[grown], work.offsets[grown], work.masses[grown], work.is_free[k] = k, offsets[k], 0.0, True
            grown += 1
    return grown


@kernel(allocates=False)
def _clip_to_feasible(work: ActiveSet, size: int) -> None:
    mass = 0.0
    for i in range(size):
        mass += max(work.masses[i], 0.0)
    for i in range(size):
        work.feasible[i] = max(work.masses[i], 0.0) / mass


@kernel(allocates=False)
def _walk_to_boundary(work: ActiveSet, size: int) -> None:
    """Move the feasible point towards the solution until a node empties. Only such nodes stay negative."""
    masses, feasible, reach = work.masses, work.feasible, work.ones
    share = 1.0
    for i in range(size):
        reach[i] = feasible[i] / (feasible[i] - masses[i]) if masses[i] < 0 else np.inf
        share = min(share, reach[i])
    for i in range(size):
        feasible[i] = max(feasible[i] + share * (masses[i] - feasible[i]), 0.0)
        masses[i] = -1.0 if reach[i] <= share else feasible[i]


@kernel(allocates=False)
def _bind_negative_nodes(work: ActiveSet, factored: int, grown: int) -> tuple[int, int]:
    """Remove the nodes of negative mass. Return how many are left, and how many of the factored have not moved."""
    size, unchanged = 0, factored
    for i in range(grown):
        if work.masses[i] < 0:
            work.is_free[work.free[i]] = False
            unchanged = min(unchanged, i)
        else:
            work.free[size], work.offsets[size], work.feasible[size] = work.free[i], work.offsets[i], work.feasible[i]
            size += 1
    return size, unchanged
