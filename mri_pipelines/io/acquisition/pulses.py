"""What sidecars and Philips headers say of a multi-echo scan's pulses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.philips import PhilipsImage
from mri_pipelines.io.text.reading import look_up


class StatedPulses(NamedTuple):
    """Each is None unless the files state it, and all alike."""

    acquisition_type: str | None  #: "2D" or "3D"
    refocusing_angle: float | None  #: nominal, in degrees, if it is below 180


def read_stated_pulses(images: Sequence[Image], sidecars: Sequence[Mapping[str, Any]]) -> StatedPulses:
    """Return what the ``images`` of a scan and their ``sidecars`` say."""
    kinds = {str(look_up(sidecar, "MRAcquisitionType")).strip().upper() for sidecar in sidecars}
    kinds |= {str(image.acquisition_type) for image in images if isinstance(image, PhilipsImage)}
    kinds &= {"2D", "3D"}
    # FlipAngle is the excitation's for GE and Philips, and so at most 90. For Siemens it is the refocusing angle.
    stated = [look_up(sidecar, "RefocusingFlipAngle", "FlipAngle") for sidecar in sidecars]
    angles = {float(angle) for angle in stated if type(angle) in (int, float) and 90 < angle < 180}
    return StatedPulses(kinds.pop() if len(kinds) == 1 else None, angles.pop() if len(angles) == 1 else None)
