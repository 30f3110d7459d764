"""The report of the T2 pipeline, put together from one part for each method that ran.

A method's module in this folder has a function ``report_part(scan, images)``. It gets the `FittedScan`, and the
method's own images by the names of its interfaces' outputs. All chunks meet here, so it also makes the method's checks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.io.images.chunks import ChunkedImage
from mri_pipelines.io.images.voxel_values import values_at
from mri_pipelines.options import Settings
from mri_pipelines.reports.citations import preprocessing_methods
from mri_pipelines.reports.mosaic import Mosaic
from mri_pipelines.reports.overview import MainMap, overview
from mri_pipelines.reports.page import Report, Section
from mri_pipelines.t2.checks import ECHO_COUNT
from mri_pipelines.t2.echo_model.options import EchoTrainOptions, fixed_angle
from mri_pipelines.t2.sample import TissueSample
from mri_pipelines.tissue import SHOWN, is_tissue
from mri_pipelines.voxels import Status

Images = Mapping[str, ChunkedImage]
Maps = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class ReportPart:
    """What one method adds to the page. All methods' ``headline`` sections come before any of their ``details``."""

    headline: Section | None
    methods: str  #: its sentences of the paragraph for a paper
    main_maps: Sequence[MainMap] = ()  #: for the top of the page
    details: Sequence[Section] = ()
    references: Sequence[str] = ()


@dataclass(frozen=True)
class FittedScan:
    """What every part may draw on: the echoes, and the images of the T2 distribution, which is always fitted."""

    echoes: ChunkedImage
    distribution_images: Images
    settings: Settings  #: the options that the images record
    estimate: Mapping[str, Any]  #: the fields of a `ProfileEstimate`, or none
    noise: NDArray[Any] | None  #: (x, y, z) σ before denoising

    @property
    def is_prostate(self) -> bool:
        """Whether luminal water was mapped in place of myelin water."""
        return "luminal_t2" in self.settings

    @property
    def has_given_angles(self) -> bool:
        """Whether a B1 map or an option gave the refocusing angles."""
        return "b1_unit" in self.settings or fixed_angle(EchoTrainOptions.from_settings(self.settings)) is not None

    @cached_property
    def sample(self) -> TissueSample:
        """The voxels by which the scan and its maps are judged."""
        inside, angles = self.maps["status"] != Status.OUTSIDE_MASK, self.maps["flip_angle"].__getitem__
        train = EchoTrainOptions.from_settings(self.settings)
        return TissueSample(
            inside, partial(values_at, self.echoes), angles if self.has_given_angles else None, train, self.noise
        )

    @cached_property
    def maps(self) -> Maps:
        """The (x, y, z) maps of the T2 distribution."""
        return maps_of(self.distribution_images)

    @cached_property
    def fitted(self) -> NDArray[np.bool_]:
        """The voxels that hold a measurement."""
        return np.asarray(self.maps["status"] == Status.FITTED)

    @cached_property
    def tissue(self) -> NDArray[np.bool_]:
        """The fitted voxels with real signal. Without a mask, noise in the air would fill every picture."""
        density = np.where(self.fitted, self.maps["density"], 0)
        return is_tissue(density, SHOWN)

    @cached_property
    def mosaic(self) -> Mosaic:
        """Draws every method's maps on the same slices."""
        return Mosaic(self.echoes.grid, self.tissue)


def myelin_map(percent: NDArray[Any], method: str = "") -> MainMap:
    """Put a myelin water fraction on the one scale that lets scans and methods be compared."""
    return MainMap(f"myelin water fraction{method and ', '}{method} (%)", percent, "inferno", (0, 25))


def maps_of(images: Images) -> Maps:
    """Read those of ``images`` that have one volume, as (x, y, z)."""
    return {name: next(image.volumes()) for name, image in images.items() if image.n_volumes == 1}


def t2_report(scan: FittedScan, parts: Sequence[ReportPart]) -> Report:
    """Describe the page."""
    sections = [
        *(part.headline for part in parts if part.headline),
        *(section for part in parts for section in part.details),
    ]
    references = [reference for part in parts for reference in part.references]
    maps = [main for part in parts for main in part.main_maps]
    if scan.echoes.n_volumes < ECHO_COUNT.limit:  # the page must not lead with a fraction that cannot be trusted
        maps.sort(key=lambda main: "myelin" in main.label)
    title = "Luminal water imaging" if scan.is_prostate else "Myelin water imaging"
    steps, cited = preprocessing_methods(scan.settings, len(references))
    methods = " ".join(part.methods for part in parts) + steps
    return Report(title, sections, methods, [*references, *cited], overview=overview(scan.mosaic, maps))
