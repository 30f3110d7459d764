"""A diffusion scan of crossing bundles whose directions and moments are known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.models.hydi.options import HydiOptions
from mri_pipelines.diffusion.moment_types import INDICES
from mri_pipelines.diffusion.sh import hemisphere
from mri_pipelines.errors import InputError
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.xps import Xps

AIR, FLUID, GREY_MATTER, ONE_BUNDLE, CROSSING = range(5)
# By tissue. Air has no signal, so its diffusivities only have to be positive.
_B0_SIGNALS = np.array([0.0, 1600.0, 1150.0, 1000.0, 1000.0])
_PARALLEL = np.array([1.0, 3.0, 0.8, 1.7, 1.7]) * 1e-3
_PERPENDICULAR = np.array([1.0, 3.0, 0.8, 0.35, 0.35]) * 1e-3
_STRONGER_SHARE = 0.6
_VOLUMES_PER_B0 = 15
_PULSE_DURATION, _PULSE_SEPARATION = 0.015, 0.040


@dataclass(frozen=True)
class DiffusionPhantom:
    """A simulated scan and its truth. Maps are (x, y, z) and 0 outside the mask; vectors are in the voxel axes."""

    dwi: NDArray[np.float32]  #: (x, y, z, volumes) magnitudes
    xps: Xps  #: with the pulse timings
    affine: NDArray[np.float64]  #: left-handed, so that saved with it the xps's vectors follow FSL's convention
    mask: NDArray[np.bool_]
    tissues: NDArray[np.uint8]  #: 0 air, 1 fluid, 2 grey matter, 3 one bundle, 4 two bundles that cross
    directions: NDArray[np.float64]  #: (x, y, z, 2, 3) the stronger bundle's and the weaker's; 0 where there is none
    weights: NDArray[np.float64]  #: (x, y, z, 2) their shares of the signal
    parallel: NDArray[np.float64]  #: λ∥, in mm²/s
    perpendicular: NDArray[np.float64]  #: λ⊥, in mm²/s
    rtop: NDArray[np.float64]  #: in 1/mm³
    rtap: NDArray[np.float64]  #: in 1/mm², about the main axis of the bundles' scatter matrix
    rtpp: NDArray[np.float64]  #: in 1/mm, along that axis
    msd: NDArray[np.float64]  #: in mm²
    qmsd: NDArray[np.float64]  #: in 1/mm⁵
    diffusion_time: float  #: seconds
    noise_level: float  #: the standard deviation of each of the complex signal's parts


def phantom(
    shape: tuple[int, int, int] = (40, 40, 3),
    *,
    shells: Sequence[float] = (1000.0, 2000.0, 3000.0),
    n_directions: int = 32,
    snr: float = 50.0,
    seed: int = 0,
) -> DiffusionPhantom:
    """Simulate a ring of fibres crossed by two straight bundles, one of which leaves the plane, with Rician noise.

    Parameters
    ----------
    shape
        The voxels along each axis. They are 2 mm wide.
    shells
        The b-values, in s/mm². A b = 0 volume comes with every 15 weighted ones.
    n_directions
        The directions of each shell, which are its own.
    snr
        The bundles' b = 0 signal over the noise level. It may be infinite.
    seed
        Of the noise.

    Returns
    -------
    DiffusionPhantom
        The scan and its acquisition, with the true directions, diffusivities and five indices.

    Examples
    --------
    >>> phantom((16, 16, 1)).dwi.shape
    (16, 16, 1, 103)
    """
    if len(shape) != 3 or min(shape) < 1 or n_directions < 1 or not snr > 0:
        raise InputError("A phantom needs three positive sizes, at least one direction and a positive snr.")
    if not len(shells) or not all(b > HydiOptions.b0_threshold for b in shells):
        raise InputError(f"shells is {shells!r}; give b-values above {HydiOptions.b0_threshold:g} s/mm².")
    bvals, bvecs = _gradients(shells, n_directions)
    xps = Xps.from_gradients(bvals, bvecs, mde_delta1=_PULSE_DURATION, mde_capital_delta1=_PULSE_SEPARATION)
    time, noise_level = _PULSE_SEPARATION - _PULSE_DURATION / 3, float(_B0_SIGNALS[ONE_BUNDLE] / snr)
    mask, tissues, directions, weights = _anatomy(shape)
    parallel, perpendicular = _PARALLEL[tissues], _PERPENDICULAR[tissues]
    # An isotropic voxel is one bundle without a direction.
    shares = np.where(weights.any(axis=-1, keepdims=True), weights, [1.0, 0.0])
    excess = (parallel - perpendicular)[..., None, None] * (directions @ bvecs.T) ** 2
    decays = np.exp(-bvals * (perpendicular[..., None, None] + excess))
    clean = (_B0_SIGNALS[tissues, None] * np.einsum("xyk,xykg->xyg", shares, decays)).astype(np.float32)

    random, dwi = np.random.default_rng(seed), np.empty((*shape, len(bvals)), np.float32, order="F")
    for z in range(shape[2]):
        real, imaginary = noise_level * random.standard_normal((2, *clean.shape), np.float32)
        dwi[:, :, z] = np.sqrt((mask[:, :, z, None] * clean + real) ** 2 + imaginary**2)
    truth: dict[str, NDArray[Any]] = {"tissues": tissues, "directions": directions, "weights": weights}
    truth |= {"parallel": parallel, "perpendicular": perpendicular}
    truth |= _indices(parallel, perpendicular, directions, shares, time)
    maps = {name: plane[:, :, None] * mask.reshape(shape + (1,) * (plane.ndim - 2)) for name, plane in truth.items()}
    return DiffusionPhantom(
        dwi, xps, np.diag([-2.0, 2.0, 2.0, 1.0]), mask, diffusion_time=time, noise_level=noise_level, **maps
    )


def _gradients(shells: Sequence[float], n_directions: int) -> tuple[Floats, Floats]:
    """Turn each shell's directions about z by another angle, and spread the b = 0 volumes through the series."""
    x, y, z = hemisphere(n_directions).T
    turned = np.outer(np.exp(2j * np.pi * np.arange(len(shells)) / len(shells)), x + 1j * y).ravel()
    bvecs = np.stack([turned.real, turned.imag, np.tile(z, len(shells))], axis=1)
    before = np.arange(0, len(bvecs), _VOLUMES_PER_B0)
    bvals = np.repeat(np.array(shells, dtype=float), n_directions)
    return np.insert(bvals, before, 0), np.insert(bvecs, before, 0, axis=0)


