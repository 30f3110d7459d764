"""The exact minimum of ½pᵀHp − hᵀp over p ≥ 0, Σp = 1, for a positive definite lattice matrix H.

An active-set method solves Hp = h + μ·1 on the nodes that are free to have mass. It binds at zero those whose mass
is negative, until none is. Then it frees those at which mass would lower the cost most, and begins another round.
H is factored once, on the nodes of a guess, and the factor follows each exchange. The nodes are ordered by their
guessed mass, so the doubtful ones come last, where they are cheap to take out.

Binding all negative nodes at once can cycle. So if a round fails to lower the cost, the method goes on by binding only
the first node that the way from the last feasible point empties, which always lowers it (Lawson and Hanson, 1974).
"""

from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.diffusion.hydi.factor_updates import append_unknown, keep_unknowns
from mri_pipelines.kernels.diffusion.hydi.lattice_matrix import entry, gather, row_product
from mri_pipelines.kernels.diffusion.hydi.warm_start import Guess, find_gradient, least_gradient
from mri_pipelines.kernels.linalg.cholesky import factor, solve_lower, solve_upper
from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS
from mri_pipelines.kernels.runtime.jit import Floats, Integers, Singles, kernel
from mri_pipelines.kernels.runtime.simd import padded

_MOST_FREED = 8  # in one round; of more, most would be bound again in the next
_SLOPE_TOLERANCE = 1e-14  # relative to the diagonal of H: slopes above minus this are rounding
_MASS_CLASSES = np.array([np.inf, 0.2, 0.05, 0.01, 0.0])  # their limits, relative to the mean mass


class ActiveSet(NamedTuple):
    """Which nodes are free to have mass, and the solution on them: the first ``size`` entries of each vector."""

    upper: Floats  # U, the Cholesky factor of H on the free nodes
    halfway: Floats  # (2, nodes) U⁻ᵀh and U⁻ᵀ1
    free: Integers  # their numbers
    offsets: Indices  # their places in the table of H
    masses: Floats  # the answer
    feasible: Floats  # the last point that met the constraints
    slopes: Floats  # by node: Hp − h − μ where that may be negative, and otherwise 0
    scratch: Floats
    places: Integers  # where the nodes that stay free were, before the others were bound


def new_active_set(nodes: int) -> ActiveSet:
    """Allocate the workspace for a lattice."""
    side = padded(nodes, TILE_COLUMNS)
    return ActiveSet(
        upper=aligned_zeros(side, side | TILE_COLUMNS),  # as `tiled_zeros`
        halfway=aligned_zeros(2, side),
        free=np.zeros(side + 1, np.int64),
        offsets=np.zeros(side, np.uint32),
        masses=aligned_zeros(side),
        feasible=aligned_zeros(side),
        slopes=aligned_zeros(side),
        scratch=aligned_zeros(side),
        places=np.zeros(side, np.int64),
    )


@kernel(allocates=False)
def minimise(work: ActiveSet, table: Floats, offsets: Indices, linear: Floats, guess: Guess) -> tuple[int, float]:
    """Find the optimum. Return its number of free nodes, or 0 if rounding defeats the search, and pᵀHp − 2hᵀp."""
    size = _start(work, offsets, guess.masses)
    if not _factor_free(work, size, table, linear):
        return 0, 0.0
    binds_all, last_cost = True, np.inf
    for _ in range(50 + 20 * len(offsets)):
        multiplier = _solve_on_free(work, size)
        negatives = 0
        for i in range(size):
            negatives += work.masses[i] < 0
        if negatives:
            if not binds_all:
                _walk_to_boundary(work, size)
            kept = _bind_negative_nodes(work, size)
            keep_unknowns(work.upper, work.halfway, size, work.places, kept)
            size = kept
        else:
            cost = multiplier  # pᵀHp − 2hᵀp, as pᵀHp = hᵀp + μ
            for i in range(size):
                work.feasible[i] = work.masses[i]
                cost -= linear[work.free[i]] * work.masses[i]
            binds_all, last_cost = binds_all and cost < last_cost, cost
            _find_slopes(work, size, table, offsets, linear, multiplier, guess)
            grown = _free_steepest_nodes(work, size, table, offsets, linear)
            if grown <= size:
                return grown, cost
            size = grown
    return 0, 0.0


@kernel(allocates=False)
def clip_free_minimum(work: ActiveSet, table: Floats, offsets: Indices, linear: Floats) -> int:
    """Minimise without constraints, set negative masses to zero and rescale. Return the nodes' number, or 0."""
    nodes = len(offsets)
    for k in range(nodes):
        work.free[k], work.offsets[k] = k, offsets[k]
    if not _factor_free(work, nodes, table, linear):
        return 0
    solution, mass = work.halfway[0], 0.0
    solve_upper(work.upper, nodes, solution)
    for k in range(nodes):
        mass += solution[k] if solution[k] > 0 else 0.0
    for k in range(nodes):
        work.masses[k] = (solution[k] if solution[k] > 0 else 0.0) / mass
    return nodes


