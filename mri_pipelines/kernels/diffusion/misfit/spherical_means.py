"""The diffusivities and tissue fraction that best explain a voxel's spherical means.

However its fibres are oriented, the mean attenuation of a voxel over a shell is (Tristán-Vega and Aja-Fernández, 2021)

    S = (1 − f)·water + f·exp(−b·λ⊥)·F(b·δ),     F(x) = the mean of exp(−x·cos²θ) over the sphere,

with the tissue fraction f and the *excess* δ = λ∥ − λ⊥. The tissue's own mean is S′ = (S − (1 − f)·water)/f, and

    cost = ½ Σ_shells r² + mu·δ/λ⊥ + nu·λ⊥/δ,     r = ln S′ − ln F(b·δ) + b·λ⊥.

The cost has several local minima, but is convex in λ⊥. So there are three nested searches, from the outside in:

1. `_search_fraction` scans f, and closes in on each valley that it crosses;
2. at each f, `_search_excess` does the same along δ;
3. at each δ, `_at_excess` solves for λ⊥.

A valley lies where the slope turns from negative to positive. The slope of an outer search needs no derivative of the
inner ones, since they end at a minimum. The edge δ = 0 is searched apart from the valleys inside, as either can hide a
narrow minimum of the other.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.scalar.bracket import MAX_STEPS, is_closed, narrowed, next_point, open_bracket

LEAST_MEAN = 1.49e-8
LEAST_DIFFUSIVITY = 1.49e-9  # mm²/s; keeps the penalties finite
_EXCESS_STEPS = 16
_FRACTION_STEPS = 12
_TOLERANCE = 1e-9  # of the range searched


class Problem(NamedTuple):
    """All that is the same in every voxel. Diffusivities are in mm²/s."""

    b: Floats  #: (shells,) in s/mm²
    water: Floats  #: (shells,) the attenuation of free water
    log_f: Floats  #: (pieces, shells, 4) ln F(b·δ) as cubics, highest power first, on equal pieces of [0, max_parallel]
    max_parallel: float
    fixed_parallel: bool  #: whether λ∥ is ``max_parallel`` itself
    min_perpendicular: float
    mu: float  #: the penalty on anisotropy
    nu: float  #: the penalty on isotropy


class _Shells(NamedTuple):
    """One voxel's values, each (shells,), at the f and δ in hand."""

    log_tissue: Floats  # ln S′
    offsets: Floats  # ln S′ − ln F, which is r but for b·λ⊥
    log_f_slopes: Floats  # ∂ ln F/∂δ


class _Point(NamedTuple):
    """A place that a search has visited."""

    cost: float
    slope: float  # of the cost, along whichever of δ and f is being searched
    excess: float
    perpendicular: float
    fraction: float


@kernel
def fit_means(problem: Problem, means: Floats, fraction_limits: Floats, fitted: Floats) -> None:
    """Fill ``fitted`` (voxels, 4) with λ∥, λ⊥, f and the cost.

    ``means`` is (voxels, shells), and ``fraction_limits`` (voxels, 2); equal limits fix the fraction.
    """
    shells = _Shells(np.empty(len(problem.b)), np.empty(len(problem.b)), np.empty(len(problem.b)))
    for voxel in range(len(means)):
        low, high = fraction_limits[voxel, 0], fraction_limits[voxel, 1]
        best = _nowhere(high)
        for on_edge in (True, False):
            best = _lower(best, _search_fraction(problem, means[voxel], low, high, on_edge, shells))
        fitted[voxel, 0] = min(best.perpendicular + best.excess, problem.max_parallel)
        fitted[voxel, 1] = best.perpendicular
        fitted[voxel, 2] = best.fraction
        fitted[voxel, 3] = best.cost


@kernel(allocates=False)
def _search_fraction(
    problem: Problem, means: Floats, low: float, high: float, on_edge: bool, shells: _Shells
) -> _Point:
    """Return the best point with f from ``low`` to ``high``. The scan's steps are equal in log f."""
    best = left = _at_fraction(problem, means, low, on_edge, shells)
    steps = _FRACTION_STEPS if low < high else 0
    for steps_left in range(steps - 1, -1, -1):
        right = _at_fraction(problem, means, high * (low / high) ** (steps_left / _FRACTION_STEPS), on_edge, shells)
        best = _lower(best, right)
        if _holds_valley(left, right):
            best = _lower(best, _valley_of_fraction(problem, means, left, right, on_edge, shells))
        left = right
    return best


