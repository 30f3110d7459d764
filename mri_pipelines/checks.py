"""Named checks by which a run judges its input and its own result.

A `Check` is declared once, as a constant, and gives a `Verdict` each time that it is shown a measured value. A failed
verdict is a `CheckWarning` to whoever called an array function. An interface collects all verdicts and records them
in the images that it writes, from where they reach the sidecars, the report and the group table.

No verdict may depend on how a scan was cut into chunks. Shares of voxels add up exactly, so a fit judges shares, by
criteria that each voxel meets on its own. Whatever needs the whole scan is judged where the whole scan is at hand.
"""

import dataclasses
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_pipelines.errors import CheckWarning
from mri_pipelines.flags import as_flags

#: A share of fewer voxels than this says too little about a scan to fail.
LEAST_VOXELS = 8

_collected: ContextVar[list["Verdict"] | None] = ContextVar("verdicts", default=None)


@dataclass(frozen=True, kw_only=True)
class Check:
    """Something that is measured of a scan or a fit, and the limit beyond which the maps are in doubt.

    Attributes
    ----------
    name
        Lower-case words with hyphens, starting with the pipeline or model: ``t2-residuals``. Tables list it.
    measure
        What is measured, to stand before "is 12%": "the share of voxels whose residuals are not noise".
    limit
        The check fails above it, or below it if ``fails_below``. The limit of a share is a fraction of 1.
    unit
        Of the value and the limit. With "%", both are fractions that are shown as percentages.
    cause, remedy
        Whole sentences: what most likely went wrong, and what to do about it.
    """

    name: str
    measure: str
    limit: float
    cause: str
    remedy: str
    fails_below: bool = False
    unit: str = ""

    def judge(self, value: float, detail: str = "") -> "Verdict":
        """Give a verdict on a value. ``detail`` is a sentence more, such as which volume. NaN means not measurable."""
        return _delivered(Verdict(self, float(value), detail))

    def judge_share(self, flagged: ArrayLike, detail: str = "") -> "Verdict":
        """Give a verdict on the share of true values in ``flagged``, which has one for each voxel that counts.

        ``detail`` must not depend on the voxels, since each chunk of a scan has others.
        """
        flags = np.asarray(flagged, bool)
        share = np.count_nonzero(flags) / flags.size if flags.size else math.nan
        return _delivered(Verdict(dataclasses.replace(self, unit="%"), share, detail, flags.size))

    def format(self, value: float) -> str:
        """Return a value or a limit as text, with the unit."""
        if self.unit == "%":
            return f"{float(f'{100 * value:.3g}'):g}%"
        return f"{float(f'{value:.3g}'):g} {self.unit}".strip()


