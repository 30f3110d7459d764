"""Options of the diffusion workflow."""

from dataclasses import dataclass
from typing import Literal

from mri_pipelines.diffusion.models.misfit.options import MisfitOdfOptions, MisfitOptions
from mri_pipelines.diffusion.moment_types import parse_moment
from mri_pipelines.diffusion.options import DtiOptions, HydiOptions
from mri_pipelines.options import option
from mri_pipelines.workflows.options import MaskOptions

_PARTS = (MaskOptions, MisfitOdfOptions, MisfitOptions, HydiOptions, DtiOptions)


@dataclass(frozen=True, kw_only=True)
class DiffusionWorkflowOptions(MaskOptions, MisfitOdfOptions, MisfitOptions, HydiOptions, DtiOptions):
    """The options of every diffusion fit, and what the workflow runs and writes.

    They are one class, so that the fits cannot disagree on the baselines, free water or the diffusion time.
    """

    models: tuple[Literal["dti", "hydi", "misfit"], ...] = option(
        "the models to fit, always with the tensor; by default all that the acquisition supports", default=()
    )
    moments: tuple[str, ...] = option(
        "moments beyond RTOP, RTAP, RTPP, MSD and QMSD, as kind:order, such as Pf:4 or Ea:-0.5", default=()
    )
    scale_b: bool = option("multiply b by the squared length of a vector that is not of unit length", default=True)
    denoise: bool = option("first denoise by DIPY's MP-PCA; slow, and only for images not interpolated", default=False)
    odf_format: Literal["dipy", "mrtrix", "dmrilab"] = option(
        "write ODFs in this software's basis and axes: the voxels', the scanner's or the gradient table's",
        default="dipy",
    )
    save_odf: bool = option("write the ODFs", default=True)
    save_eap: bool = option("write HYDI-DSI's propagator, with its bandwidths and axes", default=True)
    save_prediction: bool = option("write the attenuation that HYDI-DSI predicts for each volume", default=False)

    def _check(self) -> None:
        for part in _PARTS:
            part._check(self)
        for moment in self.moments:
            parse_moment(moment)


DIFFUSION_OPTIONS = (DtiOptions, HydiOptions, MisfitOptions, MisfitOdfOptions, DiffusionWorkflowOptions)
