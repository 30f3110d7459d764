"""The shape of each image's b-tensors, for which a bval and a bvec file have no place.

Neither BIDS nor dcm2niix has a key for it, so the sidecars' ``BDelta`` is this package's own.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.io.paths import image_stem
from mri_pipelines.io.text.reading import look_up

SHAPE_KEYS = ("BDelta", "b_delta")
#: Values of b_delta that differ by less are of one shape.
SAME_SHAPE = 0.05
#: The field's abbreviations for linear, planar and spherical tensor encoding, as a word of a name.
_LABELS = {"LTE": 1.0, "PTE": -0.5, "STE": 0.0}
_LABEL = re.compile(r"(?<![a-z])[lps]te(?![a-z])|(?<![A-Z])[LPS]TE(?![A-Z])|(?<![A-Za-z])[LPS]te(?![a-z])")


def stated_shape(image: Path, sidecar: Mapping[str, Any]) -> NDArray[np.float64] | None:
    """Return the one value of b_delta that a sidecar states, or those of each volume, or None."""
    with blame(image):
        stated = look_up(sidecar, *SHAPE_KEYS)
        if stated in (None, "n/a"):
            return None
        values = stated if isinstance(stated, list) else [stated]
        if not values or not all(type(value) in (int, float) and -0.5 <= value <= 1 for value in values):
            raise InputError(
                f"its sidecar gives BDelta as {stated!r:.200}. Write one number, without quotes, or one for each "
                "volume: 1 for linear, 0 for spherical and -0.5 for planar encoding."
            )
    return np.array(values, dtype=float)


def shape_label(name: str) -> str:
    """Return the one label LTE, PTE or STE in a name, or nothing."""
    labels = {label.upper() for label in _LABEL.findall(name)}
    return labels.pop() if len(labels) == 1 else ""


def labelled_shape(name: str) -> float | None:
    """Return the b_delta of a name's `shape_label`, or None."""
    return _LABELS.get(shape_label(name))


def shapes_by_name(images: Sequence[Path]) -> list[float] | None:
    """Return each image's b_delta if their names leave no doubt: all have a label, some LTE and some another.

    Alone, STE could be a stimulated echo, and any of the three a participant's initials.
    """
    labelled = [shape for image in images if (shape := labelled_shape(image_stem(image))) is not None]
    return labelled if len(labelled) == len(images) and 1 in labelled and len(set(labelled)) > 1 else None


def shapes_of(
    images: Sequence[Path], sidecars: Sequence[Mapping[str, Any]], given: Sequence[float]
) -> list[NDArray[np.float64]]:
    """Return each image's b_delta, as one value or one a volume.

    It is as ``given``, else as the sidecars state, else as the names show, else linear.
    """
    stated = [stated_shape(image, sidecar) for image, sidecar in zip(images, sidecars, strict=True)]
    if given:
        return _checked_against_files(_one_an_image(given, len(images)), images, stated)
    if all(shape is None for shape in stated) and (named := shapes_by_name(images)):
        listed = ", ".join(f"{image.name} {shape:g}" for image, shape in zip(images, named, strict=True))
        warn(f"The b-tensors' shapes were taken from the names ({listed}). State them as `b_delta` or as BDelta.")
        return [np.array([shape]) for shape in named]
    for image, sidecar, shape in zip(images, sidecars, stated, strict=True):
        names = (image_stem(image), str(look_up(sidecar, "SeriesDescription", "ProtocolName")))
        if shape is None and {-0.5, 0.0} & set(map(labelled_shape, names)):
            warn(
                f"{image.name} is named like planar or spherical encoding (PTE, STE), but was read as linear. "
                "State its shape as `b_delta`, or as BDelta in its sidecar."
            )
    return [np.ones(1) if shape is None else shape for shape in stated]


def _one_an_image(given: Sequence[float], count: int) -> list[NDArray[np.float64]]:
    if count == 1:  # one value, or one a volume
        return [np.array(given)]
    if len(given) != count:
        raise InputError(f"There are {count} images, but `b_delta` has {len(given)}. Give a value for each, in order.")
    return [np.array([shape]) for shape in given]


def _checked_against_files(
    given: list[NDArray[np.float64]], images: Sequence[Path], stated: Sequence[NDArray[np.float64] | None]
) -> list[NDArray[np.float64]]:
    """A shell lists files in its own order, which need not be that of the values."""
    named = shapes_by_name(images)
    for place, (image, shape, own) in enumerate(zip(images, given, stated, strict=True)):
        found = f"`b_delta` is {shape[0]:g} for {image.name}"
        if own is not None and (1 in (len(own), len(shape)) or len(own) == len(shape)):
            if np.abs(own - shape).max() > SAME_SHAPE:
                raise InputError(
                    f"{found}, but its sidecar gives another BDelta. Check their order, or drop `b_delta`."
                )
        elif named and abs(named[place] - shape[0]) > 0.25:
            warn(f"{found}, but its name suggests {named[place]:g}. Are the values in the order of the images?")
    return given
