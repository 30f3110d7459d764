"""Digests of files and of the package's own code, by which cached work is known to be current and whole."""

import functools
import json
from pathlib import Path

import xxhash

import mri_pipelines
from mri_pipelines.io.atomic import PathLike

_MANIFEST = "digests.json"
_PIECE_BYTES = 2**20


def file_digest(path: PathLike) -> str:
    """Return a digest of a file's bytes, at about the speed of reading them."""
    digest = xxhash.xxh3_128()
    with Path(path).open("rb") as file:
        while piece := file.read(_PIECE_BYTES):
            digest.update(piece)
    return digest.hexdigest()


@functools.cache
def code_version() -> str:
    """Return the package's version, with a digest of its sources and templates."""
    root = Path(mri_pipelines.__file__).parent
    digest = xxhash.xxh3_64()
    for path in sorted(root.rglob("*")):
        if path.suffix in (".py", ".html", ".css", ".js"):
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return f"{mri_pipelines.__version__}+{digest.hexdigest()}"


def write_manifest(folder: Path) -> None:
    """Record the digest of each result in a node's folder. Nipype's own files start with an underscore."""
    results = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(("_", "."))]
    digests = {str(path.resolve()): file_digest(path) for path in results if path.name != _MANIFEST}
    (folder / _MANIFEST).write_text(json.dumps(digests))


def matches_manifest(folder: Path) -> bool:
    """Whether a node's results are still as, and where, `write_manifest` found them."""
    try:
        digests = json.loads((folder / _MANIFEST).read_text())
        return all(Path(path).parent == folder.resolve() and file_digest(path) == digests[path] for path in digests)
    except (OSError, ValueError, TypeError):
        return False
