"""The gamma fit's part of the diffusion report."""

from mri_pipelines.reports import citations
from mri_pipelines.reports.diffusion.models.base import ModelReport, Step
from mri_pipelines.reports.diffusion.models.variances import describe_fit, variance_items
from mri_pipelines.reports.overview import MainMap
from mri_pipelines.reports.page import Section


class GammaReport(ModelReport):
    """µFA beside the tensor's FA, and the kurtoses."""

    def methods(self) -> list[Step]:
        """Give the shapes and the weights."""
        text = (
            f"A gamma distribution of diffusivities [#] was fitted to the powder averages of {describe_fit(self)}, by "
            "least squares weighted by the number of volumes in each average."
        )
        return [Step(text, citations.GAMMA)]

    def main_maps(self) -> list[MainMap]:
        """Offer µFA."""
        return [MainMap("µFA by the gamma fit", self.volume("ufa"), "gray", (0, 1))]

    def sections(self) -> list[Section]:
        """Draw the maps, folded away if QTI shows the same."""
        maps = {name: self.volume(name) for name in ("ufa", "mka", "mki", "mkt", "md")} | {"fa": self.results.fa}
        text = "This model does not bound µFA by 1. Powder averages have no FA: the one shown is the tensor's."
        items = variance_items(self, maps, ["ufa", "fa", "mka", "mki"])
        is_second = "qti_ufa" in self.results.images
        return [Section("Microscopic anisotropy by the gamma fit", text, items, folded=is_second)]
