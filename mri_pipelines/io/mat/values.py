"""What the readers of both MAT formats share: MATLAB's classes, their Python forms, and the limits on a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn

MAX_AXES = 32
MAX_DEPTH = 32
MAX_VALUES = 100_000  # variables, cells and struct fields in one reading
MAX_BYTES = 32 << 30  # in one reading, or in one slice
MAX_INFLATION = 1032  # no deflate stream expands more

INTEGER_CLASSES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
NUMERIC_CLASSES: dict[str, np.dtype[Any]] = {
    name: np.dtype("bool" if name == "logical" else name) for name in ("double", "single", *INTEGER_CLASSES, "logical")
}


@dataclass(frozen=True)
class MatVariable:
    """A variable as MATLAB's ``whos`` lists it. ``shape`` has at least two axes."""

    name: str
    shape: tuple[int, ...]
    matlab_class: str
    is_complex: bool = False

    def __post_init__(self) -> None:
        if not 2 <= len(self.shape) <= MAX_AXES:
            raise InputError(f"a variable has {len(self.shape)} axes; from 2 to {MAX_AXES} can be read.")
        if min(self.shape) < 0 or math.prod(filter(None, self.shape)) >= 1 << 56:
            raise damaged(f"a variable claims the size {size_text(self.shape)}")

    @property
    def is_numeric(self) -> bool:
        """Whether it is a full array of numbers or logicals."""
        return self.matlab_class in NUMERIC_CLASSES

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type in which a numeric variable is read."""
        real = NUMERIC_CLASSES[self.matlab_class]
        return np.promote_types(real, np.complex64) if self.is_complex else real

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def check_real(self) -> "MatVariable":
        """Return this variable, or raise `InputError` unless it is a non-empty array of real numbers."""
        if not self.is_numeric or self.is_complex or not self.size:
            kind = f"{size_text(self.shape)} {'complex ' * self.is_complex}{self.matlab_class}"
            raise InputError(f"{self.name} is a {kind}. Save real numbers, such as the magnitude.")
        return self


class Budget:
    """What one reading of a file may still take. It is charged before anything is allocated."""

    def __init__(self) -> None:
        self._values = self._bytes = 0

    def take_values(self, count: int, depth: int = 0) -> None:
        """Charge for ``count`` values that lie inside ``depth`` cells or structs."""
        self._values += count
        if depth > MAX_DEPTH:
            raise InputError(f"its cells and structs nest deeper than the limit of {MAX_DEPTH}. Save plain arrays.")
        if self._values > MAX_VALUES:
            raise InputError(
                f"it claims {self._values:,} variables, cells and fields, over the limit of {MAX_VALUES:,}. "
                "Save only the variables that are needed."
            )

    def take_bytes(self, count: int) -> None:
        """Charge for ``count`` bytes of memory."""
        self._bytes += count
        if self._bytes > MAX_BYTES:
            raise InputError(
                f"it claims {self._bytes / 2**30:,.0f} GiB of values, over the limit of {MAX_BYTES >> 30} GiB. "
                "Crop the image or split the file."
            )


def damaged(cause: object) -> InputError:
    """Return the error for a file that contradicts itself or its format."""
    return InputError(f"the MAT file is damaged or cut short ({cause}). Copy or save it again.")


def size_text(shape: Sequence[int]) -> str:
    """Return a shape as MATLAB prints it."""
    return " x ".join(map(str, shape))


def slice_shape(variable: MatVariable, axes: int) -> tuple[int, ...]:
    """Return the first ``axes`` sizes of a variable, with the trailing ones that MATLAB drops."""
    return (variable.shape + (1,) * axes)[:axes]


def text_value(codes: NDArray[Any], budget: Budget) -> str | NDArray[Any]:
    """Return a row of character codes as text, and a matrix of them as a column cell of its rows."""
    if codes.size == 0:
        return ""
    encoding, unit = ("utf-32-le", "<u4") if codes.max() > 0xFFFF else ("utf-16-le", "<u2")
    budget.take_values(len(codes) - 1)
    rows = [row.astype(unit).tobytes().decode(encoding, "replace") for row in codes.reshape(len(codes), -1, order="F")]
    return rows[0] if len(rows) == 1 else cell_value(rows, (len(rows), 1))


def cell_value(items: Sequence[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """Return a cell array from its items in column-major order."""
    return np.fromiter(items, object, len(items)).reshape(shape, order="F")


def struct_value(records: list[dict[str, Any]]) -> dict[str, Any] | list[dict[str, Any]]:
    """Return a 1 x 1 struct as a dict, and any other as a list of them."""
    return records[0] if len(records) == 1 else records


def warn_undecoded(path: Path, variable: MatVariable) -> None:
    """Say that a value is left out because only MATLAB can decode it."""
    remedy = {"string": "Save text in single quotes", "sparse": "Save it with full()"}
    warn(
        f"{path}: {variable.name} holds a MATLAB {variable.matlab_class}, which cannot be read and is left out. "
        f"{remedy.get(variable.matlab_class, 'Save it as a plain array or struct')} if it is needed."
    )
