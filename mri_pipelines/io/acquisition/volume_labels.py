"""What file names, sidecars and Philips headers say of each volume: its kind and its echo time."""

import dataclasses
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
#: Words of ImageType ("T2 MAP", "R2_MAP", "T2MAP"), and BIDS's suffixes.
_MAP_TYPE = re.compile(r"([TR][12]|T2STAR|R2STAR|PD|[MS]0|B[01])?MAP")
_MAP_NAME = re.compile(r"_([TR][12]|T2star|R2star|PD|[MS]0|MWF)_?map\.nii", re.IGNORECASE)
_GRADIENT_ECHO_NAME = re.compile(r"_(MEGRE|T2starw|MPM)\.nii")


@dataclass(frozen=True)
class VolumeLabel:
    """What is stated of one volume. Numbers that are not stated are NaN."""

    source: Path
    part: str  #: "magnitude", "phase", "real", "imaginary", or "derived" for a map that was computed from the echoes
    echo_time: float  #: seconds
    echo_number: float = math.nan


def label_volumes(
    images: Sequence[Image], sidecars: Sequence[Mapping[str, Any]], *, times_needed: bool
) -> list[VolumeLabel]:
    """Return a label for each volume of a scan. Faulty echo times are an error only if ``times_needed``."""
    labels = [_label_image(*pair, times_needed) for pair in zip(images, sidecars, strict=True)]
    kinds = [_words(sidecar, "ImageType")[:1] for sidecar in sidecars]
    # Filtered echoes are DERIVED too, so that word marks a map only among originals, and without a time of its own.
    originals = [label for own, kind in zip(labels, kinds, strict=True) if kind == ["ORIGINAL"] for label in own]
    taken = {label.echo_time for label in originals}

    def is_derived(label: VolumeLabel, kind: list[str]) -> bool:
        has_own_time = not math.isnan(label.echo_time) and label.echo_time not in taken
        return kind == ["DERIVED"] and label.part == "magnitude" and len(originals) > 1 and not has_own_time

    return [
        dataclasses.replace(label, part="derived") if is_derived(label, kind) else label
        for own, kind in zip(labels, kinds, strict=True)
        for label in own
    ]


def _label_image(image: Image, sidecar: Mapping[str, Any], times_needed: bool) -> list[VolumeLabel]:
    if isinstance(image, PhilipsImage):
        firsts = [content.slices[0] for content in image.contents]
        return [VolumeLabel(image.path, first.part, first.echo_time or math.nan) for first in firsts]
    part, number = part_of(image.path, sidecar), look_up(sidecar, "EchoNumber")
    if image.n_volumes > 1:  # a series of echoes may well bear the name of the map that it was made for
        part, number = part.replace("derived", "magnitude"), None
    elif _MAP_NAME.search(image.path.name):
        part = "derived"
    if part == "derived":
        return [VolumeLabel(image.path, part, math.nan)]
    try:
        times = _echo_times(image, sidecar)
    except InputError:
        if times_needed:
            raise
        warn(f"{image.path.name}: the echo times of its sidecar do not fit it, and were ignored.")
        times = [math.nan] * image.n_volumes
    return [VolumeLabel(image.path, part, time, number if type(number) is int else math.nan) for time in times]


def part_of(path: Path, sidecar: Mapping[str, Any]) -> str:
    """Return "phase", "real", "imaginary" or "derived" where an image is labelled so, and otherwise "magnitude"."""
    image_type = _words(sidecar, "ImageType")[2:]
    if any(_MAP_TYPE.fullmatch(word) for word in image_type):
        return "derived"
    if named := _PART_IN_NAME.search(path.name):
        return _PARTS.get((named[1] or named[2]).lower(), "magnitude")
    words = [*_words(sidecar, "ComplexImageComponent"), *image_type]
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
    times = [0 if time is None else time for time in times]  # either is what a scanner's own map gets
    if len(times) != image.n_volumes or not all(type(time) in (int, float) and 0 <= time < 1e9 for time in times):
        raise InputError(
            f"{image.path} has {image.n_volumes} volumes, but its sidecar gives {len(times)} echo times: {stated}. "
            "Give it one positive number of seconds for each, and make sure that no echo is missing."
        )
    return [float(time) or math.nan for time in times]
