"""The files that describe one image's diffusion encoding: finding them, and reading them in FSL's axes."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.flags import current_flags
from mri_pipelines.io.acquisition.conventions import (
    SAME_DIRECTION,
    angles_between,
    convention_of_bvec,
    convention_of_rows,
    in_fsl_axes,
)
from mri_pipelines.io.acquisition.gradients import GradientTable, read_fsl_table, read_row_table
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.mrtrix import MRTRIX_ENDINGS
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.paths import found_beside, image_stem, path_beside
from mri_pipelines.xps import Xps
from mri_pipelines.xps.encodings import checked_bvals
from mri_pipelines.xps.options import GradientOptions
from mri_pipelines.xps.validation import name_volumes

XPS_ENDING = "_xps.mat"
_ROW_ENDINGS = (".b", ".scheme")
#: b-values that differ by no more than this fraction, and this many s/mm², are one.
_B_SPREAD, _B_OFFSET = 0.05, 10.0


@dataclass(frozen=True)
class Tables:
    """An xps file, or a table with a row for each volume, or FSL's pair. With none, the image's header may have one."""

    xps: Path | None = None
    rows: Path | None = None
    bval: Path | None = None
    bvec: Path | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """Those that exist."""
        return tuple(filter(None, (self.xps, self.rows, self.bval, self.bvec)))

    def read(self, image: Image, options: GradientOptions, grid: Grid) -> GradientTable | None:
        """Return the image's gradient table in FSL's convention on ``grid``, or None if it has none."""
        in_header = header_table(image)
        with blame(image.path):
            table = self._rows_of(image)
        if table is None:
            if in_header and options.bvec_convention:
                warn(f"The table in {image.path.name} has its own axes, so `bvec_convention` was not used.")
            return in_header
        convention = options.bvec_convention or (convention_of_rows if self.rows else convention_of_bvec)(table, grid)
        table = in_fsl_axes(dataclasses.replace(table, convention=convention), grid)
        if in_header and (fault := contradiction(table, in_header)):
            names = " and ".join(path.name for path in self.files)
            if not image.gradients_are_editable:
                raise InputError(
                    f"{image.path}: its header contradicts {names}: {fault}. Converters reorder volumes and flip axes, "
                    "so their tables fit only their own images. Give no tables and leave none beside it, or give the "
                    "converted image."
                )
            warn(f"The table in {image.path.name} was overruled by {names}, which it contradicts: {fault}.")
        if in_header and table.vectors is None:
            return dataclasses.replace(in_header, bvals=table.bvals)
        return table

    def _rows_of(self, image: Image) -> GradientTable | None:
        if image.kept_volumes is not None and (table := self.as_written(None)):
            table = table.subsample(image.own_rows(len(table.bvals)))
            if len(table.bvals) == image.n_volumes:
                return table
        return self.as_written(image.n_volumes)

    def as_written(self, volumes: int | None) -> GradientTable | None:
        """Return the table in the text files, in its own axes. ``volumes`` is the image's count, if known."""
        if self.rows:
            return read_row_table(self.rows, volumes)
        return read_fsl_table(self.bval, self.bvec, volumes) if self.bval else None


def read_named_tables(image: Image, bval: Path, bvec: Path, options: GradientOptions) -> Xps:
    """Read linear encoding from a bval and a bvec file in the vectors' own axes, if the image's header agrees."""
    table = Tables(bval=bval, bvec=bvec).read(image, dataclasses.replace(options, bvec_convention="fsl"), image.grid)
    assert table is not None
    return table.to_xps(options)


def header_table(image: Image) -> GradientTable | None:
    """Return the gradient table in an image's header, in FSL's convention, or None."""
    rows = image.gradients()
    if rows is None:
        return None
    with blame(image.path):
        bvals = checked_bvals(rows[:, 3])
    vectors = None if np.isnan(rows[:, :3]).all() else rows[:, :3]
    return in_fsl_axes(GradientTable(image.path, bvals, vectors, "voxel"), image.grid)


def contradiction(table: GradientTable, other: GradientTable) -> str:
    """Say in what two tables of one convention differ, or nothing if they agree."""
    if (unlike := ~np.isclose(table.bvals, other.bvals, rtol=_B_SPREAD, atol=_B_OFFSET)).any():
        return f"b differs in {name_volumes(unlike)}"
    if table.vectors is None or other.vectors is None:
        return ""
    angles = np.where(table.bvals > _B_OFFSET, angles_between(table.vectors, other.vectors), 0)
    if (unlike := angles > SAME_DIRECTION).any():
        return f"the directions differ by up to {angles.max():.0f}° in {name_volumes(unlike)}"
    return ""


def find_tables(scan: Scan, *, prefer_xps: bool = True) -> list[Tables]:
    """Return each image's tables: those that the scan names, or else the first kind that lies beside it.

    An xps comes first, unless not ``prefer_xps``, when it comes last.
    """
    by_kind = {"bval": scan.bvals, "bvec": scan.bvecs, "gradient": scan.grads}
    for kind, named in by_kind.items():
        if len(named) not in (0, len(scan.images)):
            raise InputError(f"There are {len(scan.images)} images, but {len(named)} {kind} files. Give one for each.")
    if scan.grads and (scan.bvals or scan.bvecs):
        raise InputError(f"{scan.grads[0]} and the bval or bvec file both describe the scan. Give only one of them.")
    found = []
    for place, image in enumerate(scan.images):
        bval, bvec, rows = (named[place] if named else None for named in by_kind.values())
        pair = Tables(bval=bval or _fsl_table(image, "bval"), bvec=bvec or _fsl_table(image, "bvec"))
        if rows or bval or bvec:
            found.append(Tables(rows=rows) if rows else pair)
            continue
        kinds = [Tables(rows=found_beside(image, "_gdir.txt")), pair, Tables(rows=found_beside(image, *_ROW_ENDINGS))]
        # As in MRtrix, a table within the image comes first. Those beside it may be for a NIfTI copy with other axes.
        if image.name.lower().endswith(MRTRIX_ENDINGS) and open_image(image).gradients() is not None:
            kinds = []
        xps = Tables(xps=found_beside(image, XPS_ENDING))
        kinds = [xps, *kinds] if prefer_xps else [*kinds, xps] if kinds else []
        found.append(next((tables for tables in kinds if tables.files), Tables()))
    return found


def _fsl_table(image: Path, kind: str) -> Path | None:
    # FSL and the Human Connectome Project keep data.nii.gz with files that are named just bvals and bvecs.
    bare = image.with_name(f"{kind}s")
    in_fsl_folder = image_stem(image) == "data" and (bare.exists() or bare.is_symlink())
    return found_beside(image, f".{kind}", f".{kind}s") or (bare if in_fsl_folder else None)


def no_tables(image: Path) -> InputError:
    """Return the error for an image that needs b-values and has none."""
    sought = ", ".join(path_beside(image, ending).name for ending in (XPS_ENDING, "_gdir.txt", ".bval", *_ROW_ENDINGS))
    return InputError(f"{image} has no b-values beside it (sought: {sought}). {_remedy('bval', 'grad', 'xps')}")


def no_vectors(image: Path) -> InputError:
    """Return the error for an image that needs gradient directions and has only b-values."""
    return InputError(f"{image} has b-values, but no .bvec file beside it. {_remedy('bvec')}")


def _remedy(*options: str) -> str:
    """Offer only those of ``options`` that the running command has."""
    offered = " or ".join(f"`{name}`" for name in options if name in current_flags())
    return f"Put the tables there, or name them by {offered}." if offered else "Put the tables there."
