"""The signal of one compartment under T1 weighting, and under diffusion weighting by b-tensors of any shape."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.xps import Xps

#: Gauss-Legendre nodes. They give the powder average to 1e-12 of the unweighted signal for b·D up to 100.
_NODES = 64


def has_inversion(xps: Xps) -> bool:
    """Whether an inversion precedes the excitations. Some scanners state a ``ti`` of 0 for a sequence without one."""
    return "ti" in xps and bool(xps.ti.any())


def recovery(xps: Xps, t1: NDArray[np.float64], efficiency: ArrayLike) -> NDArray[np.float64]:
    """Return the (volumes, T1 values) weighting, with T1 in seconds, for excitations of 90°.

    Magnetisation recovers from zero for the time R, which is the shorter of ``ts`` and ``tr``: 1 − exp(−R/T1). An
    inversion ``ti`` before the excitation makes that 1 − (1 + e)·exp(−ti/T1) + e·exp(−R/T1), where e is its
    ``efficiency``, for all volumes or for each. A mixing time multiplies either by exp(−tm/T1).
    """
    since_zero = np.minimum(xps.get("ts", np.inf), xps.get("tr", np.full(xps.n, np.inf)))
    unrecovered = np.exp(-np.outer(since_zero, 1 / t1))
    weighting = 1 - unrecovered
    if has_inversion(xps):
        if (late := np.flatnonzero(xps.ti > since_zero)).size:
            raise InputError(
                f"Volume {late[0] + 1} has ti {xps.ti[late[0]]:g} s, but a tr or ts of only {since_zero[late[0]]:g} "
                "s. Give as tr the time from one inversion to the next (RepetitionTimePreparation), in seconds."
            )
        inverted = np.reshape(efficiency, (-1, 1))
        weighting = 1 - (1 + inverted) * np.exp(-np.outer(xps.ti, 1 / t1)) + inverted * unrecovered
    return np.asarray(weighting * np.exp(-np.outer(xps.get("tm", np.zeros(xps.n)), 1 / t1)))


def powder_attenuation(xps: Xps, sizes: NDArray[np.float64], shapes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the (volumes, sizes, shapes) attenuation of axially symmetric tensors, averaged over their directions.

    A tensor of size D (m²/s) and shape Δ has the diffusivities D·(1 + 2Δ) along its axis and D·(1 − Δ) across it.
    With x the cosine between that axis and the b-tensor's, and a = b·D·b_Δ·Δ, the average is

        ∫₀¹ exp(−b·D − a·(3x² − 1)) · I₀(a·b_η·(1 − x²)) dx.

    The Bessel function is the mean over the azimuth, and is 1 for a b-tensor with axial symmetry, whose b_η is 0.
    """
    from scipy.special import i0e

    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    squares = ((nodes + 1) / 2) ** 2
    tensors = np.nan_to_num(np.column_stack([xps.b, xps.b_delta, xps.get("b_eta", np.zeros(xps.n))]))
    distinct, of_volume = np.unique(tensors, axis=0, return_inverse=True)
    attenuation = np.zeros((len(distinct), len(sizes), len(shapes)))
    for total, (b, b_delta, b_eta) in zip(attenuation, distinct, strict=True):
        isotropic = b * sizes[:, np.newaxis]
        a = isotropic * b_delta * shapes
        for square, weight in zip(squares, weights / 2, strict=True):
            azimuthal = np.abs(a * b_eta * (1 - square))  # I₀(y) = i0e(y)·exp(y), which keeps the product in range
            total += weight * np.exp(azimuthal - isotropic - a * (3 * square - 1)) * i0e(azimuthal)
    return np.asarray(attenuation[of_volume.ravel()])
