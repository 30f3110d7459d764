"""The report of the T2 pipeline."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from nipype.interfaces.base import File
from numpy.typing import NDArray

from mri_pipelines.interfaces.report import ReportInputSpec, ReportInterface, chunk_files
from mri_pipelines.t2.myelin_options import PosteriorOptions, SpatialOptions
from mri_pipelines.t2.options import T2MapOptions, T2PartOptions

if TYPE_CHECKING:
    from mri_pipelines.reports.page import Report

#: The results of `T2Map` and `T2Part` that the report draws as maps.
DRAWN_MAPS = ("myelin_fraction", "myelin_t2", "tissue_fraction", "tissue_t2", "density", "flip_angle", "snr", "status")
#: Those of the further methods, which come as whole images.
POSTERIOR_MAPS = tuple(f"posterior_{name}" for name in ("mean", "std", "lower", "upper", "unexplained", "status"))
SPATIAL_MAPS = tuple(f"spatial_{name}" for name in ("myelin_fraction", "flip_angle", "weight", "status"))


class _T2ReportInputSpec(ReportInputSpec):
    echoes = chunk_files("the scan")
    distribution = chunk_files("T2 distribution")
    myelin_fraction = chunk_files("myelin water fraction (percent)")
    myelin_t2 = chunk_files("T2 of myelin water (s)")
    tissue_fraction = chunk_files("tissue water fraction (percent)")
    tissue_t2 = chunk_files("T2 of tissue water (s)")
    density = chunk_files("sum of the distribution")
    flip_angle = chunk_files("refocusing angle (degrees)")
    snr = chunk_files("signal-to-noise ratio")
    status = chunk_files("status of the fit")
    posterior_mean = File(exists=True, requires=POSTERIOR_MAPS[1:], desc="posterior mean of the fraction (percent)")
    posterior_std = File(exists=True, desc="its standard deviation (percent)")
    posterior_lower = File(exists=True, desc="start of its 90% interval (percent)")
    posterior_upper = File(exists=True, desc="end of its 90% interval (percent)")
    posterior_unexplained = File(exists=True, desc="voxels that the posterior's model does not explain")
    posterior_status = File(exists=True, desc="status of the posterior")
    spatial_myelin_fraction = File(exists=True, requires=SPATIAL_MAPS[1:], desc="fraction of the spatial fit (percent)")
    spatial_flip_angle = File(exists=True, desc="its refocusing angle (degrees)")
    spatial_weight = File(exists=True, desc="its weight")
    spatial_status = File(exists=True, desc="its status")


class T2Report(ReportInterface):
    """Draw the maps, the mean distribution and example fits of a T2 fit."""

    input_spec = _T2ReportInputSpec
    pipeline = "t2"

    def _report(self) -> "Report":
        from mri_pipelines.reports.t2.methods import add_posterior, add_spatial
        from mri_pipelines.reports.t2.report import T2Results, t2_report

        maps = {name: self._volume(name) for name in DRAWN_MAPS}
        options = T2MapOptions.from_settings(self._recorded_settings())
        parts = T2PartOptions.from_settings(self._recorded_settings())
        given_b1 = "b1_unit" in self._used_options
        results = T2Results(self._image("echoes"), self._image("distribution"), maps, options, parts, given_b1)
        report = t2_report(results)
        if self._given(POSTERIOR_MAPS[0]):
            maps = self._whole_maps(POSTERIOR_MAPS)
            report = add_posterior(report, results, maps, PosteriorOptions.from_settings(self._recorded_settings()))
        if self._given(SPATIAL_MAPS[0]):
            maps = self._whole_maps(SPATIAL_MAPS)
            report = add_spatial(report, results, maps, SpatialOptions.from_settings(self._recorded_settings()))
        return report

    def _whole_maps(self, names: Sequence[str]) -> dict[str, NDArray[Any]]:
        """Return (x, y, z) maps by their inputs' names, less the method's."""
        return {name.split("_", 1)[1]: next(self._open(getattr(self.inputs, name)).volumes()) for name in names}
