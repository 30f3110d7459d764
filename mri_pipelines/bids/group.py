"""The group level: tables of every map's summary values, and a page that shows who stands out."""

import dataclasses
import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mri_pipelines.bids.anatomy import Anatomy, find_anatomies
from mri_pipelines.bids.checks import UNCHECKED
from mri_pipelines.bids.comparability import mark_variants, used_values, warn_of_mixed_options, warn_of_slice_profiles
from mri_pipelines.bids.derivative import ALIGNMENT_STEP, failed_checks, ignore_list, linked_datasets, read_records
from mri_pipelines.bids.layout import BidsFile, Dataset
from mri_pipelines.bids.outcomes import listed
from mri_pipelines.bids.regions import LabelImages
from mri_pipelines.bids.routes import Alignment, Routes
from mri_pipelines.bids.selection import Selection
from mri_pipelines.bids.tables import long_table, wide_tables
from mri_pipelines.checks import Verdict, announce, collect_verdicts, distinct
from mri_pipelines.errors import InputError, collect_warnings, warn
from mri_pipelines.io.atomic import staged_files
from mri_pipelines.io.digests import file_digest
from mri_pipelines.io.images.base import positions_of
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import NiftiImage
from mri_pipelines.reports.group import Summary, mark_outliers, summarise
from mri_pipelines.reports.group_page import group_report, scan_key
from mri_pipelines.reports.page import Report, write_report
from mri_pipelines.voxels import Status
from mri_pipelines.workflows.pipelines import PIPELINE_OPTIONS

_STEM, _WIDE_FOLDER = "group_summary", "group_tables"
_HOW_LABELS_REACH = (
    "Labels that are not on a scan's grid need --register at the participant level, and a name that tells their "
    "participant (sub-) or their template (tpl- or space-)."
)
_Record = Mapping[str, Any]


class _Entry(NamedTuple):
    """A row of the table, what its map records, and the checks that its scan has failed."""

    row: Summary
    metadata: Mapping[str, Any]
    failures: Sequence[Verdict]


def run_group(
    output: Path,
    labels: Sequence[str],
    selection: Selection,
    label_images: Sequence[Path],
    datasets: Sequence[Dataset] = (),
) -> Path:
    """Summarise the results of ``labels`` (or of all participants) in ``output``, and return the page's path.

    T1w images and transforms are sought in ``datasets``, in those of ``label_images``, and in those linked to.
    """
    atlases = LabelImages(label_images) if label_images else None
    found = {label: read_records(output, label) for label in labels or _participants(output)}
    if not any(found.values()) or (labels and not all(found.values())):
        lacking = " for " + ", ".join(f"sub-{label}" for label in labels if not found[label]) if labels else ""
        raise InputError(f"{output} has no results{lacking}. Run the participant level into it first.")
    roots = [*(dataset.root for dataset in datasets), *linked_datasets(output), *map(_dataset_of, label_images)]
    datasets = [Dataset(root) for root in dict.fromkeys(root.resolve() for root in roots) if root.is_dir()]
    summaries: list[_Entry] = []
    chosen = []
    with collect_warnings() as notes:
        for label, records in found.items():
            results = _Results(output, records, find_anatomies(label, datasets) if atlases else [])
            for record in records:
                if record["Pipeline"] in selection.pipelines and selection.has_session(_scan_of(output, record)):
                    summaries += results.summaries(record, atlases)
                    chosen.append(record)
        _warn_of_unchecked(summaries)
        warn_of_mixed_options(chosen)
        rows, metadata = [entry.row for entry in summaries], [entry.metadata for entry in summaries]
        warn_of_slice_profiles(rows, metadata)
        rows = mark_variants(rows, list(map(used_values, metadata)))
        if atlases:
            atlases.warn_of_unused()
            _warn_of_unlabelled(rows)
    if not rows:
        raise InputError(f"{output} has no results of the chosen sessions and pipelines. Choose others.")
    if atlases and all(row.region == "mask" for row in rows):
        raise InputError(f"No label image of {label_images[0]} reaches any scan. {_HOW_LABELS_REACH}")
    rows = mark_outliers(rows)
    meanings = {entry.row.map: entry.metadata["Description"] for entry in summaries}
    report = group_report(rows, meanings, {scan_key(entry.row): entry.failures for entry in summaries})
    _write(output, rows, dataclasses.replace(report, notes=notes))
    return output / f"{_STEM}.html"


def _warn_of_unchecked(entries: Sequence[_Entry]) -> None:
    rows = (entry.row for entry in entries if any(verdict.check == UNCHECKED for verdict in entry.failures))
    if scans := list(dict.fromkeys(f"{row.scan} {row.pipeline}" for row in rows)):
        warn(f"The maps of {listed(scans)} may be wrong. {UNCHECKED.cause} {UNCHECKED.remedy}")


def _warn_of_unlabelled(rows: Sequence[Summary]) -> None:
    labelled = {scan_key(row) for row in rows if row.region != "mask"}
    bare = dict.fromkeys(f"{row.scan} {row.pipeline}" for row in rows if scan_key(row) not in labelled)
    if labelled and bare:
        warn(f"No label image reaches {listed(list(bare))}. {_HOW_LABELS_REACH}")


