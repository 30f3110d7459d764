"""The decay curves of which a signal is the sum, at any refocusing angle."""

import functools
import numbers

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.kernels.runtime.simd import LANES, padded
from mri_pipelines.kernels.t2 import epg
from mri_pipelines.t2.echo_model.options import EchoTrainOptions
from mri_pipelines.t2.echo_model.pulse_options import is_selective
from mri_pipelines.t2.echo_model.shaped_trains import shaped_echoes

# The last of m echoes oscillates m times as the angle turns once, so a cell is this many degrees over m wide.
# Its polynomials then err by about 1e-13.
_CELL_DEGREES = 112.0
_CACHE_BYTES = 2**26
_NODES = np.cos(np.pi * (np.arange(epg.TERMS) + 0.5) / epg.TERMS)


def epg_curve(
    n_echoes: int, flip_angle: float, te: float, t2: float, t1: float = 1.0, control_angle: float = 180.0
) -> NDArray[np.float64]:
    """Simulate the echoes of one T2 in a CPMG train, by the extended phase graph.

    The pulses are α/2, α, αβ/180, αβ/180 …. With α = β = 180° the curve is exp(−t/T2).

    Parameters
    ----------
    n_echoes
        The length of the train.
    flip_angle
        α, the refocusing angle, in degrees.
    te, t2, t1
        The spacing of the echoes, and the relaxation times, in seconds.
    control_angle
        β, the nominal angle of the refocusing pulses after the first, in degrees.

    Returns
    -------
    numpy.ndarray
        (n_echoes,) magnitudes, for an equilibrium magnetisation of 1.

    References
    ----------
    Prasloski T, Mädler B, Xiang QS, MacKay A, Jones C. Magn Reson Med 67 (2012) 1803-1814.

    Examples
    --------
    >>> epg_curve(3, 150.0, te=0.01, t2=0.08).round(3)
    array([0.795, 0.76 , 0.625])
    """
    check_train(n_echoes, flip_angle, control_angle)
    if not (0 < te < np.inf and t2 > 0 and t1 > 0):
        raise InputError(f"te, t2 and t1 are {te}, {t2} and {t1}, but must all be positive.")
    times = np.array([t2], dtype=np.float64)
    echoes = epg.signed_echoes(int(n_echoes), float(flip_angle), float(control_angle), float(te), float(t1), times)
    return np.abs(echoes[:, 0])


def check_train(n_echoes: int, *angles: float) -> None:
    """Raise `InputError` unless ``n_echoes`` is a count and ``angles`` are finite."""
    if not isinstance(n_echoes, numbers.Integral) or n_echoes < 1:
        raise InputError(f"n_echoes is {n_echoes!r}, but must be a whole number of at least 1.")
    if not np.isfinite(angles).all():
        raise InputError(f"Angles must be finite numbers of degrees, not {', '.join(map(str, angles))}.")


def signed_basis(n_echoes: int, angle: float, t2_times: ArrayLike, train: EchoTrainOptions) -> NDArray[np.float64]:
    """Return (n_echoes, n_t2) echoes before their absolute value is taken, in which form they are smooth.

    This is the one model of the echoes under every method. ``angle`` is what a nominal 180° pulse reaches at the
    slice's centre, in degrees.
    """
    times, acquired = np.array(t2_times, dtype=np.float64), int(n_echoes) + train.dropped_echoes
    if train.spin_echo_times:
        return np.exp(-train.times_of(n_echoes)[:, np.newaxis] / times)
    if is_selective(train) or train.refocusing_angles:
        echoes = shaped_echoes(acquired, float(angle), times, train)
    else:
        echoes = epg.signed_echoes(acquired, float(angle), train.control_angle, train.te, train.t1, times)
    return echoes[train.dropped_echoes :]


class BasisCells:
    """The basis at any angle, ten times faster than by the phase graph: a polynomial in each narrow cell of angles.

    A cell's polynomials are made when first needed. They depend on nothing but the protocol.
    """

    def __init__(self, n_echoes: int, t2_times: NDArray[np.float64], train: EchoTrainOptions) -> None:
        self._n_echoes, self._t2_times, self._train = n_echoes, t2_times, train
        self._width = min(_CELL_DEGREES / (n_echoes + train.dropped_echoes), 8.0)
        self._padded_echoes = padded(n_echoes, LANES)
        cell_bytes = 8 * epg.TERMS * len(t2_times) * self._padded_echoes
        self.polynomials = functools.lru_cache(max(_CACHE_BYTES // cell_bytes, 4))(self._polynomials)

    def locate(self, angles: NDArray[np.float64]) -> tuple[list[tuple[int, NDArray[np.int64]]], NDArray[np.float64]]:
        """Return each cell that holds any of ``angles`` with their indices, and each one's position in its cell."""
        cells, fractions = np.divmod(angles / self._width, 1.0)
        order = np.argsort(angles)
        order = order[np.isfinite(angles[order])]
        found, starts = np.unique(cells[order], return_index=True)
        return list(zip(map(int, found), np.split(order, starts[1:]), strict=False)), 2 * fractions - 1

    def bases(self, angles: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return (angles, n_echoes, n_t2) bases; NaN for an angle that is."""
        columns = np.full((len(angles), len(self._t2_times), self._padded_echoes), np.nan)
        cells, positions = self.locate(angles)
        for cell, indices in cells:
            for index in indices:
                epg.interpolate_echoes(self.polynomials(cell), positions[index], columns[index])
        return columns[:, :, : self._n_echoes].transpose(0, 2, 1)

    def _polynomials(self, cell: int) -> Floats:
        n_t2, n_vectors = len(self._t2_times), self._padded_echoes // LANES
        at_nodes = np.zeros((epg.TERMS, n_t2, self._padded_echoes))
        for values, angle in zip(at_nodes, (cell + (_NODES + 1) / 2) * self._width, strict=True):
            values[:, : self._n_echoes] = signed_basis(self._n_echoes, angle, self._t2_times, self._train).T
        # Taking out one node's values keeps the rounding of the large, cancelling weights small.
        powers = np.tensordot(np.linalg.inv(np.vander(_NODES)), at_nodes - at_nodes[0], 1)
        powers[-1] += at_nodes[0]
        polynomials = aligned_zeros(n_t2, n_vectors, epg.TERMS, LANES)
        polynomials[:] = powers.reshape(epg.TERMS, n_t2, n_vectors, LANES).transpose(1, 2, 0, 3)
        return polynomials
