"""Luminal water's part of the report."""

from mri_pipelines.reports import citations
from mri_pipelines.reports.overview import MainMap
from mri_pipelines.reports.page import Section, faint_note, summary_table
from mri_pipelines.reports.t2.parts import FittedScan, Images, ReportPart, maps_of
from mri_pipelines.t2.methods.distribution.options import LuminalOptions


def report_part(scan: FittedScan, images: Images) -> ReportPart:
    """Describe the luminal water fraction."""
    maps, start = maps_of(images), 1000 * LuminalOptions.from_settings(scan.settings).luminal_t2
    fraction, t2 = "luminal water fraction (%)", "luminal water T2 (ms)"
    shown = {fraction: maps["fraction"], t2: 1000 * maps["t2"]}
    section = Section("Luminal water", faint_note(scan.fitted, scan.tissue), [summary_table(shown, scan.tissue)])
    methods = (
        f"The luminal water fraction ({citations.LUMINAL_WATER}) is the distribution's share from {start:.4g} ms on."
    )
    return ReportPart(
        section, methods, [MainMap(fraction, shown[fraction], "inferno", (0, 60)), MainMap(t2, shown[t2])]
    )
