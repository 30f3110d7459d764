"""A rough minimum of ½pᵀHp − hᵀp over p ≥ 0, Σp = 1, for a lattice matrix H.

Accelerated projected gradient steps in single precision cost a small part of a factorisation each. They only
tell the exact solver which nodes to try first, so their rounding has no bearing on its optimum.
"""

from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.indexing import from_start
from mri_pipelines.kernels.linalg.tiles import room
from mri_pipelines.kernels.runtime.jit import Floats, Integers, Singles, kernel
from mri_pipelines.kernels.runtime.simd import SINGLE_LANES, load, multiply_add, splat, store, total, where_greater

_MOST_STEPS = 80
_SETTLED_STEPS = 4  # stop when the number of nodes with mass has held for so long
_CURVATURE_MARGIN = 1.2
_ZERO, _ONE = np.float32(0.0), np.float32(1.0)
_NEVER_CHOSEN = np.float32(-1e6)  # h in the padding


class Guess(NamedTuple):
    """The workspace of `guess_masses`, which leaves its answer in ``masses``."""

    table: Singles
    matrix: Singles  # H, scaled to a diagonal near 1
    linear: Singles  # h, on the same scale
    masses: Singles
    gradient: Singles  # at masses
    earlier_masses: Singles
    earlier_gradient: Singles
    ahead: Singles  # the point from which the next step starts
    ahead_gradient: Singles
    support: Integers


@kernel
def new_guess(nodes: int, table_size: int) -> Guess:
    """Allocate the workspace for a lattice."""
    width = room(nodes + 1)
    v = np.zeros((7, width), np.float32)
    table = np.zeros(table_size + SINGLE_LANES, np.float32)
    matrix = np.zeros((nodes + 1, room(nodes + SINGLE_LANES)), np.float32)  # the last run may spill by a vector
    return Guess(table, matrix, v[0], v[1], v[2], v[3], v[4], v[5], v[6], np.zeros(nodes + 4, np.int64))


@kernel(allocates=False)
def guess_masses(work: Guess, table: Floats, offsets: Integers, run: int, linear: Floats, start: Floats) -> None:
    """Descend from the masses ``start``. ``offsets`` rise by one in runs of ``run``; the first run is half one."""
    nodes = len(offsets)
    scale = 1.0 / table[len(table) // 2]
    _form_matrix(work, table, scale, offsets, run)
    for k in range(len(work.masses)):
        work.linear[k] = linear[k] * scale if k < nodes else _NEVER_CHOSEN
        work.masses[k] = work.earlier_masses[k] = start[k] if k < nodes else 0.0
        work.earlier_gradient[k] = 0.0
    count = _find_gradient(work, nodes)
    curvature, level, settled = 2.0, _NEVER_CHOSEN / np.float32(1e3), 0
    for step in range(_MOST_STEPS):
        _step_ahead(work, np.float32(step / (step + 3)), np.float32(1 / curvature))
        level = _project(work.masses, level)
        earlier_count, count = count, _find_gradient(work, nodes)
        curvature = max(curvature, _CURVATURE_MARGIN * _curvature_met(work))
        settled = settled + 1 if count == earlier_count else 0
        if settled == _SETTLED_STEPS:
            break


@kernel(allocates=False)
def _form_matrix(work: Guess, table: Floats, scale: float, offsets: Integers, run: int) -> None:
    singles, nodes = work.table, len(offsets)
    for i in range(len(table)):
        singles[i] = table[i] * scale
    centre = len(table) // 2
    for row in range(nodes):
        first, end = 0, run // 2 + 1
        while first < nodes:
            for k in range(first, end, SINGLE_LANES):  # what spills past a run is overwritten by the next
                middle = centre + offsets[from_start(k)]
                entries = load(singles, middle - offsets[row]) + load(singles, middle + offsets[row])
                store(work.matrix, (row, k), entries)
            first, end = end, end + run


@kernel(allocates=False)
def _find_gradient(work: Guess, nodes: int) -> int:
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
