"""Which voxels count in a fit's checks. Each is told by its own samples, so that air is known in any chunk."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.scheme import Scheme
from mri_pipelines.voxels import Output, Status

#: The outputs of `mark_voxels`, for `map_voxels`.
MARKS = dict.fromkeys(("has_signal", "is_tissue"), Output(dtype=np.bool_, outside=0))
_LEAST_DECAY = 3.0  # in standard deviations; under 1% of air passes
_MOST_SAMPLES = 40  # more would only cost time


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
    outer = np.flatnonzero(scheme.b >= 0.9 * np.median(scheme.b))
    samples = attenuation.take(outer[:: -(-len(outer) // _MOST_SAMPLES)], axis=1)
    with np.errstate(all="ignore"):
        means = np.einsum("vg->v", samples) / samples.shape[1]
        variances = np.einsum("vg,vg->v", samples, samples) / samples.shape[1] - means**2
        is_tissue = 1 - means > _LEAST_DECAY * np.sqrt(variances.clip(min=0))
    return {"has_signal": has_signal, "is_tissue": is_tissue}
