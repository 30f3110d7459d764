"""What the report of the spectrum pipeline shows and says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import __version__
from mri_pipelines.io.images.chunks import ChunkedImage
from mri_pipelines.io.results.spectra import Components
from mri_pipelines.reports.figures import Mosaic, example_voxels
from mri_pipelines.reports.page import Picture, Report, Section, Table, faint_note, status_table, summary_table
from mri_pipelines.reports.spectrum.figures import (
    component_colours,
    convergence_figure,
    fits_figure,
    mean_spectrum_figure,
)
from mri_pipelines.spectrum.axes import Axis
from mri_pipelines.spectrum.options import SpectrumOptions
from mri_pipelines.voxels import Status, brighter_values

_MOST_MAPS = 12
_REFERENCES = (
    "Kim D, Wisnowski JL, Nguyen CT, Haldar JP. Multidimensional correlation spectroscopic imaging of exponential "
    "decays: from theoretical principles to in vivo human applications. NMR Biomed 33 (2020) e4244.",
    "Mandal D, Joshi AA, Shattuck DW, Haldar JP. DRSuite. drsuite.org (2025).",
)
_SOLVERS = {
    "auto": "by over-relaxed block coordinate descent",
    "ladmm": "by linearised ADMM",
    "admm": "by ADMM",
    "nnls": "in each voxel alone",
}


@dataclass(frozen=True)
class SpectrumResults:
    """A fit and its components.

    ``maps`` are (x, y, z), but for ``sums`` and ``fractions``, which have a last axis of components. Each slice has
    a trace, with rows of iteration, data term, smoothing term and whether it converged.
    """

    measurements: ChunkedImage
    spectra: ChunkedImage
    dictionary: NDArray[np.float64]
    axes: Sequence[Axis]
    mean: NDArray[np.float64]
    components: Components
    maps: Mapping[str, NDArray[Any]]
    traces: Sequence[NDArray[np.float64]]
    options: SpectrumOptions


def spectrum_report(results: SpectrumResults) -> Report:
    """Describe the page."""
    maps, names = results.maps, list(results.components)
    solved = np.isin(maps["status"], (Status.FITTED, Status.NOT_CONVERGED))
    tissue = _tissue(results, solved)
    mosaic = Mosaic(results.spectra.grid, tissue)
    fractions = dict(zip(names, np.moveaxis(maps["fractions"], -1, 0), strict=True))

    colours = np.nan_to_num(maps["fractions"]) @ component_colours(len(names)).astype(np.float32)
    composite = mosaic.draw(colours, "composite", wide=True)
    pictures = [Picture.of(composite, "Composite: each component's colour, as above, times its fraction.", wide=True)]
    for place, name in enumerate(names[:_MOST_MAPS]):
        fraction = mosaic.draw(fractions[name], f"{name}: fraction", limits=(0, 1))
        sums = maps["sums"][..., place]
        limits = (0, float(np.percentile(sums[tissue], 99)) or 1)
        total = mosaic.draw(sums, f"{name}: sum (signal units)", colours="gray", limits=limits)
        pictures.append(Picture.of(fraction, f"Component {name} as a share of the voxel's spectrum."))
        pictures.append(Picture.of(total, f"Component {name} as a sum."))
    summary = summary_table({f"{name}: fraction": values for name, values in fractions.items()}, tissue)

    mean = mean_spectrum_figure(results.mean, results.axes, results.components)
    spectrum = [Picture.of(mean, "The mean over the fitted voxels, with the components' outlines.", wide=True)]
    quality = [
        Picture.of(mosaic.draw(maps["residual"], "RMS residual", colours="magma"), "Residuals should show no anatomy.")
    ]
    if "offset" in maps:
        quality.append(Picture.of(mosaic.draw(maps["offset"], "offset (signal units)"), "The constant offset."))
    sections = [
        Section("Mean spectrum", items=[*spectrum, _component_table(results)]),
        Section("Component maps", faint_note(solved, tissue), [*pictures, summary]),
        Section("Convergence", items=_convergence(results.traces)),
        Section(
            "Quality of the fit",
            items=[*quality, *_example_fits(results, tissue), status_table({"spectra": maps["status"]})],
        ),
    ]
    return Report("Spectra and component maps", sections, _methods(results), _REFERENCES)


def _tissue(results: SpectrumResults, solved: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the voxels to draw. Without a mask, noise in the air would fill every picture."""
    if (results.maps["status"] == Status.OUTSIDE_MASK).any():
        return solved
    largest = np.zeros(solved.shape, np.float32)
    for volume in results.measurements.volumes():
        np.maximum(largest, np.abs(volume), out=largest, where=solved)
    return np.asarray(largest > 0.1 * np.percentile(brighter_values(largest), 90))


