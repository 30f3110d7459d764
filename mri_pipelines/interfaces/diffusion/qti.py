"""QTI: the mean and the covariance of each voxel's diffusion tensors."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines import diffusion
from mri_pipelines.diffusion.encoding import Encoding
from mri_pipelines.diffusion.models.qti.checks import GAINS, gain_difference
from mri_pipelines.diffusion.models.qti.design import QtiDesign
from mri_pipelines.diffusion.models.qti.options import QtiOptions
from mri_pipelines.errors import blame
from mri_pipelines.interfaces.base import Interface
from mri_pipelines.interfaces.diffusion.base import DiffusionInterface, DwiInputSpec
from mri_pipelines.interfaces.specs import InputSpec, map_file, option_trait, status_file
from mri_pipelines.io.acquisition.gradient_axes import orientation_fields
from mri_pipelines.io.acquisition.xps import read_xps
from mri_pipelines.io.images.chunks import ChunkedImage, Layout


class _QtiInputSpec(DwiInputSpec):
    qti_fit = option_trait(QtiOptions, "qti_fit")
    qti_series_gains = option_trait(QtiOptions, "qti_series_gains")
    require_ufa = traits.Bool(False, usedefault=True, desc="refuse a scan of one shape, rather than give fewer maps")


class _QtiOutputSpec(TraitedSpec):
    ufa = map_file("model-qti_param-ufa_dwimap", "microscopic fractional anisotropy", "1")
    fa = map_file("model-qti_param-fa_dwimap", "fractional anisotropy of the mean tensor", "1")
    md = map_file("model-qti_param-md_dwimap", "mean diffusivity", "mm^2/s")
    mki = map_file("model-qti_param-mki_dwimap", "isotropic kurtosis", "1")
    mka = map_file("model-qti_param-mka_dwimap", "anisotropic kurtosis", "1")
    mkt = map_file("model-qti_param-mkt_dwimap", "total kurtosis, that of the powder average", "1")
    mk = map_file("model-qti_param-mk_dwimap", "mean of the kurtosis tensor", "1")
    op = map_file("model-qti_param-op_dwimap", "order parameter", "1")
    tensor = map_file("model-qti_param-tensor_dwimap", "mean tensor: xx, xy, xz, yy, yz, zz", "mm^2/s")
    s0 = map_file("model-qti_param-s0_dwimap", "signal at b = 0", "arbitrary")
    residual = map_file("model-qti_param-residual_dwimap", "root mean square error over the signal at b = 0", "1")
    status = status_file("model-qti_param-status_dwimap")


class Qti(DiffusionInterface):
    """Fit the covariance model in each voxel. Linear encoding alone leaves ufa, mki, mka and op undefined."""

    input_spec = _QtiInputSpec
    output_spec = _QtiOutputSpec

    def _run(self) -> None:
        (signal, xps), options = self._read_scan(), self._options(QtiOptions)
        with blame(self.inputs.in_file):
            design = QtiDesign(xps, options)
            if self.inputs.require_ufa:
                design.encoding.require_two_shapes()
            fit = diffusion.qti(signal, xps, options, threads=self.inputs.num_threads)
        fields: dict[str, Any] = {"SeriesGainsFitted": bool(design.series.any()), "Used": design.encoding.used()}
        for output in self.output_spec().copyable_trait_names():
            if output not in design.absent:
                orientation = orientation_fields("tensor") if output == "tensor" else {}
                self._write(output, getattr(fit, output), **fields, **orientation)


class _CompareGainsInputSpec(InputSpec):
    in_files = traits.List(File(exists=True), mandatory=True, desc="the scan, one file a chunk")
    layout_file = File(exists=True, mandatory=True, desc="each voxel's chunk, from SplitVoxels")
    xps_file = File(exists=True, mandatory=True, desc="the acquisition")


class _CompareGainsOutputSpec(TraitedSpec):
    gains_differ = traits.Bool(desc="whether each series needs its own S0")


class CompareGains(Interface):
    """Decide from the whole scan whether its series differ in gain, so that all chunks are fitted alike."""

    input_spec = _CompareGainsInputSpec
    output_spec = _CompareGainsOutputSpec

    def _run(self) -> None:
        encoding = Encoding(read_xps(self.inputs.xps_file), "QTI")
        scan = ChunkedImage(Layout.load(self.inputs.layout_file), self.inputs.in_files)
        self._results["gains_differ"] = gain_difference(scan.volumes(), encoding) > GAINS.limit
