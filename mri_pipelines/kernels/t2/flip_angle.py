"""The search for the refocusing angle at which a decay's unregularised misfit is least.

The misfit is computed at a few angles of a grid, and interpolated between them. The grid is halved towards the
interpolant's lowest point until both ends of its cell are known.
"""

import math
from typing import NamedTuple

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.indexing import Indices
from mri_pipelines.kernels.linalg.rows import multiply_rows, subtract_rows
from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.scalar.cubics import Curve, lowest_point, make_spline, nearest_sample


class AngleGrid(NamedTuple):
    """The basis at each angle of the grid, padded as in `nnls.Problem`."""

    angles: Floats  # degrees, increasing
    columns: Floats
    grams: Floats
    derivatives: Floats  # of the columns, per degree
    first: Integers  # the angles that are always tried; they include both ends


class AngleSearch(NamedTuple):
    """What is known of one voxel."""

    misfits: Floats  # at each angle of the grid; NaN until it is tried
    slopes: Floats
    active_sets: Indices
    curve: Curve
    projection: Floats
    change: Floats


@kernel(allocates=False)
def search_angles(
    grid: AngleGrid, search: AngleSearch, solver: nnls.Solver, legacy: bool, decays: Floats, angles: Floats,
    starts: Indices,
) -> None:  # fmt: skip
    """Fill ``angles`` for ``decays`` (voxels, padded echoes), and ``starts`` with an active set that suits each.

    The angle is NaN where a solve gave up. ``legacy`` interpolates by a sampled spline, without the slopes.
    """
    for voxel in range(len(decays)):
        for index in range(len(grid.angles)):
            search.misfits[index] = math.nan
        solver.size[0] = solver.size[1] = 0
        for index in grid.first:
            _try_angle(grid, search, solver, decays[voxel], index)
        while True:
            angle = _lowest_angle(grid, search, legacy)
            low, high = _cell_towards(grid, search, angle)
            if not (math.isnan(search.misfits[low]) or math.isnan(search.misfits[high])):
                break
            for index in (low, high):
                if math.isnan(search.misfits[index]):
                    nnls.restore_active_set(solver, search.active_sets[_nearest_tried(search, index)])
                    _try_angle(grid, search, solver, decays[voxel], index)
            if high - low == 1:
                angle = _lowest_angle(grid, search, legacy)
                break
        angles[voxel] = angle if solver.size[1] == 0 else math.nan
        nnls.restore_active_set(
            solver, search.active_sets[low if 2 * angle < grid.angles[low] + grid.angles[high] else high]
        )
        nnls.save_active_set(solver, starts[voxel])


@kernel(allocates=False)
def _try_angle(grid: AngleGrid, search: AngleSearch, solver: nnls.Solver, decay: Floats, index: int) -> None:
    multiply_rows(search.projection, grid.columns[index], decay)
    problem = nnls.Problem(grid.columns[index], grid.grams[index], decay, search.projection)
    search.misfits[index] = nnls.solve(problem, solver, 0.0)
    nnls.save_active_set(solver, search.active_sets[index])
    for echo in range(len(search.change)):
        search.change[echo] = 0.0
    subtract_rows(search.change, search.change, grid.derivatives[index], solver.active, solver.solution, solver.size[0])
    search.slopes[index] = 2 * inner(solver.residual, search.change)


@kernel(allocates=False)
def _lowest_angle(grid: AngleGrid, search: AngleSearch, legacy: bool) -> float:
    curve, count = search.curve, 0
    for index in range(len(grid.angles)):
        if not math.isnan(search.misfits[index]):
            curve.knots[count], curve.values[count] = grid.angles[index], search.misfits[index]
            curve.slopes[count] = search.slopes[index]
            count += 1
    if not legacy:
        return lowest_point(curve, count)
    make_spline(curve, count)
    return nearest_sample(curve, count, -math.inf)


@kernel(inline=True, allocates=False)
def _cell_towards(grid: AngleGrid, search: AngleSearch, angle: float) -> tuple[int, int]:
    """Halve the grid towards ``angle`` until the cell has an end that is not tried, or cannot be halved."""
    low, high = 0, len(grid.angles) - 1
    while high - low > 1 and not (math.isnan(search.misfits[low]) or math.isnan(search.misfits[high])):
        middle = (low + high) // 2
        low, high = (low, middle) if angle <= grid.angles[middle] else (middle, high)
    return low, high


@kernel(inline=True, allocates=False)
def _nearest_tried(search: AngleSearch, index: int) -> int:
    for distance in range(1, len(search.misfits)):  # both ends are tried, so this stays within the grid
        for other in (index + distance, index - distance):
            if not math.isnan(search.misfits[other]):
                return other
    return 0
