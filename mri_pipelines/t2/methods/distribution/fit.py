"""T2 distributions by regularised non-negative least squares, with stimulated echoes corrected."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.rows import STRIP
from mri_pipelines.kernels.linalg.tridiagonal import new_tridiagonal
from mri_pipelines.kernels.regularisation import corner
from mri_pipelines.kernels.regularisation.ridge_path import SERIES_TERMS
from mri_pipelines.kernels.regularisation.tikhonov import MAX_DOUBLINGS
from mri_pipelines.kernels.runtime.simd import padded
from mri_pipelines.kernels.scalar.cubics import new_curve
from mri_pipelines.kernels.t2 import distributions
from mri_pipelines.t2.decays import checked_inputs, usable_voxels, warn_if_none_fitted
from mri_pipelines.t2.echo_model.angle_search import AngleFinder
from mri_pipelines.t2.echo_model.basis import BasisCells
from mri_pipelines.t2.methods.distribution.options import T2MapOptions
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status, map_voxels

_MAPS = ("density", "mean_t2", "t2_variance", "flip_angle", "snr", "fnr", "residual_norm", "mu", "chi2_factor")
_BLOCK_SIZE = 4096  # enough that the voxels of one cell of angles find its polynomials in the cache


@dataclass(frozen=True)
class T2Fit:
    """The result of `t2map`. Maps have the voxels' shape, and are NaN wherever ``status`` is not `Status.FITTED`."""

    distribution: NDArray[np.float64]  #: (..., n_t2) amplitudes, in the signal's units
    density: NDArray[np.float64]  #: their sum
    mean_t2: NDArray[np.float64]  #: their geometric mean T2 (s)
    t2_variance: NDArray[np.float64]  #: exp(variance of log T2) − 1
    flip_angle: NDArray[np.float64]  #: the refocusing angle (degrees)
    snr: NDArray[np.float64]  #: the largest echo over the residuals' standard deviation
    fnr: NDArray[np.float64]  #: the density over the residuals' root mean square
    residual_norm: NDArray[np.float64]  #: in the signal's units
    mu: NDArray[np.float64]  #: the Tikhonov weight, for a largest echo of 1
    chi2_factor: NDArray[np.float64]  #: the misfit over that without regularisation
    status: NDArray[np.uint8]
    t2_times: NDArray[np.float64]  #: (n_t2,) (s)
    echo_times: NDArray[np.float64]  #: (echoes,) (s)
    curves: NDArray[np.float64] | None = None  #: (..., echoes) fitted echoes, with ``save_curves``


def t2map(
    signal: ArrayLike,
    options: T2MapOptions,
    *,
    b1: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    threads: int = 1,
) -> T2Fit:
    """Fit a T2 distribution to each decay, by regularised non-negative least squares (NNLS).

    Stimulated echoes are modelled by the extended phase graph, at the refocusing angle that fits each voxel best. A
    voxel is bad data if it is not finite, if its first echo is not above ``options.threshold``, or if its given angle
    is not from 0° to 360°.

    Parameters
    ----------
    signal
        (..., echoes) magnitudes of a multi-echo spin-echo scan, in echo order.
    options
        The acquisition, the T2 bins and the rule for the Tikhonov weight.
    b1
        (...) refocusing angles in degrees, in place of the search.
    mask
        (...) the voxels to fit; by default all.
    threads
        The number of threads, which changes no result.

    Returns
    -------
    T2Fit
        The distributions, their moments, the refocusing angles and measures of the fit. `t2part` gives the fractions.

    References
    ----------
    Prasloski T, Mädler B, Xiang QS, MacKay A, Jones C. Magn Reson Med 67 (2012) 1803-1814.

    Doucette J, Kames C, Rauscher A. Z Med Phys 30 (2020) 271-278.
    """
    inputs = checked_inputs(signal, b1, options)
    n_echoes = inputs[0].shape[-1]
    outputs = {"distribution": Output((options.n_t2,)), "status": STATUS_OUTPUT} | dict.fromkeys(_MAPS, Output())
    if options.save_curves:
        outputs["curves"] = Output((n_echoes,))
    fitter = DistributionFitter(n_echoes, options, search=len(inputs) == 1)
    maps = map_voxels(fitter.fit, inputs, outputs, mask=mask, threads=threads, label="T2 fit", block_size=_BLOCK_SIZE)
    warn_if_none_fitted(maps["status"], options)
    return T2Fit(**maps, t2_times=options.t2_times, echo_times=options.times_of(n_echoes))


@functools.lru_cache(1)
def _tables(n_echoes: int, options: T2MapOptions, search: bool) -> tuple[BasisCells, AngleFinder | None]:
    """Keep the last protocol's tables, which cost as much as a thousand voxels: callers often go slice by slice."""
    model = (n_echoes, options.t2_times, options)
    if not search:
        return BasisCells(*model), None
    finder = AngleFinder(*model, options.search_angles, n_first=options.first_angles, legacy=options.legacy)
    return BasisCells(*model), finder


