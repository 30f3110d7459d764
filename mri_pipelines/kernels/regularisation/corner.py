"""The corner of an L-curve, by the golden-section search of Cultrera and Callegaro as DECAES runs it.

The curvature has many peaks, so which one is found depends on every detail here. The caller owns the curve::

    t = begin(search, low, high)
    while not math.isnan(t):
        t = advance(search, *curve(t))
    corner = search.parameters[best_visit(search)]
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.intrinsics import short_loop
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel

_GOLDEN = (1 + math.sqrt(5)) / 2
_TOLERANCE = 1e-4
_SQUARED_TOLERANCE = _TOLERANCE**2
#: Enough to narrow a range of 1e12 to the tolerance.
MAX_VISITS = 84


class CornerSearch(NamedTuple):
    """The visited points, in the order of their visits."""

    visits: Integers  # one item: how many there were
    bracket: Integers  # the four visits that hold the corner, from left to right
    parameters: Floats
    points: Floats  # (visits, 2)
    scores: Floats
    neighbours: Integers  # (visits, 2): the nearest visits on the left and right


def new_corner_search() -> CornerSearch:
    """Return room for one search."""
    count, bracket, neighbours = (np.zeros(shape, np.int64) for shape in (1, 4, (MAX_VISITS, 2)))
    return CornerSearch(
        count, bracket, np.zeros(MAX_VISITS), np.zeros((MAX_VISITS, 2)), np.zeros(MAX_VISITS), neighbours
    )


@kernel(allocates=False)
def begin(search: CornerSearch, low: float, high: float) -> float:
    """Start a search of [low, high], and return the first parameter to visit."""
    t = search.parameters
    t[0], t[1], t[3] = low, (_GOLDEN * low + high) / (_GOLDEN + 1), high
    t[2] = low + (high - t[1])
    search.visits[0] = 0
    for visit in range(4):
        search.bracket[visit] = visit
        search.neighbours[visit, 0], search.neighbours[visit, 1] = visit - (visit > 0), visit + (visit < 3)
    return low


@kernel(allocates=False)
def advance(search: CornerSearch, x: float, y: float) -> float:
    """Take the point of the parameter last returned. Return the next to visit, or NaN at the end."""
    points, scores, neighbours = search.points, search.scores, search.neighbours
    t, bracket, newest = search.parameters, search.bracket, search.visits[0]
    points[newest, 0], points[newest, 1] = x, y
    search.visits[0] = following = newest + 1
    if following < 4:
        return t[following]
    for place in range(4):
        short_loop()
        # The newest point counts as a neighbour only from its own turn on.
        if bracket[place] == newest and newest >= 4:
            neighbours[neighbours[newest, 0], 1] = neighbours[neighbours[newest, 1], 0] = newest
        scores[bracket[place]] = _curvature(points, neighbours, bracket[place])
    a, b, c, d = bracket[0], bracket[1], bracket[2], bracket[3]
    is_narrow = t[d] - t[a] < _TOLERANCE or _squared_distance(points, a, d) < _SQUARED_TOLERANCE
    if is_narrow or following == MAX_VISITS:
        return math.nan
    if scores[b] > scores[c]:
        t[following] = (_GOLDEN * t[a] + t[c]) / (_GOLDEN + 1)
        bracket[1], bracket[2], bracket[3] = following, b, c
        neighbours[following, 0], neighbours[following, 1] = a, b
    else:
        t[following] = t[b] + (t[d] - t[c])
        bracket[0], bracket[1], bracket[2] = b, c, following
        neighbours[following, 0], neighbours[following, 1] = c, d
    return t[following]


@kernel(allocates=False)
def best_visit(search: CornerSearch) -> int:
    """Return the earliest of the visits with the greatest curvature."""
    best = 0
    for visit in range(search.visits[0]):
        short_loop()
        if search.scores[visit] > search.scores[best]:
            best = visit
    return best


@kernel(inline=True, allocates=False)
def _curvature(points: Floats, neighbours: Integers, visit: int) -> float:
    """Return the signed curvature of the circle through a point and its neighbours; −∞ at the curve's ends."""
    left, right = neighbours[visit, 0], neighbours[visit, 1]
    to_first, to_last = _squared_distance(points, visit, 0), _squared_distance(points, visit, 3)
    if to_first < _SQUARED_TOLERANCE or to_last < _SQUARED_TOLERANCE:
        return -math.inf
    vx, vy = points[visit, 0] - points[left, 0], points[visit, 1] - points[left, 1]
    wx, wy = points[right, 0] - points[visit, 0], points[right, 1] - points[visit, 1]
    sides = math.sqrt((vx * vx + vy * vy) * (wx * wx + wy * wy) * _squared_distance(points, left, right))
    curvature = 2 * (vx * wy - vy * wx) / sides
    return -math.inf if math.isnan(curvature) else curvature


@kernel(inline=True, allocates=False)
def _squared_distance(points: Floats, first: int, second: int) -> float:
    x, y = points[first, 0] - points[second, 0], points[first, 1] - points[second, 1]
    return x * x + y * y
