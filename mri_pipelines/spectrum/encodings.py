"""Which axes an acquisition encodes: the fields of an xps that vary, and over how many settings."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.spectrum.units import plain_name
from mri_pipelines.xps import Xps

#: The fields of an xps that encode each quantity, in the order of the default axes.
ENCODINGS = {"D": ("b",), "shape": ("b_delta",), "T2": ("te",), "T1": ("ti", "ts", "tm", "tr")}
#: Each quantity's unit as written, and in SI.
UNITS = {"D": ("um2/ms", "m2/s"), "shape": ("", ""), "T2": ("ms", "s"), "T1": ("ms", "s")}
UNWEIGHTED_B = 1e7  # s/m²

_JITTER = 0.02  # values within this share of their largest are one setting of the scanner
#: Imaging gradients alone can change b_delta by almost this much.
_SHAPE_JITTER = 0.15
#: Shape enters the signal with b², so it is of no account below this b (s/m²), or this share of the largest.
_SHAPELESS_B, _SHAPELESS_SHARE = 1e8, 0.05


def quantity(name: str) -> str:
    """Return the key of `ENCODINGS` that an axis's name stands for, or raise `InputError`."""
    for known in ENCODINGS:
        if plain_name(name) == plain_name(known):
            return known
    raise InputError(f"There is no model for an axis named {name!r}. Choose from D, shape, T2 and T1.")


def varies(xps: Xps, field: str) -> bool:
    """Whether an xps has a field, at more than one setting."""
    return count_settings(xps, field) > 1


def count_settings(xps: Xps, field: str) -> int:
    """Return how many of a field's values lie further apart than a scanner's jitter; 0 if it is not stated."""
    values = xps.get(field)
    if values is None:
        return 0
    if field == "b_delta":
        values = values[is_shaped(xps)]
        gap = _SHAPE_JITTER
    else:
        gap = max(_JITTER * values.max(), UNWEIGHTED_B if field == "b" else 0.0)
    count, last = 0, -np.inf
    for value in np.unique(values):
        if value - last > gap:
            count, last = count + 1, value
    return count


def is_shaped(xps: Xps) -> NDArray[np.bool_]:
    """Tell which volumes have a b high enough for the shape and direction of their b-tensor to matter."""
    b: NDArray[Any] = xps.get("b", np.zeros(xps.n))
    return np.asarray(b > max(_SHAPELESS_B, _SHAPELESS_SHARE * b.max()))


def encoded(xps: Xps) -> list[str]:
    """Return the quantities that get an axis by default.

    ``tr`` often just follows ``te``, so it counts only on its own. A shape has no meaning without a size.
    """
    names = [name for name, fields in ENCODINGS.items() if any(varies(xps, f) for f in fields if f != "tr")]
    names = [name for name in names if name != "shape" or "D" in names]
    return names or ["T1"] * varies(xps, "tr")


def varying_field(xps: Xps, name: str) -> str:
    """Return the first field that encodes a quantity and varies, or raise `InputError`."""
    for field in ENCODINGS[name]:
        if varies(xps, field):
            return field
    if name == "shape":
        raise InputError(
            "The axis shape needs b-tensors of two or more shapes, but b_delta is constant or not stated. Drop the "
            "axis, or add spherical or planar encoding to the linear, and give each series its b_delta."
        )
    raise InputError(
        f"The axis {name} needs {' or '.join(ENCODINGS[name])} to vary between volumes, but it is constant or "
        "not stated. Drop the axis, or give each volume's value in the xps or the sidecars."
    )
