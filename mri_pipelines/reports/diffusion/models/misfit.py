"""MiSFIT's part of the diffusion report."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.models.misfit.noise_floor import judge_noise_bias
from mri_pipelines.diffusion.models.misfit.options import MisfitOptions
from mri_pipelines.io.images.voxel_values import values_at
from mri_pipelines.reports import citations
from mri_pipelines.reports.diffusion.models.base import Glyphs, ModelReport, Step
from mri_pipelines.reports.page import Section, summary_table
from mri_pipelines.tissue import sampled_voxels

_SAMPLED_VOXELS = 2000


class MisfitReport(ModelReport):
    """The fibres' response, beside what the models share."""

    glyphs = Glyphs("fibre ODFs, where positive,", above_minimum=False)
    scale_of_moments = "extends its model to every q"

    def methods(self) -> list[Step]:
        """Give the shells, what was held fixed, and the ODF's order and penalty."""
        settings, shell_b = self.results.settings, self.metadata("parallel")["ShellBValues"]
        free_water, fixed = settings["free_water"], settings["fix_parallel"]
        parallel = f", with λ∥ fixed at {settings['parallel_diffusivity']:g} mm²/s" * fixed
        text = (
            f"MiSFIT [#] was fitted to the spherical means at b = {', '.join(f'{b:.0f}' for b in shell_b)} s/mm², "
            f"{'with' if free_water else 'without'} free water{parallel}; the fibre ODF has spherical harmonics up to "
            f"order {settings['sh_order']} and a Laplace–Beltrami weight of {settings['odf_smoothing']:g}."
        )
        return [Step(text, citations.MISFIT)]

    def judge(self) -> None:
        """Estimate what the noise floor does to RTOP."""
        results = self.results
        signal = values_at(results.images["dwi"], sampled_voxels(results.tissue, _SAMPLED_VOXELS))
        judge_noise_bias(signal, results.xps, MisfitOptions.from_settings(results.settings), results.removed_noise)

    def sections(self) -> list[Section]:
        """Draw the two diffusivities, and free water if it was fitted."""
        results = self.results
        maps = {
            "λ∥ (µm²/ms)": (1000 * self.volume("parallel"), "Diffusivity along the fibres.", 3),
            "λ⊥ (µm²/ms)": (1000 * self.volume("perpendicular"), "Diffusivity across the fibres.", 1.5),
        }
        if results.settings["free_water"]:
            maps["free water fraction"] = (1 - self.volume("fraction"), "Free water.", 1)
        pictures = [results.picture(each, label, text, limits=(0, top)) for label, (each, text, top) in maps.items()]
        table = summary_table({label: values for label, (values, _, _) in maps.items()}, results.tissue)
        return [Section("MiSFIT's fibre response", items=[*pictures, table], folded=True)]

    def rms_residual(self) -> NDArray[Any]:
        """Average over the volumes of the shells."""
        return np.sqrt(self.volume("residual") / sum(self.metadata("parallel")["ShellSizes"]))
