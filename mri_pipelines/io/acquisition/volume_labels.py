"""What file names, sidecars and Philips headers say of each volume: its kind and its echo time."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.philips import PhilipsImage
from mri_pipelines.io.text.reading import look_up

#: BIDS's ``part`` entity, and the endings that dcm2niix gives.
_PART_IN_NAME = re.compile(r"_part-(mag|phase|real|imag)[_.]|_(ph|real|imaginary)\.nii", re.IGNORECASE)
_PARTS = {"ph": "phase", "phase": "phase", "real": "real", "imag": "imaginary", "imaginary": "imaginary"}
_GRADIENT_ECHO_NAME = re.compile(r"_(MEGRE|T2starw|MPM)\.nii")


@dataclass(frozen=True)
class VolumeLabel:
    """A volume's file, its part (such as "magnitude" or "phase") and its echo time in seconds, or NaN."""

    source: Path
    part: str
    echo_time: float


def label_volumes(image: Image, sidecar: Mapping[str, Any], *, times_needed: bool) -> list[VolumeLabel]:
    """Return a label for each of an image's volumes. Faulty echo times are an error only if ``times_needed``."""
    if isinstance(image, PhilipsImage):
        firsts = [content.slices[0] for content in image.contents]
        return [VolumeLabel(image.path, first.part, first.echo_time or math.nan) for first in firsts]
    try:
        times = _echo_times(image, sidecar)
    except InputError:
        if times_needed:
            raise
        warn(f"{image.path.name}: the echo times of its sidecar do not fit it, and were ignored.")
        times = [math.nan] * image.n_volumes
    return [VolumeLabel(image.path, part_of(image.path, sidecar), time) for time in times]


def part_of(path: Path, sidecar: Mapping[str, Any]) -> str:
    """Return "phase", "real" or "imaginary" where an image is labelled so, and otherwise "magnitude"."""
    if named := _PART_IN_NAME.search(path.name):
        return _PARTS.get((named[1] or named[2]).lower(), "magnitude")
    words = [*_words(sidecar, "ComplexImageComponent"), *_words(sidecar, "ImageType")[2:]]
    words = [{"P": "PHASE", "R": "REAL", "I": "IMAGINARY"}.get(word, word).lower() for word in words]
    return next((_PARTS[word] for word in words if word in _PARTS), "magnitude")


def check_spin_echo(image: Image, sidecar: Mapping[str, Any]) -> None:
    """Refuse an image that is labelled as gradient-echo data, whose decay is T2* and has no stimulated echoes."""
    sequence = _words(sidecar, "ScanningSequence")
    if isinstance(image, PhilipsImage) and image.contents[0].slices[0].is_gradient_echo:
        sequence = ["GR"]
    if _GRADIENT_ECHO_NAME.search(image.path.name) or ("GR" in sequence and "SE" not in sequence):
        raise InputError(
            f"{image.path} is labelled as a gradient-echo scan (by its name or its sequence), but the T2 fit "
            "models spin echoes. Give a multi-echo spin-echo or GRASE scan."
        )


def check_common_scale(sidecars: Sequence[Mapping[str, Any]]) -> None:
    """Warn of Philips images that were converted to display values, whose scale differs from file to file."""
    display = [sidecar for sidecar in sidecars if look_up(sidecar, "UsePhilipsFloatNotDisplayScaling") == 0]
    keys = ("PhilipsScaleSlope", "PhilipsRescaleSlope")
    if len({repr([look_up(sidecar, key) for key in keys]) for sidecar in display}) > 1:
        warn(
            "The files hold Philips display values with different scale factors, which distorts the signal. "
            "Convert them again to floating-point values (dcm2niix -p y)."
        )


def _words(sidecar: Mapping[str, Any], key: str) -> list[str]:
    return re.findall(r"[A-Z0-9]+", str(look_up(sidecar, key) or "").upper())


def _echo_times(image: Image, sidecar: Mapping[str, Any]) -> list[float]:
    stated = look_up(sidecar, "EchoTimes", "EchoTime")
    times = stated if isinstance(stated, list) else [stated]
    if stated is None or (len(times) == 1 and image.n_volumes > 1):
        return [math.nan] * image.n_volumes
    if len(times) != image.n_volumes or not all(type(time) in (int, float) and 0 < time < 1e9 for time in times):
        raise InputError(
            f"{image.path} has {image.n_volumes} volumes, but its sidecar gives {len(times)} echo times: {stated}. "
            "Correct it to one positive number of seconds for each, or give --te or --echo-times."
        )
    return list(map(float, times))
