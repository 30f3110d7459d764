"""Over-relaxed block descent on ½ Σ|A f − y|² + ½ Σ w |f − g|² over f ≥ 0, one voxel's spectrum f at a time.

With its neighbours g held still, a voxel's problem is to minimise ½|A f − y|² + ½ρ|f − c|² about a centre c.
The minimiser is max(0, z) with z = c + Aᵀu, where the short vector u is the root of the dual gradient
ρu + A max(0, z) − y. Newton's method finds it with the matrix ρI + Σ aaᵀ, summed over the columns a that
are in the support, z > 0. The support changes little between sweeps, so the sum is kept and corrected.

A dictionary A comes twice: ``columns`` is (columns, rank), and ``tiles`` is (columns / TILE, rank, TILE).
The rank is padded with zeros to whole vectors.
"""

import numpy as np

from mri_pipelines.kernels.linalg.cholesky import factor, from_start, room, solve
from mri_pipelines.kernels.linalg.sparse_columns import add_columns, add_outer_products, list_flagged
from mri_pipelines.kernels.linalg.wide_nnls import dot
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, Vector, load, multiply_add, splat, store, total

TILE = 4 * LANES
#: Row n holds the binary digits of n.
_LANE_FLAGS = (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1).astype(np.float64)
_GROUP = 6  # voxels that share a pass over the dictionary
_MOST_STEPS, _ATTEMPTS = 60, 6
_UPDATED_STEPS = 3  # after these, the dual gradient is computed afresh: long searches gather rounding errors
# A squared dual gradient this small is of no account, beside the squared residual ρu or the squared signal.
_BESIDE_RESIDUAL, _BESIDE_SIGNAL = 1e-11, 1e-24

_Tile = tuple[Vector, Vector, Vector, Vector]
_Graph = tuple[Integers, Integers, Floats]
_Dictionaries = tuple[Floats, Floats, Integers]
_State = tuple[Floats, Bytes, Floats]
#: Rows of z, u and the dual gradient for a group; long rows, a step and two matrices for one voxel at a time;
#: partial sums; a list of columns; and flags.
_Work = tuple[tuple[Floats, Floats, Floats], tuple[Floats, Floats, Floats, Floats], Floats, Integers, Bytes]


@kernel
def relax_voxels(
    voxels: Integers,
    graph: _Graph,
    dictionaries: _Dictionaries,
    signals: Floats,
    state: _State,
    relaxation: float,
    least_rho: float,
    is_first: bool,
) -> int:
    """Improve the spectra of ``voxels``, which share no edge, and return for how many Newton's method failed.

    ``dictionaries`` holds the stacked tiles, the stacked columns, and each voxel's index into them. ``signals``
    is (voxels, rank). ``state`` holds each voxel's spectrum, support flags and sum of outer products; with
    none of the last, they are rebuilt on every visit. In the first sweep a voxel starts from the support of
    the one before. ``least_rho`` keeps Newton's matrix well conditioned, by shortening the move.
    """
    index, (_, supports, grams) = dictionaries[2], state
    width, rank = supports.shape[1], signals.shape[1]
    # Without a matrix of its own, or a support, each voxel must wait for the one before.
    is_fresh = is_first or not len(grams)
    most = 1 if is_fresh else _GROUP
    rows = (_aligned(_GROUP, width), _aligned(_GROUP, room(rank)), _aligned(_GROUP, room(rank)))
    spare = (_aligned(3, width), _aligned(1, room(rank)), _aligned(room(rank), room(rank)), _aligned(rank, rank))
    work = (rows, spare, _aligned(_GROUP, rank * LANES), np.empty(width, np.int64), np.empty(width, np.uint8))
    problem, floors = (graph, dictionaries, signals, state, relaxation), np.empty(_GROUP)
    failures = start = 0
    while start < len(voxels):
        stop = start + 1
        while stop < min(start + most, len(voxels)) and index[voxels[stop]] == index[voxels[start]]:
            stop += 1
        if is_first and start > 0:
            _copy_flags(supports[voxels[start - 1]], supports[voxels[start]])
        for member in range(_GROUP):
            floors[member] = least_rho
        _relax_group(voxels[start:stop], problem, floors, is_fresh, work)
        for member in range(stop - start):
            for attempt in range(1, _ATTEMPTS):
                if floors[member] == 0:
                    break
                floors[member] *= 100  # a shorter move is an easier problem
                _relax_group(voxels[start + member : start + member + 1], problem, floors[member:], attempt > 0, work)
            failures += floors[member] != 0
        start = stop
    return failures


