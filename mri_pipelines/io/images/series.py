"""A scan that may come as several files, with its volumes in any order."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid


class Series:
    """The volumes of ``images``, which share one grid, end to end; or only ``picks`` of them, in that order."""

    def __init__(self, images: Sequence[Image], picks: Sequence[int] | None = None) -> None:
        self.images, self.grid = list(images), images[0].grid
        self.require_grid(self.grid, str(images[0].path))
        for image in images:
            if sum(length > 1 for length in image.shape[3:]) > 1:
                raise InputError(
                    f"{image.path} has shape {image.shape}, with volumes along more than one axis. Give a 4D image."
                )
        total = sum(image.n_volumes for image in images)
        self.picks = list(range(total) if picks is None else picks)
        if max(self.picks) >= total or len(set(self.picks)) < len(self.picks):
            raise InputError(f"{images[0].path}: volumes {self.picks} repeat, or are not all among its {total}.")
        self.n_volumes = len(self.picks)
        self.dtype = np.result_type(*(image.dtype for image in images))
        #: What a single image recorded still holds if its volumes are kept as they are.
        self.metadata = images[0].metadata if len(images) == 1 and picks is None else {}

    def require_grid(self, grid: Grid, owner: str) -> None:
        """Raise `InputError` unless every image lies on ``grid``, which is that of ``owner``."""
        for image in self.images:
            if not image.grid.matches(grid):
                raise InputError(
                    f"{image.path} has {image.grid}, but {owner} has {grid}. "
                    "All images of a scan must share one grid; give those of one acquisition."
                )

    def volume(self, place: int) -> NDArray[Any]:
        """Return one volume, reading no further than it."""
        return next(values for index, values in self.indexed_volumes() if index == place)

    def indexed_volumes(self) -> Iterator[tuple[int, NDArray[Any]]]:
        """Yield (place in the series, volume), in the order in which the files store them."""
        places = {pick: place for place, pick in enumerate(self.picks)}
        start = 0
        for image in self.images:
            if any(start <= pick < start + image.n_volumes for pick in places):
                for index, volume in enumerate(image.volumes(), start):
                    if index in places:
                        yield places[index], volume
            start += image.n_volumes
