"""The tensor's part of the diffusion report."""

import numpy as np

from mri_pipelines.reports.diffusion.models.base import ModelReport, Step
from mri_pipelines.reports.page import Picture, Section, Table, faint_note, summary_table

_BASSER = (
    "Basser PJ, Mattiello J, LeBihan D. MR diffusion tensor spectroscopy and imaging. Biophys J 66 (1994) 259-267."
)


class TensorReport(ModelReport):
    """Colour FA, FA and MD."""

    def methods(self) -> list[Step]:
        """Say how the tensor was fitted, and to which volumes."""
        settings = self.results.settings
        how = f"{'weighted ' * bool(settings['reweightings'])}least squares on the logarithm"
        if settings["tensor_fit"] == "nonlinear":
            how = "nonlinear least squares over positive semi-definite tensors"
        highest = self.metadata("fa")["Used"]["ShellBValues"][-1]
        return [Step(f"The tensor [#] was fitted to the volumes up to b = {highest} s/mm² by {how}.", _BASSER)]

    def sections(self) -> list[Section]:
        """Draw the three maps."""
        results = self.results
        colours = np.stack(list(results.images["dti_colour_fa"].volumes()), axis=-1)
        fa, md = self.volume("fa"), 1000 * self.volume("md")
        caption = "Colour FA: red is left-right, green anterior-posterior and blue superior-inferior."
        items: list[Picture | Table] = [
            results.picture(colours / 0.8, "colour FA", caption, wide=True),
            results.picture(fa, "FA", "Fractional anisotropy.", colours="gray", limits=(0, 1)),
            results.picture(md, "MD (µm²/ms)", "Mean diffusivity.", colours="gray", limits=(0, 3)),
            summary_table({"fractional anisotropy": fa, "mean diffusivity (µm²/ms)": md}, results.tissue),
        ]
        return [Section("Tensor", faint_note(results.fitted, results.tissue), items)]
