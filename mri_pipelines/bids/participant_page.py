"""A participant's page: the verdict on each scan, and then the scans' own pages."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from mri_pipelines.bids.derivative import ALIGNMENT_STEP, failed_checks, read_records
from mri_pipelines.bids.outcomes import Outcome, grouped_skips
from mri_pipelines.io.atomic import atomic_path
from mri_pipelines.reports.page import Headline, Lines, Link, Report, Section, Table, write_report


def write_participant_page(output: Path, label: str, outcomes: Sequence[Outcome]) -> Path | None:
    """Write the page of all results that a participant has, and return its path; nothing if there are none."""
    pages: list[Path] = []
    rows: list[list[object]] = []
    doubts = 0
    for record in read_records(output, label):
        for page in (output / name for name in record["Results"] if name.endswith(".html")):
            if page.exists():
                pages.append(page)
                failures = failed_checks(output, record)
                verdict = f"may be wrong: failed {', '.join(each.check.name for each in failures)}"
                doubts += bool(failures)
                link = Link(_subject(record), "", f"included-{len(pages)}")
                rows.append([link, record["Scan"], verdict if failures else "no check failed"])
    if not pages:
        return None
    faults = [outcome for outcome in outcomes if outcome.is_fault]
    rows += [[each.job.pipeline, each.job.prefix, f"{each.state} in the last run: {each.detail}"] for each in faults]
    sections = [Section("Scans", items=[Table(["report", "scan", "verdict"], rows)])]
    if skips := [[pipeline, Lines(scans), reason] for (pipeline, reason), scans in grouped_skips(outcomes).items()]:
        sections.append(Section("Skipped", items=[Table(["pipeline", "scans", "reason"], skips)], folded=True))
    doubts += len(faults)
    verdict = f"{doubts} of {len(rows)} results need{'s' * (doubts == 1)} a second look"
    headline = Headline(verdict if doubts else "No check of any scan has failed", bool(doubts))
    report = output / f"sub-{label}.html"
    with atomic_path(report) as path:
        write_report(path, Report(f"Participant {label}", sections, headline=headline), included=pages)
    return report


def _subject(record: Mapping[str, str]) -> str:
    pipeline, _, step = record["Pipeline"].partition("_")
    name = {"t2": "T2", "dwi": "diffusion"}.get(pipeline, pipeline)
    return f"alignment of the {name} scan" if step == ALIGNMENT_STEP else f"{name} maps"
