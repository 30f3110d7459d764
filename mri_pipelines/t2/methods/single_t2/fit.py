"""One T2, one amplitude and one refocusing angle a voxel, under the same echo model as the distribution."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.kernels.runtime.simd import LANES, padded
from mri_pipelines.kernels.t2 import single
from mri_pipelines.t2.checks import inspect_scan, judge_fitted
from mri_pipelines.t2.decays import checked_inputs, map_decays, usable_voxels
from mri_pipelines.t2.echo_model.dense_curves import dense_curves
from mri_pipelines.t2.echo_model.options import fixed_angle, highest_angle
from mri_pipelines.t2.methods.single_t2.checks import judge_limits
from mri_pipelines.t2.methods.single_t2.options import LONGEST_T2, SHORTEST_T2, SingleT2Options
from mri_pipelines.t2.unregularised import UnregularisedFitter
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status

_ANGLE_STEP = 2.0  # degrees
_LOG_T2_STEP = 0.02
_MAPS = ("t2", "amplitude", "flip_angle", "residual")
_BLOCK_SIZE = 4096


@dataclass(frozen=True)
class SingleT2Fit:
    """The result of `single_t2`. Maps have the voxels' shape, and are NaN wherever ``status`` is not `Status.FITTED`.

    Attributes
    ----------
    t2
        In seconds, from a fifth of the first echo's time to 10 s. A decay beyond either limit gets that limit.
    amplitude
        The signal at time 0 for a full excitation, in the signal's units.
    flip_angle
        The angle that a nominal 180° pulse reaches, in degrees: 180 times B1.
    residual
        The length of the residuals over that of the decay.
    status
        What became of each voxel.
    """

    t2: NDArray[np.float64]
    amplitude: NDArray[np.float64]
    flip_angle: NDArray[np.float64]
    residual: NDArray[np.float64]
    status: NDArray[np.uint8]


def single_t2(
    signal: ArrayLike,
    options: SingleT2Options,
    *,
    b1: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    threads: int = 1,
) -> SingleT2Fit:
    """Fit one T2 to each decay by least squares, with stimulated echoes and the slice profile modelled.

    This is all that a train of 6 to 16 echoes can support. Bad data are as in `t2map`, or have no positive fit.

    Parameters
    ----------
    signal
        (..., echoes) magnitudes of a multi-echo spin-echo scan, in echo order.
    options
        The acquisition. For a 2D scan it must state the pulses, which `estimate_profile` can supply.
    b1
        (...) refocusing angles in degrees, in place of the search.
    noise
        (...) the noise's standard deviation in the signal's units, for a denoised scan, whose residuals no longer show
        it. It serves the Rician correction.
    mask
        (...) the voxels to fit; by default all.
    threads
        The number of threads, which changes no result.

    Returns
    -------
    SingleT2Fit
        T2 in seconds, the amplitude, the refocusing angle and the relative residual.

    Warns
    -----
    CheckWarning
        If the volumes do not behave as the train that ``options`` describes, or T2 is beyond their reach.

    References
    ----------
    Lebel RM, Wilman AH. Magn Reson Med 64 (2010) 1005-1014.

    Ben-Eliezer N, Sodickson DK, Block KT. Magn Reson Med 73 (2015) 809-817.
    """
    sample = inspect_scan(signal, options, b1, mask, noise)
    fit = fit_single_t2(signal, options, b1=b1, noise=noise, mask=mask, threads=threads)
    judge_fitted("t2-single", sample, fit.status)
    judge_limits(sample, fit.t2)
    return fit


def fit_single_t2(
    signal: ArrayLike,
    options: SingleT2Options,
    *,
    b1: ArrayLike | None,
    noise: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    threads: int,
) -> SingleT2Fit:
    """Do the same without the checks, for a chunk of a scan."""
    inputs = checked_inputs(signal, b1, options)
    fitter = SingleT2Fitter(inputs[0].shape[-1], options, mapped=b1 is not None)
    outputs = dict.fromkeys(_MAPS, Output()) | {"status": STATUS_OUTPUT}
    maps = map_decays(
        fitter.fit, inputs, noise, outputs, mask=mask, threads=threads, label="Single T2", block_size=_BLOCK_SIZE
    )
    return SingleT2Fit(**maps)


class SingleT2Fitter:
    """Fits blocks of voxels of one protocol, from any number of threads. If ``mapped``, a map gives the angles."""

    def __init__(self, n_echoes: int, options: SingleT2Options, *, mapped: bool) -> None:
        self._options, fixed = options, fixed_angle(options)
        self._angle_range = (options.min_flip_angle, highest_angle(options))
        if mapped:
            self._angle_range = (0.0, 360.0)
        elif fixed is not None:
            self._angle_range = (fixed, fixed)
        low, high = (math.floor(angle / _ANGLE_STEP + 0.5) for angle in self._angle_range)
        self._angles = _ANGLE_STEP * np.arange(low - 1, high + 2, dtype=np.float64)
        shortest = SHORTEST_T2 * options.times_of(n_echoes)[0]
        count = math.ceil(math.log(LONGEST_T2 / shortest) / _LOG_T2_STEP)
        self._log_t2 = math.log(LONGEST_T2) + _LOG_T2_STEP * np.arange(-count - 1, 2)
        self._table = self._tabulate(n_echoes)
        known = mapped or fixed is not None
        self._floor = UnregularisedFitter(n_echoes, options, known_angle=known) if options.rician else None

    def _tabulate(self, n_echoes: int) -> single.Table:
        curves = aligned_zeros(len(self._angles), len(self._log_t2), padded(n_echoes, LANES))
        curves[..., :n_echoes] = dense_curves(n_echoes, self._angles, self._log_t2, self._options)
        lengths = np.sqrt(np.einsum("ate,ate->at", curves, curves))
        curves /= np.where(lengths > 0, lengths, 1.0)[..., np.newaxis]
        return single.Table(curves, lengths)

    @np.errstate(all="ignore")
    def fit(self, echoes: Floats, angles: Floats | None = None, noise: Floats | None = None) -> dict[str, NDArray[Any]]:
        """Return the results for (voxels, echoes)."""
        if self._floor:
            echoes = self._floor.without_floor(echoes, angles, noise)
        voxels = np.flatnonzero(usable_voxels(echoes, angles, self._options.threshold) & (echoes.max(axis=1) > 0))
        scales = echoes[voxels].max(axis=1)
        decays = aligned_zeros(len(voxels), self._table.curves.shape[2])
        decays[:, : echoes.shape[1]] = echoes[voxels] / scales[:, np.newaxis]
        bounds = np.empty((len(voxels), 2))
        bounds[:] = self._angle_range if angles is None else angles[voxels, np.newaxis]
        results, by_angle = (np.zeros((count, len(single.RESULTS))) for count in (len(voxels), len(self._angles)))
        single.fit_single(self._table, decays, (bounds - self._angles[0]) / _ANGLE_STEP, by_angle, results)

        angle, t2, amplitude, product = results.T
        columns = np.stack([
            np.minimum(np.exp(self._log_t2[0] + _LOG_T2_STEP * t2), LONGEST_T2),
            amplitude * scales,
            self._angles[0] + _ANGLE_STEP * angle if angles is None else angles[voxels],
            np.sqrt(np.maximum(1 - product**2 / np.einsum("ve,ve->v", decays, decays), 0.0)),
        ])  # fmt: skip
        is_fitted = np.isfinite(columns).all(axis=0) & (amplitude > 0)
        maps, status = np.full((len(_MAPS), len(echoes)), np.nan), np.full(len(echoes), Status.BAD_DATA, np.uint8)
        maps[:, voxels[is_fitted]], status[voxels[is_fitted]] = columns[:, is_fitted], Status.FITTED
        return dict(zip(_MAPS, maps, strict=True)) | {"status": status}
