"""Plots that every report draws. They use no pyplot, so they need no screen and share no state."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

#: For lines and areas, in order. They stay distinct to readers with colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_WIDE_INCHES, _NARROW_INCHES = 11.0, 5.5


def plain(text: str) -> str:
    """Return users' text in a form that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def plot_grid(
    rows: int = 1, columns: int = 1, *, height: float = 3.6, wide: bool = False, fitted: bool = True, **layout: Any
) -> Any:
    """Return a figure, ``height`` inches tall, and its (rows, columns) array of axes.

    Unless ``fitted``, its margins are fixed. That suffices for plain labels and titles, and halves the time to draw.
    """
    width = _WIDE_INCHES if wide else _NARROW_INCHES
    figure = Figure(figsize=(width, height), layout="constrained" if fitted else None)
    if not fitted:
        figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.15 / width, 1 - 0.3 / height, wspace=0.08, hspace=0.08)
    axes = figure.subplots(rows, columns, squeeze=False, **layout)
    for plot in axes.flat:
        plot.spines[["top", "right"]].set_visible(False)
        plot.set_prop_cycle(color=COLOURS)
    return figure, axes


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
