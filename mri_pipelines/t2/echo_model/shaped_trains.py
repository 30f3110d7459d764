"""The echoes of the train that a scan's options describe, if its pulses are shaped or have angles of their own."""

import functools
import math

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.t2.echo_model.options import EchoTrainOptions
from mri_pipelines.t2.echo_model.pulse_options import is_selective, refocusing_dephasing
from mri_pipelines.t2.echo_model.pulses import Pulse, Slice

# A train of unlike pulses needs a phase graph at every position, and a fit asks for a thousand angles. So those are
# interpolated between neighbours on a lattice, which errs by less than the stepping of the pulses does.
_NEIGHBOURS = np.arange(-3, 5)
_LATTICE_STEP = 2.0  # degrees, for up to so many echoes; it is halved as they double
_LATTICE_ECHOES = 32


def shaped_echoes(n_echoes: int, angle: float, t2_times: Floats, train: EchoTrainOptions) -> Floats:
    """Return the signed first (n_echoes, n_t2) of a train in which a nominal 180° pulse reaches ``angle`` degrees."""
    return _model(n_echoes, t2_times.tobytes(), train).echoes(angle)


def slice_of(n_echoes: int, train: EchoTrainOptions) -> Slice:
    """Return the pulses that ``train`` states."""
    if train.time_bandwidth is not None:
        pulses = Pulse.sinc(train.time_bandwidth, 1.0), Pulse.sinc(train.time_bandwidth, refocusing_dephasing(train))
    elif train.excitation_shape:
        refocusing = Pulse.from_waveform(train.refocusing_shape, refocusing_dephasing(train))
        pulses = Pulse.from_waveform(train.excitation_shape, 1.0), refocusing
    else:
        return Slice(n_echoes, None)
    return Slice(n_echoes, pulses)


def nominal_angles(n_echoes: int, train: EchoTrainOptions) -> tuple[float, ...]:
    """Return the nominal angle of each refocusing pulse, in degrees."""
    stated = train.refocusing_angles or (180.0, train.control_angle)
    return (stated + stated[-1:] * n_echoes)[:n_echoes]


class _Model:
    """One train on one grid of T2."""

    def __init__(self, n_echoes: int, t2_bytes: bytes, train: EchoTrainOptions) -> None:
        self._slice, self._nominal = slice_of(n_echoes, train), nominal_angles(n_echoes, train)
        self._relaxation = train.te, train.t1, np.frombuffer(t2_bytes).copy()
        self._is_quick = not is_selective(train) or self._slice.has_like_pulses(self._nominal)
        self._step = _LATTICE_STEP / 2 ** max(math.ceil(math.log2(n_echoes / _LATTICE_ECHOES)), 0)
        self._on_lattice = functools.lru_cache(256)(lambda node: self._exact(node * self._step))

    def echoes(self, angle: float) -> Floats:
        if self._is_quick:
            return self._exact(angle)
        node, offset = divmod(angle / self._step, 1.0)
        terms = [(_lagrange_weight(place, offset), int(node) + place) for place in _NEIGHBOURS.tolist()]
        return np.asarray(sum(weight * self._on_lattice(other) for weight, other in terms if weight))

    def _exact(self, angle: float) -> Floats:
        return self._slice.echoes(angle / 180, self._nominal, *self._relaxation)


_model = functools.lru_cache(8)(_Model)


def _lagrange_weight(place: int, offset: float) -> float:
    others = _NEIGHBOURS[place != _NEIGHBOURS]
    return float(np.prod((offset - others) / (place - others)))
