"""Options of the T2 workflow beyond those of its fits."""

from dataclasses import dataclass
from typing import Literal

from mri_pipelines.options import OptionGroup, option
from mri_pipelines.t2.echo_model.options import EchoTrainOptions
from mri_pipelines.t2.echo_model.pulse_options import PulseOptions
from mri_pipelines.workflows.options import PreprocessingOptions
from mri_pipelines.workflows.t2.methods import METHODS
from mri_pipelines.workflows.t2.scan_options import T2ScanOptions


@dataclass(frozen=True, kw_only=True)
class T2WorkflowOptions(PreprocessingOptions):
    """What the T2 workflow reads and writes.

    Parameters
    ----------
    auto_mask, resample_mask
        Make a mask from the scan; or resample a given one that lies on another grid in the same space.
    denoise, degibbs
        First remove noise by MP-PCA, whose map of the noise then serves the fits; or Gibbs ringing.
    echo_times
        Each echo's time in seconds, in the order given, in place of the times that the files state.
    b1_unit
        The unit of the B1 map: the refocusing angle in degrees, or its percent or ratio of 180°. It makes the workflow
        take a ``b1_file``.
    resample_b1
        Interpolate a B1 map that lies on another grid in the same space.
    slice_profile
        What to do if the pulses are not stated: take them as ``ideal``, or ``estimate`` their slice profile from the
        scan. With ``auto``, a command estimates it for a scan whose files say 2D, and takes ideal pulses for one that
        says 3D. Otherwise, and in `init_t2_wf`, ``auto`` takes ideal pulses but checks that no profile fits better.
    save_distribution
        Merge and write the T2 distributions, which are the largest results.
    """

    echo_times: tuple[float, ...] = option(
        "each echo's time in the order given, in place of the times that the files state", default=(), unit="s", above=0
    )
    b1_unit: Literal["degrees", "percent", "ratio"] | None = option(
        "the unit of the B1 map, if one is used: the refocusing angle, or its percent or ratio of 180°", default=None
    )
    resample_b1: bool = option("interpolate a B1 map that lies on another grid in the same space", default=False)
    slice_profile: Literal["auto", "ideal", "estimate"] = option(
        "if the pulses are not stated: auto estimates their profile for a scan that says it is 2D", default="auto"
    )
    save_distribution: bool = option("write the T2 distribution", default=True)


T2_OPTIONS: tuple[type, ...] = (
    T2WorkflowOptions,
    T2ScanOptions,
    *(options_class for method in METHODS for options_class in method.flags),
)

_SWITCHES = tuple(method.name for method in METHODS if method.switch)
T2_HELP = (
    OptionGroup(
        "everyday", T2_OPTIONS, only=("te", "auto_mask", "preset", "slice_profile", "reg", "myelin_window", *_SWITCHES)
    ),
    OptionGroup("the pulses", [PulseOptions]),
    OptionGroup("acquisition", [EchoTrainOptions, T2ScanOptions]),
    OptionGroup("files", [T2WorkflowOptions]),
    *(OptionGroup(method.title, method.options) for method in METHODS),
)
