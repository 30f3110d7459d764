"""The gamma fit in the diffusion pipeline."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mri_pipelines import diffusion, interfaces
from mri_pipelines.diffusion.encoding import has_two_shapes
from mri_pipelines.diffusion.models.gamma.options import GammaOptions
from mri_pipelines.workflows.diffusion.models.base import Model
from mri_pipelines.xps import Xps

if TYPE_CHECKING:
    from mri_pipelines.workflows.diffusion.fits import Fits
    from mri_pipelines.workflows.nodes import Source


class Gamma(Model):
    """The gamma fit of powder averages."""

    name = "gamma"
    title = "Gamma fit"
    options_classes = (GammaOptions,)
    report = "mri_pipelines.reports.diffusion.models.gamma:GammaReport"

    def by_default(self, xps: Xps | None, options: Any) -> bool:
        """Try it on b-tensors of two shapes or more."""
        return xps is not None and has_two_shapes(xps)

    def check(self, xps: Xps, options: Any) -> None:
        """Require two shapes, two shells and even directions."""
        diffusion.gamma(np.empty((0, xps.n)), xps, options)

    def connect(self, fits: "Fits") -> "dict[str, Source]":
        """Add the fit."""
        return fits.outputs(fits.add_fit(interfaces.Gamma.from_options(fits.options), "gamma", 100))
