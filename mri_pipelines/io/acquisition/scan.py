"""The files of one scan, as a command line or a BIDS dataset names them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mri_pipelines.io.results.derivatives import sidecar_path
from mri_pipelines.io.text.reading import read_json


@dataclass(frozen=True)
class Scan:
    """One series of images, and what goes with it. Whatever is not given is sought beside the images.

    ``sidecars``, ``bvals`` and ``bvecs`` have one entry for each image.
    """

    images: tuple[Path, ...]
    mask: Path | None = None
    b1: Path | None = None
    xps: Path | None = None
    bvals: tuple[Path, ...] = ()
    bvecs: tuple[Path, ...] = ()
    sidecars: tuple[Mapping[str, Any], ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that was named."""
        return tuple(filter(None, (*self.images, self.xps, *self.bvals, *self.bvecs, self.mask, self.b1)))

    def read_sidecars(self) -> tuple[Mapping[str, Any], ...]:
        """Return each image's metadata: as given, or from the JSON file beside it, or empty."""
        beside = map(sidecar_path, self.images)
        return self.sidecars or tuple(read_json(path) if path.exists() else {} for path in beside)
