"""Real, even spherical harmonics: the basis of every ODF here, rotations, and other software's bases.

Degree l and order m = −l … l have the index l(l+1)/2 + m. With Z the normalised associated Legendre function,
without the Condon–Shortley phase, Y is √2·Z·cos(|m|φ) for m < 0, Z for m = 0, and (−1)^m·√2·Z·sin(mφ) for m > 0.
That is dMRI-Lab's basis, and DIPY's ``descoteaux07`` with ``legacy=False``.
"""

import math
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.voxels import real_array

ShBasis = Literal["descoteaux07", "dipy", "mrtrix"]
MAX_SH_ORDER = 24
#: The first coefficient of any function whose integral over the sphere is 1.
UNIT_MASS = 1 / math.sqrt(4 * math.pi)


def sh_count(sh_order: int) -> int:
    """Return the number of coefficients up to an even degree, or raise `InputError`."""
    if sh_order not in range(0, MAX_SH_ORDER + 1, 2):
        raise InputError(f"`sh_order` is {sh_order!r}, but must be an even number from 0 to {MAX_SH_ORDER}.")
    return int(sh_order + 1) * int(sh_order + 2) // 2


def sh_order_of(count: int) -> int:
    """Return the highest degree in a series of ``count`` coefficients, or raise `InputError`."""
    for sh_order in range(0, MAX_SH_ORDER + 1, 2):
        if sh_count(sh_order) == count:
            return sh_order
    raise InputError(
        f"The ODF has {count} values a voxel, but a series of even spherical harmonics has 1, 6, 15, 28, 45, 66 … "
        f"(up to order {MAX_SH_ORDER}). Give its coefficients along the last axis."
    )


def sh_degrees(sh_order: int) -> NDArray[np.int64]:
    """Return the degree l of each coefficient."""
    even = np.arange(0, sh_order_of(sh_count(sh_order)) + 1, 2)
    return np.repeat(even, 2 * even + 1)


def legendre_at_zero(degrees: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return P_l(0) for even degrees. 2π times this takes a function to its integrals over great circles."""
    return np.array([(-1) ** (degree // 2) * math.comb(degree, degree // 2) / 2**degree for degree in degrees.tolist()])


def sh_basis(directions: ArrayLike, sh_order: int) -> NDArray[np.float64]:
    """Evaluate the spherical harmonics in which every ODF here is given.

    The basis is dMRI-Lab's, and DIPY's ``descoteaux07`` with ``legacy=False``.

    Parameters
    ----------
    directions
        (..., 3) vectors of any length.
    sh_order
        The highest degree, which is even.

    Returns
    -------
    numpy.ndarray
        (..., coefficients), so that ``odf @ sh_basis(directions, sh_order).T`` samples an ODF.

    Examples
    --------
    >>> sh_basis([0, 0, 1], 8).shape
    (45,)
    """
    vectors = np.asarray(directions, dtype=np.float64)
    if vectors.shape[-1:] != (3,):
        raise InputError(f"directions has shape {vectors.shape}; give x, y and z along its last axis.")
    basis = np.empty((sh_count(sh_order), *vectors.shape[:-1]))
    with np.errstate(invalid="ignore"):
        x, y, z = np.moveaxis(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True), -1, 0)
    cosine, sine = np.ones_like(x), np.zeros_like(x)  # sinᵐθ times cos mφ and sin mφ, which are smooth at the poles
    first = UNIT_MASS
    for m in range(int(sh_order) + 1):
        below, legendre = np.zeros_like(x), np.full_like(x, first)
        for degree in range(m, int(sh_order) + 1):
            middle = degree * (degree + 1) // 2
            if degree % 2 == 0 and m == 0:
                basis[middle] = legendre
            elif degree % 2 == 0:
                basis[middle - m] = math.sqrt(2) * legendre * cosine
                basis[middle + m] = (-1) ** m * math.sqrt(2) * legendre * sine
            below, legendre = legendre, (z * legendre - _step(degree, m) * below) / _step(degree + 1, m)
        cosine, sine = cosine * x - sine * y, cosine * y + sine * x
        first *= math.sqrt((2 * m + 3) / (2 * m + 2))
    return np.ascontiguousarray(np.moveaxis(basis, 0, -1))


def _step(degree: int, m: int) -> float:
    return math.sqrt((degree**2 - m**2) / (4 * degree**2 - 1))


def hemisphere(count: int) -> NDArray[np.float64]:
    """Return ``count`` unit vectors (count, 3), evenly spread over z > 0 along a Fibonacci spiral."""
    z = (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * math.pi * (3 - math.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], axis=1)


def convert_sh(coefficients: ArrayLike, basis: ShBasis, *, rotation: ArrayLike | None = None) -> NDArray[Any]:
    """Express an ODF in another basis of spherical harmonics, and in other axes.

    Parameters
    ----------
    coefficients
        (..., count) in the basis of `sh_basis`.
    basis
        ``"descoteaux07"`` (the same), ``"dipy"`` (DIPY's default: ``descoteaux07`` with ``legacy=True``) or
        ``"mrtrix"`` (DIPY's ``tournier07`` with ``legacy=False``).
    rotation
        An orthogonal 3 × 3 matrix, which may mirror: a peak along v moves to ``rotation @ v``.

    Returns
    -------
    numpy.ndarray
        (..., count). Single precision stays single.
    """
    values = real_array(coefficients, "The ODF")
    sh_order = sh_order_of(values.shape[-1])
    matrix = _basis_change(sh_order, basis)
    if rotation is not None:
        matrix = matrix @ _rotation_matrix(sh_order, rotation)
    converted = np.zeros_like(values, dtype=np.result_type(values, np.float32))
    # Term by term, as the rounding of a matrix product would depend on how many voxels come at once.
    for row, column in np.argwhere(np.abs(matrix) > 1e-13):
        converted[..., row] += float(matrix[row, column]) * values[..., column]
    return converted


def _basis_change(sh_order: int, basis: str) -> NDArray[np.float64]:
    if basis not in get_args(ShBasis):
        raise InputError(f"The basis is {basis!r}; choose one of {', '.join(get_args(ShBasis))}.")
    degrees = sh_degrees(sh_order)
    index = np.arange(len(degrees))
    m = index - degrees * (degrees + 1) // 2
    signs = np.diag(np.where((m < 0) & (m % 2 == 1) & (basis != "descoteaux07"), -1.0, 1.0))
    return signs[index - 2 * m] if basis == "mrtrix" else signs


def _rotation_matrix(sh_order: int, rotation: ArrayLike) -> NDArray[np.float64]:
    matrix = np.asarray(rotation, dtype=np.float64)
    if matrix.shape != (3, 3) or not np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-5):
        raise InputError(f"rotation must be an orthogonal 3 × 3 matrix, not {matrix.tolist()}.")
    degrees = sh_degrees(sh_order)
    directions = hemisphere(4 * len(degrees))
    fitted = np.linalg.lstsq(sh_basis(directions, sh_order), sh_basis(directions @ matrix, sh_order))[0]
    return np.where(degrees[:, None] == degrees, fitted, 0.0)
