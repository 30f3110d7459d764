"""The acquisition as the diffusion models see it: checked once, in s/mm², with the b = 0 volumes set apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.diffusion.options import AttenuationOptions
from mri_pipelines.errors import InputError, warn
from mri_pipelines.voxels import Status, real_array
from mri_pipelines.xps import Xps

ASSUMED_DIFFUSION_TIME = 0.035
_SI_PER_B = 1e6
# A b-value that has been through a single-precision b-tensor is this far from the one that the user wrote.
_B_ROUNDING = 1e-6
_LEAST_LINEAR_B_DELTA = 0.98
_HIGHEST_TYPICAL_ATTENUATION = 3.0  # air, which is noise over noise, lies about 1
_SAME_DIRECTION_COSINE = np.cos(np.radians(1.0))
_RELAXATION_TIMES = {"te": "echo time", "ti": "inversion time", "ts": "saturation time", "tm": "mixing time"}


@dataclass(frozen=True)
class Scheme:
    """The G weighted volumes of an acquisition, in file order. `checked_scheme` makes one."""

    volumes: int  #: how many the image has, b = 0 volumes included
    weighted: NDArray[np.int64]  #: (G,) their positions in the image
    b: NDArray[np.float64]  #: (G,) in s/mm²
    directions: NDArray[np.float64]  #: (G, 3) unit vectors
    b0_volumes: tuple[NDArray[np.int64], ...]  #: each series' b = 0 volumes; empty if the image is attenuation
    series: NDArray[np.int64]  #: (G,) which of ``b0_volumes`` each volume is divided by

    def checked_signal(self, dwi: ArrayLike) -> NDArray[Any]:
        """Return ``dwi`` (..., volumes) as an array, without a copy, if it has a value for each volume."""
        signal = real_array(dwi, "The diffusion image")
        found = signal.shape[-1]
        if found != self.volumes:
            extra = " Has the scanner appended a derived volume?" if found == self.volumes + 1 else ""
            raise InputError(
                f"The diffusion image has {found} volumes, but the acquisition describes {self.volumes}. "
                f"Give the tables that belong to this image, b = 0 volumes included.{extra}"
            )
        if not self.b0_volumes:
            check_is_attenuation(signal[..., self.weighted[0]])
        return signal

    def attenuation(self, signal: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
        """Return the unclipped attenuation (voxels, G) of a block (voxels, volumes), and each voxel's status.

        A voxel is `Status.BAD_DATA`, with an attenuation of 1, if it has a value that is not finite, a b = 0 volume
        that is not positive, or no positive weighted value. The others are `Status.FITTED`.
        """
        attenuation = signal.take(self.weighted, axis=1)
        good = attenuation.max(axis=1) > 0
        if self.b0_volumes:
            with np.errstate(all="ignore"):
                means = np.stack([signal.take(each, axis=1).mean(axis=1) for each in self.b0_volumes], axis=1)
                attenuation /= means if len(self.b0_volumes) == 1 else means.take(self.series, axis=1)
            good &= ((means > 0) & np.isfinite(means)).all(axis=1)
        good &= np.isfinite(attenuation).all(axis=1)
        attenuation[~good] = 1.0
        return attenuation, np.where(good, Status.FITTED, Status.BAD_DATA).astype(np.uint8)


def check_is_attenuation(volume: NDArray[Any]) -> None:
    """Refuse a weighted volume that is not yet attenuation: clipping would make it look like no decay."""
    positive = volume[(volume > 0) & np.isfinite(volume)]
    if positive.size and (typical := np.median(positive)) > _HIGHEST_TYPICAL_ATTENUATION:
        raise InputError(
            f"is_attenuation is set, but a weighted volume's median is {typical:.3g}, and attenuation lies between "
            "0 and 1. Drop the option, or divide the images by their b = 0 signal."
        )


def checked_scheme(xps: Xps, options: AttenuationOptions, model: str, *, least_directions: int = 6) -> Scheme:
    """Return the scheme of ``xps``, or raise `InputError` saying what ``model`` needs and it lacks."""
    b = b_values(xps, model)
    is_b0 = at_most(b, options.b0_threshold)
    weighted = np.flatnonzero(~is_b0)
    if not weighted.size:
        raise InputError(
            f"No volume is diffusion-weighted: the highest b is {b.max():g} s/mm², and b0_threshold is "
            f"{options.b0_threshold:g}. Are the b-values in ms/µm²? Give them in s/mm²."
        )
    if not (options.is_attenuation or is_b0.any()):
        raise InputError(
            f"There is no b = 0 volume: the lowest b is {b.min():g} s/mm², and b0_threshold is "
            f"{options.b0_threshold:g}. Raise b0_threshold, or set is_attenuation if the images have already been "
            "divided by their b = 0 signal."
        )
    _check_one_relaxation_weighting(xps, model)
    directions = linear_directions(xps, weighted, model)
    if (found := count_directions(directions)) < least_directions:
        raise InputError(
            f"Too few directions: {model} needs at least {least_directions} distinct gradient directions, "
            f"but the acquisition has {found}."
        )
    series = np.zeros(len(b), np.int64) if options.is_attenuation else _series(xps, is_b0)
    count = 0 if options.is_attenuation else series.max() + 1
    b0_volumes = tuple(np.flatnonzero(is_b0 & (series == number)) for number in range(count))
    return Scheme(len(b), weighted, b[weighted], directions, b0_volumes, series[weighted])


def b_values(xps: Xps, model: str) -> NDArray[np.float64]:
    """Return every volume's b in s/mm², free of the rounding that the way through SI and b-tensors adds."""
    if not isinstance(xps, Xps):
        raise InputError(f"xps is a {type(xps).__name__}; build an Xps, as with Xps.from_gradients(bvals, bvecs).")
    b = _field(xps, "b")
    if b is None:
        raise InputError(f"{model} needs b-values, but the xps has neither b nor bt.")
    return np.round(b / _SI_PER_B, 9)


