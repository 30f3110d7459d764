"""DECAES's three MAT files. Results come for the fitted voxels alone, and are spread out one volume at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.compat.decaes.options import Task
from mri_pipelines.io.mat.files import create_mat
from mri_pipelines.io.mat.writer import MatWriter
from mri_pipelines.t2.echo_model.basis import BasisCells, epg_basis
from mri_pipelines.t2.methods.distribution.fit import T2Fit
from mri_pipelines.t2.methods.distribution.parts import T2Parts
from mri_pipelines.t2.options import T2MapOptions

_MAPS = {"gdn": "density", "ggm": "mean_t2", "gva": "t2_variance", "fnr": "fnr", "snr": "snr", "alpha": "flip_angle"}
_PARTS = {"sfr": "myelin_fraction", "sgm": "myelin_t2", "mfr": "tissue_fraction", "mgm": "tissue_t2"}


@dataclass(frozen=True)
class Placement:
    """Where the rows of a result lie in the volume: ``positions`` as `positions_of` gives them."""

    shape: tuple[int, ...]
    positions: NDArray[np.intp]

    def spread(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """Turn (voxels, ...) into (x, y, z, ...), with NaN elsewhere."""
        values = np.full((int(np.prod(self.shape)), *rows.shape[1:]), np.nan, order="F")
        values[self.positions] = rows
        return values.reshape((*self.shape, *rows.shape[1:]), order="F")

    def write(self, file: MatWriter, name: str, tail: tuple[int, ...], layers: Iterable[NDArray[Any]]) -> None:
        """Write an (x, y, z, *tail) variable from the rows of each place along its last axis."""
        array = file.create_array(name, (*self.shape, *tail))
        for index, rows in enumerate(layers):
            array[index] = self.spread(rows)


def write_distribution(path: Path, fit: T2Fit, placement: Placement) -> None:
    """Write ``STEM.t2dist.mat``."""
    with create_mat(path) as file:
        placement.write(file, "dist", fit.t2_times.shape, fit.distribution.T)


def write_maps(path: Path, fit: T2Fit, placement: Placement, task: Task) -> None:
    """Write ``STEM.t2maps.mat``."""
    options, n_echoes = task.t2map, len(fit.echo_times)
    assert options is not None
    maps = _MAPS | ({"resnorm": "residual_norm"} if task.save_residual else {})
    maps |= {"mu": "mu", "chi2factor": "chi2_factor"} if task.save_weight else {}
    angles, bases = _basis_set(n_echoes, options)
    with create_mat(path) as file:
        file.write({"echotimes": fit.echo_times, "t2times": fit.t2_times})
        file.write({"refangleset": angles, "decaybasisset": bases})
        for name, field in maps.items():
            file.write({name: placement.spread(getattr(fit, field))})
        if fit.curves is not None:
            placement.write(file, "decaycurve", (n_echoes,), fit.curves.T)
        if task.save_basis and options.flip_angle is not None:
            file.write({"decaybasis": bases})
        elif task.save_basis:
            cells = (BasisCells(n_echoes, t2, options) for t2 in fit.t2_times[:, np.newaxis])
            layers = (cell.bases(fit.flip_angle)[:, :, 0] for cell in cells)
            placement.write(file, "decaybasis", (n_echoes, options.n_t2), layers)


def _basis_set(n_echoes: int, options: T2MapOptions) -> tuple[Any, NDArray[np.float64]]:
    if options.flip_angle is not None:
        return options.flip_angle, epg_basis(n_echoes, options.flip_angle, options)
    angles = options.search_angles
    return angles, np.stack([epg_basis(n_echoes, angle, options) for angle in angles], axis=-1)


def write_parts(path: Path, parts: T2Parts, placement: Placement) -> None:
    """Write ``STEM.t2parts.mat``."""
    with create_mat(path) as file:
        for name, field in _PARTS.items():
            file.write({name: placement.spread(getattr(parts, field))})
