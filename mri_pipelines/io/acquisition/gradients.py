"""Diffusion encodings as text: the gradient tables of FSL, MRtrix and Camino, and md-dmri's files."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.text.reading import read_rows, read_table, read_text
from mri_pipelines.xps import Xps
from mri_pipelines.xps.encodings import GYROMAGNETIC_RATIO, checked_bvals, checked_shapes, gradient_fields
from mri_pipelines.xps.fields import B_SI_PER_MM2
from mri_pipelines.xps.options import GradientOptions

#: The axes of a table's vectors. FSL's are the voxel axes, with the first reversed if these are right-handed.
Convention = Literal["fsl", "voxel", "scanner"]

_B_SI_PER_MS_UM2 = 1e9
_LARGEST_TENSOR = 200.0  # ms/µm²
_LONGEST_TIME = 5.0  # s
_CAMINO_VERSION = re.compile(r"^[ \t]*VERSION[ \t]*:", re.MULTILINE | re.IGNORECASE)


@dataclass(frozen=True)
class GradientTable:
    """A table as ``source`` gives it: (n,) b-values in s/mm², and (n, 3) vectors unless it has none.

    ``states_axes`` is false where the format leaves the ``convention`` open. ``times`` are fields of an xps.
    """

    source: Path
    bvals: NDArray[np.float64]
    vectors: NDArray[np.float64] | None
    convention: Convention = "fsl"
    states_axes: bool = True
    times: dict[str, Any] = field(default_factory=dict)

    def subsample(self, rows: NDArray[np.bool_] | slice) -> "GradientTable":
        """Return some of the rows."""
        vectors = None if self.vectors is None else self.vectors[rows]
        times = {name: values[rows] if np.ndim(values) else values for name, values in self.times.items()}
        return replace(self, bvals=self.bvals[rows], vectors=vectors, times=times)

    def to_xps(
        self, options: GradientOptions = GradientOptions(), b_delta: ArrayLike = 1.0, *, needs_directions: bool = True
    ) -> Xps:
        """Return the encoding in the table's own axes. Unless it ``needs_directions``, it may hold trace images."""
        with blame(self.source):
            if self.vectors is not None:
                fields = gradient_fields(self.bvals, self.vectors, b_delta, options, needs_directions=needs_directions)
                return Xps(**fields, **self.times)
            shape = checked_shapes(b_delta, len(self.bvals))
            if not shape.any():  # spherical encoding has no direction to give
                return Xps.from_gradients(self.bvals, np.zeros((len(shape), 3)), 0.0)
            return Xps(b=self.bvals * B_SI_PER_MM2, b_delta=None if (shape == 1).all() else shape)


def read_fsl_table(bval: PathLike, bvec: PathLike | None, volumes: int | None = None) -> GradientTable:
    """Read b-values in s/mm² and, if there is a ``bvec``, their vectors. ``volumes`` is the image's count.

    Either table may be transposed; 3 × 3 vectors are in FSL's layout, a column each.
    """
    with blame(bval):
        b = checked_bvals(read_table(bval))
    vectors = None if bvec is None else _read_vectors(bvec)
    _check_counts(volumes, {bval: len(b)} | ({} if bvec is None or vectors is None else {bvec: len(vectors)}))
    return GradientTable(Path(bvec or bval), b, vectors)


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


def read_row_table(path: PathLike, volumes: int | None = None) -> GradientTable:
    """Read a table with a row for each volume. ``volumes`` is the image's count.

    A Camino scheme is known by its VERSION line or by the suffix ``.scheme``. The others have rows of x, y, z and b in
    s/mm². MRtrix's, known by the suffix ``.b`` or by the history that MRtrix writes above them, are in the scanner's
    axes. Any other is md-dmri's gdir file, whose axes are those of a bvec file.
    """
    path, text = Path(path), read_text(path)
    with blame(path):
        if path.suffix.lower().startswith(".scheme") or _CAMINO_VERSION.search(text):
            table = _camino_scheme(path, read_table(path))
        else:
            rows = _read_columns(path, 4, "x, y, z and b in s/mm²")
            is_mrtrix = path.suffix.lower() == ".b" or "command_history" in text
            table = GradientTable(path, checked_bvals(rows[:, 3]), rows[:, :3], "scanner" if is_mrtrix else "fsl")
        _check_counts(volumes, {path: len(table.bvals)})
    return table


def _camino_scheme(path: Path, rows: NDArray[np.float64]) -> GradientTable:
    """Return rows of x, y, z and then b in s/mm² or s/m² (BVECTOR), or G, Δ, δ and TE in SI units (STEJSKALTANNER)."""
    if rows.shape[1] == 4:
        b = rows[:, 3] / (B_SI_PER_MM2 if rows[:, 3].max() >= B_SI_PER_MM2 else 1)
        return GradientTable(path, checked_bvals(b), rows[:, :3], states_axes=False)
    if rows.shape[1] != 7:
        raise InputError(
            f"it has {rows.shape[1]} columns. Give a Camino scheme of the kind BVECTOR (x, y, z, b) or STEJSKALTANNER "
            "(x, y, z, G, Δ, δ, TE)."
        )
    strength, separation, duration, te = rows[:, 3:].T
    with np.errstate(all="ignore"):  # what is not finite is refused below
        b = (GYROMAGNETIC_RATIO * duration * strength) ** 2 * (separation - duration / 3) / B_SI_PER_MM2
    if not (rows[:, 3:].min() >= 0 and rows[:, 4:].max() <= _LONGEST_TIME and b.max() < B_SI_PER_MM2):
        raise InputError(f"its G, Δ, δ and TE give b up to {b.max():g} s/mm². Give them in T/m and in seconds.")
    times = {"mde_capital_delta1": separation, "mde_delta1": duration}
    stated = np.unique(te[te > 0])  # converters write 0 for an echo time that they do not know
    times |= {"te": te if len(stated) > 1 else stated[0]} if len(stated) else {}
    return GradientTable(path, checked_bvals(b), rows[:, :3], states_axes=False, times=times)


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
