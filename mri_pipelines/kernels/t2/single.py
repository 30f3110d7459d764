"""The one T2 and refocusing angle that fit a decay best, from a table of curves.

The curves have unit length, so the best amplitude of each is its scalar product with the decay, and the curve with the
largest product has the least misfit. Parabolas through the products then place the optimum between the table's nodes.
"""

import math
from typing import NamedTuple

from mri_pipelines.kernels.linalg.vectors import inner
from mri_pipelines.kernels.runtime.jit import Floats, kernel

#: The columns of the results. The first two are places in the table, counted in nodes.
RESULTS = ANGLE, T2, AMPLITUDE, PRODUCT = range(4)
_STRIDE = 8  # nodes of T2 between those from which the first climb may start


class Table(NamedTuple):
    """The echoes at evenly spaced angles and log T2. The first and last node of each only serve the parabolas."""

    curves: Floats  #: (angles, T2, padded echoes), of unit length
    lengths: Floats  #: (angles, T2) their lengths for an amplitude of 1


@kernel(allocates=False)
def fit_single(table: Table, decays: Floats, bounds: Floats, by_angle: Floats, results: Floats) -> None:
    """Fill ``results``, (voxels, `RESULTS`), for ``decays``, (voxels, padded echoes).

    ``bounds`` is (voxels, 2): the places between which each voxel's angle lies, equal if it is known. ``by_angle`` is
    room for (angles, `RESULTS`).
    """
    for voxel in range(len(decays)):
        decay, low, high = decays[voxel], bounds[voxel, 0], bounds[voxel, 1]
        first, last = math.floor(low + 0.5), math.floor(high + 0.5)
        node, best = _best_of_few(table.curves[first], decay), first
        for angle in range(first - 1, last + 2):
            node = _climb(table.curves[angle], table.lengths[angle], decay, node, by_angle[angle])
            if first < angle <= last and by_angle[angle, PRODUCT] > by_angle[best, PRODUCT]:
                best = angle
        below, at, above = by_angle[best - 1], by_angle[best], by_angle[best + 1]
        offset = _peak(below[PRODUCT], at[PRODUCT], above[PRODUCT])
        results[voxel, ANGLE] = place = min(max(best + offset, low), high)
        for column in (T2, AMPLITUDE, PRODUCT):
            results[voxel, column] = _parabola(below[column], at[column], above[column], place - best)


@kernel(inline=True, allocates=False)
def _best_of_few(curves: Floats, decay: Floats) -> int:
    best, largest = 1, -math.inf
    for node in range(1, len(curves) - 1, _STRIDE):
        product = inner(curves[node], decay)
        if product > largest:
            best, largest = node, product
    return best


@kernel(inline=True, allocates=False)
def _climb(curves: Floats, lengths: Floats, decay: Floats, node: int, result: Floats) -> int:
    """Go uphill in T2 from ``node``, write the peak to ``result``, and return the node nearest to it."""
    below, at, above = inner(curves[node - 1], decay), inner(curves[node], decay), inner(curves[node + 1], decay)
    while above > at and node < len(curves) - 2:
        node += 1
        below, at, above = at, above, inner(curves[node + 1], decay)
    while below > at and node > 1:
        node -= 1
        below, at, above = inner(curves[node - 1], decay), below, at
    place = min(max(node + _peak(below, at, above), 1.0), len(curves) - 2.0)
    result[T2], result[PRODUCT] = place, _parabola(below, at, above, place - node)
    result[AMPLITUDE] = result[PRODUCT] / _parabola(lengths[node - 1], lengths[node], lengths[node + 1], place - node)
    return node


@kernel(inline=True, allocates=False)
def _peak(below: float, at: float, above: float) -> float:
    """Return where, within half a node of the middle one, a parabola through three values peaks, or else 0."""
    bend = 2 * at - below - above
    return min(max(0.5 * (above - below) / bend, -0.5), 0.5) if bend > 0 else 0.0


@kernel(inline=True, allocates=False)
def _parabola(below: float, at: float, above: float, offset: float) -> float:
    return at + 0.5 * offset * (above - below + offset * (above + below - 2 * at))
