"""The posterior distribution of the myelin water fraction, under a prior from physiology."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import warn
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.kernels.t2.posterior import pools
from mri_pipelines.t2.decays import checked_inputs
from mri_pipelines.t2.methods.posterior.prior import ANGLE_STEP, Prior
from mri_pipelines.t2.myelin_options import PosteriorOptions
from mri_pipelines.t2.unregularised import FreeFitter
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status, map_voxels

#: The least noise that is believed, beside the largest echo. No scanner follows the model more closely.
_LEAST_NOISE = 1e-3
_MAPS = ("mean", "std", "lower", "upper", "excess_misfit", "flip_angle", "noise_level")
_BLOCK_SIZE = 2048


@dataclass(frozen=True)
class MyelinPosterior:
    """The result of `posterior`. Maps have the voxels' shape, and are NaN unless ``status`` is `Status.FITTED`."""

    mean: NDArray[np.float64]  #: of the myelin water fraction, from 0 to 1
    std: NDArray[np.float64]
    lower: NDArray[np.float64]  #: the start of the 90% interval
    upper: NDArray[np.float64]  #: its end
    unexplained: NDArray[np.bool_]  #: where the model fits so much worse than a free fit that it cannot be trusted
    excess_misfit: NDArray[np.float64]  #: the χ² of the best three-pool model less that of the free fit
    flip_angle: NDArray[np.float64]  #: of the free fit (degrees)
    noise_level: NDArray[np.float64]  #: from the free fit, in the signal's units
    status: NDArray[np.uint8]


def posterior(
    signal: ArrayLike,
    options: PosteriorOptions,
    *,
    b1: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    threads: int = 1,
) -> MyelinPosterior:
    """Estimate the myelin water fraction of each magnitude decay of ``signal``, (..., echoes), with its uncertainty.

    The fraction is the myelin pool's share of all water. The noise level is unknown, and so is the refocusing angle
    unless ``b1`` or ``options.flip_angle`` gives it, in degrees. Bad data are as in `t2map`, or have no positive fit.
    """
    inputs = checked_inputs(signal, b1, options)
    options.check_echoes(inputs[0].shape[-1])
    outputs = dict.fromkeys(_MAPS, Output()) | {"unexplained": Output((), bool, False), "status": STATUS_OUTPUT}
    fit = _Estimator(inputs[0].shape[-1], options, known_angle=len(inputs) > 1).fit
    maps = map_voxels(fit, inputs, outputs, mask=mask, threads=threads, label="Posterior", block_size=_BLOCK_SIZE)
    if not (maps["status"] == Status.FITTED).any():
        warn(f"No voxel was fitted: none in the mask is finite with a first echo above {options.threshold:g}.")
    return MyelinPosterior(**maps)


class _Estimator:
    """Works on blocks of voxels of one protocol, from any number of threads."""

    def __init__(self, n_echoes: int, options: PosteriorOptions, *, known_angle: bool) -> None:
        self._options, self._known_angle = options, known_angle
        self._free = FreeFitter(n_echoes, options, known_angle=known_angle)
        self._prior = Prior(n_echoes, options, self._free.t2_times, known_angle=known_angle)

    def fit(self, echoes: Floats, angles: Floats | None = None) -> dict[str, NDArray[Any]]:
        """Return the results for (voxels, echoes)."""
        free, prior, n_echoes = self._free.fit(echoes, angles), self._prior, echoes.shape[1]
        indices = np.rint(free.flip_angle / ANGLE_STEP).astype(np.int64)
        order = np.argsort(indices)
        found, starts = np.unique(indices[order], return_index=True)
        groups = list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))

        slopes = np.empty_like(free.decays)
        for index, voxels in groups:  # not BLAS, whose rounding depends on a row's place in the matrix
            slopes[voxels] = np.einsum("vj,ej->ve", free.distribution[voxels], prior.table(index).slopes)
        decays = free.decays - slopes * (free.flip_angle - indices * ANGLE_STEP)[:, np.newaxis]
        directions = np.zeros_like(decays)
        if not self._known_angle:
            lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
            np.divide(slopes, lengths, out=directions, where=lengths > 0)
            decays -= directions * np.einsum("ve,ve->v", decays, directions)[:, np.newaxis]

        variances = np.maximum(free.noise_level, _LEAST_NOISE) ** 2
        is_tissue = self._free.t2_times < np.sqrt(self._options.prior_long_t2[0] * self._options.prior_tissue_t2[1])
        tissue = 0.85 * np.einsum("vj,j->v", free.distribution, is_tissue.astype(float)) + 0.01
        added_misfits = n_echoes * np.maximum(variances - free.noise_level**2, 0)
        block = (decays, directions, variances / (tissue * prior.shift_spread) ** 2, added_misfits)
        work, results = pools.new_work(prior.models), np.empty((len(decays), len(pools.RESULTS)))
        for index, voxels in groups:
            table = prior.table(index)
            pools.summarise_voxels(voxels, table.curves, table.gram, prior.models, block, work, results)

        mean, std, lower, upper, misfit = results.T
        excess = (misfit - free.misfit) / variances
        mean = np.clip(mean, 0, self._options.prior_myelin_max)
        # Where no myelin is nearly certain, the mean can lie beyond the 95th centile.
        lower, upper = np.minimum(lower, mean), np.maximum(upper, mean)
        columns = np.stack([mean, std, lower, upper, excess, free.flip_angle, free.noise_level * free.scale])
        is_finite = np.isfinite(columns).all(axis=0)
        maps = np.full((len(_MAPS), len(echoes)), np.nan)
        maps[:, free.voxels[is_finite]] = columns[:, is_finite]
        free.status[free.voxels[~is_finite]] = Status.NOT_CONVERGED
        named = dict(zip(_MAPS, maps, strict=True))
        return named | {"unexplained": named["excess_misfit"] > self._options.unexplained_above, "status": free.status}