@kernel
def _aligned(rows: int, width: int) -> Floats:
    """Return zeros that start on a cache line: a vector that straddles two lines costs two loads."""
    zeros = np.zeros(rows * width + 8)
    first = -np.int64(zeros.ctypes.data) % 64 // 8
    return zeros[first : first + rows * width].reshape(rows, width)


@kernel(allocates=False)
def _relax_group(
    voxels: Integers,
    problem: tuple[_Graph, _Dictionaries, Floats, _State, float],
    rhos: Floats,
    is_fresh: bool,
    work: _Work,
) -> None:
    """Relax voxels of one dictionary, which is read once for all their first steps. Most need no other.

    ``rhos`` brings each voxel's least ρ, and takes back 0, or else the ρ at which Newton's method failed.
    """
    graph, (all_tiles, all_columns, index), signals, (spectra, supports, grams), relaxation = problem
    (points, duals, gradients), (long, _, matrix, spare_gram), sums, listed, _ = work
    tiles, columns, count = all_tiles[index[voxels[0]]], all_columns[index[voxels[0]]], len(voxels)
    for member in range(count):
        rhos[member] = _find_centre(voxels[member], graph, spectra, relaxation, rhos[member], points[member])
    _find_misfits(voxels, tiles, signals, supports, points, sums, gradients)
    factored = 0
    for member in range(count):
        gram = grams[voxels[member]] if len(grams) else spare_gram
        if is_fresh:
            _rebuild_gram(columns, listed[: list_flagged(supports[voxels[member]], listed)], long[2], gram)
        # This step only guesses a start, since the old support does not describe the centre.
        factored |= _newton_step(gram, rhos[member], gradients[member], matrix, duals[member]) << member
    _add_transposed(tiles, duals[:count], points, points)
    for member in range(count):
        gram = grams[voxels[member]] if len(grams) else spare_gram
        own = (voxels[member : member + 1], tiles, columns, signals, rhos[member], 1 - relaxation / 2)
        if factored >> member & 1 and _finish_voxel(own, spectra, supports, gram, member, work):
            rhos[member] = 0.0


@kernel(allocates=False, inline=True)
def _copy_flags(source: Bytes, target: Bytes) -> None:
    for column in range(len(source)):
        target[column] = source[column]


@kernel(allocates=False)
def _rebuild_gram(columns: Floats, support: Integers, ones: Floats, gram: Floats) -> None:
    for row in range(len(gram)):
        for column in range(len(gram)):
            gram[row, column] = 0.0
    for place in range(len(support)):
        ones[place] = 1.0
    add_outer_products(columns, support, ones, gram)


@kernel(allocates=False)
def _find_centre(
    voxel: int,
    graph: _Graph,
    spectra: Floats,
    relaxation: float,
    least_rho: float,
    centre: Floats,
) -> float:
    """Write the centre c, which lies beyond the neighbours' weighted mean, and return ρ."""
    starts, neighbours, weights = graph
    degree = 0.0
    for edge in range(starts[voxel], starts[voxel + 1]):
        degree += weights[edge]
    rho = max(degree / relaxation, least_rho)
    so_far, share = spectra[voxel], splat(1 - degree / rho)
    # Four neighbours a pass keep as many streams from memory in flight. Missing ones repeat the last, unweighted.
    last = starts[voxel + 1] - 1
    for edge in range(starts[voxel], last + 1, 4):
        a, b = spectra[neighbours[edge]], spectra[neighbours[min(edge + 1, last)]]
        c, d = spectra[neighbours[min(edge + 2, last)]], spectra[neighbours[min(edge + 3, last)]]
        pull_a, pull_b = _pull(weights, edge, last, rho), _pull(weights, edge + 1, last, rho)
        pull_c, pull_d = _pull(weights, edge + 2, last, rho), _pull(weights, edge + 3, last, rho)
        for at in range(0, len(centre), LANES):
            part = multiply_add(pull_b, load(b, at), multiply_add(pull_a, load(a, at), share * load(so_far, at)))
            store(centre, at, multiply_add(pull_d, load(d, at), multiply_add(pull_c, load(c, at), part)))
        so_far, share = centre, splat(1.0)
    return rho


