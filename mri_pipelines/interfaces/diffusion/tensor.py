"""The diffusion tensor."""

from functools import partial
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec
from numpy.typing import NDArray

from mri_pipelines import diffusion
from mri_pipelines.diffusion.checks.axes import judge_axes
from mri_pipelines.diffusion.models.tensor.options import DtiOptions
from mri_pipelines.diffusion.models.tensor.volumes import tensor_volumes
from mri_pipelines.diffusion.scheme import checked_scheme
from mri_pipelines.diffusion.shells import shell_b_values
from mri_pipelines.errors import blame
from mri_pipelines.interfaces.diffusion.base import DiffusionInterface, DwiInputSpec, reference_file
from mri_pipelines.interfaces.specs import map_file, option_trait, status_file
from mri_pipelines.io.acquisition.gradient_axes import orientation_fields, rotation_to
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.tissue import is_tissue
from mri_pipelines.voxels import Status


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
    """Fit the diffusion tensor in each voxel, as `diffusion.dti` does, and check the scan and its gradient table.

    Examples
    --------
    >>> dti = DTI(in_file="dwi.nii.gz", bval_file="dwi.bval", bvec_file="dwi.bvec")  # doctest: +SKIP
    >>> dti.run().outputs.fa  # doctest: +SKIP
    """

    input_spec = _DtiInputSpec
    output_spec = _DtiOutputSpec

    def _run(self) -> None:
        (signal, xps), options = self._read_scan(), self._options(DtiOptions)
        with blame(self.inputs.in_file):
            fit = diffusion.dti(signal, xps, options, threads=self.inputs.num_threads)
        if not self._is_chunk:
            self._judge_axes(fit, signal[:, xps.b.argmin()])
        scheme = checked_scheme(xps, options, "The tensor", any_shape=True)
        fitted_b = scheme.b[tensor_volumes(scheme, options.tensor_max_b)]
        write = partial(self._write, Used={"ShellBValues": shell_b_values(fitted_b)})
        # Rounding a tensor with two like eigenvalues would turn HYDI-DSI's lattice.
        write("tensor", fit.tensor, dtype=np.float64, **orientation_fields("tensor"))
        write("direction", fit.direction, **orientation_fields("unit3vector"))
        in_scanner = sum(map(np.outer, fit.direction.T, self._rotation_to("xyz").T))
        write("colour_fa", fit.fa[:, None] * np.abs(in_scanner), **orientation_fields("dec", "xyz"))
        for output in ("fa", "md", "ad", "rd", "status"):
            write(output, getattr(fit, output))

    def _judge_axes(self, fit: diffusion.DtiFit, b0_signal: NDArray[Any]) -> None:
        assert self._grid is not None
        grid = self._grid

        def on_grid(rows: NDArray[Any]) -> NDArray[np.float32]:
            values = np.zeros((grid.size, *rows.shape[1:]), np.float32)
            values[slice(None) if self._positions is None else self._positions] = rows
            return values.reshape(grid.shape + rows.shape[1:], order="F")

        brightness = on_grid(np.where(fit.status == Status.FITTED, b0_signal, 0))
        judge_axes_on(grid, on_grid(fit.fa), on_grid(fit.direction), brightness)


def judge_axes_on(grid: Grid, fa: NDArray[Any], direction: NDArray[Any], b0_signal: NDArray[Any]) -> None:
    """Check the gradient table's axes by maps on ``grid``. ``b0_signal`` is 0 wherever no tensor was fitted."""
    judge_axes(fa, direction, is_tissue(b0_signal), grid.voxel_sizes * rotation_to("ijk", grid).diagonal())
