"""Acquisition files: md-dmri's ``*_xps.mat``, and finding the xps of a scan."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.acquisition.gradients import read_gdir, read_gradients
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.timings import stated_times
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.mat.files import read_mat, write_mat
from mri_pipelines.io.results.derivatives import sidecar_path
from mri_pipelines.xps import Xps
from mri_pipelines.xps.options import GradientOptions

XPS_ENDING = "_xps.mat"


def read_xps(path: PathLike) -> Xps:
    """Read the struct ``xps`` of a MAT file. Fields that this package does not know are kept."""
    struct = read_mat(path, ["xps"])["xps"]
    with blame(path):
        if not isinstance(struct, dict):
            raise InputError("its variable xps is not a single struct. Save one, with a row per volume in each field.")
        return Xps(**struct)


def write_xps(path: PathLike, xps: Xps) -> None:
    """Write an xps atomically, as md-dmri reads it: version 5, with columns of doubles."""
    # md-dmri's models read these from the struct, and do not derive them.
    derived = {name: xps.get(name) for name in ("b", "bt", "b_delta", "b_eta", "u") if name in xps}
    fields = {"intent" if name == "intention" else name: value for name, value in {**xps.fields, **derived}.items()}
    write_mat(path, {"xps": {"n": xps.n, **fields}}, version="5")


def path_beside(image: PathLike, ending: str) -> Path:
    """Return the path of the file that goes with an image: ``name.nii.gz`` has ``name_xps.mat`` and ``name.bval``."""
    return Path(image).with_name(sidecar_path(image).stem + ending)


def read_scan_xps(
    scan: Scan, options: GradientOptions = GradientOptions(), *, needs_gradients: bool = False, **changes: Any
) -> Xps:
    """Return how each volume of a scan was acquired, for its images end to end in the order given.

    Files that the scan names come first. Otherwise each image's ``_xps.mat``, ``_gdir.txt``, or ``.bval`` and ``.bvec``
    are sought beside it. Sidecars add the times that these lack, and are all that a scan without diffusion needs.
    Vectors stay in the frame of their file. Each image that has tables is a series of its own, in ``s_ind``.
    """
    options = dataclasses.replace(options, **changes)
    images = [open_image(path) for path in scan.images]
    volumes = sum(image.n_volumes for image in images)
    if scan.xps is not None:
        if scan.bvals or scan.bvecs:
            raise InputError(f"{scan.xps} and the bval or bvec file both describe the scan. Give only one of them.")
        xps = _of_volumes(read_xps(scan.xps), scan.xps, volumes)
    else:
        found = find_tables(scan)
        for image, tables in zip(images, found, strict=True):
            tables.check(image.path, needed=needs_gradients or any(other.files for other in found))
            if needs_gradients and tables.bval and not tables.bvec:
                raise InputError(f"{image.path} has {tables.bval.name}, but no .bvec file. Name it with --bvec.")
        parts = [tables.read(image, options) for image, tables in zip(images, found, strict=True)]
        with blame(scan.images[0]):
            xps = join_series(parts) if found[0].files else Xps(volumes)
    times = stated_times(images, scan.read_sidecars(), known=xps.fields)
    with blame(scan.images[0]):
        return xps.with_fields(**times) if times else xps


def acquisition_files(scan: Scan) -> tuple[Path, ...]:
    """Return the tables that `read_scan_xps` reads, whether they were named or found."""
    return (scan.xps,) if scan.xps else tuple(path for tables in find_tables(scan) for path in tables.files)


def join_series(parts: Sequence[Xps]) -> Xps:
    """Merge acquisitions whose series were numbered apart, so that no two of them share a number."""
    if len(parts) == 1:
        return parts[0]
    series = [np.unique(part.get("s_ind", np.ones(part.n)), return_inverse=True)[1] + 1 for part in parts]
    starts = np.cumsum([0, *(numbers.max() for numbers in series[:-1])])
    return Xps.merge(part.with_fields(s_ind=a + b) for part, a, b in zip(parts, starts, series, strict=True))


@dataclass(frozen=True)
class Tables:
    """The files that describe one image's encoding: at most one kind of them."""

    xps: Path | None = None
    gdir: Path | None = None
    bval: Path | None = None
    bvec: Path | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """Those that exist."""
        return tuple(filter(None, (self.xps, self.gdir, self.bval, self.bvec)))

    def check(self, image: Path, *, needed: bool) -> None:
        """Raise `InputError` if b-values are ``needed`` and there are none."""
        if needed and not (self.xps or self.gdir or self.bval):
            sought = ", ".join(path_beside(image, ending).name for ending in (XPS_ENDING, "_gdir.txt", ".bval"))
            raise InputError(f"{image} has no b-values beside it (sought: {sought}). Give --bval and --bvec, or --xps.")

    def read(self, image: Image, options: GradientOptions) -> Xps:
        """Return the image's encoding, or an xps without fields."""
        volumes = image.n_volumes
        if self.xps:
            return _of_volumes(read_xps(self.xps), self.xps, volumes)
        if self.gdir:
            return _of_volumes(read_gdir(self.gdir, options), self.gdir, volumes)
        if self.bval:
            with blame(image.path):
                return read_gradients(self.bval, self.bvec, options, volumes=volumes)
        return Xps(volumes)


def find_tables(scan: Scan, *, seek_xps: bool = True) -> list[Tables]:
    """Return each image's tables: those that the scan names, or else the first kind that lies beside it."""
    for kind, named in (("bval", scan.bvals), ("bvec", scan.bvecs)):
        if len(named) not in (0, len(scan.images)):
            raise InputError(f"There are {len(scan.images)} images, but {len(named)} {kind} files. Give one for each.")
    found = []
    for place, image in enumerate(scan.images):
        bval, bvec = (named[place] if named else None for named in (scan.bvals, scan.bvecs))
        if seek_xps and not (bval or bvec) and (xps := _existing(image, XPS_ENDING)):
            found.append(Tables(xps=xps))
        elif not (bval or bvec) and (gdir := _existing(image, "_gdir.txt")):
            found.append(Tables(gdir=gdir))
        else:
            found.append(Tables(bval=bval or _fsl_table(image, "bval"), bvec=bvec or _fsl_table(image, "bvec")))
    return found


def _existing(image: Path, *endings: str) -> Path | None:
    paths = (path_beside(image, spelt) for ending in endings for spelt in (ending, ending.upper()))
    return next((path for path in paths if path.is_symlink() or path.exists()), None)


def _fsl_table(image: Path, kind: str) -> Path | None:
    # FSL and the Human Connectome Project keep data.nii.gz with files that are named just bvals and bvecs.
    bare = image.with_name(f"{kind}s")
    in_fsl_folder = sidecar_path(image).stem == "data" and bare.exists()
    return _existing(image, f".{kind}", f".{kind}s") or (bare if in_fsl_folder else None)


def _of_volumes(xps: Xps, source: Path, volumes: int) -> Xps:
    if xps.n != volumes:
        raise InputError(f"{source} describes {xps.n} volumes, but the scan has {volumes}. Give the scan's own file.")
    return xps
