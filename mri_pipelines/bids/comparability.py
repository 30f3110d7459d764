"""Noticing scans that were not fitted alike. In a group's table, the difference would pass for a finding."""

import dataclasses
import math
import tomllib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from mri_pipelines.errors import warn
from mri_pipelines.flags import as_flags, flag_of
from mri_pipelines.options import describe_all
from mri_pipelines.reports.group import Summary
from mri_pipelines.t2.slice_profile.study import profile_notice
from mri_pipelines.workflows.options import FOR_GIVEN_MASKS
from mri_pipelines.workflows.pipelines import PIPELINE_OPTIONS

#: Numbers that differ by less are alike: one protocol's b-values and times vary a little from scan to scan.
_TOLERANCE = 0.02
#: Maps of release 0.1 record these facts on their own, and no ``Used``.
_EARLIER_KEYS = ("Lattice", "DiffusionTime", "ShellBValues")


def warn_of_mixed_options(records: Sequence[Mapping[str, Any]]) -> None:
    """Warn of each option that was not given the same value for all scans."""
    users: dict[str, dict[str, str]] = defaultdict(dict)
    for record in records:
        for name, value in tomllib.loads(record["Options"])[record["Pipeline"]].items():
            if name not in ("auto_mask", *FOR_GIVEN_MASKS):  # which depend on whether a scan has a mask
                users[f"{record['Pipeline']} option {name}"].setdefault(str(value), record["Scan"])
    for option, scans in users.items():
        if len(scans) > 1:
            examples = ", ".join(f"{value} for {scan}" for value, scan in scans.items())
            warn(f"The scans were not all fitted alike: the {option} is {examples}.")


def warn_of_slice_profiles(rows: Sequence[Summary], metadata: Sequence[Mapping[str, Any]]) -> None:
    """Warn where one T2 protocol's scans got different estimates of the slice profile. Each row has its map's."""
    protocols: dict[str, dict[str, Any]] = defaultdict(dict)
    for row, own in zip(rows, metadata, strict=True):
        if "slice_profile" in own.get("Options", {}):
            protocols[row.protocol].setdefault(row.scan, own["Options"])
    flags = {name: flag_of(name, "t2") for name in describe_all(PIPELINE_OPTIONS["t2"])}
    for notice in filter(None, map(profile_notice, protocols.values())):
        warn(as_flags(notice, flags))


def used_values(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a map was really made with, as far as that decides whether two maps can be compared."""
    return dict(metadata.get("Used") or {key: metadata[key] for key in _EARLIER_KEYS if key in metadata})


def mark_variants(rows: Sequence[Summary], used: Sequence[Mapping[str, Any]]) -> list[Summary]:
    """Return the rows with ``variant`` set where one protocol's map was made in several ways, and warn of those.

    ``used`` has each row's `used_values`. The same options can lead to different ones, as the scans differ.
    """

    def peers(row: Summary, key: str) -> tuple[str, ...]:
        return row.pipeline, row.protocol, row.map, key

    kinds: dict[tuple[str, ...], list[tuple[Any, str]]] = defaultdict(list)  # each value, with its first scan
    for row, values in zip(rows, used, strict=True):
        for key, value in values.items():
            if not any(_alike(value, other) for other, _ in kinds[peers(row, key)]):
                kinds[peers(row, key)].append((value, row.scan))
    # Several maps may depend on one fact. It is told once, by the map that has the most variants.
    differences = {
        (pipeline, protocol, key): found
        for (pipeline, protocol, _, key), found in sorted(kinds.items(), key=lambda kind: len(kind[1]))
        if len(found) > 1
    }
    for (pipeline, _, key), found in differences.items():
        difference = f"{pipeline}'s {key} is {', '.join(f'{_text(value)} for {scan}' for value, scan in found)}"
        warn(
            f"Some maps cannot be compared between scans: {difference}. The column variant tells them apart. "
            "If an option sets this, give all scans one value and fit them again."
        )

    def variant(row: Summary, values: Mapping[str, Any]) -> str | None:
        parts = [
            f"{key} {_text(next(other for other, _ in found if _alike(value, other)))}"
            for key, value in values.items()
            if len(found := kinds[peers(row, key)]) > 1
        ]
        return "; ".join(parts) or None

    return [dataclasses.replace(row, variant=variant(row, values)) for row, values in zip(rows, used, strict=True)]


def _alike(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_alike(first[key], second[key]) for key in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_alike, first, second))
    if isinstance(first, int | float) and isinstance(second, int | float):
        return math.isclose(first, second, rel_tol=_TOLERANCE)
    return bool(first == second)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return f"({' '.join(map(_text, value))})"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