def _write(output: Path, rows: Sequence[Summary], report: Report) -> None:
    tables = {output / _STEM: long_table(rows)}
    tables |= {output / _WIDE_FOLDER / name: table for name, table in wide_tables(rows).items()}
    with staged_files(owner="group") as staging:
        for stem, (text, sidecar) in tables.items():
            staging.path_for(f"{stem}.tsv").write_text(text, encoding="utf-8", errors="replace")
            staging.path_for(f"{stem}.json").write_text(json.dumps(sidecar, indent=2) + "\n")
        write_report(staging.path_for(output / f"{_STEM}.html"), report)
        staging.path_for(output / ".bidsignore").write_text(ignore_list(output))
    # A table of an earlier run, over other participants, must not pass for one of this run. A user's files stay.
    for sidecar_path in (output / _WIDE_FOLDER).glob("*.json"):
        if sidecar_path.with_suffix("") not in tables and b'"mri-pipelines"' in sidecar_path.read_bytes():
            sidecar_path.with_suffix(".tsv").unlink(missing_ok=True)
            sidecar_path.unlink()


def _dataset_of(labels: Path) -> Path:
    """Return the top of the dataset in which label images lie, as far as their path shows it."""
    folders = (labels.absolute(), *labels.absolute().parents[:3])
    return next((folder.parent for folder in folders if folder.name.startswith("sub-") and folder.is_dir()), labels)


def _scan_of(output: Path, record: _Record) -> BidsFile:
    return BidsFile.parse(output, Path(f"{record['Scan']}_scan"))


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


def _is_status(image: NiftiImage) -> bool:
    return bool(image.metadata["Description"].startswith("status"))


@dataclasses.dataclass(frozen=True)
class _Results:
    """One participant's records, and T1w images."""

    output: Path
    records: Sequence[_Record]
    anatomies: Sequence[Anatomy]

    def summaries(self, record: _Record, atlases: LabelImages | None) -> Iterator[_Entry]:
        """Yield a job's rows of the table."""
        scan, images = _scan_of(self.output, record), _recorded_maps(self.output, record)
        status = next(filter(_is_status, images), None)
        if status is None:
            warn(f"{record['Scan']} ({record['Pipeline']}) is left out, as its status image is. Run it again.")
            return
        codes = status.read()
        # A spectrum that has not converged keeps its numbers. Other failures are NaN, each in its own fit's maps.
        inside = codes == Status.FITTED if record["Pipeline"] == "spectrum" else codes != Status.OUTSIDE_MASK
        step = self._alignment_record(record)
        failures = failed_checks(self.output, record) + (failed_checks(self.output, step) if step else [])
        regions = {"mask": positions_of(inside)}
        if atlases:
            routes = Routes(scan, status.grid, self._alignment(step), self.anatomies, self._grids())
            with collect_verdicts() as verdicts:
                labelled = atlases.regions(scan, status.grid, routes)
            announce(distinct(verdicts))
            failures += [verdict for verdict in distinct(verdicts) if verdict.failed]
            regions |= {name: voxels[inside.ravel("F")[voxels]] for name, voxels in labelled.items()}
        shared = len(scan.stem(without=["desc"])) + 1
        for image in images:
            if image.metadata["Units"] == "label":
                continue
            values = image.rows()[:, 0]
            for region, voxels in regions.items():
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
                    failed_checks=" ".join(verdict.check.name for verdict in failures) or None,
                )
                yield _Entry(summary, image.metadata, failures)

    def _alignment_record(self, fit: _Record) -> _Record | None:
        """Return the record of a fit's alignment, unless that was of other images or its transform has changed."""
        for record in self.records:
            if (record["Scan"], record["Pipeline"]) == (fit["Scan"], f"{fit['Pipeline']}_{ALIGNMENT_STEP}"):
                # The first input of each is the scan. The same name may be that of a scan in another folder.
                name, digest = next(iter(record["Inputs"].items()))
                if name not in fit["Inputs"]:
                    continue
                transform = _transform_of(record)
                whole = (self.output / transform).exists() and file_digest(self.output / transform) == record[
                    "Results"
                ][transform]
                if whole and fit["Inputs"][name] == digest:
                    return record
                warn(f"{fit['Scan']} or its transform has changed since it was aligned. Run it again with --register.")
        return None

    def _alignment(self, record: _Record | None) -> Alignment | None:
        if record is None:
            return None
        (settings,) = (table for table in tomllib.loads(record["Options"]).values() if isinstance(table, dict))
        anatomy = BidsFile.parse(self.output, Path(settings["anatomy"]))
        return Alignment(self.output / _transform_of(record), anatomy, record["Inputs"][anatomy.path.name])

    def _grids(self) -> list[Grid]:
        """Return the grids of all the participant's scans."""
        fits = (record for record in self.records if record["Pipeline"] in PIPELINE_OPTIONS)
        statuses = (self.output / name for fit in fits for name in fit["Results"] if "_param-status_" in name)
        return [NiftiImage(path).grid for path in statuses if path.name.endswith(".nii.gz") and path.exists()]


def _transform_of(record: _Record) -> str:
    return str(next(name for name in record["Results"] if name.endswith("_xfm.txt")))
