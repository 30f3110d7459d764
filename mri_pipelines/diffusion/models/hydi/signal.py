"""The signal that a propagator on a lattice predicts."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.diffusion.models.hydi.lattice import lattice_nodes, multiplicities
from mri_pipelines.diffusion.models.hydi.propagator import Propagator, map_propagator
from mri_pipelines.diffusion.options import AttenuationOptions
from mri_pipelines.diffusion.scheme import at_most, b_values, diffusion_time, linear_directions, q_vectors
from mri_pipelines.kernels.diffusion.hydi.lattice_waves import predict_signals
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.xps import Xps


def eap_signal(
    propagator: Propagator,
    xps: Xps,
    *,
    b0_threshold: float = AttenuationOptions.b0_threshold,
    mask: ArrayLike | None = None,
    threads: int = 1,
) -> NDArray[np.float64]:
    """Predict the attenuation of any linear encoding, at the diffusion time of the fit.

    Parameters
    ----------
    propagator
        From `hydi_dsi`, or built from files with its ``frame``.
    xps
        The volumes to predict.
    b0_threshold
        Volumes at or below this b, in s/mm², count as b = 0.
    mask
        (...) the voxels to measure; by default all that were fitted.
    threads
        How many to use. They change no result.

    Returns
    -------
    numpy.ndarray
        (..., volumes). Beyond a voxel's bandwidths the model is 0.
    """
    b = b_values(xps, "The predicted signal")
    weighted = np.flatnonzero(~at_most(b, AttenuationOptions(b0_threshold=b0_threshold).b0_threshold))
    directions = linear_directions(xps, weighted, "The predicted signal")
    q = np.zeros((len(b), 3))
    time = diffusion_time(xps, propagator.diffusion_time, b0_threshold=b0_threshold)
    q[weighted] = q_vectors(b[weighted], directions, time)
    lattice = propagator.lattice
    nodes, counts = lattice_nodes(lattice), multiplicities(lattice)

    def measure(eap: Floats, bandwidths: Floats, frames: Floats) -> dict[str, Floats]:
        masses = eap * counts / bandwidths.prod(axis=1, keepdims=True)
        return {"signal": predict_signals(masses, nodes, np.array(lattice), q, frames, bandwidths)}

    shapes = {"signal": b.shape}
    return map_propagator(measure, propagator, shapes, mask=mask, threads=threads, label="signal", oriented=True)[
        "signal"
    ]