@kernel(inline=True, allocates=False)
def _valley_of_fraction(
    problem: Problem, means: Floats, left: _Point, right: _Point, on_edge: bool, shells: _Shells
) -> _Point:
    """Close in on the zero of the slope between two points, and return the lowest point on the way."""
    best, bracket = _nowhere(1.0), open_bracket(left.fraction, left.slope, right.fraction, right.slope)
    for _ in range(MAX_STEPS):
        if is_closed(bracket, _TOLERANCE):
            break
        point = _at_fraction(problem, means, next_point(bracket, _TOLERANCE), on_edge, shells)
        bracket, best = narrowed(bracket, point.fraction, point.slope), _lower(best, point)
    return best


@kernel(allocates=False)
def _at_fraction(problem: Problem, means: Floats, fraction: float, on_edge: bool, shells: _Shells) -> _Point:
    """Return the best diffusivities for one f. The slope is Σ r·∂ ln S′/∂f = Σ r·(water − S)/(f²·S′)."""
    for shell in range(len(means)):
        shells.log_tissue[shell] = math.log(_tissue_mean(means[shell], problem.water[shell], fraction))
    best = _at_excess(problem, 0.0, shells) if on_edge else _search_excess(problem, shells)
    _set_excess(problem, best.excess, shells)
    slope = 0.0
    for shell in range(len(means)):
        water, residual = problem.water[shell], shells.offsets[shell] + problem.b[shell] * best.perpendicular
        slope += residual * (water - means[shell]) / (fraction**2 * _tissue_mean(means[shell], water, fraction))
    return _Point(best.cost, slope, best.excess, best.perpendicular, fraction)


@kernel(inline=True, allocates=False)
def _tissue_mean(mean: float, water: float, fraction: float) -> float:
    """Return S′."""
    return min(max((mean - (1 - fraction) * water) / fraction, LEAST_MEAN), 1.0)


@kernel(allocates=False)
def _search_excess(problem: Problem, shells: _Shells) -> _Point:
    """Return the lowest valley along δ for ``shells.log_tissue``; the least δ only if there is none."""
    highest = problem.max_parallel - problem.min_perpendicular
    first = left = _at_excess(problem, min(LEAST_DIFFUSIVITY, highest), shells)
    best = _nowhere(1.0)
    for step in range(1, _EXCESS_STEPS + 1):
        right = _at_excess(problem, highest * step / _EXCESS_STEPS, shells)
        share = _hidden_descent(left, right) if min(left.slope, right.slope) >= 0 else 0.0
        if share > 0:
            left = _at_excess(problem, left.excess + share * (right.excess - left.excess), shells)
        if left.slope < 0 or right.slope < 0:  # points on the rise from the edge belong to the edge's search
            best = _lower(best, right)
        if _holds_valley(left, right):
            best = _lower(best, _valley_of_excess(problem, left, right, _TOLERANCE * highest, shells))
        left = right
    return best if best.cost < math.inf else first


@kernel(inline=True, allocates=False)
def _valley_of_excess(problem: Problem, left: _Point, right: _Point, tolerance: float, shells: _Shells) -> _Point:
    """Do along δ what `_valley_of_fraction` does along f."""
    best, bracket = _nowhere(1.0), open_bracket(left.excess, left.slope, right.excess, right.slope)
    for _ in range(MAX_STEPS):
        if is_closed(bracket, tolerance):
            break
        point = _at_excess(problem, next_point(bracket, tolerance), shells)
        bracket, best = narrowed(bracket, point.excess, point.slope), _lower(best, point)
    return best


@kernel(inline=True, allocates=False)
def _hidden_descent(left: _Point, right: _Point) -> float:
    """Return the share of the way from one rising point to the next at which the cost may be falling, or 0.

    At a share s, the cubic through both has the slope  left + (right − left)·s − bend·s·(1 − s).  Its least value is
    left − bend·s², and is worth a look if it is under half the slope on the left.
    """
    chord = (right.cost - left.cost) / (right.excess - left.excess)
    bend = 3 * (left.slope + right.slope - 2 * chord)
    share = 0.5 - (right.slope - left.slope) / (2 * bend)
    return share if bend > 0 and 0 < share < 1 and bend * share**2 > 0.5 * left.slope else 0.0


