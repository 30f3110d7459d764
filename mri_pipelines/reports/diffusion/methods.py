"""The diffusion report's paragraph for a paper, with its references."""

from collections.abc import Sequence

from mri_pipelines import __version__
from mri_pipelines.reports import citations
from mri_pipelines.reports.diffusion.models.base import ModelReport, Step
from mri_pipelines.reports.diffusion.results import DiffusionResults


def methods(results: DiffusionResults, parts: Sequence[ModelReport]) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it cites by number."""
    steps = [step for part in parts for step in part.methods()]
    if (time := diffusion_time(parts)) is not None:
        text = f"Moments follow dMRI-Lab's definitions [#], at a diffusion time of {1000 * time:.4g} ms."
        steps.append(Step(text, citations.DMRI_LAB))
    preprocessing, cited = citations.preprocessing_methods(results.settings, 0)
    references = list(dict.fromkeys([*cited, *(step.reference for step in steps)]))
    b = results.scheme.b
    sentences = [
        f"{len(b)} diffusion-weighted volumes, at b up to {b.max():.0f} s/mm², were analysed with mri-pipelines "
        f"{__version__}.{preprocessing}",
        *(text.replace("[#]", f"[{references.index(reference) + 1}]") for text, reference in steps),
    ]
    return " ".join(sentences), references


def diffusion_time(parts: Sequence[ModelReport]) -> float | None:
    """Return the run's diffusion time in seconds, or None if no model has a map that depends on it."""
    return next((part.metadata(part.indices[0])["DiffusionTime"] for part in parts if part.indices), None)
