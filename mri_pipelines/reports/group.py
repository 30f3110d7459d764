"""Summary values of many scans' maps, and which of them stand out."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

OUTLIER_SCORE = 3.5
_LEAST_SCANS = 3
OUTLIER_RULE = (
    f"A scan's median is an outlier if it lies more than {OUTLIER_SCORE} robust standard deviations (from the median "
    f"absolute deviation, and at least 1% of the value) from that of its protocol's scans, of which there must be "
    f"{_LEAST_SCANS}."
)
#: The maps that describe a fit or the scanner.
_DIAGNOSTIC = re.compile(
    r"(T2fit|S0map)$|param-(residual|laplacian|lambda|samples|means|repaired|sigma|noise|offset|sum|s0)_"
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
    outlier: bool = _column(OUTLIER_RULE, default=False)
    failed_checks: str | None = _column("the checks that the scan or its fit has failed, if any", default=None)
    variant: str | None = _column(
        "where one protocol's map was made in ways that cannot be compared, what this scan's was made with",
        default=None,
    )

    @property
    def describes_tissue(self) -> bool:
        """Whether the map is of the tissue, rather than of the fit or the scanner."""
        return not _DIAGNOSTIC.search(self.map)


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


def _comparable(rows: Iterable[Summary]) -> dict[tuple[str, str, str, str, str | None], list[Summary]]:
    groups = defaultdict(list)
    for row in rows:
        if row.median is not None:
            groups[row.pipeline, row.protocol, row.map, row.region, row.variant].append(row)
    return groups