class DistributionFitter:
    """Fits blocks of voxels of one protocol, from any number of threads."""

    def __init__(self, n_echoes: int, options: T2MapOptions, *, search: bool) -> None:
        self._n_echoes, self._options = n_echoes, options
        self._cells, self._finder = _tables(n_echoes, options, search)
        self._log_t2 = np.log(options.t2_times)

    def fit(self, echoes: NDArray[np.float64], angles: NDArray[np.float64] | None = None) -> dict[str, NDArray[Any]]:
        """Return the results for (voxels, echoes)."""
        count, n_t2 = len(echoes), self._options.n_t2
        usable = usable_voxels(echoes, angles, self._options.threshold)
        echoes[~usable] = 0.0  # which takes no time to fit
        largest = np.maximum(echoes.max(axis=1), 0.0)
        scales = np.where(largest > 0, largest, 1.0)
        decays = aligned_zeros(count, padded(self._n_echoes, STRIP))
        np.divide(echoes, scales[:, np.newaxis], out=decays[:, : self._n_echoes])

        starts = nnls.new_active_sets(count, n_t2)
        if self._finder is not None:
            angles = np.full(count, np.nan)
            angles[usable], starts[usable] = self._finder.find(decays if usable.all() else decays[usable])
        assert angles is not None
        angles[~usable] = np.nan
        cells, positions = self._cells.locate(angles)

        statuses = np.where(usable, Status.NOT_CONVERGED, Status.BAD_DATA).astype(np.uint8)
        amplitudes, residuals = np.zeros((count, n_t2)), np.zeros_like(decays)
        weights, ratios = np.zeros((2, count))
        block = distributions.Block(decays, positions, starts, amplitudes, residuals, weights, ratios, statuses)
        problem, solver = nnls.new_problem(self._n_echoes, n_t2), nnls.new_solver(self._n_echoes, n_t2)
        fit_cell, arguments = self._rule(scales)
        for cell, voxels in cells:
            fit_cell(distributions.Cell(block, voxels, self._cells.polynomials(cell), problem, solver), *arguments)
        return self._results(block, angles, scales, largest)

    def _rule(self, scales: NDArray[np.float64]) -> tuple[Callable[..., None], tuple[Any, ...]]:
        """Return the kernel for the chosen rule, and its arguments after the cell."""
        options = self._options
        if options.reg == "lcurve":
            active_sets = nnls.new_active_sets(corner.MAX_VISITS, options.n_t2)
            return distributions.fit_lcurve, (corner.new_corner_search(), active_sets, np.zeros((2, SERIES_TERMS)))
        if options.reg == "gcv":
            form, (best_set,) = new_tridiagonal(padded(options.n_t2, STRIP)), nnls.new_active_sets(1, options.n_t2)
            return distributions.fit_gcv, (self._n_echoes, form, best_set)
        if options.reg == "chi2" and options.legacy:
            return distributions.fit_legacy_chi2, (options.chi2_factor, new_curve(MAX_DOUBLINGS + 1))
        noise = options.noise_level if options.reg == "mdp" and options.noise_level else 0.0
        with np.errstate(over="ignore"):
            allowances = self._n_echoes * (noise / scales) ** 2
        return distributions.fit_to_misfit, (options.chi2_factor if options.reg == "chi2" else 1.0, allowances)

    @np.errstate(all="ignore")
    def _results(
        self,
        block: distributions.Block,
        angles: NDArray[np.float64],
        scales: NDArray[np.float64],
        largest: NDArray[np.float64],
    ) -> dict[str, NDArray[Any]]:
        amplitudes, residuals = block.distributions, block.residuals[:, : self._n_echoes]
        total = amplitudes.sum(axis=1)
        # Not BLAS, whose rounding depends on a row's place in the matrix.
        mean_log = np.einsum("vj,j->v", amplitudes, self._log_t2) / total
        offsets = self._log_t2 - mean_log[:, np.newaxis]
        misfits = np.einsum("ve,ve->v", residuals, residuals)
        results = {
            "distribution": amplitudes * scales[:, np.newaxis],
            "density": total * scales,
            "mean_t2": np.exp(mean_log),
            "t2_variance": np.expm1(np.einsum("vj,vj->v", amplitudes, offsets * offsets) / total),
            "flip_angle": angles,
            "snr": largest / scales / residuals.std(axis=1, ddof=1),
            "fnr": total / np.sqrt(misfits / (self._n_echoes - 1)),
            "residual_norm": np.sqrt(misfits) * scales,
            "mu": block.weights,
            "chi2_factor": block.misfit_ratios,
        }
        if self._options.save_curves:
            results["curves"] = (block.decays[:, : self._n_echoes] - residuals) * scales[:, np.newaxis]
        block.statuses[np.isinf(results["density"])] = Status.BAD_DATA
        failed = np.flatnonzero(block.statuses != Status.FITTED)
        for values in results.values():
            values[failed] = np.nan
        return results | {"status": block.statuses}
