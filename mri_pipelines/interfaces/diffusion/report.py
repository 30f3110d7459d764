"""The report of the diffusion pipeline."""

from typing import TYPE_CHECKING

from nipype.interfaces.base import File

from mri_pipelines.diffusion.moment_types import INDICES
from mri_pipelines.interfaces.report import ReportInputSpec, ReportInterface, chunk_files
from mri_pipelines.io.acquisition.xps import read_xps

if TYPE_CHECKING:
    from mri_pipelines.reports.page import Report

_DRAWN = {
    "dti": ("fa", "md", "colour_fa", "status"),
    "hydi": (*INDICES, "eap", "bandwidths", "odf", "residual", "samples_used", "status"),
    "misfit": (*INDICES, "parallel", "perpendicular", "fraction", "odf", "residual", "status"),
}
_FIELDS = {
    f"{model}_{name}": chunk_files(f"{name} of {model}", mandatory=model == "dti")
    for model, names in _DRAWN.items()
    for name in names
}
_DiffusionReportInputSpec = type(
    "_DiffusionReportInputSpec",
    (ReportInputSpec,),
    {
        "__module__": __name__,
        "dwi": chunk_files("the scan"),
        "xps_file": File(exists=True, mandatory=True, desc="the acquisition"),
        **_FIELDS,
    },
)


class DiffusionReport(ReportInterface):
    """Draw the scheme, and the maps, residuals and example voxels of each model that was fitted."""

    input_spec = _DiffusionReportInputSpec
    pipeline = "dwi"

    def _report(self) -> "Report":
        from mri_pipelines.reports.diffusion.report import DiffusionResults, diffusion_report

        images = {name: self._image(name) for name in ("dwi", *_FIELDS) if self._given(name)}
        return diffusion_report(DiffusionResults(images, read_xps(self.inputs.xps_file), self._recorded_settings()))
