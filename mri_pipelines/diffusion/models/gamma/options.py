"""The options of the gamma fit."""

from dataclasses import dataclass

from mri_pipelines.options import Options, option


@dataclass(frozen=True, kw_only=True)
class GammaOptions(Options):
    """Options of `gamma`.

    Attributes
    ----------
    gamma_series_gains
        Whether each series (``s_ind``) has its own S₀, as in md-dmri. One for all is less noisy if the series share
        a gain.
    """

    gamma_series_gains: bool = option("fit one S₀ for each series, rather than one for all", default=True)
