"""The group's tables as text: the long one, and a wide one for each main map."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from typing import Any

from mri_pipelines.io.results.derivatives import GENERATED_BY, SIDECAR_FORMAT_VERSION
from mri_pipelines.reports.group import Summary

#: What describes a row of a wide table. The regions follow.
_LEADING = ("participant_id", "session_id", "scan", "failed_checks", "variant")


def long_table(rows: Sequence[Summary]) -> tuple[str, dict[str, Any]]:
    """Return the table with a row for each scan, map and region, and its sidecar."""
    names = [column.name for column in fields(Summary)]
    return _tsv([names, *map(astuple, rows)]), _sidecar(names)


def wide_tables(rows: Sequence[Summary]) -> dict[str, tuple[str, dict[str, Any]]]:
    """Return for each main map of each protocol, by a name, the table of medians by scan and region and its sidecar."""
    maps = defaultdict(list)
    for row in rows:
        if row.describes_tissue:
            maps[f"{row.protocol}_{row.map}"].append(row)
    return {name: _wide_table(own) for name, own in maps.items()}


def _wide_table(rows: Sequence[Summary]) -> tuple[str, dict[str, Any]]:
    regions = list(dict.fromkeys(row.region for row in rows))
    scans: dict[tuple[Any, ...], dict[str, float | None]] = defaultdict(dict)
    for row in rows:
        scans[tuple(getattr(row, name) for name in _LEADING)][row.region] = row.median
    header = [*_LEADING, *(f"region:{region}" if region in _LEADING else region for region in regions)]
    lines = [[*leading, *map(medians.get, regions)] for leading, medians in scans.items()]
    description = f"Each further column is a region, and holds the median of {rows[0].map} within it."
    return _tsv([header, *lines]), {"Description": description, "Units": rows[0].units} | _sidecar(_LEADING)


def _tsv(lines: Iterable[Iterable[Any]]) -> str:
    return "".join("\t".join(map(_cell, line)) + "\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would evaluate text that starts like a formula, and a quote would swallow the next cells.
        return re.sub(r'^(?=[=+\-@"])', "'", re.sub(r"[\t\r\n]", " ", value))
    if isinstance(value, bool):
        return str(value).lower()
    return "n/a" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)


def _sidecar(names: Sequence[str]) -> dict[str, Any]:
    columns = {each.name: {"Description": each.metadata["meaning"]} for each in fields(Summary) if each.name in names}
    return columns | {"GeneratedBy": GENERATED_BY, "FormatVersion": SIDECAR_FORMAT_VERSION}
