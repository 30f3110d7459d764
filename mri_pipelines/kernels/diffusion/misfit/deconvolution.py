"""Deconvolving shells of attenuation by each voxel's own axially symmetric tensor, in spherical harmonics.

Convolution multiplies each degree of each shell by one gain. So the normal equations are the shells' fixed Gram
matrices, scaled, and a voxel costs one projection and one small Cholesky factorisation.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.cholesky import factor, solve
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, load, multiply_add, splat, store


class Design(NamedTuple):
    """All that is the same in every voxel. The unknowns are the coefficients after the first; ``width`` is their
    number, padded with zeros as `cholesky` needs."""

    b: Floats  #: (shells,) in s/mm²
    water: Floats  #: (shells,) the attenuation of free water
    starts: Integers  #: (shells + 1,) where each shell begins in ``samples``
    samples: Integers  #: (G,) the columns of the attenuation, shell by shell
    basis: Floats  #: (G, width) in that order
    grams: Floats  #: (shells, width, width)
    degrees: Integers  #: (unknowns,)
    penalty: Floats  #: (unknowns,) the weight of each one's square in the cost
    clip: Floats  #: (2, 2) limits of the attenuation, before and after free water is taken from it


@kernel
def deconvolve(design: Design, attenuation: Floats, parameters: Floats, odf: Floats, residuals: Floats) -> None:
    """Fill ``odf[:, 1:]`` and the sums of squared residuals; the latter are NaN where there is no solution.

    ``attenuation`` is (voxels, G), and ``parameters`` (voxels, 3) holds λ∥, λ⊥ and the tissue fraction.
    """
    size, width = len(design.degrees), design.basis.shape[1]
    gains, normal = np.zeros((len(design.b), width)), np.zeros((width, width))
    target, projection, solution = np.empty(len(design.samples)), np.empty(width), np.empty(width)
    for voxel in range(len(attenuation)):
        squares = _fill_gains_and_target(design, attenuation[voxel], parameters[voxel], gains, target)
        _project(design, gains, target, projection)
        _fill_normal_matrix(design, gains, normal)
        if not factor(normal, size):
            residuals[voxel] = np.nan
            continue
        for k in range(size):
            solution[k] = projection[k]
        solve(normal, size, solution)
        for k in range(size):
            odf[voxel, k + 1] = solution[k]
            squares -= solution[k] * (projection[k] + design.penalty[k] * solution[k])
        residuals[voxel] = abs(squares) * parameters[voxel, 2] ** 2


@kernel(allocates=False)
def _fill_gains_and_target(design: Design, signal: Floats, parameters: Floats, gains: Floats, target: Floats) -> float:
    """The target is the tissue's attenuation less what an isotropic ODF explains. Return its sum of squares."""
    parallel, perpendicular, fraction = parameters[0], parameters[1], parameters[2]
    low, high, tissue_low, tissue_high = design.clip[0, 0], design.clip[0, 1], design.clip[1, 0], design.clip[1, 1]
    squares = 0.0
    for shell in range(len(design.b)):
        x, scale = design.b[shell] * (parallel - perpendicular), math.exp(-design.b[shell] * perpendicular)
        degree = 0.0
        gain = mean = scale * gaussian_integral(degree, x)
        for k in range(len(design.degrees)):
            if design.degrees[k] > degree:
                degree += 2
                gain = scale * gaussian_integral(degree, x)
            gains[shell, k] = 4 * math.pi * gain
        water, gain = (1 - fraction) * design.water[shell], 1 / fraction
        for i in range(design.starts[shell], design.starts[shell + 1]):
            tissue = (min(max(signal[design.samples[i]], low), high) - water) * gain
            target[i] = min(max(tissue, tissue_low), tissue_high) - mean
            squares += target[i] ** 2
    return squares


@kernel(allocates=False)
def gaussian_integral(degree: float, x: float) -> float:
    """Return ∫₀¹ P_degree(t)·exp(−x·t²) dt for an even degree, or a value that is not finite if |x| is over 700.

    It is a multiple of ₁F₁(n + ½; 2n + 3/2; −x), with n half the degree. Kummer's transformation leaves a series of
    positive terms, which unlike a recurrence over degrees stays accurate as x goes to 0.
    """
    n = degree / 2
    scale = 0.5 / (n + 0.5)
    for j in range(int(n)):
        scale *= -x / (n + 1.5 + j)
    a, b = n + 1.0 if x > 0 else n + 0.5, degree + 1.5
    term = total = 1.0
    k = 0.0
    while term > 1e-17 * total:
        term *= (a + k) * abs(x) / ((b + k) * (k + 1))
        total += term
        k += 1
    return scale * total * math.exp(-max(x, 0.0))


@kernel(allocates=False)
def _project(design: Design, gains: Floats, target: Floats, projection: Floats) -> None:
    basis = design.basis
    for column in range(0, len(projection), 2 * LANES):
        left = right = splat(0.0)
        for shell in range(len(design.b)):
            shell_left = shell_right = splat(0.0)
            for i in range(design.starts[shell], design.starts[shell + 1]):
                value = splat(target[i])
                shell_left = multiply_add(value, load(basis, (i, column)), shell_left)
                shell_right = multiply_add(value, load(basis, (i, column + LANES)), shell_right)
            left = multiply_add(shell_left, load(gains, (shell, column)), left)
            right = multiply_add(shell_right, load(gains, (shell, column + LANES)), right)
        store(projection, column, left)
        store(projection, column + LANES, right)


@kernel(allocates=False)
def _fill_normal_matrix(design: Design, gains: Floats, normal: Floats) -> None:
    size = len(design.degrees)
    for row in range(size):
        for column in range(row & -LANES, size, LANES):
            entries = splat(0.0)
            for shell in range(len(design.b)):
                scale = splat(gains[shell, row]) * load(gains, (shell, column))
                entries = multiply_add(scale, load(design.grams, (shell, row, column)), entries)
            store(normal, (row, column), entries)
        normal[row, row] += design.penalty[row]
