"""Summary values of many scans' maps, and the page that compares them."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.reports.figures import COLOURS, plain, plot_grid
from mri_pipelines.reports.page import Link, Picture, Report, Section, Table

OUTLIER_SCORE = 3.5
_LEAST_SCANS = 3
_RULE = (
    f"A scan's median is an outlier if it lies more than {OUTLIER_SCORE} robust standard deviations (from the median "
    f"absolute deviation, and at least 1% of the value) from that of its protocol's scans, of which there must be "
    f"{_LEAST_SCANS}."
)


def _column(meaning: str, **settings: Any) -> Any:
    return field(metadata={"meaning": meaning}, **settings)


@dataclass(frozen=True)
class Summary:
    """One map of one scan within one region: a row of the group table."""

    participant_id: str = _column("the participant")
    session_id: str | None = _column("the session")
    scan: str = _column("the entities of the scan")
    protocol: str = _column("the data type and entities that comparable scans share")
    pipeline: str = _column("the pipeline that made the map")
    map: str = _column("the end of the map's file name")
    units: str = _column("the units of the values in this row")
    region: str = _column("'mask' for the whole mask, or the part of it that has this label")
    voxels: int = _column("voxels of the region in which the map has a value")
    mean: float | None = _column("their mean")
    sd: float | None = _column("their sample standard deviation")
    median: float | None = _column("their median")
    lower_quartile: float | None = _column("their 25th centile")
    upper_quartile: float | None = _column("their 75th centile")
    outlier: bool = _column(_RULE, default=False)
    failed_checks: str | None = _column("the checks that the scan or its fit has failed, if any", default=None)
    variant: str | None = _column(
        "where one protocol's map was made in ways that cannot be compared, what this scan's was made with",
        default=None,
    )


def summarise(values: NDArray[Any], **names: Any) -> Summary:
    """Return the summary of a region's finite values."""
    finite = values[np.isfinite(values)].astype(float)
    mean = float(finite.mean()) if finite.size else None
    sd = float(finite.std(ddof=1)) if finite.size > 1 else None
    low, median, high = np.percentile(finite, [25, 50, 75]).tolist() if finite.size else [None] * 3
    return Summary(
        **names, voxels=finite.size, mean=mean, sd=sd, median=median, lower_quartile=low, upper_quartile=high
    )


def mark_outliers(rows: Sequence[Summary]) -> list[Summary]:
    """Return the rows with ``outlier`` set."""
    outliers = set()
    for peers in _comparable(rows).values():
        medians = np.array([row.median for row in peers])
        deviations = np.abs(medians - np.median(medians))
        spread = max(1.4826 * np.median(deviations), 0.01 * abs(np.median(medians)))
        if len(peers) >= _LEAST_SCANS:
            outliers |= {
                row for row, deviation in zip(peers, deviations, strict=True) if deviation > OUTLIER_SCORE * spread
            }
    return [dataclasses.replace(row, outlier=row in outliers) for row in rows]


def group_report(rows: Sequence[Summary]) -> Report:
    """Describe the group page, which stands beside the participants' reports."""
    flagged = [[_link(row), row.scan, row.map, row.region, row.median, row.units] for row in rows if row.outlier]
    table = Table(["participant", "scan", "map", "region", "median", "units"], flagged)
    sections = [Section("Outliers", _RULE if flagged else f"There are none. {_RULE}", [table] if flagged else [])]
    panels = defaultdict(list)
    for (pipeline, protocol, _, region, variant), peers in _comparable(rows).items():
        if region == "mask":
            panels[f"{pipeline} ({'; '.join(filter(None, [protocol, variant]))})"].append(peers)
    sections += [Section(title, items=[_medians_picture(maps)]) for title, maps in panels.items()]
    participants = defaultdict(list)
    for row in rows:
        participants[_link(row)].append(row)
    counts = [
        [link, sorted({row.pipeline for row in own}), _failures(own), sum(row.outlier for row in own)]
        for link, own in participants.items()
    ]
    listing = Table(
        ["report", "pipelines", "failed checks", "outlying values"],
        counts,
        "All values are in group_summary.tsv; group_tables/ has the main maps' medians, with a column a region.",
    )
    return Report("Group summary", [Section("Participants", items=[listing]), *sections])


def _failures(rows: Iterable[Summary]) -> list[str] | None:
    return sorted({name for row in rows for name in (row.failed_checks or "").split()}) or None


def _link(row: Summary) -> Link:
    return Link(row.participant_id, f"{row.participant_id}.html")


def _comparable(rows: Iterable[Summary]) -> dict[tuple[str, str, str, str, str | None], list[Summary]]:
    groups = defaultdict(list)
    for row in rows:
        if row.median is not None:
            groups[row.pipeline, row.protocol, row.map, row.region, row.variant].append(row)
    return groups


def _medians_picture(maps: Sequence[Sequence[Summary]]) -> Picture:
    rows = math.ceil(len(maps) / 4)
    figure, axes = plot_grid(rows, 4, height=2.1 * rows, wide=True)
    for plot, peers in zip(axes.flat, maps, strict=False):
        colours = [COLOURS[row.outlier] for row in peers]
        plot.vlines(range(len(peers)), [r.lower_quartile for r in peers], [r.upper_quartile for r in peers], "0.8")
        plot.scatter(range(len(peers)), [row.median for row in peers], 18, colours, zorder=3)
        for place, row in enumerate(peers):
            if row.outlier:
                plot.annotate(plain(f" {row.participant_id}"), (place, row.median), size=7, color=COLOURS[1])
        plot.set_title(plain(peers[0].map.removesuffix("_dwimap").removesuffix("_spectrummap")), size=8)
        plot.set_ylabel(plain(peers[0].units) if peers[0].units != "1" else "", size=8)
        plot.set(xticks=[], xlim=(-0.7, len(peers) - 0.3))
        plot.tick_params(labelsize=8)
    for plot in axes.flat[len(maps) :]:
        plot.set_axis_off()
    return Picture.of(figure, "Each scan's median and quartiles within its mask. Outliers are named.", wide=True)
