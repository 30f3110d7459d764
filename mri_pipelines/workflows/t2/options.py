"""Options of the T2 workflow beyond those of its fits."""

from dataclasses import dataclass
from typing import Literal

from mri_pipelines.options import option
from mri_pipelines.workflows.options import MaskOptions
from mri_pipelines.workflows.t2.methods import METHODS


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


T2_OPTIONS = (T2WorkflowOptions, *(options_class for method in METHODS for options_class in method.flags))
