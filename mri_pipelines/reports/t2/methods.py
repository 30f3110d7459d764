"""What the posterior and the spatial fit add to the report of the T2 pipeline."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.reports.figures import Mosaic
from mri_pipelines.reports.page import Picture, Report, Section, Table, status_table, summary_table
from mri_pipelines.reports.t2.report import T2Results, myelin_picture
from mri_pipelines.t2.myelin_options import PosteriorOptions, SpatialOptions
from mri_pipelines.voxels import Status

Maps = Mapping[str, NDArray[Any]]


def add_posterior(report: Report, results: T2Results, maps: Maps, options: PosteriorOptions) -> Report:
    """Add the section of the posterior, whose (x, y, z) ``maps`` go by the names of its interface's outputs."""
    tissue = results.tissue
    mosaic, fitted = Mosaic(results.echoes.grid, tissue), tissue & (maps["status"] == Status.FITTED)
    flagged, count = int(maps["unexplained"][fitted].sum()), int(fitted.sum())
    text = (
        "The share of the myelin pool in all water, averaged over every mixture of pools that explains the decay. It "
        "has no T2 window, and leans on the prior where the interval is wide. The model does not explain "
        f"{flagged:,} of {count:,} voxels ({flagged / max(count, 1):.1%}); do not trust the estimate there."
    )
    summary = {
        "posterior mean (%)": maps["mean"],
        "standard deviation (%)": maps["std"],
        "start of the 90% interval (%)": maps["lower"],
        "end of the 90% interval (%)": maps["upper"],
    }
    spread = mosaic.draw(maps["std"], "standard deviation (%)", limits=(0, 10))
    unexplained = maps["unexplained"][..., np.newaxis] > 0
    grey = np.clip(maps["mean"] / 25, 0, 0.8)[..., np.newaxis] + np.full(3, 0.15, np.float32)
    flags = mosaic.draw(np.where(unexplained, np.array([1, 0.4, 0], np.float32), grey), "orange: not explained")
    items: list[Picture | Table] = [
        myelin_picture(mosaic, maps["mean"], "Posterior mean of the myelin water fraction."),
        Picture.of(spread, "Its standard deviation, in percentage points."),
        Picture.of(flags, "Voxels that a free fit explains much better than the three pools do."),
        summary_table(summary, fitted),
        status_table({"posterior": maps["status"]}),
    ]

    def span(limits: tuple[float, float]) -> str:
        return f"{1000 * limits[0]:g} to {1000 * limits[1]:g} ms"

    methods = (
        "The posterior mean and central 90% interval of the fraction were computed for up to three log-normal pools "
        f"(standard deviation of log T2 {options.prior_width[0]:g} to {options.prior_width[1]:g}) with log-uniform "
        f"priors on T2: tissue water ({span(options.prior_tissue_t2)}); myelin water ({span(options.prior_myelin_t2)}; "
        f"absent with probability {options.prior_no_myelin:g}, else uniform up to {options.prior_myelin_max:g} of "
        f"myelin and tissue water); and a second tissue pool (probability {options.prior_two_pools:g}) or a long pool "
        f"({span(options.prior_long_t2)}; probability {options.prior_long_pool:g}). The Rician floor was subtracted, "
        "and the signal's scale, the noise level and any unknown refocusing angle were integrated out."
    )
    return _added(report, Section("Myelin water: posterior", text, items), methods)


def add_spatial(report: Report, results: T2Results, maps: Maps, options: SpatialOptions) -> Report:
    """Add the section of the spatial fit, whose (x, y, z) ``maps`` go by the names of its interfaces' outputs."""
    tissue = results.tissue
    mosaic = Mosaic(results.echoes.grid, tissue)
    text = "Each slice is fitted as a whole: neighbours are drawn together, unless their decays show an edge."
    weights = mosaic.draw(maps["weight"], "weight", colours="gray")
    angles = mosaic.draw(maps["flip_angle"], "refocusing angle (°)", colours="cividis")
    summary = {"myelin water fraction (%)": maps["myelin_fraction"], "weight": maps["weight"]}
    items: list[Picture | Table] = [
        myelin_picture(mosaic, maps["myelin_fraction"], "Myelin water fraction of the spatial fit."),
        Picture.of(
            weights, "How strongly each voxel is tied to its neighbours. Dark lines are the edges that were kept."
        ),
        Picture.of(angles, "The refocusing angle that this fit used."),
        summary_table(summary, tissue),
        status_table({"spatial fit": maps["status"]}),
    ]
    weight = (
        f"of {options.spatial_weight:g}" if options.spatial_weight else "proportional to each slice's noise variance"
    )
    is_given = results.given_b1 or results.options.flip_angle is not None
    blur = (
        f" Its refocusing angles came from echoes blurred by a Gaussian of σ = {options.spatial_angle_blur:g} voxels."
    )
    methods = (
        "In a spatially regularised fit, the Tikhonov term was replaced by the squared differences between the "
        f"normalised distributions of neighbours within a slice, with a weight {weight} that fell to zero between "
        f"decays differing by more than about {options.spatial_edge:g} times the median.{blur * (not is_given)}"
    )
    return _added(report, Section("Myelin water: spatial fit", text, items), methods)


def _added(report: Report, section: Section, methods: str) -> Report:
    """Put ``section`` after the others on myelin water."""
    place = sum(present.title.startswith("Myelin water") for present in report.sections)
    sections = [*report.sections[:place], section, *report.sections[place:]]
    return dataclasses.replace(report, sections=sections, methods=f"{report.methods} {methods}")
