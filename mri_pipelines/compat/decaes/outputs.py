"""DECAES's results under its names, in MAT or NIfTI files.

Results come for the fitted voxels alone, and are spread out one volume at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import t2
from mri_pipelines.compat.decaes.options import Task
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import write_volumes
from mri_pipelines.io.mat.files import create_mat
from mri_pipelines.t2.echo_model.basis import BasisCells

_MAPS = {"gdn": "density", "ggm": "mean_t2", "gva": "t2_variance", "fnr": "fnr", "snr": "snr", "alpha": "flip_angle"}
_OPTIONAL_MAPS = {"resnorm": "residual_norm", "mu": "mu", "chi2factor": "chi2_factor"}
_PARTS = {"sfr": "myelin_fraction", "sgm": "myelin_t2", "mfr": "tissue_fraction", "mgm": "tissue_t2"}
#: DECAES's three groups of results, and all the images that each can hold.
_IMAGES = {"t2dist": ["dist"], "t2maps": [*_MAPS, *_OPTIONAL_MAPS, "decaycurve", "decaybasis"], "t2parts": [*_PARTS]}
_META = "t2maps.meta.mat"


@dataclass(frozen=True)
class Placement:
    """Where the rows of a result lie on a grid: ``positions`` as `positions_of` gives them."""

    grid: Grid
    positions: NDArray[np.intp]

    def spread(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """Turn (voxels, ...) into (x, y, z, ...), with NaN elsewhere."""
        values = np.full((self.grid.size, *rows.shape[1:]), np.nan, order="F")
        values[self.positions] = rows
        return values.reshape((*self.grid.shape, *rows.shape[1:]), order="F")


class Results(NamedTuple):
    """All that was computed from one input."""

    placement: Placement
    fit: t2.T2Fit | None
    parts: t2.T2Parts | None


class _Image(NamedTuple):
    """A result of shape (x, y, z, *tail): the rows of a map, or those of each place along the last axis."""

    tail: tuple[int, ...]
    layers: Iterable[NDArray[Any]]


def endings_of(task: Task) -> list[str]:
    """Return what follows ``STEM.`` in the name of each result's file."""
    groups = _chosen_images(task)
    if task.output_format == "mat":
        return [f"{group}.mat" for group in groups]
    return [*_nifti_endings(groups), *[_META] * bool(task.t2map)]


def possible_endings() -> list[str]:
    """Return the endings that any flags can give."""
    return [*(f"{group}.mat" for group in _IMAGES), *_nifti_endings(_IMAGES), _META]


def write_results(path_for: Callable[[str], Path], results: Results, task: Task) -> None:
    """Write each of `endings_of` to the path that ``path_for`` gives it."""
    placement = results.placement
    for group, names in _chosen_images(task).items():
        images = {name: _image(name, results, task) for name in names}
        others = _protocol(results, task) if group == "t2maps" else {}
        if task.output_format == "mat":
            _write_mat(path_for(f"{group}.mat"), others, images, placement)
            continue
        for ending, image in zip(_nifti_endings({group: names}), images.values(), strict=True):
            volumes = _volumes(image, placement)
            write_volumes(path_for(ending), volumes, placement.grid, image.tail or None, dtype=np.float64)
        if others:
            _write_mat(path_for(_META), others, {}, placement)


def _chosen_images(task: Task) -> dict[str, list[str]]:
    """Return the groups that a task writes, with their images."""
    groups: dict[str, list[str]] = {}
    if task.t2map:
        asked = {
            "resnorm": task.save_residual,
            "mu": task.save_weight,
            "chi2factor": task.save_weight,
            "decaycurve": task.t2map.save_curves,
            "decaybasis": task.save_basis and task.t2map.flip_angle is None,  # one fixed basis is no image
        }
        groups |= {"t2dist": _IMAGES["t2dist"]} if task.save_distribution else {}
        groups["t2maps"] = [name for name in _IMAGES["t2maps"] if asked.get(name, True)]
    if task.t2part:
        groups["t2parts"] = _IMAGES["t2parts"]
    return groups


def _nifti_endings(groups: Mapping[str, list[str]]) -> Iterator[str]:
    for group, names in groups.items():
        yield from ("t2dist.nii.gz" if group == "t2dist" else f"{group}.{name}.nii.gz" for name in names)


def _image(name: str, results: Results, task: Task) -> _Image:
    if name in _PARTS:
        return _Image((), [getattr(results.parts, _PARTS[name])])
    fit, options = results.fit, task.t2map
    assert fit is not None and options is not None
    if name == "decaybasis":
        n_echoes = len(fit.echo_times)
        cells = (BasisCells(n_echoes, t2_time, options) for t2_time in fit.t2_times[:, np.newaxis])
        return _Image((n_echoes, options.n_t2), (cell.bases(fit.flip_angle)[:, :, 0] for cell in cells))
    rows = getattr(fit, (_MAPS | _OPTIONAL_MAPS | {"dist": "distribution", "decaycurve": "curves"})[name])
    return _Image(rows.shape[1:], rows.T if rows.ndim > 1 else [rows])


def _protocol(results: Results, task: Task) -> dict[str, Any]:
    """Return those variables of ``t2maps`` that are no images."""
    fit, options = results.fit, task.t2map
    assert fit is not None and options is not None
    n_echoes, variables = len(fit.echo_times), {"echotimes": fit.echo_times, "t2times": fit.t2_times}
    if options.flip_angle is None:
        bases = np.stack([t2.epg_basis(n_echoes, angle, options) for angle in options.search_angles], axis=-1)
        return variables | {"refangleset": options.search_angles, "decaybasisset": bases}
    basis = t2.epg_basis(n_echoes, options.flip_angle, options)
    asked = {"decaybasis": basis} if task.save_basis else {}
    return variables | {"refangleset": options.flip_angle, "decaybasisset": basis} | asked


def _write_mat(path: Path, others: Mapping[str, Any], images: Mapping[str, _Image], placement: Placement) -> None:
    with create_mat(path) as file:
        file.write(others)
        for name, (tail, layers) in images.items():
            if not tail:
                file.write({name: placement.spread(*layers)})
                continue
            array = file.create_array(name, (*placement.grid.shape, *tail))
            for index, rows in enumerate(layers):
                array[index] = placement.spread(rows)


def _volumes(image: _Image, placement: Placement) -> Iterator[NDArray[np.float64]]:
    """Yield each (x, y, z) of an image, in the order of a NIfTI file."""
    for rows in image.layers:
        yield from map(placement.spread, rows.T if rows.ndim > 1 else [rows])