def linear_directions(xps: Xps, volumes: NDArray[np.int64], model: str) -> NDArray[np.float64]:
    """Return the unit gradient directions of some volumes, which must have linear encoding."""
    b_delta, axes = _field(xps, "b_delta"), _field(xps, "u")
    if b_delta is not None and (others := volumes[b_delta[volumes] < _LEAST_LINEAR_B_DELTA]).size:
        raise InputError(
            f"{model} needs linear encoding (b_delta = 1), but volume {others[0] + 1} has b_delta = "
            f"{b_delta[others[0]]:.3g}. Keep only the linear volumes, with `mri-pipelines xps subsample`."
        )
    if axes is None:
        raise InputError(
            f"{model} needs gradient directions, but the xps has neither u nor bt. Is it a powder average?"
        )
    lengths = np.linalg.norm(axes[volumes], axis=1)
    if (missing := volumes[~(lengths > 0)]).size:
        raise InputError(
            f"Volume {missing[0] + 1} is weighted but has no direction. If it is a trace image, remove it."
        )
    return np.ascontiguousarray(axes[volumes] / lengths[:, None])


def count_directions(directions: NDArray[np.float64], b: NDArray[np.float64] | None = None) -> int:
    """Count the unit vectors (n, 3) that are over a degree from every earlier one, and from its opposite.

    With ``b``, a direction counts again at each b that is over 2% from its earlier ones.
    """
    alike = np.abs(directions @ directions.T) > _SAME_DIRECTION_COSINE
    if b is not None:
        alike &= np.isclose(b[:, None], b, rtol=0.02)
    return int(np.count_nonzero(~np.tril(alike, -1).any(axis=1)))


def diffusion_time(xps: Xps | None, given: float | None, assumed: float = ASSUMED_DIFFUSION_TIME) -> float:
    """Return the diffusion time in seconds: ``given``, or else that of ``xps``, or else ``assumed``, with a warning."""
    if given is not None:
        return given
    times = None if xps is None else _field(xps, "mde_td1")
    if xps is not None and times is not None and (b := _field(xps, "b")) is not None:
        times = times[~at_most(b / _SI_PER_B, AttenuationOptions.b0_threshold)]  # b = 0 volumes often have no timings
    if times is None or not times.any():
        warn(
            f"The diffusion time is not known, so {assumed * 1e3:g} ms is assumed. Propagator measures scale with it: "
            "set diffusion_time (Δ − δ/3, in seconds) before comparing them across protocols."
        )
        return assumed
    if np.ptp(times) > 0.01 * times.max():
        raise InputError(
            f"The diffusion time varies from {times.min():g} to {times.max():g} s, but a propagator belongs to one. "
            "Keep the volumes of one time, or set diffusion_time to treat them all as having that one."
        )
    return float(np.median(times))


def q_vectors(b: NDArray[np.float64], directions: NDArray[np.float64], time: float) -> NDArray[np.float64]:
    """Return the wave vectors (n, 3) in 1/mm, for b in s/mm² and a diffusion time in seconds."""
    return directions * np.sqrt(b / time)[:, None] / (2 * np.pi)


def at_most(b: NDArray[np.float64], limit: float) -> NDArray[np.bool_]:
    """Mark the b-values at or below ``limit``, give or take rounding."""
    return b <= limit * (1 + _B_ROUNDING)


def _field(xps: Xps, name: str) -> NDArray[np.float64] | None:
    return getattr(xps, name, None)


def _check_one_relaxation_weighting(xps: Xps, model: str) -> None:
    for name, meaning in _RELAXATION_TIMES.items():
        times = _field(xps, name)
        if times is not None and np.ptp(times) > 1e-3 * times.max():
            raise InputError(
                f"{model} needs one {meaning}, but {name} varies from {times.min():g} to {times.max():g} s. "
                "Keep the volumes of one, with `mri-pipelines xps subsample`, or estimate a spectrum instead."
            )


def _series(xps: Xps, is_b0: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Number the volumes' series from 0. Each has its own gain, and so needs its own b = 0 volume."""
    labels = _field(xps, "s_ind")
    if labels is not None:
        lacking = np.setdiff1d(labels, labels[is_b0])
        if not lacking.size:
            return np.unique(labels, return_inverse=True)[1]
        warn(f"Series {lacking[0]:g} has no b = 0 volume, so all series are assumed to have the same gain.")
    return np.zeros(len(is_b0), np.int64)
