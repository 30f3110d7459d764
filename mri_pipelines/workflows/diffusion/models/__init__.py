"""The models of the diffusion pipeline. Its options, flags, workflow and report all follow from `MODELS`."""

from mri_pipelines.workflows.diffusion.models.amura import Amura
from mri_pipelines.workflows.diffusion.models.base import Model
from mri_pipelines.workflows.diffusion.models.gamma import Gamma
from mri_pipelines.workflows.diffusion.models.hydi import Hydi
from mri_pipelines.workflows.diffusion.models.misfit import Misfit
from mri_pipelines.workflows.diffusion.models.qti import Qti
from mri_pipelines.workflows.diffusion.models.tensor import Tensor

#: In the order of the help and the report. A model may use the results of those before it.
MODELS: tuple[Model, ...] = (Tensor(), Hydi(), Misfit(), Amura(), Qti(), Gamma())
