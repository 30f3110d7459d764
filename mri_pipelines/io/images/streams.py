"""The bytes of an image file, compressed by gzip or not, with damage told in plain words."""

import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from isal import igzip, isal_zlib

from mri_pipelines.errors import InputError

MAX_VOLUME_VOXELS = 2**31
MAX_HEADER_BYTES = 2**26
REMEDY = "Copy or convert it again."
_MAX_DEFLATE_RATIO = 1032
_PIECE_BYTES = 2**22


@contextmanager
def open_stream(path: Path) -> Iterator[Any]:
    """Yield a file's content, inflated if its first bytes are gzip's. Faults in reading become `InputError`."""
    try:
        with path.open("rb") as file:
            compressed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield igzip.IGzipFile(fileobj=file, mode="rb") if compressed else file
    except (EOFError, isal_zlib.error, igzip.BadGzipFile) as error:  # type: ignore[misc]
        raise InputError(f"{path} is cut off or damaged ({error or 'it ends early'}). {REMEDY}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Check the path.") from None


def is_compressed(stream: Any) -> bool:
    """Say whether a stream from `open_stream` is being inflated."""
    return isinstance(stream, igzip.IGzipFile)


def fill(stream: Any, buffer: memoryview) -> None:
    """Read until ``buffer`` is full."""
    while len(buffer):
        count = stream.readinto(buffer[:_PIECE_BYTES])
        if not count:
            raise EOFError("it ends early")
        buffer = buffer[count:]


def read_to_end(stream: Any) -> int:
    """Return how many bytes a stream has left. Reading them makes gzip check its checksum."""
    return sum(map(len, iter(lambda: stream.read(_PIECE_BYTES), b"")))


def check_length(path: Path, offset: int, shape: tuple[int, ...], bits: int) -> None:
    """Refuse a file that does not hold, after ``offset`` bytes, the values of ``bits`` each that its header claims."""
    needed, held = offset + (math.prod(shape) * bits + 7) // 8, path.stat().st_size
    with open_stream(path) as stream:
        if is_compressed(stream) and needed <= held * _MAX_DEFLATE_RATIO:
            # A whole gzip file ends with its length. Where that differs, only inflating it all can tell why.
            with path.open("rb") as file:
                file.seek(-4, os.SEEK_END)
                held = needed if struct.unpack("<I", file.read(4))[0] == needed % 2**32 else read_to_end(stream)
    if held < needed:
        raise InputError(
            f"{path} is cut off or damaged: its header describes {' × '.join(map(str, shape))} values "
            f"({needed:,} bytes), which it does not hold. {REMEDY}"
        )
