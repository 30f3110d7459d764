"""The Legendre coefficients of a Gaussian's radial moments: J_l = ∫ P_l(t)·(1 − z·t²)^(−a) dt over [−1, 1].

For strong anisotropy the integrand is a spike, at t = 0 if z < 0 and at t = ±1 if z > 0. Substituting
t = sinh(s)/√−z, or t = tanh(s)/√z, turns the spike into a power of cosh(s), which Gauss–Legendre quadrature
integrates to rounding error at every real ``a``, and through z = 0.
"""

import math

import numpy as np

from mri_pipelines.kernels.linalg.symmetric3 import decompose
from mri_pipelines.kernels.runtime.jit import Floats, kernel


@kernel
def zonal_moments(ratios: Floats, a: float, nodes: Floats, weights: Floats, integrals: Floats) -> None:
    """Fill ``integrals`` (voxels, degrees) with J_0, J_2 … for each 1 − z in ``ratios``, by a rule on [0, 1]."""
    t, terms = np.empty(len(nodes)), np.empty(len(nodes))
    below, legendre = np.empty(len(nodes)), np.empty(len(nodes))
    for voxel in range(len(ratios)):
        _substitute(ratios[voxel], a, nodes, weights, t, terms)
        for i in range(len(t)):
            below[i], legendre[i] = 0.0, terms[i]
        for n in range(integrals.shape[1]):
            if n > 0:
                _raise_degree(2 * n - 1, t, below, legendre)
                _raise_degree(2 * n, t, below, legendre)
            total = 0.0
            for i in range(len(t)):
                total += legendre[i]
            integrals[voxel, n] = total


@kernel(allocates=False)
def _substitute(ratio: float, a: float, nodes: Floats, weights: Floats, t: Floats, terms: Floats) -> None:
    """Fill ``t`` and ``terms``, so that the sum of terms·P_l(t) is J_l."""
    root = max(math.sqrt(abs(1 - ratio)), 1e-20)
    end = math.asinh(root if ratio > 1 else root / math.sqrt(ratio))
    power = 1 - 2 * a if ratio > 1 else 2 * a - 2
    for i in range(len(nodes)):
        rise = math.expm1(end * nodes[i])
        sinh = 0.5 * (rise + rise / (1 + rise))
        cosh = 1 + rise - sinh
        t[i] = sinh / (root if ratio > 1 else root * cosh)
        terms[i] = 2 * weights[i] * end / root * (cosh ** int(power) if power == int(power) else cosh**power)


@kernel(inline=True, allocates=False)
def _raise_degree(degree: int, t: Floats, below: Floats, legendre: Floats) -> None:
    """Take one step of Bonnet's recurrence, to ``degree``."""
    back = (degree - 1) / degree
    for i in range(len(t)):
        below[i], legendre[i] = legendre[i], (1 + back) * t[i] * legendre[i] - back * below[i]


@kernel
def main_axes(odf: Floats) -> Floats:
    """Return the main eigenvector (voxels, 3) of each ODF's scatter matrix, which its degree 2 alone decides."""
    axes, scatter, matrix, vectors = np.empty((len(odf), 3)), np.empty(6), np.empty((3, 3)), np.empty((3, 3))
    for voxel in range(len(odf)):
        c, zonal = odf[voxel], odf[voxel, 3] / math.sqrt(3)
        scatter[0], scatter[1], scatter[2] = c[1] - zonal, c[5], c[2]
        scatter[3], scatter[4], scatter[5] = -c[1] - zonal, -c[4], 2 * zonal
        decompose(scatter, matrix, vectors)
        main = 2
        for k in range(2):
            main = k if matrix[k, k] > matrix[main, main] else main
        for k in range(3):
            axes[voxel, k] = vectors[k, main]
    return axes
