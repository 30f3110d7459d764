"""A b-tensor scan of tissues that the tensor cannot tell apart, whose microscopic anisotropy is known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.sh import hemisphere
from mri_pipelines.errors import InputError
from mri_pipelines.xps import Xps
from mri_pipelines.xps.btensor import outer

AIR, ALIGNED, CROSSING, DISPERSED, MIXED_SIZES = range(5)
_S0 = 1000.0
_PARALLEL, _PERPENDICULAR = 1.7e-3, 0.35e-3
_SPHERE_DIFFUSIVITIES = np.array([0.4e-3, 1.2e-3])  # their mean is the fibres' MD
#: In each series: the number of volumes at each b, in s/mm².
_VOLUMES = {0.0: 2, 100.0: 6, 700.0: 8, 1400.0: 12, 2000.0: 20}
_IDENTITY = np.array([1.0, 1, 1, 0, 0, 0])


@dataclass(frozen=True)
class BtensorPhantom:
    """A simulated scan and its truth. Maps are (x, y, z), and 0 outside the mask."""

    dwi: NDArray[np.float32]  #: (x, y, z, volumes) magnitudes
    xps: Xps  #: with one series for each shape
    affine: NDArray[np.float64]  #: left-handed, so that saved with it the xps's vectors follow FSL's convention
    mask: NDArray[np.bool_]
    tissues: NDArray[np.uint8]  #: 0 air; fibres that are 1 aligned, 2 crossing or 3 random; 4 spheres of two sizes
    md: NDArray[np.float64]  #: mean diffusivity, in mm²/s
    fa: NDArray[np.float64]  #: of the mean tensor
    ufa: NDArray[np.float64]  #: microscopic FA
    mki: NDArray[np.float64]  #: isotropic kurtosis
    mka: NDArray[np.float64]  #: anisotropic kurtosis
    noise_level: float  #: the standard deviation of each of the complex signal's parts


def btensor_phantom(
    shape: tuple[int, int, int] = (24, 24, 2),
    *,
    b_deltas: tuple[float, ...] = (1.0, 0.0),
    snr: float = 50.0,
    seed: int = 0,
) -> BtensorPhantom:
    """Simulate a disc of four tissues, each a mixture of Gaussian pools, with Rician noise.

    All four have the same MD. Three consist of the same fibres, aligned, crossing or oriented at random, so that FA
    falls to 0 while µFA stays. The fourth has isotropic pools of two sizes, whose linear signal is much like that of
    the random fibres, but whose µFA is 0.

    Parameters
    ----------
    shape
        The number of voxels along each axis.
    b_deltas
        The shape of each series: 1 is linear, −0.5 planar and 0 spherical. Each has 48 volumes, up to b = 2000 s/mm².
    snr
        The signal at b = 0 over the noise level. It may be infinite.
    seed
        Of the noise.

    Returns
    -------
    BtensorPhantom
    """
    if len(shape) != 3 or min(shape) < 1 or not len(b_deltas) or not snr > 0:
        raise InputError("A phantom needs three positive sizes, at least one shape and a positive snr.")
    bvals = np.repeat(list(_VOLUMES), list(_VOLUMES.values()))
    bvecs = np.concatenate([np.roll(hemisphere(count), turn, axis=1) for turn, count in enumerate(_VOLUMES.values())])
    xps = Xps.merge(Xps.from_gradients(bvals, bvecs, b_delta) for b_delta in b_deltas)

    x, y = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in shape[:2]), indexing="ij")
    quadrants = np.where(np.hypot(x, y) < 0.95, ALIGNED + (x > 0) + 2 * (y < 0), AIR).astype(np.uint8)
    tissues = np.repeat(quadrants[:, :, None], shape[2], axis=2)
    pools = [_fibres([[0.8, 0.6, 0]]), _fibres([[0.8, 0.6, 0], [-0.6, 0.8, 0]]), _fibres(hemisphere(500))]
    pools.append(np.outer(_SPHERE_DIFFUSIVITIES, _IDENTITY))
    decays = [np.exp(-1e-6 * tensors @ xps.bt.T).mean(axis=0) for tensors in pools]
    clean = (_S0 * np.array([np.zeros(xps.n), *decays], np.float32))[tissues]
    real, imaginary = _S0 / snr * np.random.default_rng(seed).standard_normal((2, *clean.shape), np.float32)

    truths = [_truth(tensors) for tensors in pools]
    maps = {name: np.array([0.0, *(truth[name] for truth in truths)])[tissues] for name in truths[0]}
    affine = np.diag([-2.0, 2.0, 2.0, 1.0])
    dwi = np.hypot(clean + real, imaginary)
    return BtensorPhantom(dwi, xps, affine, tissues != AIR, tissues, noise_level=_S0 / snr, **maps)


def _fibres(directions: list[list[float]] | NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the tensors (n, 6), in the components of an xps's ``bt``, of fibres along unit vectors (n, 3)."""
    u = np.asarray(directions, float)
    return _PERPENDICULAR * _IDENTITY + (_PARALLEL - _PERPENDICULAR) * outer(u, u)


def _truth(tensors: NDArray[np.float64]) -> dict[str, float]:
    """Return the maps' values for equal shares of ``tensors`` (n, 6), from their definitions."""
    sizes = tensors @ _IDENTITY / 3
    deviations, md = tensors - np.outer(sizes, _IDENTITY), sizes.mean()
    return {
        "md": md,
        "fa": np.sqrt(1.5 * (deviations.mean(axis=0) ** 2).sum() / (tensors.mean(axis=0) ** 2).sum()),
        "ufa": np.sqrt(1.5 * (deviations**2).sum() / (tensors**2).sum()),
        "mki": 3 * sizes.var() / md**2,
        "mka": 0.4 * (deviations**2).sum(axis=1).mean() / md**2,
    }