@kernel(allocates=False)
def _start(work: ActiveSet, offsets: Indices, guess: Singles) -> int:
    """Free the origin and the nodes that have mass in the guess, heaviest first, in a few coarse classes."""
    nodes = len(offsets)
    work.free[0], size = 0, 1
    for c in range(1, len(_MASS_CLASSES)):
        most, least = _MASS_CLASSES[c - 1] / nodes, _MASS_CLASSES[c] / nodes
        for k in range(1, nodes):
            work.free[from_start(size)] = k  # the next one overwrites it unless it counts
            size += (guess[k] > least) & (guess[k] <= most)
    for i in range(size):
        work.offsets[i] = offsets[work.free[i]]
    return size


@kernel(allocates=False)
def _factor_free(work: ActiveSet, size: int, table: Floats, linear: Floats) -> bool:
    """Set ``upper`` and ``halfway`` for the free nodes. Return False if H is not positive definite on them."""
    gather(table, work.offsets, size, work.upper)
    if not factor(work.upper, size):
        return False
    for i in range(size):
        work.halfway[0, i], work.halfway[1, i] = linear[work.free[i]], 1.0
    for side in range(2):
        solve_lower(work.upper, size, work.halfway[side])
    return True


@kernel(inline=True, allocates=False)
def _solve_on_free(work: ActiveSet, size: int) -> float:
    """Solve Hp = h + μ·1 on the free nodes, and return the μ that makes Σp = 1: (1 − 1ᵀH⁻¹h) / 1ᵀH⁻¹1."""
    halfway = work.halfway
    mass = mass_per_multiplier = 0.0
    for i in range(size):
        mass += halfway[1, i] * halfway[0, i]
        mass_per_multiplier += halfway[1, i] * halfway[1, i]
    multiplier = (1.0 - mass) / mass_per_multiplier
    for i in range(size):
        work.masses[i] = halfway[0, i] + multiplier * halfway[1, i]
    solve_upper(work.upper, size, work.masses)
    return multiplier


@kernel(allocates=False)
def _find_slopes(
    work: ActiveSet, size: int, table: Floats, offsets: Indices, linear: Floats, multiplier: float, guess: Guess
) -> None:
    """Set the slopes of the bound nodes. Single precision proves most of them positive, and spares their sums."""
    nodes, unit = len(offsets), table[len(table) // 2]
    for k in range(nodes):
        guess.masses[k] = work.slopes[k] = 0.0
    for i in range(size):
        guess.masses[work.free[i]] = work.masses[i]
    find_gradient(guess, nodes)
    for i in range(size):
        guess.gradient[work.free[i]] = np.inf  # to pass over the free nodes
    for k in range(nodes):
        if not unit * least_gradient(guess, k, size) >= multiplier:
            work.slopes[k] = row_product(table, offsets[k], work.offsets, work.masses, size) - linear[k] - multiplier


@kernel(allocates=False)
def _free_steepest_nodes(work: ActiveSet, size: int, table: Floats, offsets: Indices, linear: Floats) -> int:
    """Free the nodes whose slopes are most negative. Return the new number of free nodes, or 0 on failure."""
    for _ in range(_MOST_FREED):
        node, steepest = -1, -_SLOPE_TOLERANCE * table[len(table) // 2]
        for k in range(len(offsets)):
            if work.slopes[k] < steepest:
                node, steepest = k, work.slopes[k]
        if node < 0:
            break
        offset = offsets[node]
        for i in range(size):
            work.scratch[i] = entry(table, offset, work.offsets[i])
        work.halfway[0, size], work.halfway[1, size] = linear[node], 1.0
        if not append_unknown(work.upper, work.halfway, size, work.scratch, entry(table, offset, offset)):
            return 0
        work.free[size], work.offsets[size], work.feasible[size] = node, offset, 0.0
        work.slopes[node] = 0.0
        size += 1
    return size


@kernel(inline=True, allocates=False)
def _walk_to_boundary(work: ActiveSet, size: int) -> None:
    """Move the feasible point towards the solution until a node empties. Only such nodes stay negative."""
    masses, feasible, reach = work.masses, work.feasible, work.scratch
    share = 1.0
    for i in range(size):
        reach[i] = feasible[i] / (feasible[i] - masses[i]) if masses[i] < 0 else np.inf
        share = min(share, reach[i])
    for i in range(size):
        feasible[i] = max(feasible[i] + share * (masses[i] - feasible[i]), 0.0)
        masses[i] = -1.0 if reach[i] <= share else feasible[i]


@kernel(inline=True, allocates=False)
def _bind_negative_nodes(work: ActiveSet, size: int) -> int:
    """Remove the nodes of negative mass. Return how many are left, and put in ``places`` where these were."""
    kept = 0
    for i in range(size):
        if not work.masses[i] < 0:
            at = from_start(kept)
            work.free[at], work.offsets[at], work.feasible[at] = work.free[i], work.offsets[i], work.feasible[i]
            work.places[at] = i
            kept += 1
    return kept
