"""A chart with a strip of dots for each region. The page draws it as SVG, so that every dot can be a link."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from mri_pipelines.reports.page import Link

#: The golden ratio spreads the dots of successive scans evenly across a strip.
_STRIDE = 0.618034
_LEAST_FOR_BOX = 5


@dataclass(frozen=True)
class Dot:
    """One scan's value. ``mark`` is "outlier", "failed" or nothing."""

    link: Link
    value: float
    mark: str = ""


@dataclass(frozen=True)
class Strip:
    """A region's dots with their places along and across it, and the places of its extremes and quartiles, if any."""

    name: str
    dots: Sequence[tuple[Dot, float, float]]
    box: Sequence[float]


@dataclass(frozen=True)
class StripChart:
    """Strips on one axis. Places along it run from 0 to 1, and those across a strip from -1 to 1."""

    title: str
    caption: str
    strips: Sequence[Strip]
    ticks: Sequence[tuple[float, float]]

    @classmethod
    def of(cls, title: str, caption: str, regions: Mapping[str, Sequence[Dot]], most_dots: int) -> "StripChart":
        """Lay out each region's dots. Once ``most_dots`` are drawn, further regions show only their outliers."""
        values = [dot.value for dots in regions.values() for dot in dots]
        margin = 0.03 * (max(values) - min(values)) or 0.05 * abs(values[0]) or 1.0
        low, high = min(values) - margin, max(values) + margin

        def place(value: float) -> float:
            return float((value - low) / (high - low))

        strips, drawn, is_thinned = [], 0, False
        for name, dots in regions.items():
            shown = [
                (dot, place(dot.value), 2 * ((0.5 + _STRIDE * number) % 1) - 1)
                for number, dot in enumerate(dots)
                if drawn < most_dots or dot.mark == "outlier" or len(dots) < _LEAST_FOR_BOX
            ]
            drawn, is_thinned = drawn + len(dots), is_thinned or len(shown) < len(dots)
            box: Any = (
                np.percentile([dot.value for dot in dots], [0, 25, 50, 75, 100]) if len(dots) >= _LEAST_FOR_BOX else []
            )
            # Marked dots come last, so that no other hides them.
            strips.append(Strip(name, sorted(shown, key=lambda each: bool(each[0].mark)), list(map(place, box))))
        ticks = [
            float(tick) for tick in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= tick <= high
        ]
        caption += " To keep this page small, the later regions show only their outliers as dots." * is_thinned
        return cls(title, caption, strips, [(tick, place(tick)) for tick in ticks])
