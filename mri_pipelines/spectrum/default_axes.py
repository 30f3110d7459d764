"""Axes from text, with whatever the text leaves out chosen to suit the acquisition."""

import math
from collections.abc import Sequence

import numpy as np

from mri_pipelines.errors import InputError, blame
from mri_pipelines.spectrum.axes import Axis
from mri_pipelines.spectrum.encodings import UNITS, UNWEIGHTED_B, encoded, quantity, varying_field
from mri_pipelines.spectrum.units import Range, conversion
from mri_pipelines.xps import Xps

#: Samples on each axis, by the number of axes.
_SAMPLES = {1: 100, 2: 30, 3: 12}
#: The same with a shape axis. D then needs more than the others, since the steps of its grid add to its variance.
_SAMPLES_WITH_SHAPE = {
    2: {"D": 30, "shape": 11},
    3: {"D": 20, "shape": 6, "T2": 12, "T1": 12},
    4: {"D": 14, "shape": 5, "T2": 7, "T1": 7},
}
_SHORT_TISSUE_T2 = 0.02
#: The top of D with a shape axis (m²/s), a little over free water's. The maps of anisotropy follow from the mean of
#: D², which a little noise at a much higher D would swamp.
_LARGEST_SIZE = 3.5e-9


def make_axes(xps: Xps, texts: Sequence[str] = ()) -> tuple[Axis, ...]:
    """Return the axes of a spectrum for an acquisition.

    Parameters
    ----------
    xps
        How each measurement was acquired.
    texts
        One for each axis, as ``NAME[=LOW..HIGHUNIT][:SAMPLES][:log|linear]``: ``"T2"``, ``"T2=10..300ms:40"``,
        ``"D=0..3um2/ms:31:linear"`` or ``"shape=-0.5..1:16"``. A range that is left out is the one that the
        acquisition can see. With no texts, there is an axis for each of D, shape, T2 and T1 that it encodes.

    Returns
    -------
    tuple of Axis
        In the order of ``texts``, with D in µm²/ms, and T2 and T1 in ms. The shape is 0 for a sphere, 1 for a stick
        and −0.5 for a disc.

    Raises
    ------
    InputError
        If a text is malformed, or the acquisition does not encode its quantity.
    """
    texts = texts or encoded(xps)
    if not texts:
        raise InputError(
            f"None of b, te, ti, ts, tm and tr varies over the {xps.n} volumes, so there is no spectrum to estimate. "
            "Give an xps, or sidecars, with each volume's values."
        )
    names = quantities_of(xps, texts)
    return tuple(_parse_axis(text, name, names, xps) for text, name in zip(texts, names, strict=True))


def quantities_of(xps: Xps, texts: Sequence[str]) -> list[str]:
    """Return the quantity of each axis that `make_axes` would make."""
    names = [quantity(text.split(":")[0].partition("=")[0].strip()) for text in texts]
    if names:
        check_names(names)
    return names or encoded(xps)


def check_names(names: Sequence[str]) -> None:
    """Raise `InputError` unless these quantities can be the axes of one spectrum."""
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"The axes are {', '.join(names) or 'none'}. Give one or more of D, shape, T2 and T1, each once."
        )
    if "shape" in names and "D" not in names:
        raise InputError("The axis shape needs the axis D, which gives each tensor its size. Add that axis.")


def _parse_axis(text: str, name: str, names: Sequence[str], xps: Xps) -> Axis:
    span, *rest = (part.strip() for part in text.split(":"))
    has_shape = "shape" in names
    count = _SAMPLES_WITH_SHAPE[len(names)][name] if has_shape else _SAMPLES[len(names)]
    if rest and rest[0].isdecimal() and len(rest[0]) < 20:
        count = int(rest.pop(0))
    if len(rest) > 1:
        raise InputError(f"{text!r} is not an axis. Write it like T2=10..300ms:40 or D=0..3um2/ms:31:linear.")
    unit, spacing = UNITS[name][0], rest[0].lower() if rest else "linear" if name == "shape" else "log"
    low, high = default_range(xps, name, has_shape=has_shape)
    with blame(text):
        if "=" in span:
            given = Range.parse(span)
            low, high = (end * conversion(given.unit, unit) for end in (given.low, given.high))
        if not math.isfinite(high - low):
            raise InputError("An axis needs two finite ends.")
        return Axis.spanning(name, unit, low, high, count, spacing)


def default_range(xps: Xps, name: str, *, has_shape: bool = False) -> tuple[float, float]:
    """Return the part of an axis that the acquisition can see. Beyond it, noise turns into enormous amplitudes."""
    values = xps.get(varying_field(xps, name))
    if name == "shape":
        return 0.0, 1.0
    least, most = values[values > (UNWEIGHTED_B if name == "D" else 0)].min(), values.max()
    if name == "D":
        low, high = 0.1 / most, _LARGEST_SIZE if has_shape else np.clip(2 / least, 5e-9, 1e-7)
        if values.min() > 0:
            high = min(high, 3 / values.min())
    elif name == "T2":  # a late first echo, as in diffusion scans, must not cut off the T2 of tissue
        low, high = np.clip(_SHORT_TISSUE_T2, 0.2 * least, 0.75 * least), 5 * most
    else:
        low, high = 0.5 * least, 3 * most
    unit, si = UNITS[name]
    return float(f"{low * conversion(si, unit):.2g}"), float(f"{high * conversion(si, unit):.2g}")
