"""The matrix of the distribution's least-squares problem."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.t2.echo_model.basis import check_train, signed_basis
from mri_pipelines.t2.methods.distribution.options import T2MapOptions


def epg_basis(n_echoes: int, flip_angle: float, options: T2MapOptions) -> NDArray[np.float64]:
    """Return the matrix that turns a T2 distribution into echoes.

    Parameters
    ----------
    n_echoes
        The number of echoes, not counting ``options.dropped_echoes``.
    flip_angle
        The refocusing angle, in degrees.
    options
        The acquisition and the T2 bins.

    Returns
    -------
    numpy.ndarray
        (n_echoes, n_t2), with the `epg_curve` of each bin as a column.
    """
    check_train(n_echoes, flip_angle)
    return np.abs(signed_basis(n_echoes, flip_angle, options.t2_times, options))
