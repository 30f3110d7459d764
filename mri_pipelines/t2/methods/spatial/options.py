"""Options of the spatial fit."""

import math
from dataclasses import dataclass

from mri_pipelines.options import Options, option


@dataclass(frozen=True, kw_only=True)
class SpatialOptions(Options):
    """How `spatial_t2map` draws neighbours together."""

    spatial_weight: float | None = option(
        "for the spatial fit: the weight of the differences between neighbours' distributions, each for a sum of "
        "about 1; by default it follows from each slice's noise",
        default=None,
        above=0,
        at_most=1000,
    )
    spatial_edge: float = option(
        "for the spatial fit: neighbours whose decays differ by more than this many times the slice's median "
        "difference lie across an edge",
        default=2.0,
        at_least=1,
        at_most=math.inf,
    )
    spatial_angle_blur: float = option(
        "for the spatial fit: the standard deviation of the Gaussian that smooths the flip angle",
        default=2.5,
        unit="voxels",
        at_least=0,
        at_most=50,
    )
