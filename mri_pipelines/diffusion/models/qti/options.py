"""The options of the covariance fit."""

from dataclasses import dataclass
from typing import Literal

from mri_pipelines.options import Options, option


@dataclass(frozen=True, kw_only=True)
class QtiOptions(Options):
    """Options of `qti`.

    Attributes
    ----------
    qti_fit
        ``"constrained"`` keeps the mean tensor and the covariance positive semi-definite, and µFA at most 1.
        ``"weighted"`` is the same least squares without constraints.
    qti_series_gains
        Whether each series (``s_ind``) has its own S₀. With None, `qti` gives them one and warns if their gains
        differ, and the pipeline gives each its own if they do. Series of unlike echo times never share one.
    """

    qti_fit: Literal["constrained", "weighted"] = option(
        "least squares over physically possible means and covariances, or without constraints", default="constrained"
    )
    qti_series_gains: bool | None = option(
        "fit one S₀ for each series; by default only if their gains differ", default=None
    )
