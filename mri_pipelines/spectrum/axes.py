"""The axes of a spectrum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError

SPACINGS = ("log", "linear", "arbitrary")
_MOST_SAMPLES = 100_000


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a spectrum.

    Parameters
    ----------
    name, unit
        Any will do as labels. `make_dictionary` knows D (um2/ms, mm2/s, m2/s or um2/s), T2 and T1 (ms, s or us),
        and shape, whose unit is "".
    samples : array, (samples,)
        Finite values, in ``unit``. They are copied, and read-only.
    spacing
        "log", "linear" or "arbitrary". It only decides how the axis is drawn.
    """

    name: str
    unit: str
    samples: NDArray[Any]
    spacing: str = "arbitrary"

    def __post_init__(self) -> None:
        samples = np.array(self.samples, dtype=np.float64)
        if samples.ndim != 1 or not samples.size or not np.isfinite(samples).all():
            raise InputError(f"The samples of the axis {self.name} must be a list of one or more finite numbers.")
        if self.spacing not in SPACINGS:
            raise InputError(f"The axis {self.name} has spacing {self.spacing!r}; choose from {', '.join(SPACINGS)}.")
        samples.flags.writeable = False
        object.__setattr__(self, "samples", samples)

    @classmethod
    def spanning(cls, name: str, unit: str, low: float, high: float, count: int, spacing: str = "log") -> "Axis":
        """Return an evenly sampled axis.

        Parameters
        ----------
        name, unit
            As in `Axis`.
        low, high
            The first and the last sample, in ``unit``.
        count
            The number of samples, from 1 to 100,000.
        spacing
            "log" or "linear".
        """
        if count > _MOST_SAMPLES:
            raise InputError(f"The axis {name} has {count:,} samples, over the limit of {_MOST_SAMPLES:,}. Use fewer.")
        if spacing not in ("log", "linear"):
            raise InputError(f"The axis {name} has spacing {spacing!r}; choose log or linear.")
        if count < 1 or not (low < high or (low == high and count == 1)):
            raise InputError(
                f"The axis {name} has {count} samples from {low:g} to {high:g}. Give one or more, from low to high."
            )
        if spacing == "log" and low <= 0:
            raise InputError(f"The axis {name} starts at {low:g}, but a log axis must start above 0.")
        return cls(name, unit, (np.geomspace if spacing == "log" else np.linspace)(low, high, count), spacing)

    @property
    def label(self) -> str:
        """The name with the unit, for plots and messages."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def __str__(self) -> str:
        span = f"from {self.samples[0]:g} to {self.samples[-1]:g} {self.unit}".strip()
        return f"{len(self.samples)} values of {self.name} {span}"
