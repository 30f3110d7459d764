"""Noisy 2D scans of known tissue, from isochromats."""

import functools
from typing import NamedTuple

import numpy as np

from mri_pipelines import t2
from tests.t2.isochromats import gaussian, simulate, windowed_sinc

WIDE_WINDOW = t2.T2PartOptions(myelin_window=(0, 0.04), tissue_window=(0.04, 0.2))
HANN = "Hann sincs of 2, width 1.2"
HAMMING = "Hamming sincs of 2.7, width 1.25"
#: The excitation, the refocusing pulse and its width. Only the first is among the candidates of the estimate.
PULSES = {
    HANN: (windowed_sinc(2), windowed_sinc(2), 1.2),
    HAMMING: (windowed_sinc(2.7, "hamming"), windowed_sinc(2.7, "hamming"), 1.25),
    "Hamming sincs of 3, width 3": (windowed_sinc(3, "hamming"), windowed_sinc(3, "hamming"), 3.0),
    "Gaussians, width 1.5": (gaussian(), gaussian(), 1.5),
    "unwindowed sincs of 3.5, width 1.15": (windowed_sinc(3.5, "none"), windowed_sinc(3.5, "none"), 1.15),
    "a Hann sinc of 2, then a Hamming sinc of 5": (windowed_sinc(2), windowed_sinc(5, "hamming"), 1.0),
}
_MYELIN_T2, _TISSUE_T2 = (0.015, 0.02, 0.025), (0.07, 0.077, 0.085)
B1S = (0.8, 0.9, 1.0, 1.1, 1.2)


class Scan(NamedTuple):
    signal: np.ndarray
    fraction: np.ndarray
    tissue_t2: np.ndarray
    b1: np.ndarray


@functools.cache
def _curves(pulses, b1):
    return simulate(*PULSES[pulses], [180] * 32, b1, 0.01, _MYELIN_T2 + _TISSUE_T2, reach=8, positions=129).real.T


def selective_scan(pulses, *, count=300, snr=300, fractions=(0.05, 0.25), b1s=B1S, t2_varies=False):
    """Return ``count`` voxels of 32 echoes 10 ms apart, with Rician noise of the first echo over ``snr``.

    The two pools have the T2 of white matter at 3 T, 15 and 70 ms, or up to 10 and 15 ms more if ``t2_varies``.
    """
    random = np.random.default_rng(0)
    which, myelin, tissue = random.integers([len(b1s), 1 + 2 * t2_varies, 1 + 2 * t2_varies], size=(count, 3)).T
    curves, share = np.array([_curves(pulses, b1) for b1 in b1s]), random.uniform(*fractions, (count, 1))
    clean = 1000 * (share * curves[which, myelin] + (1 - share) * curves[which, 3 + tissue])
    noise = random.normal(0, clean[:, 0].mean() / snr, (2, *clean.shape))
    return Scan(np.hypot(clean + noise[0], noise[1]), share[:, 0], np.take(_TISSUE_T2, tissue), np.take(b1s, which))


def waveform_options(pulses):
    """Return the options that state ``pulses`` by their waveforms."""
    excitation, refocusing, width = PULSES[pulses]
    shapes = {"excitation_shape": excitation, "refocusing_shape": refocusing}
    return shapes | {"pulse_durations": (1, 1), "slice_gradients": (width, 1)}


def fraction_of(signal, options):
    """Return the share of the distribution under 40 ms."""
    return t2.t2part(t2.t2map(signal, options).distribution, options.t2_range, WIDE_WINDOW).myelin_fraction
