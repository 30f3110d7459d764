"""Options of the T2 workflow beyond those of its fits."""

from dataclasses import dataclass
from typing import Literal

from mri_pipelines.options import Options, option
from mri_pipelines.t2.myelin_options import PosteriorOptions, SpatialOptions
from mri_pipelines.t2.options import T2MapOptions, T2PartOptions
from mri_pipelines.workflows.options import MaskOptions


@dataclass(frozen=True, kw_only=True)
class T2WorkflowOptions(MaskOptions):
    """What the T2 workflow reads and writes."""

    echo_times: tuple[float, ...] = option(
        "each echo's time in the order given, in place of the times that the files state", default=(), unit="s", above=0
    )
    b1_unit: Literal["degrees", "percent", "ratio"] | None = option(
        "the unit of the B1 map, if one is used: the refocusing angle, or its percent or ratio of 180°", default=None
    )
    resample_b1: bool = option("interpolate a B1 map that lies on another grid in the same space", default=False)
    save_distribution: bool = option("write the T2 distribution", default=True)


@dataclass(frozen=True, kw_only=True)
class T2MethodOptions(Options):
    """Which further estimates of myelin water a command makes, beside the default one."""

    posterior: bool = option("also map the myelin water fraction's posterior mean, with a 90% interval", default=False)
    spatial: bool = option("also fit distributions that are smoothed between neighbours of one tissue", default=False)


T2_OPTIONS = (T2MapOptions, T2PartOptions, T2WorkflowOptions, T2MethodOptions, PosteriorOptions, SpatialOptions)
