"""Regularised NNLS for a block of voxels: their angles, their weights, and the moments of their distributions."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.rows import STRIP
from mri_pipelines.kernels.linalg.tridiagonal import new_tridiagonal
from mri_pipelines.kernels.regularisation.lcurve import new_lcurve
from mri_pipelines.kernels.regularisation.tikhonov import MAX_DOUBLINGS
from mri_pipelines.kernels.runtime.simd import padded
from mri_pipelines.kernels.scalar.cubics import new_curve
from mri_pipelines.kernels.t2 import distributions
from mri_pipelines.t2.decays import usable_voxels
from mri_pipelines.t2.echo_model.angle_search import AngleFinder
from mri_pipelines.t2.echo_model.basis import BasisCells
from mri_pipelines.t2.methods.distribution.options import T2MapOptions
from mri_pipelines.voxels import Status


@functools.lru_cache(2)
def _tables(n_echoes: int, options: T2MapOptions, search: bool) -> tuple[BasisCells, AngleFinder | None]:
    """Keep the tables of the last fit and of its checks. Each costs a thousand voxels, and callers go by slices."""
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
        if options.reg == "none":
            return distributions.fit_without_weight, ()
        if options.reg == "lcurve":
            return distributions.fit_lcurve, new_lcurve(padded(options.n_t2, STRIP))
        if options.reg == "gcv":
            form, (best_set,) = new_tridiagonal(padded(options.n_t2, STRIP)), nnls.new_active_sets(1, options.n_t2)
            return distributions.fit_gcv, (self._n_echoes, form, best_set)
        if options.reg == "reginska":
            return distributions.fit_reginska, tuple(nnls.new_active_sets(1, options.n_t2))
        if options.reg == "chi2" and options.legacy:
            return distributions.fit_legacy_chi2, (options.chi2_factor, new_curve(MAX_DOUBLINGS + 1))
        noise = options.noise_level if options.reg == "mdp" and options.noise_level else 0.0
        with np.errstate(over="ignore"):
            allowances = self._n_echoes * (noise / scales) ** 2
        factor, width = options.chi2_factor if options.reg == "chi2" else 1.0, padded(options.n_t2, STRIP)
        if options.reg_norm == "l1":
            return distributions.fit_l1_to_misfit, (factor, allowances, aligned_zeros(width, width))
        return distributions.fit_to_misfit, (factor, allowances)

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
