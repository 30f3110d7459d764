"""The two tools that run a solver. Each returns the files that it wrote."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import spectrum
from mri_pipelines.compat.drsuite.outputs import checked_file_types, prefixed, save_figure
from mri_pipelines.errors import InputError
from mri_pipelines.io.atomic import check_outputs, staged_files
from mri_pipelines.io.drsuite import mat_files as files
from mri_pipelines.io.drsuite.config import read_configfile
from mri_pipelines.io.drsuite.text_files import read_betafile

if TYPE_CHECKING:
    from mri_pipelines.compat.drsuite.cost_figures import Curve

_BETA_FACTORS = (0.01, 0.1, 1, 10, 100)
_log = logging.getLogger("mri_pipelines")


@dataclass(frozen=True, eq=False)
class _Problem:
    image: files.SlicedArray
    mask: NDArray[np.bool_]
    dictionary: NDArray[np.float64]
    axes: tuple[spectrum.Axis, ...]

    @classmethod
    def read(cls, imgfile: Path, spatmaskfile: Path | None, spect_infofile: Path) -> "_Problem":
        image = files.open_imgfile(imgfile)
        dictionary, axes = files.read_dictionary_for(spect_infofile, imgfile, image.value_shape[0])
        return cls(image, files.read_spatmaskfile(spatmaskfile, image.geometry.shape), dictionary, axes)

    def fits(self, options: spectrum.SpectrumOptions, threads: int) -> Iterator[spectrum.SpectrumFit]:
        return spectrum.estimate_slices(self.image.slices(), self.dictionary, options, mask=self.mask, threads=threads)


def estimate_spectra(
    imgfile: Path,
    spatmaskfile: Path | None,
    spect_infofile: Path,
    configfile: Path,
    outprefix: str,
    cost_calc: bool,
    threads: int,
) -> list[Path]:
    """Estimate and write the spectra slice by slice, and draw their cost."""
    options, problem = read_configfile(configfile), _Problem.read(imgfile, spatmaskfile, spect_infofile)
    outputs = [prefixed(outprefix, "" if Path(outprefix).suffix else ".mat")]
    if cost_calc and options.solver != "nnls":
        outputs.append(Path(outprefix.removesuffix(".mat") + "_costVsiter_single_beta.png"))
    check_outputs(outputs, filter(None, [imgfile, spatmaskfile, spect_infofile, configfile]))
    fits = problem.fits(options, threads)
    traces: list[spectrum.CostTrace] = []
    with staged_files() as staging:
        with files.create_spect_imagefile(staging.path_for(outputs[0]), problem.axes, problem.image.geometry) as file:
            for fit in fits:
                file.add_slice(fit.spectra, fit.offset, fit.status, fit.cost)
                traces += fit.traces
        for number, trace in enumerate(traces, 1):
            _log.info("Slice %d: cost %.10g after %d iterations.", number, trace.final_cost, trace.iterations)
        if outputs[1:]:
            from mri_pipelines.compat.drsuite.cost_figures import cost_figure

            curve, solver = _summed(traces), options.solver.upper()
            title = solver if options.beta is None else f"{solver}, β = {options.beta:g}"
            interval = 1 if options.solver == "auto" else _interval(curve)
            save_figure(cost_figure(curve, title, interval), outputs[1:], staging)
    return outputs


def plot_beta_sweep(
    imgfile: Path,
    spatmaskfile: Path,
    spect_infofile: Path,
    configfile: Path,
    outprefix: str,
    betafile: Path | None,
    file_types: Sequence[str],
    threads: int,
) -> list[Path]:
    """Run every iteration of ADMM or LADMM at each beta, and draw the costs."""
    from mri_pipelines.compat.drsuite.cost_figures import sweep_figure

    betas = read_betafile(betafile) if betafile else []
    options = read_configfile(configfile, default_beta=betas[0] if betas else None)
    if options.beta is None:
        raise InputError(f"{configfile}: the solver {options.solver.upper()} has no beta. Sweep LADMM or ADMM.")
    problem = _Problem.read(imgfile, spatmaskfile, spect_infofile)
    outputs = [prefixed(outprefix, f"_costVSiter_multi_beta.{ending}") for ending in checked_file_types(file_types)]
    check_outputs(outputs, filter(None, [imgfile, spatmaskfile, spect_infofile, configfile, betafile]))
    curves = {}
    for beta in betas or [options.beta * factor for factor in _BETA_FACTORS]:
        fits = problem.fits(replace(options, beta=beta, tolerance=0), threads)
        curves[beta] = _summed([trace for fit in fits for trace in fit.traces])
        _log.info("beta %g: cost %.10g after %d iterations.", beta, curves[beta][1][-1], options.iterations)
    best = min(curves, key=lambda beta: curves[beta][1][-1])
    _log.info("The lowest final cost is at beta %g.", best)
    with staged_files() as staging:
        save_figure(sweep_figure(curves, options.solver.upper(), _interval(curves[best])), outputs, staging)
    return outputs


def _summed(traces: Sequence[spectrum.CostTrace]) -> "Curve":
    """Add the slices' costs over the iterations that all of them ran. An empty slice runs none, and costs nothing."""
    running = [trace for trace in traces if trace.iterations] or traces
    iterations = min((trace.iteration for trace in running), key=lambda numbers: numbers[-1])
    return iterations, np.sum([np.interp(iterations, trace.iteration, trace.cost) for trace in traces], axis=0)


def _interval(curve: "Curve") -> int:
    return int(curve[0][1]) if len(curve[0]) > 1 else 1
