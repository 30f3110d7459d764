"""A rough minimum of ½pᵀHp − hᵀp over p ≥ 0, Σp = 1, for a lattice matrix H.

Accelerated projected gradient steps in single precision cost a small part of a factorisation each. They only
tell the exact solver which nodes to try first, so their rounding has no bearing on its optimum. The same matrix
then shows it which slopes are surely positive.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.indexing import Indices, from_start
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.runtime.jit import Floats, Integers, Singles, kernel
from mri_pipelines.kernels.runtime.simd import (
    SINGLE_LANES,
    load,
    multiply_add,
    padded,
    splat,
    store,
    total,
    where_greater,
)

_MOST_STEPS = 80
_SETTLED_STEPS = 3  # stop when so many in a row have changed the number of nodes with mass by at most one
_CURVATURE_MEMORY = 0.9  # the share that is remembered, so that steps lengthen as the steepest directions settle
_ROUNDING = 2.0**-24  # of single precision
_ZERO, _ONE = np.float32(0.0), np.float32(1.0)
_NEVER_CHOSEN = np.float32(-1e6)  # h in the padding


class Guess(NamedTuple):
    """The workspace of `guess_masses`, which leaves its answer in ``masses``."""

    pieces: Indices  # the first node of each vector of nodes that are neighbours in the table too
    table: Singles
    matrix: Singles  # H over the centre of its table, so that no entry exceeds 2
    linear: Singles  # h, on the same scale
    masses: Singles
    gradient: Singles  # at masses
    earlier_masses: Singles
    earlier_gradient: Singles
    ahead: Singles  # the point from which the next step starts
    ahead_gradient: Singles
    support: Integers


def new_guess(offsets: Indices, table_size: int) -> Guess:
    """Allocate the workspace for a lattice."""
    nodes = len(offsets)
    run_starts = [0, *(np.flatnonzero(np.diff(offsets) != 1) + 1).tolist(), nodes]
    pieces = [k for start, end in pairwise(run_starts) for k in range(start, end, SINGLE_LANES)]
    matrix = _singles(nodes + 1, nodes + SINGLE_LANES)  # the last piece may spill by a vector
    table = np.zeros(table_size + SINGLE_LANES, np.float32)
    linear, masses, gradient, earlier_masses, earlier_gradient, ahead, ahead_gradient = _singles(7, nodes + 1)
    vectors = linear, masses, gradient, earlier_masses, earlier_gradient, ahead, ahead_gradient
    return Guess(np.array(pieces, np.uint32), table, matrix, *vectors, np.zeros(nodes + 4, np.int64))


def _singles(rows: int, columns: int) -> Singles:
    return aligned_zeros(rows, padded(columns, SINGLE_LANES) // 2).view(np.float32)


@kernel(allocates=False)
def guess_masses(work: Guess, table: Floats, offsets: Indices, linear: Floats, start: Floats) -> None:
    """Descend from the masses ``start``."""
    nodes = len(offsets)
    scale = 1.0 / table[len(table) // 2]
    _form_matrix(work, table, scale, offsets)
    for k in range(len(work.masses)):
        work.linear[k] = linear[k] * scale if k < nodes else _NEVER_CHOSEN
        work.masses[k] = work.earlier_masses[k] = start[k] if k < nodes else 0.0
        work.earlier_gradient[k] = 0.0
    count = find_gradient(work, nodes)
    curvature, level, settled = 2.0, _NEVER_CHOSEN / np.float32(1e3), 0
    for step in range(_MOST_STEPS):
        _step_ahead(work, np.float32(step / (step + 3)), np.float32(1 / curvature))
        level = _project(work.masses, level)
        earlier_count, count = count, find_gradient(work, nodes)
        curvature = max(_CURVATURE_MEMORY * curvature, _curvature_met(work))
        settled = settled + 1 if abs(count - earlier_count) <= 1 else 0
        if settled == _SETTLED_STEPS:
            break


@kernel(inline=True, allocates=False)
def least_gradient(work: Guess, node: int, count: int) -> float:
    """Return a sure lower bound on a node's exact gradient, after `find_gradient` for ``count`` masses that sum to 1.

    No partial sum exceeds 2 + |h|. There is one rounding of each, and a few for those of the terms themselves.
    """
    return work.gradient[node] - (count + 8) * _ROUNDING * (2.0 + abs(work.linear[node]))


@kernel(inline=True, allocates=False)
def _form_matrix(work: Guess, table: Floats, scale: float, offsets: Indices) -> None:
    singles, nodes = work.table, len(offsets)
    for i in range(len(table)):
        singles[i] = table[i] * scale
    for row in range(nodes):
        below, above = len(table) // 2 - offsets[row], len(table) // 2 + offsets[row]
        for piece in range(len(work.pieces)):  # what spills past a piece is overwritten by the next
            k = work.pieces[piece]
            store(work.matrix, (row, k), load(singles, below + offsets[k]) + load(singles, above + offsets[k]))


@kernel(allocates=False)
def find_gradient(work: Guess, nodes: int) -> int:
    """Set the gradient from the rows that have mass, and return their number."""
    masses, matrix, gradient, support = work.masses, work.matrix, work.gradient, work.support
    count = 0
    for k in range(nodes):
        support[from_start(count)] = k
        count += masses[k] > 0
    for i in range(4):
        support[count + i] = nodes  # the padding has no mass
    for k in range(0, len(masses), SINGLE_LANES):
        store(gradient, k, splat(_ZERO) - load(work.linear, k))
    for i in range(0, count, 4):
        a, b, c, d = support[i], support[i + 1], support[i + 2], support[i + 3]
        mass_a, mass_b, mass_c, mass_d = splat(masses[a]), splat(masses[b]), splat(masses[c]), splat(masses[d])
        for k in range(0, nodes, SINGLE_LANES):
            partial = multiply_add(mass_a, load(matrix, (a, k)), load(gradient, k))
            partial = multiply_add(mass_b, load(matrix, (b, k)), partial)
            partial = multiply_add(mass_c, load(matrix, (c, k)), partial)
            store(gradient, k, multiply_add(mass_d, load(matrix, (d, k)), partial))
    return count


@kernel(inline=True, allocates=False)
def _step_ahead(work: Guess, momentum: np.float32, length: np.float32) -> None:
    """Carry on along the last step, then go down the gradient, which is linear and so is carried on alike."""
    for k in range(0, len(work.masses), SINGLE_LANES):
        masses, gradient = load(work.masses, k), load(work.gradient, k)
        ahead = multiply_add(splat(momentum), masses - load(work.earlier_masses, k), masses)
        slope = multiply_add(splat(momentum), gradient - load(work.earlier_gradient, k), gradient)
        store(work.earlier_masses, k, masses)
        store(work.earlier_gradient, k, gradient)
        store(work.ahead, k, ahead)
        store(work.ahead_gradient, k, slope)
        store(work.masses, k, multiply_add(splat(-length), slope, ahead))


@kernel(inline=True, allocates=False)
def _project(values: Singles, level: np.float32) -> np.float32:
    """Keep what lies above the level that leaves a sum of 1. Newton's method finds it, from the last one."""
    zero, one, earlier_count = splat(_ZERO), splat(_ONE), -_ONE
    for _ in range(20):
        sums = counts = zero
        for k in range(0, len(values), SINGLE_LANES):
            sums += where_greater(load(values, k), splat(level), load(values, k), zero)
            counts += where_greater(load(values, k), splat(level), one, zero)
        count = total(counts)
        if count == earlier_count:
            break
        level = (total(sums) - _ONE) / count if count > 0 else values[0] - _ONE
        earlier_count = count
    for k in range(0, len(values), SINGLE_LANES):
        store(values, k, where_greater(load(values, k), splat(level), load(values, k) - splat(level), zero))
    return level


@kernel(inline=True, allocates=False)
def _curvature_met(work: Guess) -> float:
    """Return the cost's curvature along the last step. Steps too long for it would diverge."""
    bend = length = splat(_ZERO)
    for k in range(0, len(work.masses), SINGLE_LANES):
        step = load(work.masses, k) - load(work.ahead, k)
        bend = multiply_add(step, load(work.gradient, k) - load(work.ahead_gradient, k), bend)
        length = multiply_add(step, step, length)
    return total(bend) / (total(length) + 1e-14)
