"""The dictionary of an acquisition: the signal of a compartment at each point of the axes D, shape, T2 and T1."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.spectrum.axes import Axis
from mri_pipelines.spectrum.checks.acquisition import judge_acquisition
from mri_pipelines.spectrum.default_axes import check_names, default_range
from mri_pipelines.spectrum.encodings import UNITS, encoded, quantity, varies, varying_field
from mri_pipelines.spectrum.inversion import stated_efficiency
from mri_pipelines.spectrum.options import DictionaryOptions
from mri_pipelines.spectrum.signals import powder_attenuation, recovery
from mri_pipelines.spectrum.units import conversion
from mri_pipelines.xps import Xps

_MOST_VALUES = 2**27
_FASTEST_WATER = 4e-9  # m²/s; free water at body temperature has 3
_DEFAULTS = DictionaryOptions()


def make_dictionary(xps: Xps, axes: Sequence[Axis], options: DictionaryOptions = _DEFAULTS) -> NDArray[np.float64]:
    """Return the signal that a compartment of unit amplitude gives at each point of a spectrum.

    It is the product of exp(−b·D), exp(−te/T2) and, for T1, 1 − (1 + e)·exp(−ti/T1) + e·exp(−tr/T1) or its like
    without an inversion. With a shape axis Δ, the first factor is ∫₀¹ exp(−b·D·(1 + b_Δ·Δ·(3x² − 1))) dx.
    It is zero for a tensor that is faster along some direction than both 4 µm²/ms and the top of the axis D, so that
    no spectrum holds one: water cannot do that, and noise would turn such tensors into false anisotropy.

    Parameters
    ----------
    xps
        How each measurement was acquired. Directions play no part, so powder-average directional data first.
    axes
        Named D, shape, T2 or T1, in any order and unit, as from `make_axes`. Every axis needs an encoding that
        varies, and b, te or a recovery time that varies needs its axis.
    options
        The efficiency e of an inversion. If it is not set, it is the xps's field ``inversion_efficiency``, or else 1;
        `estimate_inversion_efficiency` finds it from the data.

    Returns
    -------
    ndarray, (measurements, axes...)
        Signals relative to the unweighted one.

    Raises
    ------
    InputError
        If the axes do not suit the acquisition, or the dictionary would take over 1 GB.

    Warns
    -----
    CheckWarning
        If the acquisition has too few settings for an axis, or values that no scanner uses.

    References
    ----------
    Eriksson S, Lasič S, Nilsson M, Westin CF, Topgaard D. NMR diffusion-encoding with axial symmetry and
    variable anisotropy: distinguishing between prolate and oblate microscopic diffusion tensors with unknown
    orientation distribution. J Chem Phys 142 (2015) 104201.
    """
    names = [quantity(axis.name) for axis in axes]
    check_names(names)
    _check_encodings(xps, names)
    _check_size(xps.n * math.prod(len(axis.samples) for axis in axes))
    samples = {name: _in_si(name, axis) for name, axis in zip(names, axes, strict=True)}
    dictionary = np.ones((xps.n, *[1] * len(axes)))
    for place, (name, axis) in enumerate(zip(names, axes, strict=True), 1):
        if name == "shape":  # it shares a factor with D
            continue
        factor, places = _factor(xps, name, samples[name], options), [place]
        _check_range(xps, name, axis, factor)
        if name == "D" and "shape" in names:
            sizes, shapes = samples["D"], samples["shape"]
            factor = powder_attenuation(xps, sizes, shapes) * _is_possible(sizes, shapes)
            places.append(1 + names.index("shape"))
        padded = factor.reshape(factor.shape + (1,) * (dictionary.ndim - factor.ndim))
        dictionary = dictionary * np.moveaxis(padded, range(1, factor.ndim), places)
    judge_acquisition(xps, names)
    return np.ascontiguousarray(dictionary)


def _check_encodings(xps: Xps, names: Sequence[str]) -> None:
    for name in names:
        varying_field(xps, name)
    for name in encoded(xps):
        if name not in names and name != "shape":
            field = varying_field(xps, name)
            raise InputError(
                f"{field} varies between volumes, but there is no axis {name} to explain it. "
                f"Add that axis, or keep only the volumes of one {field}."
            )
    if "T1" not in names and varies(xps, "tr"):
        warn(f"tr runs from {xps.tr.min():g} to {xps.tr.max():g} s. Without an axis T1, its effect is not modelled.")
    if "shape" not in names and varies(xps, "b_delta"):
        remedy = "Add shape to `axis`." if "D" in names else "Keep only the volumes of one shape."
        warn(f"The b-tensors have several shapes, but the dictionary is isotropic and treats them alike. {remedy}")


def _check_size(values: int) -> None:
    if values > _MOST_VALUES:
        raise InputError(f"The dictionary would take {values / 2**27:,.1f} GB, over the limit of 1. Use fewer samples.")


def _in_si(name: str, axis: Axis) -> NDArray[np.float64]:
    with blame(f"The axis {axis.name}"):
        samples = axis.samples * conversion(axis.unit, UNITS[name][1])
    if name == "shape":
        if samples.min() < -0.5 or samples.max() > 1:
            raise InputError(
                f"The axis {axis.name} runs from {samples.min():g} to {samples.max():g}, which takes a negative "
                "diffusivity. Keep it within -0.5 (a disc) to 1 (a stick)."
            )
    elif samples.min() < 0 or (name != "D" and samples.min() == 0):
        raise InputError(f"The axis {axis.label} has a sample at {axis.samples.min():g}. Start it above 0.")
    return samples


def _factor(xps: Xps, name: str, samples: NDArray[np.float64], options: DictionaryOptions) -> NDArray[np.float64]:
    """Return the (measurements, samples) weighting by T1, T2 or an isotropic D."""
    if name == "T1":
        efficiency = stated_efficiency(xps, options)
        return recovery(xps, samples, 1.0 if efficiency is None else efficiency)
    return np.asarray(np.exp(-np.outer(xps.b, samples) if name == "D" else -np.outer(xps.te, 1 / samples)))


def _is_possible(sizes: NDArray[np.float64], shapes: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell for each size and shape whether the tensor's largest eigenvalue is within reach."""
    fastest = np.outer(sizes, np.maximum(1 + 2 * shapes, 1 - shapes))
    return np.asarray(fastest <= (1 + 1e-9) * max(_FASTEST_WATER, sizes.max()))


def _check_range(xps: Xps, name: str, axis: Axis, factor: NDArray[np.float64]) -> None:
    """Refuse an axis on which every sample gives the same curve, or none, as a wrong unit makes it."""
    curves = factor / np.maximum(np.abs(factor).max(axis=0), np.finfo(float).tiny)
    if len(axis.samples) > 1 and (np.abs(factor).max() < 1e-3 or np.ptp(curves, axis=1).max() < 0.05):
        low, high = default_range(xps, name)
        raise InputError(
            f"The acquisition cannot tell apart the samples of {axis.label}, from {axis.samples.min():g} to "
            f"{axis.samples.max():g}. It suits about {low:g} to {high:g} {UNITS[name][0]}; check the units of both."
        )
