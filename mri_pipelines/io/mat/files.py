"""MAT files of version 5 (MATLAB's ``-v6`` and ``-v7``) and 7.3, told apart by their headers.

======================  ==========================================================================
MATLAB                  Python
======================  ==========================================================================
numbers, logicals       an array of the class's type and MATLAB's shape (two axes or more), F-ordered
char row                ``str``
char matrix, cell       an array of objects
1 x 1 struct            ``dict``
struct array            a list of dicts, in column-major order
object, string, sparse  None, with a warning
======================  ==========================================================================
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import NDArray

from mri_pipelines.errors import InputError, InputWarning, blame
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.mat.v5 import HEADER_BYTES, V5Reader
from mri_pipelines.io.mat.values import MatVariable, damaged
from mri_pipelines.io.mat.writer import USER_BLOCK_BYTES, create_mat, write_v5
from mri_pipelines.io.paths import require_content

if TYPE_CHECKING:
    from mri_pipelines.io.mat.v73 import V73Reader

__all__ = ["MatVariable", "create_mat", "find_variable", "list_variables", "read_mat", "read_slices", "write_mat"]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_V5_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}


def list_variables(path: PathLike) -> dict[str, MatVariable]:
    """Return each variable's name, shape and class, without reading its values."""
    with _open(Path(path)) as reader:
        return reader.variables


def find_variable(variables: Mapping[str, MatVariable], name: str) -> MatVariable:
    """Return one of a file's variables, or raise `InputError` listing those that it has."""
    if name not in variables:
        found = ", ".join(list(variables)[:20]) or "none"
        raise InputError(f"there is no variable '{name}' (found: {found}). Check the file, or save it with one.")
    return variables[name]


def read_mat(path: PathLike, names: Iterable[str] | None = None) -> dict[str, Any]:
    """Return the values of all variables, or of ``names``, each of which must be there."""
    with _open(Path(path)) as reader:
        wanted = reader.variables if names is None else [find_variable(reader.variables, name).name for name in names]
        return {name: reader.read(name) for name in dict.fromkeys(wanted)}


def read_slices(path: PathLike, name: str, axes: int) -> Iterator[NDArray[Any]]:
    """Yield a real array in parts that span its first ``axes`` axes, in column-major order of the others.

    With ``axes=3`` an (x, y, z, echoes) array gives its volumes, and an (x, y) array one of shape (x, y, 1).
    """
    with _open(Path(path)) as reader:
        find_variable(reader.variables, name).check_real()
        yield from reader.slices(name, axes)


def write_mat(path: PathLike, variables: Mapping[str, Any], version: Literal["7.3", "5"] = "7.3") -> None:
    """Write variables atomically, in the forms that `read_mat` returns.

    Arrays keep their type and every axis; MATLAB sees a 1-D array as a column. Python numbers and lists of
    them become doubles (a list is a row), a list of texts a cell, and None an empty array.
    """
    if version == "5":
        write_v5(Path(path), variables)
        return
    with create_mat(path) as writer:
        writer.write(variables)


@contextmanager
def _open(path: Path) -> Iterator["V5Reader | V73Reader"]:
    require_content(path)
    with blame(path):
        try:
            file = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
        with file:
            header = file.read(USER_BLOCK_BYTES + len(_HDF5_SIGNATURE))
            order = _V5_BYTE_ORDERS.get(header[HEADER_BYTES - 4 : HEADER_BYTES])
            try:
                if order:
                    yield V5Reader(path, file, order)
                elif header.startswith(b"MATLAB 7.3") or header[USER_BLOCK_BYTES:] == _HDF5_SIGNATURE:
                    with _open_v73(path) as reader:
                        yield reader
                else:
                    raise InputError(f"{_what_it_is(header)}. Save it from MATLAB or Octave with -v7 or -v7.3.")
            except MemoryError:
                raise InputError("its values need more memory than is available. Crop or split it.") from None


@contextmanager
def _open_v73(path: Path) -> Iterator["V73Reader"]:
    import h5py

    from mri_pipelines.io.mat.v73 import V73Reader

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield V73Reader(path, file)
    except (InputError, InputWarning):
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError) as error:
        raise damaged(error) from None  # h5py has no error class of its own


def _what_it_is(header: bytes) -> str:
    if header.startswith(_HDF5_SIGNATURE):
        return "this is plain HDF5 without MATLAB's header, so the order of its axes is unknown"
    if header.startswith(b"# Created by Octave"):
        return "this is in Octave's text format"
    return "this is not a MAT file of version 5 to 7.3" if header else "the file is empty"
