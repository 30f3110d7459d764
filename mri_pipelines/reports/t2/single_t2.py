"""The single T2's part of the report."""

from mri_pipelines.reports.overview import MainMap
from mri_pipelines.reports.page import Picture, Section, Table, status_table, summary_table
from mri_pipelines.reports.t2.parts import FittedScan, Images, ReportPart, maps_of
from mri_pipelines.t2.checks import judge_fitted
from mri_pipelines.t2.methods.single_t2.checks import judge_limits


def report_part(scan: FittedScan, images: Images) -> ReportPart:
    """Judge and describe the single T2, and how well it fits."""
    maps, mosaic = maps_of(images), scan.mosaic
    judge_fitted("t2-single", scan.sample, maps["status"])
    judge_limits(scan.sample, maps["t2"])
    shown = {
        "single T2 (ms)": 1000 * maps["t2"],
        "refocusing angle (°)": maps["flip_angle"],
        "residual (%)": 100 * maps["residual"],
    }
    t2, angles, residuals = ((values, label) for label, values in shown.items())
    items: list[Picture | Table] = [
        Picture.of(mosaic.draw(*angles, colours="cividis"), "The refocusing angle that this fit used."),
        Picture.of(
            mosaic.draw(*residuals, colours="magma"),
            "The length of the residuals over that of the decay. It is high where a voxel holds several pools.",
        ),
        summary_table(shown, scan.tissue),
        status_table({"single T2": maps["status"]}),
    ]
    methods = "A single T2 was also fitted to each decay by least squares, under the same model of the echoes."
    return ReportPart(Section("Single T2", items=items, folded=True), methods, [MainMap(t2[1], t2[0])])
