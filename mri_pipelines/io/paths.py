"""The names of the files that go with an image, and files that only stand in for their content."""

import os
import re
from contextlib import suppress
from pathlib import Path

from mri_pipelines.errors import InputError
from mri_pipelines.io.atomic import PathLike

_IMAGE_EXTENSION = re.compile(r"(\.(nii|mif)(\.gz)?|\.mih|\.mat|\.par|\.rec|\.xml)$", re.IGNORECASE)
#: How the small text that stands in for a large file starts, and the command that fetches the file.
_POINTERS = {b"/annex/objects/": "datalad get", b"version https://git-lfs": "git lfs pull"}


def image_stem(image: PathLike) -> str:
    """Return an image's name without its extension, which may be two, as in ``.nii.gz``."""
    return _IMAGE_EXTENSION.sub("", Path(image).name)


def path_beside(image: PathLike, ending: str) -> Path:
    """Return the path of a file that goes with an image: ``name.nii.gz`` has ``name.json`` and ``name_xps.mat``."""
    return Path(image).with_name(image_stem(image) + ending)


def found_beside(image: PathLike, *endings: str) -> Path | None:
    """Return the first file beside an image that has one of ``endings``, in lower or upper case, or None.

    A link whose target is missing counts, so that reading it reports the fault.
    """
    paths = (path_beside(image, spelt) for ending in endings for spelt in (ending, ending.upper()))
    return next(filter(os.path.lexists, paths), None)


def require_content(path: PathLike) -> None:
    """Refuse a broken link, and a file whose content DataLad, git-annex or Git LFS has not fetched."""
    path, fetch = Path(path), None
    with suppress(OSError):  # whoever opens it says what else is wrong
        if path.is_symlink() and not path.exists():
            if "annex" not in path.resolve().parts:
                raise InputError(f"{path} is a link to {path.readlink()}, which does not exist. Mend the link.")
            fetch = "datalad get"
        elif path.is_file():
            with path.open("rb") as file:
                start = file.read(32)
            fetch = next((command for mark, command in _POINTERS.items() if start.startswith(mark)), None)
    if fetch:
        raise InputError(f"{path} only stands in for content that has not been fetched. Run {fetch} on its folder.")
