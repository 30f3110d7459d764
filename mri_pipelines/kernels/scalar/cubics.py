"""Piecewise cubics, given by their values and slopes at knots: their lowest point, and not-a-knot splines."""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, kernel

#: The legacy method reads its splines at multiples of this from the first knot.
SAMPLE_STEP = 0.001
_Cubic = tuple[float, float, float, float]


class Curve(NamedTuple):
    """A piecewise cubic through the first so many of these, with increasing knots."""

    knots: Floats
    values: Floats
    slopes: Floats
    scratch: Floats


def new_curve(room: int) -> Curve:
    """Return room for a curve of so many knots."""
    return Curve(*np.zeros((4, room)))


@kernel(allocates=False)
def lowest_point(curve: Curve, count: int) -> float:
    """Return where a curve is lowest; of equal places, the first."""
    best, lowest = curve.knots[0], curve.values[0]
    for piece in range(count - 1):
        cubic, width = _cubic(curve, piece), curve.knots[piece + 1] - curve.knots[piece]
        _, trough = _turning_points(cubic)
        if 0 < trough < width and _value(cubic, trough) < lowest:
            best, lowest = curve.knots[piece] + trough, _value(cubic, trough)
        if curve.values[piece + 1] < lowest:
            best, lowest = curve.knots[piece + 1], curve.values[piece + 1]
    return best


@kernel(inline=True, allocates=False)
def _cubic(curve: Curve, piece: int) -> _Cubic:
    """Return a piece's coefficients in the distance from its first knot, the constant first."""
    width, left, right = curve.knots[piece + 1] - curve.knots[piece], curve.slopes[piece], curve.slopes[piece + 1]
    chord = _chord(curve, piece)
    return curve.values[piece], left, (3 * chord - 2 * left - right) / width, (left + right - 2 * chord) / width**2


@kernel(inline=True, allocates=False)
def _chord(curve: Curve, piece: int) -> float:
    return (curve.values[piece + 1] - curve.values[piece]) / (curve.knots[piece + 1] - curve.knots[piece])


@kernel(inline=True, allocates=False)
def _value(cubic: _Cubic, x: float) -> float:
    return cubic[0] + x * (cubic[1] + x * (cubic[2] + x * cubic[3]))


@kernel(inline=True, allocates=False)
def _turning_points(cubic: _Cubic) -> tuple[float, float]:
    """Return the places of the local maximum and minimum; one that is missing is NaN or infinite."""
    _, linear, square, cube = cubic
    discriminant = square * square - 3 * cube * linear
    root = math.sqrt(discriminant) if discriminant >= 0 else math.nan
    if square >= 0:  # each root in the form that does not cancel
        return -(square + root) / (3 * cube), -linear / (square + root)
    return linear / (root - square), (root - square) / (3 * cube)


@kernel(allocates=False)
def make_spline(curve: Curve, count: int) -> None:
    """Set the slopes to those of the not-a-knot spline; through two or three points it is a line or a parabola."""
    x, slopes, above = curve.knots, curve.slopes, curve.scratch
    if count <= 3:
        bend = (_chord(curve, 1) - _chord(curve, 0)) / (x[2] - x[0]) if count == 3 else 0.0
        for k in range(count):
            slopes[k] = _chord(curve, 0) + bend * (2 * x[k] - x[0] - x[1])
        return
    # A tridiagonal system, eliminated as it is written down.
    last = count - 1
    above[0] = (x[2] - x[0]) / (x[2] - x[1])
    slopes[0] = _end_condition(x[1] - x[0], x[2] - x[1], _chord(curve, 0), _chord(curve, 1)) / (x[2] - x[1])
    for k in range(1, last):
        before, after = x[k] - x[k - 1], x[k + 1] - x[k]
        pivot = 2 * (before + after) - after * above[k - 1]
        above[k] = before / pivot
        slopes[k] = (3 * (after * _chord(curve, k - 1) + before * _chord(curve, k)) - after * slopes[k - 1]) / pivot
    outer, second = x[last] - x[last - 1], x[last - 1] - x[last - 2]
    end = _end_condition(outer, second, _chord(curve, last - 1), _chord(curve, last - 2))
    slopes[last] = (end - (outer + second) * slopes[last - 1]) / (second - (outer + second) * above[last - 1])
    for k in range(last - 1, -1, -1):
        slopes[k] -= above[k] * slopes[k + 1]


@kernel(inline=True, allocates=False)
def _end_condition(outer: float, second: float, outer_chord: float, second_chord: float) -> float:
    """Return the right side of the equation that makes one cubic of the two pieces at an end, given their widths."""
    return ((3 * outer + 2 * second) * second * outer_chord + outer * outer * second_chord) / (outer + second)


@kernel(allocates=False)
def nearest_sample(curve: Curve, count: int, target: float) -> float:
    """Return the first sample at which a curve is nearest to ``target``; for a target of −∞, at which it is lowest."""
    origin, best, least = curve.knots[0], 0, math.inf
    for piece in range(count - 1):
        cubic, start = _cubic(curve, piece), curve.knots[piece] - origin
        width = curve.knots[piece + 1] - curve.knots[piece]
        peak, trough = _turning_points(cubic)
        peak, trough = peak if 0 < peak < width else 0.0, trough if 0 < trough < width else 0.0
        ends = (0.0, min(peak, trough), max(peak, trough), width)
        for part in range(3):  # the cubic is monotonic on each, so halving finds the samples around the target
            low = math.ceil((start + ends[part]) / SAMPLE_STEP - 1e-6)
            high = math.floor((start + ends[part + 1]) / SAMPLE_STEP + 1e-6)
            if low > high:
                continue
            rising = _value(cubic, ends[part + 1]) >= _value(cubic, ends[part])
            while high - low > 1:
                middle = (low + high) // 2
                if (_value(cubic, middle * SAMPLE_STEP - start) < target) == rising:
                    low = middle
                else:
                    high = middle
            for sample in (low, high):
                value = _value(cubic, sample * SAMPLE_STEP - start)
                miss = value if target == -math.inf else abs(value - target)
                if miss < least:
                    best, least = sample, miss
    return origin + best * SAMPLE_STEP
