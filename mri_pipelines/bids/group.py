"""The group level: one table of every map's summary values, and a page that shows who stands out."""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from mri_pipelines import __version__
from mri_pipelines.bids.comparability import mark_variants, used_values, warn_of_mixed_options
from mri_pipelines.bids.derivative import failed_checks, read_records
from mri_pipelines.bids.layout import BidsFile, Dataset
from mri_pipelines.bids.regions import LabelImages
from mri_pipelines.bids.selection import Selection
from mri_pipelines.errors import InputError, collect_warnings, warn
from mri_pipelines.io.atomic import staged_files
from mri_pipelines.io.digests import file_digest
from mri_pipelines.io.images.base import positions_of
from mri_pipelines.io.images.nifti import NiftiImage
from mri_pipelines.io.results.derivatives import SIDECAR_FORMAT_VERSION
from mri_pipelines.reports.group import Summary, group_report, mark_outliers, summarise
from mri_pipelines.reports.page import write_report
from mri_pipelines.voxels import Status

_STEM = "group_summary"


def run_group(output: Path, labels: Sequence[str], selection: Selection, label_images: Sequence[Path]) -> Path:
    """Summarise the results of ``labels`` (or of all participants) in ``output``, and return the page's path."""
    atlases = LabelImages(label_images)
    found = {label: read_records(output, label) for label in labels or _participants(output)}
    if not any(found.values()) or (labels and not all(found.values())):
        lacking = " for " + ", ".join(f"sub-{label}" for label in labels if not found[label]) if labels else ""
        raise InputError(f"{output} has no results{lacking}. Run the participant level into it first.")
    summaries: list[tuple[Summary, Mapping[str, Any]]] = []
    chosen = []
    with collect_warnings() as notes:
        for record in (record for records in found.values() for record in records):
            scan = BidsFile.parse(output, Path(f"{record['Scan']}_scan"))
            if record["Pipeline"] in selection.pipelines and selection.has_session(scan):
                summaries += _summaries(output, record, scan, atlases, bool(label_images))
                chosen.append(record)
        warn_of_mixed_options(chosen)
        rows = mark_variants([row for row, _ in summaries], [used for _, used in summaries])
    if not rows:
        raise InputError(f"{output} has no results of the chosen sessions and pipelines. Choose others.")
    if label_images and all(row.region == "mask" for row in rows):
        raise InputError(f"No label image of {label_images[0]} lies on the grid of any scan. Resample them first.")
    rows = mark_outliers(rows)
    with staged_files(owner="group") as staging:
        staging.path_for(output / f"{_STEM}.tsv").write_text(_tsv(rows), encoding="utf-8", errors="replace")
        staging.path_for(output / f"{_STEM}.json").write_text(json.dumps(_column_sidecar(), indent=2) + "\n")
        write_report(staging.path_for(output / f"{_STEM}.html"), dataclasses.replace(group_report(rows), notes=notes))
    return output / f"{_STEM}.html"


def _participants(output: Path) -> list[str]:
    return Dataset(output).participants() if output.is_dir() else []


def _recorded_maps(output: Path, record: Mapping[str, Any]) -> list[NiftiImage]:
    """Return a job's single-volume results that are still as it wrote them."""
    maps, lost = [], []
    for name, digest in record["Results"].items():
        if not name.endswith(".nii.gz"):
            continue
        path = output / name
        if not path.exists() or file_digest(path) != digest:
            lost.append(path.name)
        elif (image := NiftiImage(path)).n_volumes == 1:
            maps.append(image)
    if lost:
        warn(f"These results were removed or changed since they were made, and are left out: {', '.join(lost)}.")
    return maps


def _summaries(
    output: Path, record: Mapping[str, Any], scan: BidsFile, atlases: LabelImages, labelled: bool
) -> Iterator[tuple[Summary, Mapping[str, Any]]]:
    """Yield a job's rows of the table, each with the values that its map was made with."""
    images = _recorded_maps(output, record)
    status = next((image for image in images if image.metadata["Description"].startswith("status")), None)
    if status is None:
        warn(f"{record['Scan']} ({record['Pipeline']}) is left out, as its status image is. Run it again.")
        return
    inside = status.read() != Status.OUTSIDE_MASK
    regions = {name: voxels[inside.ravel("F")[voxels]] for name, voxels in atlases.regions(scan, status.grid).items()}
    if labelled and not regions:
        warn(f"No label image lies on the grid of {record['Scan']} ({record['Pipeline']}), so it has only the mask.")
    shared = len(scan.stem(without=["desc"])) + 1
    failures = " ".join(failed_checks(output, record)) or None
    for image in images:
        if image.metadata["Units"] == "label":
            continue
        values = image.rows()[:, 0]
        for region, voxels in {"mask": positions_of(inside), **regions}.items():
            summary = summarise(
                values[voxels],
                participant_id=f"sub-{scan.entities['sub']}",
                session_id=f"ses-{scan.entities['ses']}" if "ses" in scan.entities else None,
                scan=record["Scan"],
                protocol="_".join(filter(None, [image.path.parent.name, scan.stem(without=("sub", "ses", "run"))])),
                pipeline=record["Pipeline"],
                map=image.path.name[shared:].removesuffix(".nii.gz"),
                units=image.metadata["Units"],
                region=region,
                failed_checks=failures,
            )
            yield summary, used_values(image.metadata)


def _tsv(rows: Sequence[Summary]) -> str:
    lines = [[column.name for column in fields(Summary)], *(map(_tsv_cell, astuple(row)) for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


def _tsv_cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would evaluate text that starts like a formula, and a quote would swallow the next cells.
        return re.sub(r'^(?=[=+\-@"])', "'", re.sub(r"[\t\r\n]", " ", value))
    if isinstance(value, bool):
        return str(value).lower()
    return "n/a" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)


def _column_sidecar() -> dict[str, Any]:
    columns = {column.name: {"Description": column.metadata["meaning"]} for column in fields(Summary)}
    made_by = [{"Name": "mri-pipelines", "Version": __version__}]
    return columns | {"GeneratedBy": made_by, "FormatVersion": SIDECAR_FORMAT_VERSION}
