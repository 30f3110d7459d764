"""The noise level of magnitude decays, and the floor that it lifts them by, both from unregularised NNLS."""

import numpy as np
from scipy.special import i0e, i1e

from mri_pipelines.kernels.runtime.jit import Floats

# The mean and variance of a Rician magnitude, by its true signal; all in units of the noise level.
_SIGNALS = np.concatenate([np.linspace(0.0, 6.0, 61), np.geomspace(6.5, 1000.0, 40)])
_QUARTERS = _SIGNALS**2 / 4
_MEANS = np.sqrt(np.pi / 2) * ((1 + 2 * _QUARTERS) * i0e(_QUARTERS) + 2 * _QUARTERS * i1e(_QUARTERS))
_VARIANCES = 2 + _SIGNALS**2 - _MEANS**2


def noise_levels(decays: Floats, curves: Floats, parameters: Floats) -> Floats:
    """Return σ for each of (voxels, echoes), from ``curves`` that were fitted with so many free ``parameters``."""
    n_echoes = decays.shape[1]
    plain = np.sqrt(np.square(decays - curves).sum(axis=1) / np.maximum(n_echoes - parameters, 1)) + 1e-12
    levels = plain
    for _ in range(2):  # magnitudes near the floor vary less than σ
        levels = plain / np.sqrt(np.interp(curves / levels[:, np.newaxis], _MEANS, _VARIANCES).mean(axis=1))
    return np.asarray(levels)


def noise_floor(curves: Floats, levels: Floats) -> Floats:
    """Return by how much noise of ``levels``, (voxels,), has lifted the mean magnitudes ``curves``."""
    levels = levels[:, np.newaxis]
    return np.asarray(levels * np.interp(curves / levels, _MEANS, _MEANS - _SIGNALS, right=0.0))
