"""Options of the spatial fit."""

import math
from dataclasses import dataclass

from mri_pipelines.options import Options, option


@dataclass(frozen=True, kw_only=True)
class SpatialOptions(Options):
    """How `spatial_t2map` draws neighbours together.

    Parameters
    ----------
    spatial_weight
        The weight of the squared differences between neighbours' distributions, each scaled to a sum of about 1. By
        default it follows from each slice's noise.
    spatial_edge
        Neighbours whose decays differ by more than this many times the slice's median difference lie across an edge,
        and are not drawn together. With infinity there are no edges.
    spatial_angle_blur
        The standard deviation, in voxels, of the Gaussian that blurs the echoes for the search of the angle.
    """

    spatial_weight: float | None = option(
        "the weight of the differences between neighbours' distributions, each for a sum of "
        "about 1; by default it follows from each slice's noise",
        default=None,
        above=0,
        at_most=1000,
    )
    spatial_edge: float = option(
        "neighbours whose decays differ by more than this many times the slice's median difference lie across an edge",
        default=2.0,
        at_least=1,
        at_most=math.inf,
    )
    spatial_angle_blur: float = option(
        "the standard deviation of the Gaussian that smooths the flip angle",
        default=2.5,
        unit="voxels",
        at_least=0,
        at_most=50,
    )
