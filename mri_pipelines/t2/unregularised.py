"""Unregularised NNLS, from which the posterior and the spatial fit take each voxel's angle, noise and scale."""

from dataclasses import dataclass

import numpy as np

from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers
from mri_pipelines.options import describe
from mri_pipelines.t2.bins import t2_grid
from mri_pipelines.t2.echo_model.options import EchoTrainOptions
from mri_pipelines.t2.methods.distribution.fitter import DistributionFitter
from mri_pipelines.t2.methods.distribution.options import T2MapOptions
from mri_pipelines.t2.noise import noise_floor, noise_levels
from mri_pipelines.voxels import Status

_T2_RANGE = (0.005, 4.0)
T2_TIMES = t2_grid(_T2_RANGE, 40)


@dataclass(frozen=True)
class UnregularisedFit:
    """``status`` is of all voxels. The rest are of the fitted ``voxels``, for a largest echo of 1."""

    status: Bytes
    voxels: Integers
    scale: Floats  #: the largest echo
    decays: Floats  #: (voxels, echoes) less the noise floor
    curves: Floats  #: (voxels, echoes) their fit
    distribution: Floats
    flip_angle: Floats
    residual_level: Floats  #: the noise level that the residuals show
    noise_level: Floats  #: the same, or the given noise where that is more
    misfit: Floats  #: the sum of squared residuals


class UnregularisedFitter:
    """Fits blocks of voxels of one protocol, from any number of threads."""

    def __init__(self, n_echoes: int, train: EchoTrainOptions, *, known_angle: bool) -> None:
        facts = {name: getattr(train, name) for name in describe(EchoTrainOptions)}
        kind = type(train) if isinstance(train, T2MapOptions) else T2MapOptions  # which may allow other values
        options = kind(**facts, t2_range=_T2_RANGE, n_t2=len(T2_TIMES), reg="none", save_curves=True)
        self.t2_times, self._known_angle = options.t2_times, known_angle
        self._fitter = DistributionFitter(n_echoes, options, search=not known_angle)

    def fit(self, echoes: Floats, angles: Floats | None = None, noise: Floats | None = None) -> UnregularisedFit:
        """Fit (voxels, echoes), which may be changed, as may their angles. ``noise`` is σ before denoising."""
        fit = self._fitter.fit(echoes, angles)
        status = fit["status"]
        status[fit["density"] == 0] = Status.BAD_DATA
        voxels = np.flatnonzero(status == Status.FITTED)
        scale = echoes[voxels].max(axis=1, keepdims=True)
        decays, curves, distribution = (
            values[voxels] / scale for values in (echoes, fit["curves"], fit["distribution"])
        )
        levels = noise_levels(decays, curves, np.count_nonzero(distribution, axis=1) + (not self._known_angle))
        believed = levels if noise is None else np.fmax(levels, np.nan_to_num(noise[voxels] / scale[:, 0], posinf=0))
        floor, misfit = noise_floor(curves, believed), np.square(decays - curves).sum(axis=1)
        angles = fit["flip_angle"][voxels]
        return UnregularisedFit(
            status, voxels, scale[:, 0], decays - floor, curves - floor, distribution, angles, levels, believed, misfit
        )

    def without_floor(self, echoes: Floats, angles: Floats | None = None, noise: Floats | None = None) -> Floats:
        """Return (voxels, echoes) less the Rician noise floor. Voxels that cannot be fitted stay as they are."""
        fit, lowered = self.fit(echoes.copy(), None if angles is None else angles.copy(), noise), echoes.copy()
        lowered[fit.voxels] = fit.decays * fit.scale[:, np.newaxis]
        return lowered
