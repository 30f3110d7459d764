"""The times that BIDS sidecars state, as fields of an xps."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.text.reading import look_up

Times = dict[str, NDArray[np.float64]]

#: Each field's keys, of which the first that a sidecar has counts.
_KEYS = {
    "te": ("EchoTimes", "EchoTime"),
    "ti": ("InversionTimes", "InversionTime"),
    "tr": ("RepetitionTime", "RepetitionTimePreparation", "RepetitionTimeExcitation"),
    "tm": ("MixingTime",),
    "mde_delta1": ("SmallDelta",),
    "mde_capital_delta1": ("BigDelta", "LargeDelta"),
}
#: The longest that each is in seconds. A series of values beyond it is in milliseconds.
_LONGEST = {"te": 10.0, "ti": 30.0, "tr": 100.0, "tm": 30.0, "mde_delta1": 0.25, "mde_capital_delta1": 2.0}
_LATEST_FIRST_ECHO = 1.0
#: Times that no model may pass over if they vary by more than rounding.
_CONTRAST, _ROUNDING = ("te", "ti", "tm"), 1e-3
_PULSES = ("mde_delta1", "mde_capital_delta1")


def stated_times(images: Sequence[Image], sidecars: Sequence[Mapping[str, Any]], known: Collection[str] = ()) -> Times:
    """Return, in seconds for each volume, the times that every image's sidecar states and that are not ``known``."""
    times = {}
    for name, keys in _KEYS.items():
        if name in known:
            continue
        stated = [_per_volume(image, sidecar, keys) for image, sidecar in zip(images, sidecars, strict=True)]
        lacking = [image.path.name for image, values in zip(images, stated, strict=True) if values is None]
        found = np.concatenate([[], *(values for values in stated if values is not None)])
        if not lacking:
            times[name] = found
        elif found.size and name in _CONTRAST and np.ptp(found) > _ROUNDING:
            uninverted = " For an image without an inversion, give its RepetitionTime." * (name == "ti")
            raise InputError(
                f"{_key_of(name)} varies from {found.min():g} to {found.max():g} among the images, but is not stated "
                f"for {', '.join(lacking)}. Add it to each sidecar.{uninverted}"
            )
        elif found.size:
            warn(f"No {_key_of(name)} is stated for {', '.join(lacking)}, so that of the other images was not used.")
    pulses = {name: times.pop(name) for name in _PULSES if name in times}
    with blame(images[0].path):
        for name, values in times.items():
            _refuse_milliseconds(name, values)
    return times | _in_seconds(pulses)


def _key_of(name: str) -> str:
    return _KEYS[name][0].removesuffix("s")


def _per_volume(image: Image, sidecar: Mapping[str, Any], keys: Sequence[str]) -> NDArray[np.float64] | None:
    with blame(image.path):
        stated = look_up(sidecar, *keys)
        if stated in (None, "n/a"):
            return None
        values = stated if isinstance(stated, list) else [stated]
        if len(values) not in (1, image.n_volumes) or not all(type(x) in (int, float) and 0 <= x < 1e9 for x in values):
            raise InputError(
                f"its sidecar gives {keys[0].removesuffix('s')} as {stated!r:.200}. Write one number of seconds, "
                f"without quotes, or one for each of the {image.n_volumes} volumes."
            )
    return np.resize(np.array(values, dtype=float), image.n_volumes)


def _refuse_milliseconds(name: str, values: NDArray[np.float64]) -> None:
    """Refuse a time that encodes contrast. One that never changes scales no result, and the xps only warns of it."""
    too_long = values.max() > _LONGEST[name] or (name == "te" and values.min() >= _LATEST_FIRST_ECHO)
    if too_long and np.ptp(values):
        raise InputError(
            f"{_key_of(name)} runs from {values.min():g} to {values.max():g} in the sidecars, which looks like ms. "
            "Write it in seconds."
        )


def _in_seconds(pulses: Times) -> Times:
    """Return δ and Δ in seconds, or nothing if they cannot be a pair of pulses: a tensor is fitted without them."""
    found = " and ".join(f"{_key_of(name)} {values.max():g}" for name, values in pulses.items())
    in_milliseconds = [values.max() > _LONGEST[name] for name, values in pulses.items()]
    if any(in_milliseconds):
        pulses = {name: values / 1000 for name, values in pulses.items()}
    if len(pulses) == 2:
        duration, separation = (pulses[name] for name in _PULSES)
        mixed_units = any(in_milliseconds) and duration.max() < 1e-4
        if mixed_units or (duration > separation).any():
            warn(f"The sidecar's {found} cannot be the timings of a pair of pulses, and were not used.")
            return {}
    if any(in_milliseconds):
        warn(f"The sidecar's {found} cannot be in seconds, and were read as milliseconds.")
    return pulses