@kernel(inline=True, allocates=False)
def _at_excess(problem: Problem, excess: float, shells: _Shells) -> _Point:
    """Return the best λ⊥ for one δ, and the slope of its cost along δ.

    The two penalties are pull/λ⊥ + push·λ⊥, with pull = mu·δ and push = nu/δ. So

        ∂cost/∂λ⊥ = curvature·λ⊥ + gradient − pull/λ⊥²,     curvature = Σ b²,   gradient = Σ b·offset + push,
        ∂cost/∂δ = mu/λ⊥ − push·λ⊥/δ − Σ r·∂ ln F/∂δ.

    Where λ∥ is at its limit, λ⊥ falls as δ rises, and the slope is the second less the first.
    """
    _set_excess(problem, excess, shells)
    b, positive_excess = problem.b, max(excess, LEAST_DIFFUSIVITY)
    pull, push = problem.mu * positive_excess, problem.nu / positive_excess
    curvature, gradient = 0.0, push
    for shell in range(len(b)):
        curvature += b[shell] ** 2
        gradient += b[shell] * shells.offsets[shell]

    perpendicular = max(problem.max_parallel - excess, problem.min_perpendicular)  # with λ∥ at its limit
    slope = pull / perpendicular**2 - curvature * perpendicular - gradient
    if slope < 0 and not problem.fixed_parallel:  # a lower λ⊥ is better
        slope = 0.0
        perpendicular = _best_perpendicular(curvature, gradient, pull, problem.min_perpendicular, perpendicular)

    cost = pull / perpendicular + push * perpendicular
    slope += problem.mu / perpendicular - push * perpendicular / positive_excess
    for shell in range(len(b)):
        residual = shells.offsets[shell] + b[shell] * perpendicular
        cost += 0.5 * residual**2
        slope -= residual * shells.log_f_slopes[shell]
    return _Point(cost, slope, excess, perpendicular, 1.0)


@kernel(inline=True, allocates=False)
def _best_perpendicular(curvature: float, gradient: float, pull: float, low: float, high: float) -> float:
    """Return the root of (curvature·x + gradient)·x² = pull, which is below ``high``, or ``low`` if that is higher."""
    if (curvature * low + gradient) * low**2 >= pull:
        return low
    # Newton's method falls steadily to the root from above, where the cubic is convex. The root is
    # x = unpenalised + pull/(curvature·x²), so putting the unpenalised one on the right gives a start above it.
    unpenalised = -gradient / curvature
    x = min(high, unpenalised + pull / (curvature * unpenalised**2)) if unpenalised > 0 else high
    for _ in range(MAX_STEPS):
        step = ((curvature * x + gradient) * x**2 - pull) / ((3 * curvature * x + 2 * gradient) * x)
        x -= step
        if not step > 1e-6 * x:
            break
    return x


@kernel(inline=True, allocates=False)
def _set_excess(problem: Problem, excess: float, shells: _Shells) -> None:
    """Set ``shells.offsets`` and ``shells.log_f_slopes`` for one δ."""
    cubics = problem.log_f
    width = problem.max_parallel / len(cubics)
    piece = min(int(excess / width), len(cubics) - 1)
    x = excess - piece * width
    for shell in range(len(problem.b)):
        cubic, square, linear = cubics[piece, shell, 0], cubics[piece, shell, 1], cubics[piece, shell, 2]
        log_f = ((cubic * x + square) * x + linear) * x + cubics[piece, shell, 3]
        shells.offsets[shell] = shells.log_tissue[shell] - log_f
        shells.log_f_slopes[shell] = (3 * cubic * x + 2 * square) * x + linear


@kernel(inline=True, allocates=False)
def _holds_valley(left: _Point, right: _Point) -> bool:
    return left.slope < 0 <= right.slope


@kernel(inline=True, allocates=False)
def _nowhere(fraction: float) -> _Point:
    """Return a point that any other is lower than."""
    return _Point(cost=math.inf, slope=0.0, excess=0.0, perpendicular=math.nan, fraction=fraction)


@kernel(inline=True, allocates=False)
def _lower(first: _Point, second: _Point) -> _Point:
    return second if second.cost < first.cost else first
