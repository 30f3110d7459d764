"""Building an xps from the files and values that a user names."""

import logging
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.acquisition.gradients import read_btensors, read_gdir, read_gradients, read_waveform
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.timings import stated_times
from mri_pipelines.io.acquisition.xps import find_tables, read_xps
from mri_pipelines.io.acquisition.xps_with_images import Acquisition, is_xps_file, volumes_of
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.text.reading import read_table
from mri_pipelines.xps import Xps
from mri_pipelines.xps.fields import kind_of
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
    b0_threshold: float
    scale_b: bool
    field: Sequence[str]

    def make(self, source: Path | None) -> Acquisition:
        """Describe an image, add to an xps file, or with no ``source`` start from nothing.

        Fields that are named come first, then the encoding, then the times in an image's sidecar. An image's own
        xps is its encoding, unless a flag gives another.
        """
        named = (source, self.bval, self.bvec, self.gdir, self.btensors, self.signs, *(self.waveforms or ()))
        sources, fields = tuple(filter(None, named)), dict(map(_parse_field, self.field))
        if source is not None and is_xps_file(source):
            if len(sources) > 1 or self.b_delta:
                raise InputError(f"{source} has its encoding already. Give only --field, or start from the tables.")
            with blame(source):
                return Acquisition(read_xps(source).with_fields(**fields), None, sources)
        image = None if source is None else open_image(source)
        xps = self._encoding(source, image.n_volumes if image else None)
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

    def _encoding(self, image: Path | None, n_volumes: int | None) -> Xps | None:
        own, gdir, bval, bvec = None, self.gdir, self.bval, self.bvec
        if image is not None and not (gdir or self.btensors or self.waveforms):
            scan = Scan((image,), bvals=(bval,) if bval else (), bvecs=(bvec,) if bvec else ())
            own, gdir, bval, bvec = astuple(find_tables(scan, seek_xps=self.b_delta is None)[0])
        for flag, value, needed, met in (
            ("--bvec", bvec, "--bval", bval),
            ("--b-delta", self.b_delta, "--bval and --bvec, or --gdir", bvec or gdir),
            ("--dt", self.dt, "--waveforms", self.waveforms),
            ("--signs", self.signs, "--waveforms", self.waveforms),
            ("--waveforms", self.waveforms, "--dt, the time step in seconds", self.dt),
        ):
            if value is not None and not met:
                raise InputError(f"{flag} needs {needed}.")
        if own:
            _log.info("Adding to what %s holds. To start from the tables again, give --bval or delete it.", own)
            return read_xps(own)
        b_delta = _values(self.b_delta or "1")
        options = GradientOptions(b0_threshold=self.b0_threshold, scale_b=self.scale_b)
        if bval:
            return read_gradients(bval, bvec, options, b_delta=b_delta, volumes=n_volumes)
        if gdir:
            return read_gdir(gdir, options, b_delta=b_delta)
        if self.waveforms:
            parts = [self._waveform(path) for path in self.waveforms]
            return Xps.merge(parts).with_fields(s_ind=None)
        return read_btensors(self.btensors) if self.btensors else None

    def _waveform(self, path: Path) -> Xps:
        gradients, signs = read_waveform(path)
        with blame(path):
            if signs is None and self.signs is None:
                raise InputError("it has no column of signs, and they cannot be guessed. Give --signs.")
            signs = signs if self.signs is None else read_table(self.signs).ravel()
            return Xps.from_waveforms(gradients, signs, self.dt or 0.0)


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
