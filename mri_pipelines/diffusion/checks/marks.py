"""Which voxels count in a fit's checks. Each is told by its own samples, so that air is known in any chunk."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.scheme import Scheme
from mri_pipelines.voxels import Output, Status

#: The outputs of `mark_voxels`, for `map_voxels`.
MARKS = dict.fromkeys(("has_signal", "is_tissue"), Output(dtype=np.bool_, outside=0))
_LEAST_DECAY = 3.0  # in standard deviations; under 1% of air passes


def mark_voxels(
    scheme: Scheme, signal: NDArray[np.float64], attenuation: NDArray[np.float64], status: NDArray[np.uint8]
) -> dict[str, NDArray[np.bool_]]:
    """Mark the voxels of a block that should have been fitted, and those whose signal clearly decays.

    ``status`` is that of the attenuation. A voxel that is unusable counts as having signal unless it is empty, or
    scatters about zero as air does after denoising or rounding.
    """
    has_signal = status == Status.FITTED
    if (bad := np.flatnonzero(~has_signal)).size:
        weighted = signal[bad].take(scheme.weighted, axis=1)
        is_air = (weighted > 0).any(axis=1) & (weighted <= 0).any(axis=1)
        has_signal[bad] = (np.isfinite(signal[bad]) & (signal[bad] != 0)).any(axis=1) & ~is_air
    outer = attenuation.take(np.flatnonzero(scheme.b >= 0.9 * np.median(scheme.b)), axis=1)
    with np.errstate(all="ignore"):
        is_tissue = 1 - outer.mean(axis=1) > _LEAST_DECAY * outer.std(axis=1)
    return {"has_signal": has_signal, "is_tissue": is_tissue}
