"""Diffusion encodings as text: FSL's bval and bvec, and md-dmri's gdir, b-tensor and waveform files."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.text.reading import read_rows, read_table
from mri_pipelines.xps import Xps
from mri_pipelines.xps.encodings import checked_bvals
from mri_pipelines.xps.fields import B_SI_PER_MM2
from mri_pipelines.xps.options import GradientOptions

_B_SI_PER_MS_UM2 = 1e9
_LARGEST_TENSOR = 200.0  # ms/µm²


def read_gradients(
    bval: PathLike,
    bvec: PathLike | None,
    options: GradientOptions = GradientOptions(),
    *,
    b_delta: ArrayLike = 1.0,
    volumes: int | None = None,
    **changes: Any,
) -> Xps:
    """Read b-values in s/mm² and their vectors, whose frame is kept. Without ``bvec`` the xps has only ``b``.

    Either table may be transposed; 3 × 3 vectors are in FSL's layout, a column each. ``volumes`` is the image's count.
    """
    options = dataclasses.replace(options, **changes)
    with blame(bval):
        b = checked_bvals(read_table(bval))
    vectors = None if bvec is None else _read_vectors(bvec)
    _check_counts(volumes, {bval: len(b)} | ({} if bvec is None or vectors is None else {bvec: len(vectors)}))
    if vectors is None:
        return Xps(b=b * B_SI_PER_MM2)
    with blame(bvec):
        return Xps.from_gradients(b, vectors, b_delta, b0_threshold=options.b0_threshold, scale_b=options.scale_b)


def _read_vectors(path: PathLike) -> NDArray[np.float64]:
    table = read_table(path)
    if 3 not in table.shape:
        raise InputError(
            f"{path} has {table.shape[0]} rows of {table.shape[1]} numbers. Give three rows (x, y, z) with a column "
            "for each volume, or three columns."
        )
    return table.T if len(table) == 3 else table


def _check_counts(volumes: int | None, tables: dict[PathLike, int]) -> None:
    counts = ({} if volumes is None else {"the image": volumes}) | {str(path): n for path, n in tables.items()}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{source} has {count}" for source, count in counts.items())
        one_over = max(counts.values()) == min(counts.values()) + 1
        hint = " Scanners often append a derived volume, such as a trace image: if so, remove it." * one_over
        raise InputError(f"the numbers of volumes differ: {found}. Give the tables that belong to the image.{hint}")


def read_gdir(path: PathLike, options: GradientOptions = GradientOptions(), *, b_delta: ArrayLike = 1.0) -> Xps:
    """Read rows of x, y, z and b in s/mm²."""
    table = _read_columns(path, 4, "x, y, z and b in s/mm²")
    with blame(path):
        return Xps.from_gradients(
            table[:, 3], table[:, :3], b_delta, b0_threshold=options.b0_threshold, scale_b=options.scale_b
        )


def read_btensors(path: PathLike) -> Xps:
    """Read rows of xx, yy, zz, √2·xy, √2·xz and √2·yz in ms/µm²."""
    table = _read_columns(path, 6, "xx, yy, zz, √2·xy, √2·xz and √2·yz in ms/µm²")
    with blame(path):
        if (largest := table[:, :3].sum(axis=1).max()) > _LARGEST_TENSOR:
            raise InputError(f"the largest b is {largest:g}, which looks like s/mm² or s/m². Give ms/µm².")
        return Xps.from_btensors(table * _B_SI_PER_MS_UM2)


def _read_columns(path: PathLike, count: int, meaning: str) -> NDArray[np.float64]:
    table = read_table(path)
    if table.shape[1] != count:
        raise InputError(f"{path} has {table.shape[1]} columns. Give a row for each volume, with {meaning}.")
    return table


def read_waveform(path: PathLike) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """Return a waveform's (steps, 3) gradients, and the signs in its fourth column if it has one.

    A first line with one number counts the steps.
    """
    rows = read_rows(path)
    if len(rows[0]) == 1:
        count, *rows = rows
        if count[0] != len(rows):
            raise InputError(f"{path} announces {count[0]:g} steps, but has {len(rows)}. Is it cut off?")
    if {len(row) for row in rows} not in ({3}, {4}):
        raise InputError(f"{path} is not a waveform. Give a row for each time step: x, y, z in T/m, and the sign.")
    table = np.array(rows)
    return table[:, :3], table[:, 3] if table.shape[1] == 4 else None


def write_gradients(bval: PathLike, bvec: PathLike, xps: Xps) -> None:
    """Write FSL's tables, in place."""
    for path, table in ((bval, xps.bvals[None]), (bvec, xps.bvecs.T)):
        Path(path).write_text("".join(" ".join(f"{x + 0.0:.12g}" for x in row) + "\n" for row in table), "ascii")