@kernel(allocates=False, inline=True)
def _pull(weights: Floats, edge: int, last: int, rho: float) -> Vector:
    return splat(weights[edge] / rho if edge <= last else 0.0)


@kernel(allocates=False)
def _finish_voxel(
    problem: tuple[Integers, Floats, Floats, Floats, float, float],
    spectra: Floats,
    supports: Bytes,
    gram: Floats,
    member: int,
    work: _Work,
) -> bool:
    """After a first full step, move a spectrum so near the minimiser that the whole cost falls, or return False.

    A squared dual gradient under (2 − relaxation)·ρ·|move|² ensures the fall; ``slack`` is half that factor.
    """
    voxel, tiles, columns, signals, rho, slack = problem
    (points, duals, gradients), (long, step, matrix, _), sums, listed, flipped = work
    spectrum, support, signal = spectra[voxel[0]], supports[voxel[0]], signals[voxel[0]]
    z, trial, amounts, signs = points[member : member + 1], long[:1], long[1], long[2]
    u, gradient = duals[member, : len(signal)], gradients[member, : len(signal)]
    length, move = 1.0, _flag_flips(z[0], support, spectrum, flipped)
    flips = listed[: list_flagged(flipped, listed)]
    for steps in range(1, _MOST_STEPS + 1):
        for place, column in enumerate(flips):
            support[column] ^= 1
            amounts[place], signs[place] = abs(z[0, column]), 1.0 if support[column] else -1.0
        add_outer_products(columns, flips, signs, gram)
        if steps <= _UPDATED_STEPS or (len(flips) == 0 and length == 1.0):
            for k in range(len(u)):
                gradient[k] *= 1 - length
            add_columns(columns, flips, amounts, gradient)
        else:
            _find_misfits(voxel, tiles, signals, supports, z, sums, gradients[member:])
            for k in range(len(u)):
                gradient[k] += rho * u[k]
        negligible = _BESIDE_RESIDUAL * rho * rho * dot(u, u) + _BESIDE_SIGNAL * dot(signal, signal)
        if dot(gradient, gradient) <= slack * rho * move + negligible:
            for column in range(len(spectrum)):
                spectrum[column] = z[0, column] if z[0, column] > 0 else 0.0
            return True

        if not _newton_step(gram, rho, gradient, matrix, step[0]):
            return False
        _add_transposed(tiles, step, z, trial)
        move = _flag_flips(trial[0], support, spectrum, flipped)
        flips = listed[: list_flagged(flipped, listed)]
        length = _step_length(dot(gradient, step[0]), z[0], trial[0], flips)
        if length < 1.0:
            for column in range(len(spectrum)):
                trial[0, column] = z[0, column] + length * (trial[0, column] - z[0, column])
            move = _flag_flips(trial[0], support, spectrum, flipped)
            flips = listed[: list_flagged(flipped, listed)]
        z, trial = trial, z
        for k in range(len(u)):
            u[k] += length * step[0, k]
    return False


@kernel(allocates=False)
def _find_misfits(
    voxels: Integers,
    tiles: Floats,
    signals: Floats,
    supports: Bytes,
    points: Floats,
    sums: Floats,
    misfits: Floats,
) -> None:
    """Write A·z − y for each voxel's row z of ``points``, taken as zero outside its support."""
    rank = signals.shape[1]
    for member in range(len(voxels)):
        for k in range(rank):
            store(sums, (member, k * LANES), splat(0.0))
    for tile in range(len(tiles)):
        for member in range(len(voxels)):
            support, z, used = supports[from_start(voxels[member])], points[member], 0
            for place in range(TILE):
                used |= support[from_start(tile * TILE + place)]
            if not used:
                continue
            a, b = _within(support, z, tile * TILE), _within(support, z, tile * TILE + LANES)
            c, d = _within(support, z, tile * TILE + 2 * LANES), _within(support, z, tile * TILE + 3 * LANES)
            for k in range(rank):
                part = multiply_add(a, load(tiles, (tile, k, 0)), load(sums, (member, k * LANES)))
                part = multiply_add(b, load(tiles, (tile, k, LANES)), part)
                part = multiply_add(c, load(tiles, (tile, k, 2 * LANES)), part)
                store(sums, (member, k * LANES), multiply_add(d, load(tiles, (tile, k, 3 * LANES)), part))
    for member in range(len(voxels)):
        for k in range(rank):
            misfits[member, k] = total(load(sums, (member, k * LANES))) - signals[voxels[member], k]


