"""Products of a dictionary A, and of its transpose, with the rows of several voxels at once.

A is cut into tiles of `TILE` columns, and stored as (columns / TILE, rank, TILE). A wide dictionary does not fit in
the first-level cache, so each tile serves all the voxels before the next one is read.
"""

import numpy as np

from mri_pipelines.kernels.linalg.indexing import from_start
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, Vector, load, multiply_add, splat, store, total

TILE = 4 * LANES
#: Entry [a, b, c, d] is the vector (a, b, c, d): looking up four zeros or ones is quicker than converting them.
_AS_VECTOR = np.moveaxis(np.indices((2,) * LANES), 0, -1).astype(np.float64, order="C")

_TileRow = tuple[Vector, Vector, Vector, Vector]


@kernel(allocates=False)
def write_misfits(
    voxels: Integers, tiles: Floats, signals: Floats, supports: Bytes, z: Floats, lane_sums: Floats, misfits: Floats
) -> None:
    """Write A·z − y for each of ``voxels``, with z taken as zero outside the voxel's support.

    ``signals`` and ``supports`` have a row for every voxel of the problem; the last three arrays have one for each
    of ``voxels``. Each entry of A·z is gathered as a vector in ``lane_sums``, whose lanes are added up at the end.
    """
    rank = signals.shape[1]
    for member in range(len(voxels)):
        for k in range(rank):
            store(lane_sums, (member, k * LANES), splat(0.0))
    for tile in range(len(tiles)):
        at = tile * TILE
        for member in range(len(voxels)):
            support, row = supports[from_start(voxels[member])], z[member]
            if not _touches(support, at):
                continue
            a, b = _within(support, row, at), _within(support, row, at + LANES)
            c, d = _within(support, row, at + 2 * LANES), _within(support, row, at + 3 * LANES)
            for k in range(rank):
                part = multiply_add(a, load(tiles, (tile, k, 0)), load(lane_sums, (member, k * LANES)))
                part = multiply_add(b, load(tiles, (tile, k, LANES)), part)
                part = multiply_add(c, load(tiles, (tile, k, 2 * LANES)), part)
                store(lane_sums, (member, k * LANES), multiply_add(d, load(tiles, (tile, k, 3 * LANES)), part))
    for member in range(len(voxels)):
        for k in range(rank):
            misfits[member, k] = total(load(lane_sums, (member, k * LANES))) - signals[voxels[member], k]


@kernel(allocates=False, inline=True)
def _touches(support: Bytes, at: int) -> bool:
    """Whether any column of the tile that starts ``at`` is in the support."""
    used = 0
    for place in range(TILE):
        used |= support[from_start(at + place)]
    return used != 0


@kernel(allocates=False, inline=True)
def _within(support: Bytes, z: Floats, at: int) -> Vector:
    """Return a vector of ``z``, with zeros outside the support."""
    at = from_start(at)
    return load(z, at) * load(_AS_VECTOR, (support[at], support[at + 1], support[at + 2], support[at + 3], 0))


@kernel(allocates=False)
def add_transposed(tiles: Floats, steps: Floats, z: Floats, results: Floats) -> None:
    """Write z + Aᵀ·step for each row of ``steps`` and its row of ``z``, which may be ``results``.

    Two rows at a time share each load from A. An odd last row is paired with itself.
    """
    for tile in range(len(tiles)):
        at = tile * TILE
        for one in range(0, len(steps), 2):
            two = from_start(min(one + 1, len(steps) - 1))
            first, second = _load_row(z[one], at), _load_row(z[two], at)
            for k in range(tiles.shape[1]):
                row = _load_row(tiles[tile, k], 0)
                first, second = _add(first, steps[from_start(one), k], row), _add(second, steps[two, k], row)
            _store_row(results[one], at, first)
            _store_row(results[two], at, second)


@kernel(allocates=False, inline=True)
def _load_row(row: Floats, at: int) -> _TileRow:
    return load(row, at), load(row, at + LANES), load(row, at + 2 * LANES), load(row, at + 3 * LANES)


@kernel(allocates=False, inline=True)
def _store_row(row: Floats, at: int, values: _TileRow) -> None:
    store(row, at, values[0])
    store(row, at + LANES, values[1])
    store(row, at + 2 * LANES, values[2])
    store(row, at + 3 * LANES, values[3])


@kernel(allocates=False, inline=True)
def _add(sums: _TileRow, amount: float, values: _TileRow) -> _TileRow:
    weight = splat(amount)
    return (
        multiply_add(weight, values[0], sums[0]),
        multiply_add(weight, values[1], sums[1]),
        multiply_add(weight, values[2], sums[2]),
        multiply_add(weight, values[3], sums[3]),
    )
