"""The spatially regularised T2 distribution and its parts."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from mri_pipelines.interfaces.specs import map_file, option_trait, status_file
from mri_pipelines.interfaces.t2.base import EchoTrainInputSpec, EchoTrainInterface
from mri_pipelines.interfaces.t2.distribution import T2Part
from mri_pipelines.io.images.reading import read_mask
from mri_pipelines.t2.methods.distribution.options import T2MapOptions
from mri_pipelines.t2.methods.spatial.options import SpatialOptions

_UNUSED_OPTIONS = (
    "reg",
    "reg_norm",
    "chi2_factor",
    "noise_level",
    "n_angles",
    "n_angles_min",
    "legacy",
    "rician",
    "save_curves",
)


class _SpatialT2MapInputSpec(EchoTrainInputSpec):
    n_t2 = option_trait(T2MapOptions, "n_t2")
    t2_range = option_trait(T2MapOptions, "t2_range")
    spatial_weight = option_trait(SpatialOptions, "spatial_weight")
    spatial_edge = option_trait(SpatialOptions, "spatial_edge")
    spatial_angle_blur = option_trait(SpatialOptions, "spatial_angle_blur")


class _SpatialT2MapOutputSpec(TraitedSpec):
    distribution = map_file(
        "desc-spatialdist_T2map", "spatially regularised T2 distribution, one volume a bin", "arbitrary", outside=np.nan
    )
    flip_angle = map_file("desc-spatial_param-flipangle_T2fit", "smoothed refocusing angle", "degrees", outside=np.nan)
    weight = map_file(
        "desc-spatial_param-weight_T2fit", "mean weight of the differences from neighbours", "1", outside=np.nan
    )
    status = status_file("desc-spatial_param-status_T2fit")


class SpatialT2Map(EchoTrainInterface):
    """Fit T2 distributions that are smoothed within tissues, by `mri_pipelines.t2.spatial_t2map`.

    Each slice is fitted as a whole, so the input must be an image or a slab of whole slices. Times are in seconds and
    angles in degrees. `T2Part` divides the distribution.
    """

    input_spec = _SpatialT2MapInputSpec
    output_spec = _SpatialT2MapOutputSpec

    def _run(self) -> None:
        from mri_pipelines.t2.methods.spatial.fit import fit_masked

        options, spatial = self._options(T2MapOptions), self._options(SpatialOptions)
        signals, maps = self._read_echoes(options), self._read_maps()
        assert self._grid is not None
        mask = read_mask(self._given("mask_file"), self._grid)
        for name in _UNUSED_OPTIONS:  # a sidecar must not claim them
            del self._used_options[name]
        fit = fit_masked(
            signals, mask, options, spatial, **maps, threads=self.inputs.num_threads, is_chunk=self._is_chunk
        )
        times = options.times_of(signals.shape[1])
        self._write("distribution", fit.distribution, T2Times=fit.t2_times, EchoTimes=times)
        for output in ("flip_angle", "weight", "status"):
            self._write(output, getattr(fit, output))


class _SpatialT2PartOutputSpec(TraitedSpec):
    myelin_fraction = map_file("desc-spatial_MWFmap", "myelin water fraction, spatial fit", "percent", outside=np.nan)
    myelin_t2 = map_file(
        "desc-spatialmyelin_T2map", "geometric mean T2 of myelin water, spatial fit", "s", outside=np.nan
    )
    tissue_fraction = map_file("desc-spatial_IEWFmap", "tissue water fraction, spatial fit", "percent", outside=np.nan)
    tissue_t2 = map_file(
        "desc-spatialtissue_T2map", "geometric mean T2 of tissue water, spatial fit", "s", outside=np.nan
    )


class SpatialT2Part(T2Part):
    """`T2Part` under the names of the spatial fit, so that both can be written to one folder."""

    output_spec = _SpatialT2PartOutputSpec
