"""The options of the tensor fit."""

import math
from dataclasses import dataclass
from typing import Literal

from mri_pipelines.diffusion.options import AttenuationOptions
from mri_pipelines.options import option


@dataclass(frozen=True, kw_only=True)
class TensorSampleOptions(AttenuationOptions):
    """Which volumes the tensor is fitted to."""

    tensor_max_b: float = option(
        "volumes above this b are left out of the tensor fit", default=2000.0, unit="s/mm²", above=0, at_most=math.inf
    )


@dataclass(frozen=True, kw_only=True)
class DtiOptions(TensorSampleOptions):
    """Options of `dti`. The defaults give the tensor that `hydi_dsi` fits for itself."""

    tensor_fit: Literal["nonlinear", "weighted"] = option(
        "least squares on the signal over positive semi-definite tensors, or weighted least squares on its logarithm",
        default="nonlinear",
    )
    reweightings: int = option(
        "rounds of weighted least squares; 0 is ordinary least squares", default=3, at_least=0, at_most=1000
    )
    negative_eigenvalues: Literal["absolute", "zero", "keep"] = option(
        "what becomes of the weighted fit's negative eigenvalues", default="absolute"
    )
