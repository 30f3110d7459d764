"""The diffusion tensor."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from mri_pipelines import diffusion
from mri_pipelines.diffusion.models.tensor.options import DtiOptions
from mri_pipelines.errors import blame
from mri_pipelines.interfaces.diffusion.base import DiffusionInterface, DwiInputSpec, reference_file
from mri_pipelines.interfaces.specs import map_file, option_trait, status_file
from mri_pipelines.io.acquisition.gradient_axes import orientation_fields


class _DtiInputSpec(DwiInputSpec):
    reference_file = reference_file()
    tensor_max_b = option_trait(DtiOptions, "tensor_max_b")
    tensor_fit = option_trait(DtiOptions, "tensor_fit")
    reweightings = option_trait(DtiOptions, "reweightings")
    negative_eigenvalues = option_trait(DtiOptions, "negative_eigenvalues")


class _DtiOutputSpec(TraitedSpec):
    tensor = map_file("model-tensor_param-tensor_dwimap", "diffusion tensor: xx, xy, xz, yy, yz, zz", "mm^2/s")
    fa = map_file("model-tensor_param-fa_dwimap", "fractional anisotropy", "1")
    md = map_file("model-tensor_param-md_dwimap", "mean diffusivity", "mm^2/s")
    ad = map_file("model-tensor_param-ad_dwimap", "axial diffusivity", "mm^2/s")
    rd = map_file("model-tensor_param-rd_dwimap", "radial diffusivity", "mm^2/s")
    direction = map_file("model-tensor_param-direction_dwimap", "principal eigenvector of the tensor", "1")
    colour_fa = map_file(
        "model-tensor_param-colourfa_dwimap", "FA as left-right, anterior-posterior and superior-inferior parts", "1"
    )
    status = status_file("model-tensor_param-status_dwimap")


class DTI(DiffusionInterface):
    """Fit the diffusion tensor in each voxel."""

    input_spec = _DtiInputSpec
    output_spec = _DtiOutputSpec

    def _run(self) -> None:
        xps, options = self._read_xps(self.inputs.in_file), self._options(DtiOptions)
        with blame(self.inputs.in_file):
            fit = diffusion.dti(self._read(self.inputs.in_file), xps, options, threads=self.inputs.num_threads)
        # Rounding a tensor with two like eigenvalues would turn HYDI-DSI's lattice.
        self._write("tensor", fit.tensor, dtype=np.float64, **orientation_fields("tensor"))
        self._write("direction", fit.direction, **orientation_fields("unit3vector"))
        in_scanner = sum(map(np.outer, fit.direction.T, self._rotation_to("xyz").T))
        self._write("colour_fa", fit.fa[:, None] * np.abs(in_scanner), **orientation_fields("dec", "xyz"))
        for output in ("fa", "md", "ad", "rd", "status"):
            self._write(output, getattr(fit, output))
