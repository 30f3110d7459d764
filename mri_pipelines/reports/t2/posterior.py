"""The posterior's part of the report."""

import numpy as np

from mri_pipelines.reports.page import Picture, Section, Table, status_table, summary_table
from mri_pipelines.reports.t2.parts import FittedScan, Images, ReportPart, maps_of, myelin_map
from mri_pipelines.t2.methods.posterior.checks import judge_posterior
from mri_pipelines.t2.methods.posterior.options import PosteriorOptions
from mri_pipelines.voxels import Status


def report_part(scan: FittedScan, images: Images) -> ReportPart:
    """Judge and describe the posterior's mean and spread, and where its model fails."""
    options, maps, mosaic = PosteriorOptions.from_settings(scan.settings), maps_of(images), scan.mosaic
    judge_posterior(scan.sample, {**maps, "mean": maps["mean"] / 100}, options)
    fitted = scan.tissue & (maps["status"] == Status.FITTED)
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
        Picture.of(spread, "The fraction's standard deviation, in percentage points."),
        Picture.of(flags, "Voxels that unregularised NNLS explains much better than the three pools do."),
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
    return ReportPart(Section("Myelin water: posterior", text, items), methods, [myelin_map(maps["mean"], "posterior")])
