"""Reading a few voxels of an image, whether it is whole or in chunks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.chunks import ChunkedImage


def values_at(image: Image, voxels: tuple[NDArray[np.intp], ...]) -> NDArray[Any]:
    """Read (voxels, volumes) of ``voxels``, which are in file order and given as NumPy indexes them."""
    positions = np.ravel_multi_index(voxels, image.grid.shape, order="F")
    if not isinstance(image, ChunkedImage):
        return image.rows(positions)
    labels, rows = image.layout.labels[voxels], np.empty((len(positions), image.n_volumes))
    for label, (chunk, own) in enumerate(zip(image.chunks, image.layout.positions, strict=True), 1):
        rows[labels == label] = chunk.rows(np.searchsorted(own, positions[labels == label]))
    return rows
