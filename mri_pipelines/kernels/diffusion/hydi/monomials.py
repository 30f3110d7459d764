"""Even functions on the sphere as polynomials of one degree in x, y and z, which are cheap to evaluate and rotate.

``exponents`` is (monomials, 3), and each row adds up to the degree.
"""

import math

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel


@kernel(reassociate=True)
def integrate_over_box(values: Floats, points: Floats, bandwidths: Floats, exponents: Integers) -> Floats:
    """Return Σ value·monomial(q/|q|)/|q|, as (voxels, monomials), over q = bandwidths·point.

    ``points`` is (3, points). ``values`` is (4, voxels, points): a monomial meets the part of the function that
    has its own symmetry, number (x exponent mod 2) + 2·(y exponent mod 2).
    """
    count = points.shape[1]
    powers, sums = _new_powers(exponents, count), np.zeros((len(bandwidths), len(exponents)))
    for voxel in range(len(bandwidths)):
        qx, qy, qz = bandwidths[voxel, 0], bandwidths[voxel, 1], bandwidths[voxel, 2]
        inverses = powers[0, 0]  # so that every power of x carries the factor 1/|q|
        for i in range(count):
            inverses[i] = 1 / math.sqrt((qx * points[0, i]) ** 2 + (qy * points[1, i]) ** 2 + (qz * points[2, i]) ** 2)
        for axis in range(3):
            unit, bandwidth = powers[axis, -1], bandwidths[voxel, axis]
            for i in range(count):
                unit[i] = bandwidth * points[axis, i] * inverses[i]
        _raise_to_powers(powers)
        for m in range(len(exponents)):
            a, b, c = exponents[m, 0], exponents[m, 1], exponents[m, 2]
            part, x, y, z = values[a % 2 + 2 * (b % 2), voxel], powers[0, a], powers[1, b], powers[2, c]
            result = 0.0
            for i in range(count):
                result += part[i] * x[i] * y[i] * z[i]
            sums[voxel, m] = result
    return sums


@kernel
def sample_rotated(coefficients: Floats, frames: Floats, directions: Floats, exponents: Integers) -> Floats:
    """Evaluate polynomials (voxels, monomials) in the axes ``frames`` along ``directions`` (3, n): (voxels, n)."""
    count = directions.shape[1]
    powers, samples = _new_powers(exponents, count), np.zeros((len(frames), count))
    for voxel in range(len(frames)):
        for axis in range(3):
            unit, ex, ey, ez = powers[axis, -1], frames[voxel, 0, axis], frames[voxel, 1, axis], frames[voxel, 2, axis]
            for i in range(count):
                unit[i] = ex * directions[0, i] + ey * directions[1, i] + ez * directions[2, i]
        _raise_to_powers(powers)
        for m in range(len(exponents)):
            x, y, z = powers[0, exponents[m, 0]], powers[1, exponents[m, 1]], powers[2, exponents[m, 2]]
            coefficient, row = coefficients[voxel, m], samples[voxel]
            for i in range(count):
                row[i] += coefficient * x[i] * y[i] * z[i]
    return samples


@kernel
def _new_powers(exponents: Integers, count: int) -> Floats:
    """Allocate (3 axes, powers, points). The row after the highest power holds the bases."""
    return np.ones((3, exponents[0, 0] + exponents[0, 1] + exponents[0, 2] + 2, count))


@kernel(allocates=False)
def _raise_to_powers(powers: Floats) -> None:
    for axis in range(3):
        for power in range(1, powers.shape[1] - 1):
            base, lower, higher = powers[axis, -1], powers[axis, power - 1], powers[axis, power]
            for i in range(len(base)):
                higher[i] = lower[i] * base[i]
