"""The figures of the spectrum pipeline's report."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray

from mri_pipelines.io.results.spectra import Components
from mri_pipelines.reports.figures import COLOURS, plain, plot_grid
from mri_pipelines.spectrum.axes import Axis

#: Red, green and blue add up without ambiguity in a composite; further components take mixed hues.
_HUES = ("#ff3019", "#00cf00", "#0066ff", "#ffd000", "#ff40ff", "#00e0e0")


def component_colours(count: int) -> NDArray[np.float64]:
    """Return (count, 3) red, green and blue."""
    if count <= len(_HUES):
        return np.array([to_rgb(hue) for hue in _HUES[:count]])
    return np.asarray(colormaps["hsv"](np.arange(count) / count)[:, :3])


def mean_spectrum_figure(mean: NDArray[Any], axes: Sequence[Axis], components: Components) -> Figure:
    """Draw a spectrum and its components: as a curve, or summed onto pairs of axes and outlined where they prevail."""
    percent, colours = 100 * mean / mean.sum(), component_colours(len(components))
    pairs = list(itertools.combinations(range(len(axes)), 2))[:3]
    figure, (plots,) = plot_grid(1, max(1, len(pairs)), wide=True, height=4.8 if len(pairs) == 1 else 3.6)
    figure.set_layout_engine("compressed")
    if not pairs:
        _draw_curve(plots[0], percent, axes[0], components, colours)
    for plot, pair in zip(plots, pairs, strict=False):
        others = tuple(set(range(len(axes))) - set(pair))
        rows, columns = (_cell_edges(axes[place]) for place in pair)
        image = plot.pcolormesh(columns, rows, percent.sum(axis=others), cmap="Greys", norm=PowerNorm(0.5, 0))
        for place, (region, colour) in enumerate(zip(components.values(), colours, strict=True)):
            mostly = (percent * region).sum(axis=others) > percent.sum(axis=others) / 2
            outline = _outline(mostly if others else region, rows, columns)
            dashes = (0, (3, 3)) if place % 2 else "solid"  # so that a shared border shows both colours
            plot.add_collection(LineCollection(outline, colors=[colour], linestyles=[dashes], zorder=2 + place % 2))
        _label(plot, "y", axes[pair[0]])
        _label(plot, "x", axes[pair[1]], roomy=len(pairs) == 1)
        plot.set_box_aspect(0.8)
        figure.colorbar(image, ax=plot, label="share of the spectrum (%)", shrink=0.85)
    handles = [Patch(color=colour, label=name) for name, colour in zip(components, colours, strict=True)]
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 8), frameon=False)
    return figure


def _draw_curve(plot: Any, percent: NDArray[Any], axis: Axis, components: Components, colours: NDArray[Any]) -> None:
    edges = _cell_edges(axis)
    plot.plot(axis.samples, percent, "k.-", markersize=3)
    for region, colour in zip(components.values(), colours, strict=True):
        for first, after in np.flatnonzero(np.diff(region, prepend=False, append=False)).reshape(-1, 2):
            plot.axvspan(edges[first], edges[after], facecolor=(*colour, 0.15), edgecolor=colour)
    _label(plot, "x", axis)
    plot.set(ylabel="share of the spectrum (%)", ylim=(0, None), xlim=edges[[0, -1]])


def _is_logarithmic(axis: Axis) -> bool:
    return axis.spacing != "linear" and bool(axis.samples.min() > 0)


def _label(plot: Any, side: str, axis: Axis, *, roomy: bool = True) -> None:
    plot.set(**{f"{side}label": plain(axis.label), f"{side}scale": "log" if _is_logarithmic(axis) else "linear"})
    ticks = getattr(plot, f"{side}axis")
    if _is_logarithmic(axis) and axis.samples.max() < (1000 if roomy else 100) * axis.samples.min():
        ticks.set_major_locator(LogLocator(subs=(1, 3)))
    ticks.set_major_formatter("{x:g}")
    ticks.set_minor_formatter(NullFormatter())


def _cell_edges(axis: Axis) -> NDArray[np.float64]:
    """Return the borders of the samples' cells, halfway between them on the scale that is drawn."""
    centres = np.log(axis.samples) if _is_logarithmic(axis) else axis.samples
    steps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    edges = np.append(centres[0] - steps[0] / 2, centres + np.append(steps, steps[-1])[: len(centres)] / 2)
    return np.exp(edges) if _is_logarithmic(axis) else edges


def _outline(region: NDArray[np.bool_], rows: NDArray[Any], columns: NDArray[Any]) -> list[Any]:
    """Return the sides of cells that part a region from the rest, as pairs of (x, y)."""
    across = np.argwhere(np.diff(region, axis=0, prepend=False, append=False))
    upright = np.argwhere(np.diff(region, axis=1, prepend=False, append=False))
    return [[(columns[j], rows[i]), (columns[j + 1], rows[i])] for i, j in across] + [
        [(columns[j], rows[i]), (columns[j], rows[i + 1])] for i, j in upright
    ]


def convergence_figure(traces: Sequence[NDArray[Any]]) -> Figure:
    """Draw how each slice's cost falls. A trace has rows of iteration, data term, smoothing term and convergence."""
    figure, ((whole, excess),) = plot_grid(1, 2, wide=True, height=3.2)
    for trace in traces:
        iteration, cost = trace[:, 0], trace[:, 1] + trace[:, 2]
        style = {"color": COLOURS[0 if trace[0, 3] else 1], "marker": ".", "linewidth": 0.8, "alpha": 0.8}
        whole.plot(iteration, cost, **style)
        above = (cost > cost[-1]) & (cost[-1] > 0)
        excess.plot(iteration[above], cost[above] / cost[-1] - 1, **style)
    for plot, label in ((whole, "cost"), (excess, "cost over the final cost, less 1")):
        drawn = any((line.get_ydata() > 0).any() for line in plot.lines)
        plot.set(xlabel="iteration", ylabel=label, yscale="log" if drawn else "linear")
    return figure


def fits_figure(fits: Sequence[tuple[str, NDArray[Any], NDArray[Any]]]) -> Figure:
    """Draw (title, measured, fitted) triples, with their residuals."""
    figure, plots = plot_grid(2, len(fits), wide=True, height=4.2, sharex=True, sharey="row", height_ratios=(2.5, 1))
    for (title, measured, fitted), (top, bottom) in zip(fits, plots.T, strict=True):
        numbers = np.arange(1, len(measured) + 1)
        top.plot(numbers, measured, ".", label="measured")
        top.plot(numbers, fitted, linewidth=0.8, label="fitted")
        top.set_title(title, size=10)
        bottom.axhline(0, color="0.7", linewidth=1)
        bottom.plot(numbers, measured - fitted, ".-", linewidth=0.6)
        bottom.set_xlabel("measurement")
    plots[0, 0].set_ylabel("signal")
    plots[1, 0].set_ylabel("residual")
    plots[0, -1].legend(frameon=False)
    return figure
