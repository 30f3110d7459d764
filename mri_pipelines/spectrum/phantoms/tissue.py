"""A diffusion-T2 scan of three compartments whose maps are known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.xps import Xps

_B_VALUES = (0, 200, 500, 1000, 1750, 3000, 5000, 8000)  # s/mm²
_ECHO_TIMES = (0.02, 0.035, 0.055, 0.08, 0.12, 0.18, 0.3)
#: The centre of each compartment's log-normal peak, D in µm²/ms and T2 in ms, in the order of D.
_PEAKS = {"restricted": (0.15, 90.0), "hindered": (0.9, 45.0), "free": (3.0, 400.0)}
_PEAK_OFFSETS = np.linspace(-2.5, 2.5, 11)
_LOG_WIDTH = 0.1
_DENSITY = 1000.0


@dataclass(frozen=True, eq=False)
class SpectrumPhantom:
    """A simulated scan and its truth. Components are in the order in which `peak_masks` finds them.

    Attributes
    ----------
    data : ndarray, (x, y, z, volumes)
    xps : Xps
        b and te of each volume. Diffusion is isotropic, so there is one direction.
    mask : ndarray of bool, (x, y, z)
    names : tuple of str
        The components'.
    peaks : ndarray, (components, 2)
        D in µm²/ms and T2 in ms.
    sums, fractions : ndarray, (x, y, z, components)
        Each component's signal at b = 0 and te = 0, and its share from 0 to 1; zero outside the mask.
    noise_level : float
        The noise's standard deviation, in the signal's unit.
    """

    data: NDArray[np.float32]
    xps: Xps
    mask: NDArray[np.bool_]
    names: tuple[str, ...]
    peaks: NDArray[np.float64]
    sums: NDArray[np.float64]
    fractions: NDArray[np.float64]
    noise_level: float


def phantom(shape: tuple[int, int, int] = (40, 32, 2), *, snr: float = 100.0, seed: int = 0) -> SpectrumPhantom:
    """Simulate sections of a spinal cord in fluid, with a lesion, at 8 b-values by 7 echo times.

    Parameters
    ----------
    shape
        The number of voxels along x, y and z.
    snr
        The signal at b = 0 and te = 0 over the noise level; it may be infinite. The data are real, with Gaussian noise.
    seed
        Of the noise.

    Returns
    -------
    SpectrumPhantom
        The scan, and the true maps of its restricted, hindered and free compartments.
    """
    if len(shape) != 3 or min(shape) < 1 or not snr > 0:
        raise InputError("A phantom needs three positive sizes and a positive snr.")
    te, bvals = (values.ravel() for values in np.meshgrid(_ECHO_TIMES, _B_VALUES, indexing="ij"))
    xps = Xps.from_gradients(bvals, np.tile([1.0, 0, 0], (len(bvals), 1)), te=te)
    peaks = np.array(list(_PEAKS.values()))
    curves = np.array([_peak_mean(1e-3 * bvals * d) * _peak_mean(1e3 * te / t2) for d, t2 in peaks])
    fractions, mask = _anatomy(shape)
    sums, noise_level = _DENSITY * fractions, _DENSITY / snr
    random, data = np.random.default_rng(seed), np.empty((*shape, xps.n), np.float32, order="F")
    for z in range(shape[2]):
        data[:, :, z] = sums[:, :, z] @ curves + noise_level * random.standard_normal((*shape[:2], xps.n))
    return SpectrumPhantom(data, xps, mask, tuple(_PEAKS), peaks, sums, fractions, noise_level)


def _peak_mean(exponents: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the mean of exp(−exponent) over a log-normal spread of its rate."""
    weights = np.exp(-0.5 * _PEAK_OFFSETS**2)
    return np.asarray(np.exp(-np.outer(exponents, np.exp(_LOG_WIDTH * _PEAK_OFFSETS))) @ weights / weights.sum())


def _anatomy(shape: tuple[int, int, int]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the (x, y, z, 3) fractions and the mask: white matter around a grey butterfly, within a ring of fluid."""
    x, y, z = np.meshgrid(*((2 * np.arange(size) + 1) / size - 1 for size in shape), indexing="ij")
    radius, side = np.hypot(x / 0.97, y / 0.95), np.abs(x)

    def inside(distance: NDArray[np.float64], edge: float) -> NDArray[np.float64]:
        return np.asarray(0.5 - 0.5 * np.tanh((distance - 1) / edge))[..., np.newaxis]

    wings = inside(np.hypot((side - 0.17 - 0.6 * y**2) / (0.13 + 0.1 * y), y / 0.5), 0.2)
    bridge = inside(np.hypot(x / 0.2, y / 0.1), 0.2)
    lesion = inside(np.hypot((x - 0.52) / 0.15, (y - 0.2 * z) / 0.22), 0.25)
    fractions = np.array([0.6, 0.37, 0.03])
    for share, tissue in (
        (np.maximum(wings, bridge), [0.2, 0.75, 0.05]),
        (lesion, [0.15, 0.45, 0.4]),
        (1 - inside(radius / 0.82, 0.05), [0.0, 0.05, 0.95]),
    ):
        fractions = (1 - share) * fractions + share * np.array(tissue)
    mask = radius < 1
    return fractions * mask[..., np.newaxis], mask
