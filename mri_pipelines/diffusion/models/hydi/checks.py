"""Where HYDI-DSI's samples cannot pin its propagator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.checks import Check
from mri_pipelines.diffusion.arrays import as_design
from mri_pipelines.diffusion.scheme import Scheme
from mri_pipelines.errors import warn

# The propagator's width is read from the start of the decay. In a Gaussian voxel, MSD is within a tenth while the
# lowest shell has b·D up to 1.2. It is up to twice the truth at 1.6, and three times at 2.
_MOST_EXPONENT = 1.3
# Just within that limit it depends on the lattice and the directions, so there the result itself is judged: fluid
# beside tissue makes the true MSD up to 1.7 times the tensor's, but no more.
_DOUBTFUL_EXPONENT, _WIDEST_MSD = 0.8, 1.8
_LEAST_EARLY = 3  # one for each axis
# At the other end, RTOP is half the truth or less if the highest shell has not decayed to this.
_MOST_FINAL_ATTENUATION = 0.6
_WIDEST_SHELL = 0.15  # of its b

ONE_SHELL = (
    "With one shell, HYDI-DSI's decay along q is set by its penalty more than by the data: RTOP comes out a third too "
    "low, and above b = 1500 s/mm² MSD can be several times too high."
)

FEW_SAMPLES = Check(
    name="hydi-few-samples",
    measure="the share of the tissue that HYDI-DSI leaves out for want of samples early in the decay",
    limit=0.4,
    cause="The signal has all but gone by the lowest shell, as it does in fluid.",
    remedy="Use MiSFIT's maps there, or acquire a shell at a lower b.",
)
SHORT_REACH = Check(
    name="hydi-short-reach",
    measure=f"the share of the tissue that keeps over {_MOST_FINAL_ATTENUATION:.0%} of its signal at the highest b",
    limit=0.5,
    cause="HYDI-DSI sees only the start of the decay, so its RTOP, RTAP and QMSD are far too low.",
    remedy="Use MSD alone, or acquire a shell at a higher b.",
)


def lacks_early_samples(
    scheme: Scheme, tensors: NDArray[np.float64], exponent: float = _MOST_EXPONENT
) -> NDArray[np.bool_]:
    """Mark the voxels whose finite tensors (voxels, 6) have decayed too far in all but a few samples."""
    exponents = np.einsum("vc,gc->vg", tensors, as_design(scheme.btensors))
    return np.asarray(((exponents <= exponent).sum(axis=1) < _LEAST_EARLY) & np.isfinite(tensors).all(axis=1))


def is_too_wide(
    scheme: Scheme, squares: NDArray[np.float64], time: float, fitted: Mapping[str, Any]
) -> NDArray[np.bool_]:
    """Mark the voxels of a fitted block that have few early samples, and an MSD far above their tensor's.

    ``squares`` (3, nodes) are the nodes' squared coordinates, times their multiplicities.
    """
    tensors, bandwidths = fitted["tensor"], fitted["bandwidths"]
    msd = (np.einsum("vk,ak->va", fitted["eap"], squares) / bandwidths**2).sum(axis=1) / bandwidths.prod(axis=1)
    marked = np.asarray(msd > _WIDEST_MSD * 2 * time * (tensors[:, 0] + tensors[:, 3] + tensors[:, 5]))
    if marked.any():
        marked[marked] = lacks_early_samples(scheme, tensors[marked], _DOUBTFUL_EXPONENT)
    return marked


def ends_early(scheme: Scheme, attenuation: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the voxels whose attenuation (voxels, G) is still high at the highest b."""
    outermost = np.flatnonzero(scheme.b >= 0.8 * scheme.b.max())
    return np.asarray(attenuation.take(outermost, axis=1).mean(axis=1) > _MOST_FINAL_ATTENUATION)


def is_one_shell(b: NDArray[np.float64]) -> bool:
    """Say whether b-values lie too close together to show how the signal decays."""
    return bool(np.ptp(b) <= _WIDEST_SHELL * b.max())


def warn_of_design(scheme: Scheme, lattice: tuple[int, int, int]) -> None:
    """Warn of one shell, and of a radius of 1, which leaves out the samples beyond b·D = 0.54 along its axis."""
    if is_one_shell(scheme.b):
        warn(ONE_SHELL)
    if min(lattice) < 2:
        warn(
            f"The lattice {lattice} is only three nodes wide, so it leaves out most samples, and RTOP and RTAP come "
            "out at about half their value. Radii of at least 2 cure that: `lattice=(2, 2, 2)`."
        )
