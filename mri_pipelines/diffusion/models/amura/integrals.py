"""AMURA's moments as sums over spherical harmonics.

Along each direction u the signal is E(q·u) = exp(−κ·q²·D(u)), with κ = 4π²τ. Every radial integral then has a closed
form, a power of D(u), and each moment is Σ gain_l·c_lm[D^power]·Y_lm(axis), where c are that power's coefficients.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.moment_types import Moment
from mri_pipelines.diffusion.sh import legendre_at_zero, sh_basis, sh_degrees
from mri_pipelines.errors import InputError
from mri_pipelines.kernels.linalg.symmetric3 import COLUMNS, ROWS

_Floats = NDArray[np.float64]
_WORST_CONDITION = 1e12
_AXIS_SMOOTHING = 1e-3


def power_and_gains(moment: Moment, sh_order: int, time: float) -> tuple[float, _Floats]:
    """Return a moment's power of D (in mm²/s), and its gain at each even degree, for a diffusion time in seconds."""
    degrees = np.arange(0, sh_order + 1, 2)
    # What integrating over the whole sphere, a great circle, or both ends of the axis does to each degree.
    over_directions = {
        3: 4 * np.pi * (degrees == 0),
        2: 2 * np.pi * legendre_at_zero(degrees),
        1: np.full(len(degrees), 2.0),
    }[moment.dimensions]
    a = (moment.order + moment.dimensions) / 2
    if moment.of_signal:  # ∫ q^(2a − 1)·E dq = ½·Γ(a)·(κD)^(−a)
        return -a, over_directions * math.gamma(a) / 2 * (4 * np.pi**2 * time) ** -a

    # ∫ R^(2a − 1)·P dR is the Fourier transform of ∫ q^(2 − 2a)·E dq. Transforming a homogeneous function multiplies
    # degree l by (−1)^(l/2)·(a)_(l/2) / (3/2 − a)_(l/2), in rising factorials, relative to degree 0.
    if moment.dimensions < 3:
        # At a = 3/2 a gain is infinite where the coefficients vanish. Their product is continuous.
        a = a if abs(a - 1.5) > 1e-7 else 1.5 + 1e-7
        steps = np.arange(len(degrees) - 1)
        over_directions = over_directions * np.cumprod([1, *(-(a + steps) / (1.5 - a + steps))])
    return a - 1.5, over_directions * math.gamma(a) / 2 * np.pi**-1.5 * (4 * time) ** (a - 1.5)


def harmonic_fit(directions: _Floats, sh_order: int, smoothing: float, *, free_degree: int = 0) -> _Floats:
    """Return the matrix (coefficients, n) that fits harmonics to samples, smoothing those above ``free_degree``."""
    basis, degrees = sh_basis(directions, sh_order), sh_degrees(sh_order)
    normal = basis.T @ basis + smoothing * np.diag((degrees * (degrees + 1.0) * (degrees > free_degree)) ** 2)
    if np.linalg.cond(normal) > _WORST_CONDITION:
        raise InputError(
            f"The shell's {len(directions)} directions do not determine {len(degrees)} spherical harmonics. "
            "Lower `amura_order`, or raise `amura_smoothing`."
        )
    return np.linalg.solve(normal, basis.T)


def tensor_fit(directions: _Floats) -> _Floats:
    """Return the matrix (6, n) that takes diffusivities to the tensor whose main eigenvector is AMURA's axis."""
    products = directions[:, ROWS] * directions[:, COLUMNS] * np.where(ROWS == COLUMNS, 1, 2)
    smoothed = sh_basis(directions, 2) @ harmonic_fit(directions, 2, _AXIS_SMOOTHING)
    return np.asarray(np.linalg.pinv(products) @ smoothed)
