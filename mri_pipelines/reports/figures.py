"""Figures that every report draws. They use no pyplot, so they need no screen and share no state."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from nibabel.orientations import apply_orientation, io_orientation
from numpy.typing import NDArray

from mri_pipelines.io.images.grid import Grid

#: For lines and areas, in order. They stay distinct to readers with colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_WIDE_INCHES, _NARROW_INCHES = 11.0, 5.5


def plain(text: str) -> str:
    """Return users' text in a form that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def plot_grid(rows: int = 1, columns: int = 1, *, height: float = 3.6, wide: bool = False, **layout: Any) -> Any:
    """Return a figure, ``height`` inches tall, and its (rows, columns) array of axes."""
    figure = Figure(figsize=(_WIDE_INCHES if wide else _NARROW_INCHES, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **layout)
    for plot in axes.flat:
        plot.spines[["top", "right"]].set_visible(False)
        plot.set_prop_cycle(color=COLOURS)
    return figure, axes


class Mosaic:
    """Draws maps of one scan alike: the same slices, cropped to ``inside``, front or top up, right on the right.

    The slices are those of the acquisition (the third axis), evenly spread over the part that holds most voxels.
    """

    def __init__(self, grid: Grid, inside: NDArray[np.bool_]) -> None:
        thin = [axis for axis in (2, 1, 0) if grid.shape[axis] == 1]
        self._orientation = io_orientation(grid.affine if grid.space else np.eye(4))
        self._slice_axis = int(self._orientation[thin[0] if thin else 2, 0])
        sizes = np.delete(grid.voxel_sizes[np.argsort(self._orientation[:, 0])], self._slice_axis)
        self._aspect = float(sizes[1] / sizes[0])
        self._inside = self._upright(inside if inside.any() else ~inside)
        rows, columns = (np.flatnonzero(self._inside.any(axis=(0, axis))) for axis in (2, 1))
        self._window = np.s_[max(rows[0] - 2, 0) : rows[-1] + 3, max(columns[0] - 2, 0) : columns[-1] + 3]

    def draw(
        self,
        volume: NDArray[Any],
        label: str,
        *,
        colours: str = "viridis",
        limits: tuple[float, float] | None = None,
        wide: bool = False,
    ) -> Figure:
        """Draw (x, y, z) values with a colour bar, or (x, y, z, 3) colours in [0, 1]. ``label`` has the unit.

        ``limits`` are by default the 1st and 99th centiles. Voxels without a value are black.
        """
        tiles = self._tiles(volume, 8 if wide else 4, 4 if wide else 2)
        width = _WIDE_INCHES if wide else _NARROW_INCHES
        height = float(np.clip((width - 1.2) * self._aspect * tiles.shape[0] / tiles.shape[1], 2.2, 0.75 * width))
        figure = Figure(figsize=(width, min(height, 6.5) + 0.3), facecolor="black")
        plot = figure.add_axes((0.01, 0.02, 1 - 1.2 / width, 0.96))
        plot.set_axis_off()
        if tiles.ndim == 3:
            plot.imshow(np.clip(np.nan_to_num(tiles), 0, 1), aspect=self._aspect, interpolation="nearest")
            figure.text(1 - 0.6 / width, 0.5, plain(label), color="white", rotation=90, ha="center", va="center")
            return figure
        finite = tiles[np.isfinite(tiles)]
        low, high = limits or (np.percentile(finite, [1, 99]) if finite.size else (0, 1))
        palette = colormaps[colours].with_extremes(bad="black")
        image = plot.imshow(tiles, palette, vmin=low, vmax=high, aspect=self._aspect, interpolation="nearest")
        bar = figure.colorbar(image, cax=figure.add_axes((1 - 1.05 / width, 0.12, 0.14 / width, 0.76)))
        bar.set_label(plain(label), color="white", size=13 if wide else 10)
        bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
        bar.ax.tick_params(colors="white", labelsize=11 if wide else 9)
        bar.ax.yaxis.get_offset_text().set_color("white")
        return figure

    def _upright(self, volume: NDArray[Any]) -> NDArray[Any]:
        """Return (slice, row, column, ...) as the eye wants it."""
        slices = np.moveaxis(apply_orientation(volume, self._orientation), self._slice_axis, 0)
        return np.asarray(slices.swapaxes(1, 2)[:, ::-1])

    def _tiles(self, volume: NDArray[Any], most: int, abreast: int) -> NDArray[np.float64]:
        counts = self._inside.sum(axis=(1, 2))
        filled = np.flatnonzero(counts >= 0.25 * counts.max())
        count = min(most, len(filled))
        chosen = filled[((np.arange(count) + 0.5) * len(filled) / count).astype(int)]
        slices = self._upright(volume)[chosen].astype(float)
        slices[~self._inside[chosen]] = np.nan
        tiles = [tile[self._window] for tile in slices]
        columns = count if count == 3 else math.ceil(count / math.ceil(count / abreast))
        tiles += [np.full_like(tiles[0], np.nan)] * (-count % columns)
        return np.concatenate([np.concatenate(tiles[at : at + columns], 1) for at in range(0, len(tiles), columns)])


def example_voxels(
    values: NDArray[Any], fitted: NDArray[np.bool_], centiles: tuple[float, ...]
) -> list[tuple[int, ...]]:
    """Return the (i, j, k) of the fitted voxels that stand at ``centiles`` of a map; none if none was fitted."""
    candidates = np.flatnonzero(fitted & np.isfinite(values))
    if not candidates.size:
        return []
    ranks = np.rint(np.divide(centiles, 100) * (candidates.size - 1)).astype(int)
    chosen = candidates[np.argpartition(values.ravel()[candidates], ranks)[ranks]]
    return [tuple(map(int, np.unravel_index(position, values.shape))) for position in chosen]
