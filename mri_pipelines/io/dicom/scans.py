"""A scan that may be given as DICOM, made into one that every pipeline can read."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

from mri_pipelines.errors import InputError
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.dicom.conversion import convert_dicom
from mri_pipelines.io.images.other_formats import is_dicom, not_an_image

_log = logging.getLogger("mri_pipelines")


def needs_conversion(images: Sequence[Path], series: Sequence[int]) -> bool:
    """Say whether the paths of a scan are DICOM. Refuse a mixture, and a choice of ``series`` where there is none."""
    others = [path for path in images if not is_dicom(path)]
    if len(others) == len(images):
        if series:
            raise InputError(f"`series` chooses among DICOM series, but {images[0]} is no DICOM folder or file.")
        return False
    if others and not others[0].exists():
        raise not_an_image(others[0])
    if others:
        raise InputError(f"{others[0]} is not DICOM, but the scan's other paths are. Give only the DICOM folder.")
    return True


def converted_scan(scan: Scan, folder: Path, series: Sequence[int]) -> Scan:
    """Return a scan with its DICOM sources replaced by their conversions in ``folder``."""
    images = convert_dicom(scan.images, folder, series=series)
    _log.info("Converted the DICOM files to %d image%s.", len(images), "s" * (len(images) > 1))
    return dataclasses.replace(scan, images=tuple(images))