def _component_table(results: SpectrumResults) -> Table:
    rows = []
    for name, region in results.components.items():
        inside = results.mean * region
        peak = np.unravel_index(inside.argmax(), inside.shape)
        places = [axis.samples[at] if inside.any() else None for axis, at in zip(results.axes, peak, strict=True)]
        rows.append([name, 100 * inside.sum() / results.mean.sum(), *places])
    header = ["component", "share of the mean spectrum (%)", *(f"peak at {axis.label}" for axis in results.axes)]
    outside = results.mean[~np.any(list(results.components.values()), axis=0)].sum() / results.mean.sum()
    return Table(header, rows, f"{outside:.1%} of the mean spectrum lies in no component.")


def _convergence(traces: Sequence[NDArray[np.float64]]) -> list[Picture | Table]:
    traces = [trace for trace in traces if trace[-1, 0]]  # an empty slice runs no iteration
    last = np.array([trace[-1] for trace in traces])
    row = [len(last), int(last[:, 3].sum()), int(last[:, 0].max()), last[:, 1:3].sum(), *last[:, 1:3].sum(axis=0)]
    return [
        Picture.of(convergence_figure(traces), "One line a slice: blue if it converged, orange if not.", wide=True),
        Table(["slices", "converged", "most iterations", "cost", "data term", "smoothing term"], [row]),
    ]


def _example_fits(results: SpectrumResults, tissue: NDArray[np.bool_]) -> list[Picture]:
    matrix, fits = results.dictionary.reshape(len(results.dictionary), -1), []
    for voxel in example_voxels(results.maps["residual"], tissue, (10, 50, 90)):
        offset = results.maps["offset"][voxel] if "offset" in results.maps else 0
        fitted = matrix @ results.spectra.voxel(voxel) + offset
        fits.append((f"voxel {voxel}", results.measurements.voxel(voxel), fitted))
    caption = "Fits at the 10th, 50th and 90th centile of the residual. Residuals should look like noise."
    return [Picture.of(fits_figure(fits), caption, wide=True)] if fits else []


def _methods(results: SpectrumResults) -> str:
    options, recorded = results.options, results.measurements.metadata
    count, acquired = len(results.dictionary), recorded.get("AcquiredVolumes")
    averaged = f" (powder averages of {acquired} volumes)" if acquired not in (None, count) else ""
    signs = " The signs of the inversion recoveries were restored." * recorded.get("PolarityRestored", False)
    penalty = f", plus {options.smoothing:.4g} times the squared differences between neighbours within a slice,"
    are_peaks = all(name.startswith("peak") for name in results.components)
    return (
        f"Non-negative spectra on {' by '.join(map(str, results.axes))}{', with a constant offset,' * options.offset} "
        f"were fitted to {count} measurements{averaged} with mri-pipelines {__version__}, following the model [1] of "
        f"DRSuite [2].{signs} The squared residuals{penalty * bool(options.smoothing)} were minimised "
        f"{_SOLVERS[options.solver]}. Component maps are sums of the spectra over {len(results.components)} regions"
        f"{' around the peaks of the mean spectrum' * are_peaks}, and fractions are their shares of the whole sum."
    )
