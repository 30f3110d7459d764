"""What the diffusion report asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from numpy.typing import NDArray

from mri_pipelines.diffusion.moment_types import INDICES
from mri_pipelines.reports.diffusion.results import DiffusionResults
from mri_pipelines.reports.overview import MainMap
from mri_pipelines.reports.page import Picture, Section


class Step(NamedTuple):
    """A sentence of the methods text, in which ``[#]`` stands for the number of its reference."""

    text: str
    reference: str


class Glyphs(NamedTuple):
    """How to draw a model's ``odf``."""

    meaning: str  #: completes "MiSFIT's …"
    above_minimum: bool  #: whether each ODF's minimum is first taken away, which sharpens a blunt one


@dataclass(frozen=True)
class ModelReport(ABC):
    """One model's part of the page. All but `methods` is optional.

    The sections that models share show whatever each has: any of the five indices, an ODF, residuals and a status.
    """

    name: str
    title: str
    results: DiffusionResults

    glyphs: ClassVar[Glyphs | None] = None
    #: Said beside the moments when several models give them: what sets the scale of this one's.
    scale_of_moments: ClassVar[str] = ""

    @abstractmethod
    def methods(self) -> list[Step]:
        """Return the model's sentences for a paper."""

    def judge(self) -> None:  # noqa: B027 (most models have none)
        """Make those of the model's checks that need the whole scan."""

    def main_maps(self) -> list[MainMap]:
        """Return the maps for the top of the page, the most important first. An RTOP follows by itself."""
        return []

    def sections(self) -> list[Section]:
        """Return the sections that are the model's own."""
        return []

    def examples(self) -> list[Picture]:
        """Return pictures of single voxels."""
        return []

    def rms_residual(self) -> NDArray[Any] | None:
        """Return the root mean square error (x, y, z) in attenuation, if the model has one."""
        return None

    @property
    def indices(self) -> list[str]:
        """Those of RTOP, RTAP, RTPP, MSD and QMSD that the model maps."""
        return [index for index in INDICES if self.has(index)]

    def has(self, output: str) -> bool:
        """Say whether the model has an output."""
        return f"{self.name}_{output}" in self.results.images

    def volume(self, output: str, index: int = 0) -> NDArray[Any]:
        """Return one volume, (x, y, z), of one of the model's outputs."""
        return self.results.volume(f"{self.name}_{output}", index)

    def metadata(self, output: str) -> Mapping[str, Any]:
        """Return what one of the model's outputs records, as in its sidecar."""
        return self.results.images[f"{self.name}_{output}"].metadata
