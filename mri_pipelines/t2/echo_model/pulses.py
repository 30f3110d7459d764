"""Slice-selective pulses, and the echoes that they give when summed over the slice.

The crushers are taken as ideal, and relaxation during a pulse is left out. The object is uniform across the slice, so
the slice's thickness does not matter, and a position is counted in the cycles by which the slice gradient dephases it
during the excitation. Waveforms are real, so the two halves of the slice add the same along the refocusing axis and
cancel across it: only one half is worked out.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.kernels.t2 import epg, slice_profile
from mri_pipelines.kernels.t2.slice_profile import Complexes

_LEAST_STEPS = 128  # in which a pulse is stepped through
#: Positions in cycles. They end well short of the number of steps, where a stepped pulse excites another slice.
_SURVEY = np.arange(0.125, 32.0, 0.25)
_FAINTEST = 2e-5  # of the centre's echo; positions beyond the last that is brighter are left out


class Pulse(NamedTuple):
    """A waveform with its slice gradient."""

    shape: Floats  #: the share of the angle that each step gives
    dephasing: float  #: its gradient times its duration, over the excitation's

    @classmethod
    def from_waveform(cls, waveform: ArrayLike, dephasing: float) -> Self:
        """Make a pulse from amplitudes in any unit, each held for an equal time."""
        values = np.asarray(waveform, dtype=np.float64)
        values = np.repeat(values, math.ceil(_LEAST_STEPS / len(values)))
        return cls(values / values.sum(), dephasing)

    @classmethod
    def sinc(cls, time_bandwidth: float, dephasing: float) -> Self:
        """Make a Hann-windowed sinc."""
        times = _step_times(_LEAST_STEPS)
        return cls.from_waveform(np.sinc(time_bandwidth * times) * np.cos(np.pi * times) ** 2, dephasing)

    @property
    def is_symmetric(self) -> bool:
        """Whether it is the same backwards."""
        return bool(np.abs(self.shape - self.shape[::-1]).max() < 1e-9 * self.shape.max())

    def rotation(self, angle: float, positions: Floats) -> tuple[Complexes, Complexes]:
        """Return a and b at ``positions`` for ``angle`` degrees, the gradient rewound to the main lobe's middle."""
        phases = 2 * np.pi * self.dephasing * positions
        parts = slice_profile.rotate(math.radians(angle) * self.shape, phases)
        lobe = np.maximum(self.shape - self.shape.max() / 2, 0)
        middle = (lobe * _step_times(len(lobe))).sum() / lobe.sum()
        a, b = parts[::2] + 1j * parts[1::2]
        return a * np.exp(-0.5j * phases), b * np.exp(-1j * middle * phases)


def _step_times(steps: int) -> Floats:
    """Return the middle of each step of a pulse that lasts from −½ to ½."""
    return (np.arange(steps) + 0.5) / steps - 0.5


class Slice:
    """The pulses of a train of ``n_echoes``, at as many positions as its last echo needs. Without pulses, hard ones."""

    def __init__(self, n_echoes: int, pulses: tuple[Pulse, Pulse] | None) -> None:
        hard = Pulse(np.ones(1), 0.0)
        self.excitation, self.refocusing = pulses or (hard, hard)
        self.positions, self._share = np.zeros(1), 1.0
        if pulses:
            self.positions = self._positions(n_echoes)
            # The whole excited slice counts as 1, though its rim may lie beyond all that is refocused.
            whole = _tipped(self.excitation, 90.0, _SURVEY).real.sum() * _SURVEY[0]
            self._share = self.positions[0] / whole

    def excited(self, b1: float) -> Complexes:
        """Return each position's M₊ after the excitation, as a share of the slice's. The refocusing axis is x."""
        return _tipped(self.excitation, 90.0 * b1, self.positions) * self._share

    def angles(self, angle: float) -> Floats:
        """Return the angle in radians by which a refocusing pulse of ``angle`` degrees tips z at each position."""
        a, b = self.refocusing.rotation(angle, self.positions)
        return np.asarray(2 * np.arctan2(np.abs(b), np.abs(a)))

    def has_like_pulses(self, nominal: Sequence[float]) -> bool:
        """Return whether `echoes` can take its quick way for these ``nominal`` angles."""
        return len(set(nominal)) == 1 and self.refocusing.is_symmetric

    def echoes(self, b1: float, nominal: Sequence[float], te: float, t1: float, t2_times: Floats) -> Floats:
        """Return signed (echoes, n_t2), for refocusing pulses of ``b1`` times their ``nominal`` angles in degrees."""
        if self.has_like_pulses(nominal):
            # Each position is then a train of hard pulses of one angle α, whose echoes are a cosine series in α.
            cosines = np.cos(np.outer(np.arange(len(nominal) + 1), self.angles(b1 * nominal[0])))
            weights = np.einsum("kz,z->k", cosines, self.excited(b1).real)
            return np.asarray(np.einsum("k,kej->ej", weights, _cosine_series(len(nominal), te, t1, t2_times.tobytes())))
        rotations = {angle: self.refocusing.rotation(b1 * angle, self.positions) for angle in set(nominal)}
        a, b = (np.array([rotations[angle][part] for angle in nominal]) for part in (0, 1))
        return slice_profile.summed_echoes(self.excited(b1), a, b, te, t1, t2_times)

    def _positions(self, n_echoes: int) -> Floats:
        excited, refocused = (
            np.abs(pulse.rotation(angle, _SURVEY)[1])
            for pulse, angle in ((self.excitation, 90), (self.refocusing, 180))
        )
        # Stimulated echoes lift the late echoes at a small angle α from sin²(α/2) to about sin(α/2).
        extent = _SURVEY[excited * refocused > _FAINTEST][-1] + 2 * _SURVEY[0]
        # Echo n oscillates n times as fast as the angle falls, which it does by at most about 2 radians a cycle.
        step = 1 / max(4.0, 0.4 * max(n_echoes, 10) * self.refocusing.dephasing)
        return step * (np.arange(math.ceil(extent / step)) + 0.5)


def _tipped(pulse: Pulse, angle: float, positions: Floats) -> Complexes:
    """Return the M₊ that an excitation about y makes of equilibrium."""
    a, b = pulse.rotation(angle, positions)
    return np.asarray(-2j * a.conj() * b)


@functools.lru_cache(4)
def _cosine_series(n_echoes: int, te: float, t1: float, t2_bytes: bytes) -> Floats:
    """Return (n_echoes + 1, n_echoes, n_t2): the factors of cos(kα) in the echoes after an excitation of 90°."""
    t2_times = np.frombuffer(t2_bytes).copy()
    nodes = np.pi * (np.arange(n_echoes + 1) + 0.5) / (n_echoes + 1)
    trains = [epg.signed_echoes(n_echoes, math.degrees(a), 180.0, te, t1, t2_times) / math.sin(a / 2) for a in nodes]
    transform = np.cos(np.outer(np.arange(n_echoes + 1), nodes)) * 2 / (n_echoes + 1)
    transform[0] /= 2
    return np.asarray(np.einsum("kn,nej->kej", transform, trains))
