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

from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel

_GOLDEN = (1 + math.sqrt(5)) / 2
_TOLERANCE = 1e-4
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
        search.neighbours[visit, 0], search.neighbours[visit, 1] = max(visit - 1, 0), min(visit + 1, 3)
    return low


@kernel(allocates=False)
def advance(search: CornerSearch, x: float, y: float) -> float:
    """Take the point of the parameter last returned. Return the next to visit, or NaN at the end."""
    t, bracket, newest = search.parameters, search.bracket, search.visits[0]
    search.points[newest, 0], search.points[newest, 1] = x, y
    search.visits[0] = following = newest + 1
    if following < 4:
        return t[following]
    for place in range(4):
        # The newest point counts as a neighbour only from its own turn on.
        if bracket[place] == newest and newest >= 4:
            search.neighbours[search.neighbours[newest, 0], 1] = search.neighbours[search.neighbours[newest, 1], 0] = (
                newest
            )
        search.scores[bracket[place]] = _curvature(search, bracket[place])
    a, b, c, d = bracket[0], bracket[1], bracket[2], bracket[3]
    if t[d] - t[a] < _TOLERANCE or _squared_distance(search, a, d) < _TOLERANCE**2 or following == MAX_VISITS:
        return math.nan
    if search.scores[b] > search.scores[c]:
        t[following] = (_GOLDEN * t[a] + t[c]) / (_GOLDEN + 1)
        bracket[1], bracket[2], bracket[3] = following, b, c
        search.neighbours[following, 0], search.neighbours[following, 1] = a, b
    else:
        t[following] = t[b] + (t[d] - t[c])
        bracket[0], bracket[1], bracket[2] = b, c, following
        search.neighbours[following, 0], search.neighbours[following, 1] = c, d
    return t[following]


@kernel(inline=True, allocates=False)
def nearest_visit(search: CornerSearch) -> int:
    """Return the visit whose parameter is nearest to the one now awaited, which is not the first."""
    awaited, t = search.visits[0], search.parameters
    left, right = search.neighbours[awaited, 0], search.neighbours[awaited, 1]
    return left if right >= awaited or t[awaited] - t[left] < t[right] - t[awaited] else right


@kernel(allocates=False)
def best_visit(search: CornerSearch) -> int:
    """Return the earliest of the visits with the greatest curvature."""
    best = 0
    for visit in range(search.visits[0]):
        if search.scores[visit] > search.scores[best]:
            best = visit
    return best


@kernel(inline=True, allocates=False)
def _curvature(search: CornerSearch, visit: int) -> float:
    """Return the signed curvature of the circle through a point and its neighbours; −∞ at the curve's ends."""
    if min(_squared_distance(search, visit, 0), _squared_distance(search, visit, 3)) < _TOLERANCE**2:
        return -math.inf
    points, left, right = search.points, search.neighbours[visit, 0], search.neighbours[visit, 1]
    vx, vy = points[visit, 0] - points[left, 0], points[visit, 1] - points[left, 1]
    wx, wy = points[right, 0] - points[visit, 0], points[right, 1] - points[visit, 1]
    sides = math.sqrt((vx * vx + vy * vy) * (wx * wx + wy * wy) * _squared_distance(search, left, right))
    curvature = 2 * (vx * wy - vy * wx) / sides
    return -math.inf if math.isnan(curvature) else curvature


@kernel(inline=True, allocates=False)
def _squared_distance(search: CornerSearch, first: int, second: int) -> float:
    x, y = search.points[first, 0] - search.points[second, 0], search.points[first, 1] - search.points[second, 1]
    return x * x + y * y
