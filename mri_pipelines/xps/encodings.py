"""From the ways in which diffusion encoding is written down to the fields of an xps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.xps import btensor
from mri_pipelines.xps.fields import B_SI_PER_MM2, Fields, as_numbers
from mri_pipelines.xps.options import B0_THRESHOLD, GradientOptions
from mri_pipelines.xps.validation import name_volumes, refuse_where
from mri_pipelines.xps.vector_lengths import true_bvals

#: The proton's gyromagnetic ratio in rad/(s·T), to the digits that md-dmri uses.
GYROMAGNETIC_RATIO = 2 * np.pi * 42.576e6
_LARGEST_BVAL = 1e6


def gradient_fields(
    bvals: ArrayLike, bvecs: ArrayLike, b_delta: ArrayLike, options: GradientOptions, *, needs_directions: bool = True
) -> Fields:
    """Return the fields of a gradient table: b-values in s/mm², (n, 3) or (3, n) vectors, and the tensors' shape.

    Unless the table ``needs_directions``, it may hold trace images, which have none. There is then no ``bt``.
    """
    stated = checked_bvals(bvals)
    vectors, shape = _one_vector_a_row(bvecs, len(stated)), checked_shapes(b_delta, len(stated))
    length = np.hypot.reduce(vectors, axis=1)
    directed = np.isfinite(length) & (length > 0)
    b = true_bvals(stated, length, (stated > options.b0_threshold) & (shape != 0), options.scale_b)
    unit = np.divide(vectors, length[:, None], out=np.zeros_like(vectors), where=directed[:, None])

    weighted = b > options.b0_threshold
    traces = weighted & (shape != 0) & ~directed
    # Where lengths scale b, or there is no b = 0 volume, zero vectors could as well be b = 0 volumes.
    is_ambiguous = bool(directed.any() and (weighted.all() or (b != stated).any()))
    if needs_directions or is_ambiguous:
        refuse_undirected(traces, vectors, options.b0_threshold, suggest_scaling=is_ambiguous)
    if traces.any():
        if (weighted & directed).any():
            warn(f"There is no gradient direction for {name_volumes(traces)}, so a trace image is assumed there.")
        shape = np.where(b > 0, shape, 0.0)
        return {"b": b * B_SI_PER_MM2, "b_delta": shape, "b_eta": 0.0, "u": unit, "u_from_bvec": unit}

    b, shape = b * B_SI_PER_MM2, np.where(directed & (b > 0), shape, 0.0)
    return {
        "b": b,
        "b_delta": shape,
        "b_eta": 0.0,
        "bt": btensor.axially_symmetric(b, shape, unit),
        "u": np.where(directed[:, None], unit, [0, 0, 1]),
        "u_from_bvec": unit,
    }


def refuse_undirected(
    lacking: np.ndarray, vectors: np.ndarray, b0_threshold: float, *, suggest_scaling: bool = False
) -> None:
    """Raise `InputError` if any diffusion-weighted volume is ``lacking`` a direction."""
    rule = (
        f"a volume with b above {b0_threshold:g} s/mm² needs a direction. If it is a trace image that the scanner "
        "derived, remove it from the image and the tables; if it is a b = 0 volume, set its b to 0"
    )
    refuse_where(lacking, "The gradient vector", vectors, rule + (" or use `scale_b`." if suggest_scaling else "."))


def checked_shapes(b_delta: ArrayLike, n: int) -> np.ndarray:
    """Return ``b_delta``, given once or for each of ``n`` volumes, as (n,)."""
    shape = as_numbers("b_delta", b_delta).ravel()
    if shape.size not in (1, n):
        raise InputError(f"There are {n} b-values but {shape.size} values of b_delta. Give one, or one per volume.")
    refuse_where(~((shape >= -0.5) & (shape <= 1)), "b_delta", shape, "it must lie between -0.5 and 1.")
    return np.resize(shape, n)


def checked_bvals(bvals: ArrayLike) -> np.ndarray:
    """Return b-values as (n,), or raise `InputError` if they cannot be in s/mm²."""
    b = np.atleast_1d(as_numbers("bvals", bvals).squeeze())
    if b.ndim != 1 or not b.size:
        raise InputError(f"The b-values have shape {b.shape}. Give one row or column, with a value per volume.")
    refuse_where(~np.isfinite(b) | (b < 0), "b", b, "it must be finite and not negative.")
    if b.max() >= _LARGEST_BVAL:
        raise InputError(f"The largest b-value is {b.max():g}, which looks like s/m². Divide by 1e6 to get s/mm².")
    # Scanners label a series of nothing but b = 0 volumes 0, 5, 10 and so on.
    if b.max() < B0_THRESHOLD and np.any(b % 5):
        raise InputError(f"The largest b-value is {b.max():g}, which looks like ms/µm². Multiply by 1000 to get s/mm².")
    return b


def _one_vector_a_row(bvecs: ArrayLike, n: int) -> np.ndarray:
    vectors = np.atleast_2d(as_numbers("bvecs", bvecs))
    if vectors.shape == (n, 3):
        return vectors
    if vectors.shape == (3, n):
        return vectors.T
    raise InputError(f"There are {n} b-values, but the vectors have shape {vectors.shape}. Give ({n}, 3).")


def tensor_rows(bt: ArrayLike) -> np.ndarray:
    """Return b-tensors that are given as 6-vectors or as 3 × 3 matrices as (n, 6)."""
    tensors = as_numbers("bt", bt)
    if tensors.ndim not in (2, 3) or tensors.shape[-2:] != (3, 3):
        return tensors
    matrices = tensors.reshape(-1, 3, 3)
    size = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    refuse_where(np.abs(matrices - matrices.mT) > 1e-5 * size, "bt", matrices, "it must be symmetric.")
    return btensor.to_vectors(matrices)


def diffusion_time(duration: np.ndarray, separation: np.ndarray, ramp: np.ndarray | float) -> np.ndarray:
    """Return the diffusion time of a pair of trapezoids: Δ − δ/3 − ε²/(6δ) + ε³/(30δ²)."""
    share = np.divide(ramp, duration, out=np.zeros(len(duration)), where=duration > 0)
    return separation - duration * (1 / 3 + share**2 / 6 - share**3 / 30)


def waveform_fields(gradients: Any, signs: Any, dt: ArrayLike) -> Fields:
    """Return the b-tensors and flow encodings of one (steps, 3) waveform in T/m, or of a sequence of them."""
    waveforms = _one_per_volume("gradients", gradients, ndim=2)
    count = len(waveforms)
    signs = _one_per_volume("signs", signs, ndim=1)
    steps = as_numbers("dt", dt).ravel()
    for name, given in (("signs", signs), ("dt", steps)):
        if len(given) not in (1, count):
            raise InputError(f"There are {count} waveforms but {len(given)} of {name}. Give one, or one for each.")
    refuse_where(~((steps > 0) & (steps < 0.1)), "dt", steps, "it must be a positive time step in seconds.")
    bt, alpha = np.empty((count, 6)), np.empty(count)
    for volume, gradient in enumerate(waveforms):
        with blame(f"Waveform {volume + 1}"):
            effective = _effective_gradient(gradient, signs[volume % len(signs)])
            bt[volume], alpha[volume] = _integrate(effective, steps[volume % len(steps)])
    return {"bt": bt, "alpha": alpha, "alpha2": alpha**2}


def _one_per_volume(name: str, given: Any, ndim: int) -> list[np.ndarray]:
    """Return a list of arrays from one array of ``ndim`` axes, or from a sequence of them whose lengths may differ."""
    if not isinstance(given, Sequence | np.ndarray) or not len(given):
        raise InputError(f"{name} must be an array with a row for each time step, not {given!r:.60}.")
    first = as_numbers(name, given[0])
    is_single = first.ndim < ndim or first.shape == (1,)
    return [as_numbers(name, item) for item in ([given] if is_single else given)]


def _effective_gradient(gradient: np.ndarray, sign: np.ndarray) -> np.ndarray:
    sign = sign.ravel()
    if gradient.shape != (len(sign), 3) or not gradient.size or not np.isfinite(gradient).all():
        raise InputError(f"has shape {gradient.shape} and {len(sign)} signs. Give finite x, y, z and a sign per step.")
    if not np.all((np.abs(sign) == 1) | (sign == 0) & ~gradient.any(axis=1)):
        raise InputError("has a sign other than 1 and -1. The sign starts at 1 and flips at each refocusing pulse.")
    return gradient * sign[:, None]


def _integrate(gradient: np.ndarray, dt: float) -> tuple[np.ndarray, float]:
    """Return ∫q·qᵀ dt and |γ∫g·t dt|, exactly for a gradient that is constant within each step."""
    change = GYROMAGNETIC_RATIO * dt * gradient
    after = np.cumsum(change, axis=0)
    before = after - change
    size = np.linalg.norm(after, axis=1)
    if size[-1] > 1e-3 * size.max():
        raise InputError(
            f"forms no echo: it ends at {size[-1] / size.max():.1%} of its greatest dephasing. "
            "Check that the sign flips at each refocusing pulse."
        )
    bt = dt / 3 * (btensor.outer(before, before) + btensor.outer(after, after) + btensor.outer(before, after))
    midpoints = dt * (np.arange(len(gradient)) + 0.5)
    return bt.sum(axis=0), float(np.linalg.norm(midpoints @ change))
