"""The ways by which a label image reaches a scan: as it is, through the anatomy, or from a template."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.bids.anatomy import NATIVE_SPACES, Anatomy, space_of
from mri_pipelines.bids.layout import BidsFile
from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.digests import file_digest
from mri_pipelines.io.images.anatomical import FREESURFER_EXTENSIONS, open_anatomical, read_volume, require_position
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.registration.volumes import Volume

_FREESURFER_IMAGES = ("orig.mgz", "nu.mgz", "T1.mgz", "brain.mgz")
_BRIDGE_SPACING_MM = 2.0


class Way(IntEnum):
    """How a label image reaches a scan, from the most direct."""

    SAME_VOXELS = 0
    SAME_SPACE = 1
    THROUGH_ANATOMY = 2
    FROM_TEMPLATE = 3


@dataclass(frozen=True)
class Route:
    """A way, the T1w image that the labels were made from or are warped to, and the transform that does so."""

    way: Way
    t1w: Path | None = None
    transform: Path | None = None


@dataclass(frozen=True)
class Alignment:
    """What the participant level has left: a scan's transform, and the name and digest of the T1w image of it."""

    transform: Path
    anatomy: BidsFile
    digest: str


class Routes:
    """Finds and follows the routes to one scan. ``other_grids`` are those of the participant's other scans."""

    def __init__(
        self,
        scan: BidsFile,
        grid: Grid,
        alignment: Alignment | None = None,
        anatomies: Sequence[Anatomy] = (),
        other_grids: Sequence[Grid] = (),
    ) -> None:
        self._scan, self._grid, self._alignment, self._other_grids = scan, grid, alignment, other_grids
        # The scan's own anatomy comes first wherever several would do.
        self._anatomies = sorted(anatomies, key=lambda anatomy: not self._is_aligned_to(anatomy.image.path))

    def find(self, file: BidsFile) -> Route | None:
        """Return the route of a label image of the scan's participant, or None if it does not apply to the scan."""
        alignment, session, space = self._alignment, file.entities.get("ses"), space_of(file)
        own_session = session in (None, self._scan.entities.get("ses"))
        if not (own_session or (alignment and session == alignment.anatomy.entities.get("ses"))):
            return None
        grid = open_anatomical(file.path).grid
        is_anatomical = alignment is not None and self._is_anatomical(file, grid)
        if own_session and not is_anatomical and grid.has_voxels_of(self._grid):
            return Route(Way.SAME_VOXELS)
        # Many datasets call their own space T1w, so that name alone shows nothing.
        if own_session and space == space_of(self._scan) != "T1w" and not is_anatomical:
            return Route(Way.SAME_SPACE)
        if alignment is None:
            return None
        if space not in NATIVE_SPACES:
            return self._from_template(file, space)
        was_drawn_on_another = "space" not in file.entities and any(map(grid.has_voxels_of, self._other_grids))
        is_personal = "sub" in file.entities and file.path.parent.name != "dwi" and not was_drawn_on_another
        return self._through_anatomy(file, grid) if is_anatomical or is_personal else None

    def carry(self, labels: NDArray[Any], image: Image, route: Route) -> NDArray[Any]:
        """Return the label (x, y, z) in which the centre of each of the scan's voxels lies, in file order."""
        if route.way == Way.SAME_VOXELS:
            return np.asarray(image.grid.reoriented(labels, self._grid)).ravel("F")
        from mri_pipelines.io.transforms import mapped_voxels, read_matrix

        require_position(image)
        steps: list[Any] = []
        if route.way != Way.SAME_SPACE and self._alignment:
            steps.append(np.linalg.inv(read_matrix(self._alignment.transform)))
            if route.t1w and not self._is_aligned_to(route.t1w):
                steps.append(self._bridge(route.t1w))
        points = mapped_voxels(self._grid, [*steps, *filter(None, [route.transform])])
        values = Volume(labels, image.grid.affine).nearest(points)
        if not values.any():
            warn(f"No label of {image.path.name} falls within {self._scan.stem()}. Check its space and its header.")
        return values

    def _is_anatomical(self, file: BidsFile, grid: Grid) -> bool:
        """Whether labels surely belong to another image than the scan, even if they have its grid."""
        space = space_of(file)
        if file.entities.keys() & {"space", "tpl"} and space != self._scan.entities.get("space"):
            # A space that nothing else knows may be the maker's word for the scan's own.
            is_warped_to = any(anatomy.transform(space, anatomy.space) for anatomy in self._anatomies)
            return space in NATIVE_SPACES or "tpl" in file.entities or is_warped_to
        if file.path.parent.name == "dwi" or space not in NATIVE_SPACES:
            return False
        return any(anatomy.has_grid(grid) for anatomy in self._anatomies)

    def _through_anatomy(self, file: BidsFile, grid: Grid) -> Route:
        if is_freesurfer(file):
            image = next(filter(Path.exists, map(file.path.with_name, _FREESURFER_IMAGES)), None)
            for anatomy in self._anatomies:
                # A subject from outside the dataset may be of another run of FreeSurfer than the transform is.
                trusted = image is None or image.resolve().is_relative_to(anatomy.image.root)
                if trusted and (transform := anatomy.transform("fsnative", anatomy.space)):
                    return Route(Way.THROUGH_ANATOMY, anatomy.image.path, transform)
            if image:
                return Route(Way.THROUGH_ANATOMY, image)

        def kinship(anatomy: Anatomy) -> tuple[bool, ...]:
            image = anatomy.image
            named = file.describes(image, ignoring=file.entities.keys() - {"ses", "acq", "rec", "run"})
            return image.path.parent.resolve() == file.path.parent.resolve(), anatomy.has_grid(grid), named

        candidates = [anatomy for anatomy in self._anatomies if anatomy.space == space_of(file)]
        if candidates:
            return Route(Way.THROUGH_ANATOMY, max(candidates, key=kinship).image.path)
        if self._alignment and space_of(self._alignment.anatomy) == space_of(file):
            return Route(Way.THROUGH_ANATOMY)
        raise InputError(
            f"{file.path} is not in the space to which {self._scan.stem()} was aligned, and the T1w image that it "
            "was made from was not found. Give that image's dataset as --derivatives."
        )

    def _from_template(self, file: BidsFile, space: str) -> Route | None:
        for anatomy in self._anatomies:
            if transform := anatomy.transform(space, anatomy.space):
                return Route(Way.FROM_TEMPLATE, anatomy.image.path, transform)
        if "sub" not in file.entities:
            warn(
                f"{file.path.name} is left out for sub-{self._scan.entities['sub']}, who has no transform "
                f"from-{space} to a T1w image. Give sMRIPrep's or QSIPrep's output with that space as --derivatives."
            )
        return None

    def _is_aligned_to(self, t1w: Path) -> bool:
        alignment = self._alignment
        return (
            alignment is not None and t1w.name == alignment.anatomy.path.name and file_digest(t1w) == alignment.digest
        )

    def _bridge(self, t1w: Path) -> NDArray[np.float64]:
        """Return the matrix that takes points of the scan's anatomy to another T1w image of the same head."""
        from mri_pipelines.registration.checks import LABEL_ALIGNMENT

        own = next((each.image.path for each in self._anatomies if self._is_aligned_to(each.image.path)), None)
        if own is None:
            raise InputError(
                f"The T1w image to which {self._scan.stem()} was aligned has moved or changed, so it cannot be related "
                f"to {t1w}. Give its dataset as --derivatives, or run the participant level again with --register."
            )
        matrix, agreement = _aligned(own, t1w, file_digest(own), file_digest(t1w))
        LABEL_ALIGNMENT.judge(agreement, f"They are {own} and {t1w}.")
        return matrix


def is_freesurfer(file: BidsFile) -> bool:
    """Whether an image is in FreeSurfer's format."""
    return file.path.suffix.lower() in FREESURFER_EXTENSIONS


@functools.lru_cache(8)
def _aligned(first: Path, second: Path, *_digests: str) -> tuple[NDArray[np.float64], float]:
    """Align two T1w images once for all of a participant's scans, and return the matrix and its edges' agreement."""
    from mri_pipelines.registration.checks import anatomy_on_scan, edge_agreement
    from mri_pipelines.registration.rigid import align_rigidly, magnification

    own, other = read_volume(first), read_volume(second)
    spacing = _BRIDGE_SPACING_MM / magnification(own)
    own = own.smoothed(0.4 * spacing).thinned(spacing)
    matrix = align_rigidly(own, other)
    return matrix, edge_agreement(own, anatomy_on_scan(own, other, matrix))
