"""Writing files so that a reader sees the old one or the new one, and never a part."""

import errno
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mri_pipelines.errors import InputError, warn
from mri_pipelines.signals import signals_held

PathLike = str | os.PathLike[str]
_STAGING_PREFIX = ".partial-"
_NAME_BYTES = 255  # the longest name of a file on the usual file systems


@contextmanager
def staged_files(owner: str | None = None) -> Iterator["Staging"]:
    """Yield a `Staging`. Its files all move into place when the block ends well, and vanish if it does not.

    With ``owner``, a name that only one writer uses at a time, what a killed writer of that name left is removed.
    """
    staging = Staging(owner)
    try:
        yield staging
        staging.commit()
    finally:
        staging.discard()


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same name as ``path``, which it replaces when the block ends well."""
    with staged_files() as staging:
        yield staging.path_for(path)


class Staging:
    """Files that are being written, in hidden folders beside their destinations."""

    def __init__(self, owner: str | None) -> None:
        self._owned = owner is not None
        self._owner_id = f"{zlib.crc32(os.fsencode(owner or '')):08x}"
        self._prefix = f"{_STAGING_PREFIX}{self._owner_id}-"
        self._folders: dict[Path, Path] = {}

    def path_for(self, destination: PathLike) -> Path:
        """Return where to write the file that is to become ``destination``, whose folder is made if need be."""
        destination = Path(destination)
        if destination.is_dir():
            raise InputError(f"{destination} is a folder, so no file can be written there. Choose another name.")
        if destination.parent not in self._folders:
            destination.parent.mkdir(parents=True, exist_ok=True)
            for left in destination.parent.glob(f"{self._prefix}*") if self._owned else ():
                shutil.rmtree(left, ignore_errors=True)
            hidden = tempfile.mkdtemp(prefix=self._prefix, dir=destination.parent)
            self._folders[destination.parent] = Path(hidden)
        return self._folders[destination.parent] / destination.name

    def commit(self) -> None:
        """Move every staged file into place, whatever signal comes meanwhile."""
        moves = {
            path: folder / path.name for folder, hidden in self._folders.items() for path in sorted(hidden.iterdir())
        }
        with signals_held(), self._marked(list(moves.values())):
            for path, destination in moves.items():
                path.replace(destination)

    @contextmanager
    def _marked(self, files: list[Path]) -> Iterator[None]:
        """Keep a note in plain sight while an owner's files are moved. It stays if the process is killed."""
        if not self._owned or len(files) < 2:
            yield
            return
        note = files[0].parent / f"INCOMPLETE-{self._owner_id}.txt"
        if note.exists():
            warn(f"An earlier run was killed while it wrote to {note.parent}, and left a mixture. It is now replaced.")
        said = "A run was killed while it replaced these files. Some may be old, and others new: run it again."
        note.write_bytes(os.fsencode("\n".join([said, "", *(file.name for file in files), ""])))
        yield
        note.unlink()

    def discard(self) -> None:
        """Remove whatever is still staged."""
        for hidden in self._folders.values():
            shutil.rmtree(hidden, ignore_errors=True)


def check_writable(folder: PathLike) -> None:
    """Raise `InputError` unless files can be made in ``folder``. It need not exist, and is not created."""
    existing = next(path for path in (Path(folder), *Path(folder).absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from None


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Raise `InputError` if an output cannot be written, is named twice, or is one of the inputs."""
    sources = [Path(path) for path in inputs if Path(path).exists()]
    seen: set[Path] = set()
    for output in map(Path, outputs):
        if (length := len(os.fsencode(output.name))) > _NAME_BYTES:
            raise InputError(
                f"{output} would have a name of {length} bytes, but at most {_NAME_BYTES} are possible. "
                "Choose a shorter name or prefix."
            )
        if output.resolve() in seen:
            raise InputError(f"{output} would be written twice. Give each output its own name or folder.")
        seen.add(output.resolve())
        if output.is_dir():
            raise InputError(f"{output} is a folder, so no file can be written there. Choose another name.")
        if output.exists() and any(output.samefile(source) for source in sources):
            raise InputError(f"{output} is an input, and would be overwritten. Choose another output.")
        check_writable(output.parent)