@dataclass(frozen=True)
class Verdict:
    """What a check found.

    Attributes
    ----------
    check
        The check, with its ``name``, ``measure``, ``limit``, ``unit``, ``cause`` and ``remedy``.
    value
        What was measured; NaN if nothing could be.
    detail
        A sentence more on this scan, or none.
    voxels
        For a share, the number of voxels of which it is one.
    partial
        Whether those are only one chunk of the scan. Such a verdict waits for `combine`, and never fails.
    """

    check: Check
    value: float
    detail: str = ""
    voxels: int | None = None
    partial: bool = False

    @property
    def is_measured(self) -> bool:
        """Whether there was enough to judge by."""
        return not (self.partial or math.isnan(self.value) or (self.voxels is not None and self.voxels < LEAST_VOXELS))

    @property
    def failed(self) -> bool:
        """Whether the value lies beyond the limit."""
        beyond = self.value < self.check.limit if self.check.fails_below else self.value > self.check.limit
        return self.is_measured and beyond

    @property
    def finding(self) -> str:
        """The value beside its limit, in words."""
        check = self.check
        side = "below" if check.fails_below else "above"
        limit = f", {side} the limit of {check.format(check.limit)}" if self.failed else ""
        return f"{check.measure} is {check.format(self.value)}{limit}. {self.detail}".strip()

    @property
    def message(self) -> str:
        """All that a user is told of a failure."""
        return f"The check {self.check.name} failed: {self.finding} {self.check.cause} {self.check.remedy}"

    def with_flags(self, flags: Mapping[str, str]) -> "Verdict":
        """Return the verdict with the options that it names written as a command's flags."""
        texts: dict[str, Any] = {
            key: as_flags(getattr(self.check, key), flags) for key in ("measure", "cause", "remedy")
        }
        check = dataclasses.replace(self.check, **texts)
        return dataclasses.replace(self, check=check, detail=as_flags(self.detail, flags))

    def to_json(self) -> dict[str, Any]:
        """Return the verdict as images and sidecars record it. One that has passed needs no cause or remedy."""
        check = self.check
        record = {
            "Name": check.name,
            "Failed": self.failed,
            "Measure": check.measure,
            "Value": self.value if math.isfinite(self.value) else str(self.value),
            "LowerLimit" if check.fails_below else "UpperLimit": float(check.limit),
        }
        optional = {"Units": check.unit, "Detail": self.detail, "Partial": self.partial}
        if self.failed or self.partial:
            optional |= {"Cause": check.cause, "Remedy": check.remedy}
        counted = {} if self.voxels is None else {"Voxels": self.voxels}
        return record | counted | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Verdict":
        """Return the verdict that `to_json` recorded."""
        check = Check(
            name=record["Name"],
            measure=record["Measure"],
            limit=record["LowerLimit" if "LowerLimit" in record else "UpperLimit"],
            fails_below="LowerLimit" in record,
            unit=record.get("Units", ""),
            cause=record.get("Cause", ""),
            remedy=record.get("Remedy", ""),
        )
        return cls(check, float(record["Value"]), record.get("Detail", ""), record.get("Voxels"), "Partial" in record)


def recorded_verdicts(metadata: Mapping[str, Any]) -> list[Verdict]:
    """Return the verdicts in the metadata of an image, or in a sidecar."""
    return [Verdict.from_json(record) for record in metadata.get("Checks", ())]


def distinct(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """Keep one verdict of each check: the first that failed, or else the first that measured anything."""
    kept: dict[str, Verdict] = {}
    for verdict in verdicts:
        other = kept.setdefault(verdict.check.name, verdict)
        if (verdict.failed, verdict.is_measured) > (other.failed, other.is_measured):
            kept[verdict.check.name] = verdict
    return list(kept.values())


def combine(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """Return the verdicts on a whole scan, from those of all its chunks."""
    by_name = defaultdict(list)
    for verdict in verdicts:
        by_name[verdict.check.name].append(verdict)
    combined = []
    for same in by_name.values():
        if counts := [(part.value, part.voxels or 0) for part in same if part.partial]:
            flagged = sum(round(share * voxels) for share, voxels in counts if voxels)
            total = sum(voxels for _, voxels in counts)
            first = next(part for part in same if part.partial)
            combined.append(Verdict(first.check, flagged / total if total else math.nan, first.detail, total))
        combined += [verdict for verdict in same if not verdict.partial]
    return distinct(combined)


def announce(verdicts: Iterable[Verdict]) -> None:
    """Warn of each verdict that failed."""
    for verdict in verdicts:
        if verdict.failed:
            warnings.warn(verdict.message, CheckWarning, stacklevel=2)


@contextmanager
def collect_verdicts() -> Iterator[list[Verdict]]:
    """Gather the verdicts that this thread gives within a block, in place of warning of them."""
    verdicts: list[Verdict] = []
    token = _collected.set(verdicts)
    try:
        yield verdicts
    finally:
        _collected.reset(token)


def _delivered(verdict: Verdict) -> Verdict:
    if (verdicts := _collected.get()) is None:
        announce([verdict])
    else:
        verdicts.append(verdict)
    return verdict
