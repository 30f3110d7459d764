"""Anatomical images and segmentations, which may also be in FreeSurfer's formats."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.paths import require_content
from mri_pipelines.registration.volumes import Volume

FREESURFER_EXTENSIONS = (".mgz", ".mgh")
_DAMAGE = (OSError, EOFError, zlib.error, ValueError, TypeError, KeyError, nb.filebasedimages.ImageFileError)


class MghImage(Image):
    """A ``.mgz`` or ``.mgh`` file, placed by its scanner coordinates."""

    def __init__(self, path: PathLike) -> None:
        require_content(path)
        with _reading(path):
            self._image = image = nb.MGHImage.from_filename(path)
        shape = tuple(map(int, image.shape))
        super().__init__(Path(path), Grid(shape[:3], image.affine), shape, image.get_data_dtype(), {})

    def volumes(self) -> Iterator[NDArray[Any]]:
        """Yield each volume, (x, y, z)."""
        with _reading(self.path):
            values = np.asarray(self._image.dataobj).reshape(*self.grid.shape, -1)
        return (volume.astype(self.dtype) for volume in np.moveaxis(values, 3, 0))


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, nb.freesurfer.mghformat.MGHError, nb.spatialimages.HeaderDataError) as error:
        raise InputError(f"{path} cannot be read as a FreeSurfer image ({error}). Copy it again.") from None


def open_anatomical(path: PathLike) -> Image:
    """Open an image in FreeSurfer's format, or in any that a scan may have."""
    return MghImage(path) if Path(path).suffix.lower() in FREESURFER_EXTENSIONS else open_image(path)


def require_position(image: Image) -> None:
    """Refuse an image whose header does not place it in millimetres."""
    if not image.grid.space or image.grid.unit != "mm":
        raise InputError(
            f"{image.path} has no position in mm in its header, so it cannot be related to another image. "
            "Convert it again, with its qform or sform."
        )


def read_volume(path: PathLike) -> Volume:
    """Return an image of one volume with its place in space."""
    image = open_anatomical(path)
    require_position(image)
    if image.n_volumes > 1:
        raise InputError(f"{path} has {image.n_volumes} volumes, but must have one. Give a 3D image.")
    return Volume(image.read()[..., 0], image.grid.affine)
