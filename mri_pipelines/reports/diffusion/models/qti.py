"""QTI's part of the diffusion report."""

from typing import Any

from numpy.typing import NDArray

from mri_pipelines.reports import citations
from mri_pipelines.reports.diffusion.models.base import ModelReport, Step
from mri_pipelines.reports.diffusion.models.variances import describe_fit, variance_items
from mri_pipelines.reports.overview import MainMap
from mri_pipelines.reports.page import Section


class QtiReport(ModelReport):
    """µFA beside FA, and the kurtoses."""

    def methods(self) -> list[Step]:
        """Give the shapes, the weights and the constraints."""
        text = (
            f"The mean and the covariance of the diffusion tensors [#] were fitted to {describe_fit(self)}, by least "
            "squares on the logarithm, weighted by the squared signal."
        )
        if self.results.settings["qti_fit"] != "constrained":
            return [Step(text, citations.QTI)]
        bound = ", and where µFA exceeded 1 the covariance was fitted again under that bound" * self.has("ufa")
        return [
            Step(text, citations.QTI),
            Step(f"Both were constrained to be positive semi-definite [#]{bound}.", citations.CONSTRAINED_QTI),
        ]

    def main_maps(self) -> list[MainMap]:
        """Offer µFA, or without it the mean kurtosis."""
        if self.has("ufa"):
            return [MainMap("µFA by QTI", self.volume("ufa"), "gray", (0, 1))]
        return [MainMap("mean kurtosis", self.volume("mk"), "gray", (0, 2))]

    def sections(self) -> list[Section]:
        """Draw the maps that the encoding determines."""
        maps = {name: self.volume(name) for name in ("ufa", "fa", "mka", "mki", "mk", "mkt", "md") if self.has(name)}
        if self.has("ufa"):
            items = variance_items(self, maps, ["ufa", "fa", "mka", "mki"])
            return [Section("Microscopic anisotropy by QTI", items=items)]
        text = "Linear encoding alone cannot tell the pools' shapes from their sizes, so there is no µFA."
        return [Section("Kurtosis by QTI", text, variance_items(self, maps, ["mk", "mkt"]))]

    def rms_residual(self) -> NDArray[Any]:
        """Return the fit's own map."""
        return self.volume("residual")