@kernel(allocates=False, inline=True)
def _within(support: Bytes, z: Floats, at: int) -> Vector:
    """Return a vector of ``z``, with zeros outside the support."""
    at = from_start(at)
    flags = support[at] + 2 * support[at + 1] + 4 * support[at + 2] + 8 * support[at + 3]
    return load(z, at) * load(_LANE_FLAGS, (flags, 0))


@kernel(allocates=False)
def _newton_step(gram: Floats, rho: float, gradient: Floats, matrix: Floats, step: Floats) -> bool:
    for row in range(len(gram)):
        for at in range(row - row % LANES, len(gram), LANES):
            store(matrix, (row, at), load(gram, (row, at)))
        matrix[row, row] += rho
        step[row] = -gradient[row]
    if not factor(matrix, len(gram)):
        return False
    solve(matrix, len(gram), step)
    return True


@kernel(allocates=False)
def _add_transposed(tiles: Floats, steps: Floats, points: Floats, results: Floats) -> None:
    """Write z + Aᵀ·step for each row of ``steps`` and its row z of ``points``, which may be ``results``."""
    for tile in range(len(tiles)):
        at = tile * TILE
        for one in range(0, len(steps), 2):
            two = from_start(min(one + 1, len(steps) - 1))
            first, second = _load_tile(points[one], at), _load_tile(points[two], at)
            for k in range(tiles.shape[1]):
                row = _load_tile(tiles[tile, k], 0)
                first, second = _add(first, steps[from_start(one), k], row), _add(second, steps[two, k], row)
            _store_tile(results[one], at, first)
            _store_tile(results[two], at, second)


@kernel(allocates=False, inline=True)
def _load_tile(row: Floats, at: int) -> _Tile:
    return load(row, at), load(row, at + LANES), load(row, at + 2 * LANES), load(row, at + 3 * LANES)


@kernel(allocates=False, inline=True)
def _store_tile(row: Floats, at: int, tile: _Tile) -> None:
    store(row, at, tile[0])
    store(row, at + LANES, tile[1])
    store(row, at + 2 * LANES, tile[2])
    store(row, at + 3 * LANES, tile[3])


@kernel(allocates=False, inline=True)
def _add(sums: _Tile, amount: float, tile: _Tile) -> _Tile:
    weight = splat(amount)
    return (
        multiply_add(weight, tile[0], sums[0]),
        multiply_add(weight, tile[1], sums[1]),
        multiply_add(weight, tile[2], sums[2]),
        multiply_add(weight, tile[3], sums[3]),
    )


@kernel(allocates=False, reassociate=True)
def _flag_flips(z: Floats, support: Bytes, spectrum: Floats, flipped: Bytes) -> float:
    """Flag the columns that enter or leave the support, and return the squared move from ``spectrum``."""
    move = 0.0
    for column in range(len(z)):
        flipped[column] = np.uint8(z[column] > 0) ^ support[column]
    for column in range(len(z)):
        change = (z[column] if z[column] > 0 else 0.0) - spectrum[column]
        move += change * change
    return move


@kernel(allocates=False)
def _step_length(first_slope: float, z: Floats, trial: Floats, flips: Integers) -> float:
    """Return the part of a Newton step, up to 1, that about minimises the dual.

    Along the step the dual's slope is piecewise linear and rising. It would be zero at 1 but for ``flips``.
    """
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(50):
        slope, curvature = first_slope * (1 - length), -first_slope
        for column in flips:
            change = trial[column] - z[column]
            value = z[column] + length * change
            if (value > 0) != (z[column] > 0):
                slope += change * abs(value)
                curvature += change * abs(change)
        if abs(slope) <= -0.01 * first_slope or (slope < 0 and length == 1.0):
            break
        low, high = (length, high) if slope < 0 else (low, length)
        length -= slope / curvature
        if not low < length < high:
            length = (low + high) / 2
    return length