def _anatomy(shape: tuple[int, int, int]) -> tuple[NDArray[np.bool_], NDArray[np.uint8], Floats, Floats]:
    """Return the mask, and the tissues, directions and weights that all slices share within it."""
    x, y = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in shape[:2]), indexing="ij")
    z = (2 * np.arange(shape[2]) + 1 - shape[2]) / max(shape[2], 0.45 * shape[0])  # a few slices are a slab
    radius, bearing = np.hypot(x, y), np.arctan2(y, x)
    bundles = [
        (np.abs(y + 0.25) < 0.15, np.array([1.0, 0.0, 0.0])),
        (np.abs(0.96 * x - 0.28 * y + 0.05) < 0.15, np.array([0.28, 0.96, 0.4]) / np.hypot(1, 0.4)),
        (np.abs(radius - 0.68) < 0.12, np.stack([-np.sin(bearing), np.cos(bearing), 0 * x], axis=-1)),
    ]
    counts, directions = np.zeros(x.shape, int), np.zeros((*x.shape, 2, 3))
    for region, direction in bundles:
        inside = region & (counts < 2)
        directions[inside, counts[inside]] = np.broadcast_to(direction, (*x.shape, 3))[inside]
        counts += inside
    weights = np.array([[0, 0], [1, 0], [_STRONGER_SHARE, 1 - _STRONGER_SHARE]])[counts]
    tissues = (GREY_MATTER + counts).astype(np.uint8)
    tissues[(counts == 0) & (np.hypot(x - 0.33, y - 0.15) < 0.17)] = FLUID
    return radius[..., None] ** 2 + 0.8 * z**2 < 0.95**2, tissues, directions, weights


def _indices(
    parallel: Floats, perpendicular: Floats, directions: Floats, shares: Floats, time: float
) -> dict[str, Floats]:
    """Return the indices of a mixture of axially symmetric Gaussians, from their closed forms."""
    axis = np.linalg.eigh(np.einsum("...k,...ki,...kj->...ij", shares, directions, directions))[1][..., 2]
    cosines = np.einsum("...ki,...i->...k", directions, axis) ** 2
    along, across = 4 * np.pi * time * parallel[..., None], 4 * np.pi * time * perpendicular[..., None]
    rtop = 1 / (np.sqrt(along) * across)
    each = {
        "rtop": rtop,
        "rtap": rtop / np.sqrt(cosines / along + (1 - cosines) / across),
        "rtpp": 1 / np.sqrt(cosines * along + (1 - cosines) * across),
        "msd": (along + 2 * across) / (2 * np.pi),
        "qmsd": rtop * (1 / along + 2 / across) / (2 * np.pi),
    }
    return {name: (shares * each[name]).sum(axis=-1) for name in INDICES}
