"""The search for the refocusing angle at which a decay's unregularised misfit is least.

The misfit is computed at a few angles of a grid, and interpolated between them. The grid is halved towards the
interpolant's lowest point until both ends of its cell are known.

Fetching an angle's tables into the cache costs about as much as a fit. So each angle has a queue, and serves all the
voxels that wait for it in one go. A voxel's steps are the same whichever others wait with it.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.intrinsics import short_loop
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.rows import multiply_pair, subtract_many_rows
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.runtime.jit import Flags, Floats, Integers, kernel
from mri_pipelines.kernels.scalar.cubics import Curve, lowest_point, make_spline, nearest_sample

_NONE = -1


class AngleGrid(NamedTuple):
    """The basis at each angle of the grid, padded as in `nnls.Problem`."""

    angles: Floats  # degrees, increasing
    columns: Floats
    grams: Floats
    derivatives: Floats  # of the columns, per degree
    first: Integers  # the angles that are always tried; they include both ends
    n_echoes: int  # without the padding


class AngleSearch(NamedTuple):
    """What is known of each voxel of a batch, and room to work."""

    heads: Integers  # for each angle, the first voxel in its queue
    behind: Integers  # for each voxel, the next in the same queue
    is_tried: Flags  # (voxels, angles)
    is_ending: Flags  # whether the angle that a voxel waits for is its last
    counts: Integers  # of the angles tried
    curves: Floats  # (voxels, 3, angles): those angles in increasing order, their misfits, and the slopes
    least: Floats  # of those misfits
    latest_sets: Indices  # the active set at the angle last tried
    projections: Floats  # Aᵀb at the angle in hand
    change: Floats
    zeros: Floats


def new_angle_search(grid: AngleGrid, n_voxels: int) -> AngleSearch:
    """Return room for batches of up to ``n_voxels``."""
    n_angles, n, m = grid.columns.shape
    return AngleSearch(
        heads=np.full(n_angles, _NONE),
        behind=np.zeros(n_voxels, np.int64),
        is_tried=np.zeros((n_voxels, n_angles), bool),
        is_ending=np.zeros(n_voxels, bool),
        counts=np.zeros(n_voxels, np.int64),
        curves=np.zeros((n_voxels, 3, n_angles)),
        least=np.zeros(n_voxels),
        latest_sets=nnls.new_active_sets(n_voxels, n),
        projections=aligned_zeros(n_voxels, n),
        change=aligned_zeros(m),
        zeros=aligned_zeros(m),
    )


@kernel(allocates=False)
def search_angles(
    grid: AngleGrid, search: AngleSearch, solver: nnls.Solver, spline_room: Floats | None, decays: Floats,
    angles: Floats, starts: Indices,
) -> None:  # fmt: skip
    """Fill ``angles`` for ``decays`` (voxels, padded echoes), and ``starts`` with the active sets of their best fits.

    The angle is NaN where a solve gave up. Given ``spline_room``, a number for each angle of the grid, the search is
    the legacy one: it interpolates by a sampled spline, without the slopes.
    """
    heads, behind = search.heads, search.behind
    for voxel in range(len(decays)):
        for index in range(len(grid.angles)):
            search.is_tried[voxel, index] = False
        search.is_ending[voxel], search.least[voxel] = False, math.inf
        search.counts[voxel] = search.latest_sets[voxel, 0] = 0
        _join_queue(heads, behind, grid.first[0], voxel)
    index, unfinished = grid.first[0], len(decays)
    while unfinished > 0:
        # All projections first, as their table and those of the fits do not fit in the cache together.
        voxel = heads[index]
        while voxel != _NONE:
            other = voxel if behind[voxel] == _NONE else behind[voxel]
            multiply_pair(search.projections, grid.columns[index], decays, voxel, other, grid.n_echoes)
            voxel = behind[other]
        while heads[index] != _NONE:
            voxel = heads[index]
            heads[index] = behind[voxel]
            if _try_angle(grid, search, solver, decays[voxel], starts[voxel], voxel, index):
                angles[voxel], wanted = _next_angle(grid, search, spline_room, voxel)
            else:
                angles[voxel], wanted = math.nan, _NONE
            if wanted == _NONE:
                unfinished -= 1
            else:
                _join_queue(heads, behind, wanted, voxel)
        index = (index if index > 0 else len(grid.angles)) - 1


@kernel(inline=True, allocates=False)
def _join_queue(heads: Integers, behind: Integers, index: int, voxel: int) -> None:
    behind[voxel], heads[index] = heads[index], voxel


@kernel(inline=True, allocates=False)
def _try_angle(
    grid: AngleGrid, search: AngleSearch, solver: nnls.Solver, decay: Floats, best_set: Indices, voxel: int, index: int
) -> bool:
    """Add an angle to a voxel's curve, and say whether its solve converged."""
    count, latest_set = search.counts[voxel], search.latest_sets[voxel]
    nnls.restore_active_set(solver, latest_set if count < len(grid.first) else best_set)
    solver.size[1] = 0
    problem = nnls.Problem(grid.columns[index], grid.grams[index], decay, search.projections[voxel])
    misfit = nnls.solve_inline(problem, solver, 0.0)
    nnls.save_active_set(solver, latest_set)
    if misfit < search.least[voxel]:
        search.least[voxel] = misfit
        nnls.save_active_set(solver, best_set)
    # The slope is 2(Ax − b)ᵀ(∂A/∂α)x.
    derivative = grid.derivatives[index]
    subtract_many_rows(search.change, search.zeros, derivative, solver.active, solver.solution, solver.size[0])
    slope = 2 * inner(solver.residual, search.change)

    curve, angle, place = search.curves[voxel], grid.angles[index], count
    knots, values, slopes = curve[0], curve[1], curve[2]
    while place > 0 and knots[place - 1] > angle:
        short_loop()
        knots[place], values[place], slopes[place] = knots[place - 1], values[place - 1], slopes[place - 1]
        place -= 1
    knots[place], values[place], slopes[place] = angle, misfit, slope
    search.counts[voxel], search.is_tried[voxel, index] = count + 1, True
    return bool(solver.size[1] == 0)


@kernel(inline=True, allocates=False)
def _next_angle(grid: AngleGrid, search: AngleSearch, spline_room: Floats | None, voxel: int) -> tuple[float, int]:
    """Return a voxel's best angle so far, and the index of the next to try, if there is one."""
    count, is_tried = search.counts[voxel], search.is_tried[voxel]
    if count < len(grid.first):
        return math.nan, grid.first[count]
    curve = search.curves[voxel]
    knots, values, slopes = curve[0], curve[1], curve[2]
    if spline_room is None:
        angle = lowest_point(Curve(knots, values, slopes, slopes), count)
    else:
        make_spline(Curve(knots, values, slopes, spline_room), count)
        angle = nearest_sample(Curve(knots, values, slopes, spline_room), count, -math.inf)
    low, high = 0, len(grid.angles) - 1
    while high - low > 1 and not search.is_ending[voxel]:
        middle = (low + high) // 2
        low, high = (low, middle) if angle <= grid.angles[middle] else (middle, high)
        if not is_tried[middle]:
            search.is_ending[voxel] = high - low == 1
            return angle, middle
    return angle, _NONE
