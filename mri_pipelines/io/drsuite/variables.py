"""The variables that DRSuite's MAT files have in common: sizes, the voxel geometry and the spectral axes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.mat.values import size_text
from mri_pipelines.spectrum.axes import SPACINGS, Axis

GEOMETRY_VARIABLES = ("spatial_dim", "resolution", "transform")


@dataclass(frozen=True, eq=False)
class Geometry:
    """``spatial_dim`` (one to three sizes), ``resolution`` (3,) in mm and ``transform`` (4, 4)."""

    spatial_dim: tuple[int, ...]
    resolution: NDArray[np.float64]
    transform: NDArray[np.float64]

    @classmethod
    def from_variables(cls, variables: Mapping[str, Any]) -> "Geometry":
        """Check and keep a file's `GEOMETRY_VARIABLES`."""
        spatial_dim = sizes(variables, "spatial_dim")
        resolution, transform = finite(variables, "resolution").ravel(), finite(variables, "transform")
        if len(spatial_dim) > 3:
            raise InputError(f"spatial_dim is {size_text(spatial_dim)}; give two or three sizes.")
        if not min(len(spatial_dim), 2) <= len(resolution) <= 3 or resolution[: len(spatial_dim)].min() <= 0:
            raise InputError(f"resolution is {resolution[:6].tolist()}; give three positive voxel sizes in mm.")
        if transform.shape != (4, 4):
            raise InputError(f"transform is {size_text(transform.shape)}; give a 4 x 4 matrix, such as eye(4).")
        return cls(spatial_dim, np.append(resolution, [1.0, 1.0])[:3], transform)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of all three axes."""
        return (*self.spatial_dim, 1, 1)[:3]

    @property
    def grid(self) -> Grid:
        """The voxel grid. ``transform`` places it only if it is an affine with the stated voxel sizes."""
        steps = self.transform[:3, :3]
        is_affine = np.allclose(self.transform[3], [0, 0, 0, 1]) and np.linalg.matrix_rank(steps) == 3
        has_sizes = np.allclose(np.linalg.norm(steps, axis=0), self.resolution, rtol=1e-3)
        if is_affine and has_sizes and not np.array_equal(self.transform, np.eye(4)):
            return Grid(self.shape, self.transform)
        return Grid(self.shape, np.diag([*np.where(self.resolution > 0, self.resolution, 1.0), 1.0]), space=0)

    def variables(self) -> dict[str, Any]:
        """Return the `GEOMETRY_VARIABLES` to write."""
        return {"spatial_dim": self.spatial_dim, "resolution": self.resolution.tolist(), "transform": self.transform}


def axis_fields(axis: Axis) -> dict[str, Any]:
    """Return a spectral axis as an entry of ``axes``."""
    return {"sample": axis.samples[:, np.newaxis], "spacing": axis.spacing, "unit": axis.unit, "name": axis.name}


def spectral_axes(variables: Mapping[str, Any]) -> tuple[Axis, ...]:
    """Return the spectral entries of ``axes``, checked against ``spectral_dim``."""
    entries = variables["axes"]
    entries = [entries] if isinstance(entries, dict) else list(np.ravel(entries, "F"))
    if not entries or not all(isinstance(entry, dict) and "sample" in entry for entry in entries):
        raise InputError("axes must be a struct array with the fields sample, name, unit and spacing.")
    counts = sizes(variables, "spectral_dim")
    entries = [entry for entry in entries if np.size(entry["sample"]) and _text(entry.get("type")) != "spatial"]
    if not entries or not same_sizes(counts, [np.size(entry["sample"]) for entry in entries]):
        found = size_text([np.size(entry["sample"]) for entry in entries]) or "no"
        raise InputError(f"spectral_dim is {size_text(counts)}, but axes has {found} samples. They must agree.")
    return tuple(_axis(entry, number) for number, entry in enumerate(entries, 1))


def _axis(entry: dict[str, Any], number: int) -> Axis:
    label = f"axes({number})"
    samples = finite({f"{label}.sample": entry["sample"]}, f"{label}.sample").ravel("F")
    name, unit, spacing = (_text(entry.get(field)) for field in ("name", "unit", "spacing"))
    if name is None:
        name = f"axis {number}"
        warn(f"{label} has no readable name, so it is called '{name}'.")
    spacing = (spacing or "").lower()
    if spacing not in SPACINGS:
        spacing = _spacing_of(samples)
        warn(f"{label}.spacing is none of {', '.join(SPACINGS)}; from the samples it is taken as {spacing}.")
    return Axis(name, unit or "", samples, spacing)


def _text(value: Any) -> str | None:
    if isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
        value = value.item()
    return value.strip() if isinstance(value, str) else None


def _spacing_of(samples: NDArray[np.float64]) -> str:
    if np.allclose(samples, np.linspace(samples[0], samples[-1], len(samples)), rtol=1e-4, atol=0):
        return "linear"
    if samples.min() > 0 and np.allclose(samples, np.geomspace(samples[0], samples[-1], len(samples)), 1e-4, 0):
        return "log"
    return "arbitrary"


def real(variables: Mapping[str, Any], name: str) -> NDArray[Any]:
    """Return a variable that must be a non-empty array of real numbers."""
    value = variables[name]
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf" or not value.size:
        raise InputError(f"{name} is empty, complex or not numeric. Save it as an array of real numbers.")
    return value


def finite(variables: Mapping[str, Any], name: str) -> NDArray[np.float64]:
    """Return a variable that must hold only finite real numbers."""
    value = real(variables, name).astype(np.float64, copy=False)
    if count := np.count_nonzero(~np.isfinite(value)):
        raise InputError(f"{name} holds {count} NaN or infinite values. All must be finite.")
    return value


def sizes(variables: Mapping[str, Any], name: str) -> tuple[int, ...]:
    """Return a variable that must list positive whole numbers."""
    value = finite(variables, name).ravel()
    if len(value) > 32 or value.min() < 1 or (value % 1).any():
        raise InputError(f"{name} is {value[:6].tolist()}, but must list positive whole numbers.")
    return tuple(map(int, value))


def same_sizes(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes are equal but for the trailing ones that MATLAB drops."""
    return math.prod(first) == math.prod(second) and all(a == b for a, b in zip(first, second, strict=False))
