"""The gamma fit: isotropic and anisotropic variance from powder averages."""

from typing import Any

from nipype.interfaces.base import TraitedSpec

from mri_pipelines import diffusion
from mri_pipelines.diffusion.encoding import Encoding
from mri_pipelines.diffusion.models.gamma.options import GammaOptions
from mri_pipelines.errors import blame
from mri_pipelines.interfaces.diffusion.base import DiffusionInterface, DwiInputSpec
from mri_pipelines.interfaces.specs import map_file, option_trait, status_file


class _GammaInputSpec(DwiInputSpec):
    gamma_series_gains = option_trait(GammaOptions, "gamma_series_gains")


class _GammaOutputSpec(TraitedSpec):
    ufa = map_file("model-gamma_param-ufa_dwimap", "microscopic fractional anisotropy, not bounded by 1", "1")
    md = map_file("model-gamma_param-md_dwimap", "mean diffusivity", "mm^2/s")
    mki = map_file("model-gamma_param-mki_dwimap", "isotropic kurtosis", "1")
    mka = map_file("model-gamma_param-mka_dwimap", "anisotropic kurtosis", "1")
    mkt = map_file("model-gamma_param-mkt_dwimap", "total kurtosis, that of the powder average", "1")
    s0 = map_file("model-gamma_param-s0_dwimap", "signal at b = 0", "arbitrary")
    residual = map_file(
        "model-gamma_param-residual_dwimap", "root mean square error of the averages over the signal at b = 0", "1"
    )
    status = status_file("model-gamma_param-status_dwimap")


class Gamma(DiffusionInterface):
    """Fit a gamma distribution of diffusivities to the powder averages of each voxel."""

    input_spec = _GammaInputSpec
    output_spec = _GammaOutputSpec

    def _run(self) -> None:
        (signal, xps), options = self._read_scan(), self._options(GammaOptions)
        with blame(self.inputs.in_file):
            fit = diffusion.gamma(signal, xps, options, threads=self.inputs.num_threads)
        encoding = Encoding(xps, "The gamma fit")
        has_gains = bool(encoding.series_with_gains(options.gamma_series_gains).any())
        fields: dict[str, Any] = {"SeriesGainsFitted": has_gains, "Used": encoding.used()}
        for output in self.output_spec().copyable_trait_names():
            self._write(output, getattr(fit, output), **fields)
