"""A brain-like multi-echo scan whose myelin water fraction is known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.t2.echo_model.basis import signed_basis
from mri_pipelines.t2.echo_model.options import LEAST_ECHOES, EchoTrainOptions

AIR, FLUID, GREY_MATTER, WHITE_MATTER, LESION = range(5)
_PROTON_DENSITIES = np.array([0.0, 1000.0, 830.0, 700.0, 800.0])
# Each pool is a log-normal lobe: myelin water, then the other water of each tissue.
_MYELIN_T2 = 0.015
_OTHER_T2 = (1.0, 1.5, 0.085, 0.07, 0.1)
_LOBE_OFFSETS = np.linspace(-2.5, 2.5, 11)
_LOG_WIDTH = 0.12
_ANGLES = np.arange(130.0, 180.01, 0.25)


@dataclass(frozen=True)
class T2Phantom:
    """A simulated scan and its truth. Maps are (x, y, z)."""

    signal: NDArray[np.float32]  #: (x, y, z, echoes) magnitudes
    mask: NDArray[np.bool_]
    tissues: NDArray[np.uint8]  #: 0 air, 1 fluid, 2 grey matter, 3 white matter, 4 a demyelinated lesion
    myelin_fraction: NDArray[np.float64]  #: from 0 to 1
    flip_angle: NDArray[np.float64]  #: degrees
    te: float  #: seconds
    noise_level: float  #: the standard deviation of each of the complex signal's parts


def phantom(
    shape: tuple[int, int, int] = (64, 76, 3),
    *,
    te: float = 0.008,
    n_echoes: int = 48,
    snr: float = 200.0,
    seed: int = 0,
) -> T2Phantom:
    """Simulate a head with folded cortex, ventricles, tracts and a lesion four voxels wide, with Rician noise.

    Myelin water has a T2 of 15 ms, and the other water 70 ms in white matter, 85 ms in grey matter, 100 ms in the
    lesion and 1.5 s in fluid. The refocusing angle falls from 177° near the centre to about 140° at the rim.

    Parameters
    ----------
    shape
        The voxels along x, y and z. A few slices make a slab through the middle of the head.
    te
        The spacing of the echoes, in seconds.
    n_echoes
        The length of the train.
    snr
        The first echo of typical white matter over the noise level. It may be infinite.
    seed
        Of the noise.

    Returns
    -------
    T2Phantom
        The scan, its mask, and the true tissues, myelin water fractions and refocusing angles.
    """
    train = EchoTrainOptions(te=te)
    if len(shape) != 3 or min(shape) < 1 or n_echoes < LEAST_ECHOES or not snr > 0:
        raise InputError(f"A phantom needs three positive sizes, at least {LEAST_ECHOES} echoes and a positive snr.")
    tissues, myelin, angle_index = _anatomy(shape)
    myelin_curves, *curves = (_pool_curves(t2, n_echoes, train) for t2 in (_MYELIN_T2, *_OTHER_T2))
    other_curves = np.array(curves)
    typical = _PROTON_DENSITIES[WHITE_MATTER] * (0.15 * myelin_curves + 0.85 * other_curves[WHITE_MATTER])
    noise_level = float(typical[np.searchsorted(_ANGLES, 165.0), 0] / snr)

    random, signal = np.random.default_rng(seed), np.empty((*shape, n_echoes), np.float32, order="F")
    for z in range(shape[2]):
        tissue, index, fraction = tissues[:, :, z], angle_index[:, :, z], myelin[:, :, z, np.newaxis]
        clean = fraction * myelin_curves[index] + (1 - fraction) * other_curves[tissue, index]
        real, imaginary = noise_level * random.standard_normal((2, *clean.shape), np.float32)
        signal[:, :, z] = np.sqrt((_PROTON_DENSITIES[tissue, np.newaxis] * clean + real) ** 2 + imaginary**2)
    return T2Phantom(signal, tissues != AIR, tissues, myelin, _ANGLES[angle_index], te, noise_level)


def _pool_curves(t2: float, n_echoes: int, train: EchoTrainOptions) -> NDArray[np.float64]:
    """Return (angles, echoes) for a lobe of weight 1."""
    weights, times = np.exp(-0.5 * _LOBE_OFFSETS**2), t2 * np.exp(_LOG_WIDTH * _LOBE_OFFSETS)
    return np.array([signed_basis(n_echoes, angle, times, train) @ weights for angle in _ANGLES]) / weights.sum()


def _anatomy(shape: tuple[int, int, int]) -> tuple[NDArray[np.uint8], NDArray[np.float64], NDArray[np.intp]]:
    """Return each voxel's tissue, its myelin water fraction and the index of its flip angle."""
    i, j, k = np.ogrid[: shape[0], : shape[1], : shape[2]]
    x, y = (2 * i + 1) / shape[0] - 1, (2 * j + 1) / shape[1] - 1
    z = (2 * k + 1 - shape[2]) / max(shape[2], 0.45 * shape[0])  # a few slices are a slab through the middle
    side, bearing = np.abs(x), np.arctan2(x, y)
    radius = np.sqrt((x * (1 + 0.08 * y) / 0.92) ** 2 + (y / 0.95) ** 2 + 0.8 * z**2)
    folds = np.cos(15 * bearing + 1.5 * np.sin(4 * bearing) + 5 * z)
    fissure = np.abs(y) - 0.45 - 2 * side

    tissues = np.where(radius < 1, FLUID, AIR).astype(np.uint8)
    tissues[radius < 0.96 - 0.1 * np.maximum(folds - 0.7, 0) / 0.3] = GREY_MATTER
    tissues[(radius < 0.76 - 0.09 * folds) & ((side > 0.08) | (fissure < 0))] = WHITE_MATTER
    tissues[((side - 0.2) / 0.11) ** 2 + ((y + 0.02) / 0.17) ** 2 + (z / 0.3) ** 2 < 1] = GREY_MATTER
    tissues[((side - 0.05 - 1.2 * y**2) / 0.055) ** 2 + (y / 0.33) ** 2 + (z / 0.4) ** 2 < 1] = FLUID
    lesion = (abs(i - int(0.69 * shape[0]) - 0.5) < 2) & (abs(j - int(0.32 * shape[1]) - 0.5) < 2)
    tissues[lesion & (abs(k - shape[2] // 2 + 0.5) < 2) & (tissues == WHITE_MATTER)] = LESION

    callosum = np.exp(-(((np.abs(y) - 0.37 - 0.8 * x**2) / 0.07) ** 2) - (x / 0.35) ** 2)
    capsule = np.exp(-(((side - 0.38 + 0.5 * y**2) / 0.06) ** 2) - (y / 0.25) ** 2)
    white = 0.16 - 0.06 * radius**2 + 0.07 * np.maximum(callosum, capsule)
    myelin = np.select([tissues == WHITE_MATTER, tissues == GREY_MATTER, tissues == LESION], [white, 0.03, 0.04])
    angles = 177 - 30 * np.minimum((x - 0.1) ** 2 + y**2 + 0.5 * z**2, 1.5)
    return tissues, myelin, np.searchsorted(_ANGLES, angles)
