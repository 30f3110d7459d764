"""Building an xps from the files and values that a user names."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.io.acquisition.conventions import to_fsl_axes
from mri_pipelines.io.acquisition.gradients import Convention, read_btensors, read_waveform
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.shapes import shapes_of
from mri_pipelines.io.acquisition.tables import Tables, find_tables
from mri_pipelines.io.acquisition.timings import stated_times
from mri_pipelines.io.acquisition.xps import read_image_xps, read_xps
from mri_pipelines.io.acquisition.xps_with_images import Acquisition, is_xps_file, volumes_of
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.text.reading import read_table
from mri_pipelines.xps import Xps
from mri_pipelines.xps.fields import kind_of
from mri_pipelines.xps.frames import IN_SCANNER_AXES, turned
from mri_pipelines.xps.options import GradientOptions

_log = logging.getLogger("mri_pipelines")


@dataclass(frozen=True)
class Recipe:
    """The flags of ``mri-pipelines xps make``."""

    bval: Path | None
    bvec: Path | None
    b_delta: str | None
    gdir: Path | None
    btensors: Path | None
    waveforms: Sequence[Path] | None
    dt: float | None
    signs: Path | None
    field: Sequence[str]
    options: GradientOptions

    def make(self, source: Path | None) -> Acquisition:
        """Describe an image, add to an xps file, or with no ``source`` start from nothing.

        Fields that are named come first, then the encoding, then the times in an image's sidecar. An image's own
        xps is its encoding, unless a flag gives another.
        """
        named = (source, self.bval, self.bvec, self.gdir, self.btensors, self.signs, *(self.waveforms or ()))
        sources, fields = tuple(filter(None, named)), dict(map(_parse_field, self.field))
        if source is not None and is_xps_file(source):
            if len(sources) > 1 or self.b_delta or self.options.bvec_convention:
                raise InputError(f"{source} has its encoding already. Give only --field, or start from the tables.")
            with blame(source):
                return Acquisition(read_xps(source).with_fields(**fields), None, sources)
        image = None if source is None else open_image(source)
        xps = self._encoding(image)
        if source is None or image is None:
            return Acquisition(Xps(**fields) if xps is None else xps.with_fields(**fields), None, sources)
        with blame(source):
            xps = Xps(image.n_volumes) if xps is None else xps
            if xps.n != image.n_volumes:
                raise InputError(f"it has {image.n_volumes} volumes, but the encoding has {xps.n}. Give its own.")
            times = stated_times([image], Scan((source,)).read_sidecars(), known=[*xps.fields, *fields])
            xps = xps.with_fields(**times, **fields)
            if not xps.fields:
                raise InputError("nothing says how it was acquired. Give --bval and --bvec, or --field.")
        return Acquisition(xps, volumes_of(source), sources)

    def _encoding(self, image: Image | None) -> Xps | None:
        tables = Tables(rows=self.gdir, bval=self.bval, bvec=self.bvec)
        if image is not None and not (self.gdir or self.btensors or self.waveforms):
            scan = Scan((image.path,), bvals=(self.bval,) if self.bval else (), bvecs=(self.bvec,) if self.bvec else ())
            (tables,) = find_tables(scan, prefer_xps=not (self.b_delta or self.options.bvec_convention))
        in_header = image is not None and not (self.btensors or self.waveforms) and image.gradients() is not None
        has_table = tables.bval or tables.rows or (in_header and not tables.xps)
        for flag, value, needed, met in (
            ("--bvec", tables.bvec, "--bval", tables.bval),
            ("--b-delta", self.b_delta, "--bval and --bvec, or --gdir", has_table),
            ("--dt", self.dt, "--waveforms", self.waveforms),
            ("--signs", self.signs, "--waveforms", self.waveforms),
            ("--waveforms", self.waveforms, "--dt, the time step in seconds", self.dt),
        ):
            if value is not None and not met:
                raise InputError(f"{flag} needs {needed}.")
        if image is not None and tables.xps:
            _log.info("Adding to what %s holds. To start from the tables again, give --bval or delete it.", tables.xps)
            return read_image_xps(tables.xps, [image], self.options)
        if has_table:
            return self._from_table(tables, image)
        convention = self.options.bvec_convention or "fsl"
        if self.waveforms:
            parts = [self._waveform(path) for path in self.waveforms]
            return _placed(Xps.merge(parts).with_fields(s_ind=None), convention, image, self.waveforms[0])
        return _placed(read_btensors(self.btensors), convention, image, self.btensors) if self.btensors else None

    def _from_table(self, tables: Tables, image: Image | None) -> Xps:
        given = np.atleast_1d(_values(self.b_delta)).ravel().tolist() if self.b_delta else []
        if image is None:
            table, shape = tables.as_written(None), np.array(given or [1.0])
        else:
            table = tables.read(image, self.options, image.grid)
            (shape,) = shapes_of([image.path], Scan((image.path,)).read_sidecars(), given)
        assert table is not None
        xps = table.to_xps(self.options, shape, needs_directions=False)
        if image is not None or table.vectors is None:
            return xps
        if not (table.states_axes or self.options.bvec_convention):
            warn(f"{table.source.name} does not say in which axes its vectors are. Those of a bvec file are assumed.")
        return _placed(xps, self.options.bvec_convention or table.convention, None, table.source)

    def _waveform(self, path: Path) -> Xps:
        gradients, signs = read_waveform(path)
        with blame(path):
            if signs is None and self.signs is None:
                raise InputError("it has no column of signs, and they cannot be guessed. Give --signs.")
            signs = signs if self.signs is None else read_table(self.signs).ravel()
            return Xps.from_waveforms(gradients, signs, self.dt or 0.0)


def _placed(xps: Xps, convention: Convention, image: Image | None, source: Path) -> Xps:
    """Return an encoding in FSL's convention for an image. Without one, mark it to be turned when it meets one."""
    if convention == "fsl":
        return xps
    if image is not None:
        return turned(xps, to_fsl_axes(convention, image.grid, source))
    if convention == "voxel":
        raise InputError(f"{source} is in voxel axes, which only the image can place. Name the image as well.")
    return xps.with_fields(**{IN_SCANNER_AXES: 1.0})


def _parse_field(assignment: str) -> tuple[str, Any]:
    name, _, text = (part.strip() for part in assignment.partition("="))
    if not text:
        raise InputError(f"--field {assignment!r} has no value. Write it as te=0.08, te=0.06,0.08 or te=times.txt.")
    name = name.lower() if kind_of(name.lower()) else name  # or TE would be carried along as an unknown field
    return name, text if name in ("intention", "intent") else _values(text)


def _values(text: str) -> Any:
    """Return the numbers in ``text``, or else those of the table that it names."""
    try:
        values = np.array([float(word) for word in text.replace(",", " ").split()])
    except ValueError:
        values = read_table(text)
    return np.squeeze(values)
