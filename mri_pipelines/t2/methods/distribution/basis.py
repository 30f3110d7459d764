"""The matrix of the distribution's least-squares problem."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.t2.echo_model.basis import check_train, signed_basis
from mri_pipelines.t2.methods.distribution.options import T2MapOptions


def epg_basis(n_echoes: int, flip_angle: float, options: T2MapOptions) -> NDArray[np.float64]:
    """Return the (n_echoes, n_t2) matrix that turns a T2 distribution into echoes, at ``flip_angle`` in degrees."""
    check_train(n_echoes, flip_angle)
    return np.abs(signed_basis(n_echoes, flip_angle, options.t2_times, options))
