"""The units of spectral axes, and ranges written with them, such as ``T2=10..40ms``."""

import re
from dataclasses import dataclass

from mri_pipelines.errors import InputError

#: Each unit's value in SI, by quantity. The first is the one that the package writes.
TIME_UNITS = {"ms": 1e-3, "s": 1.0, "us": 1e-6}
DIFFUSIVITY_UNITS = {"um2/ms": 1e-9, "mm2/s": 1e-6, "m2/s": 1.0, "um2/s": 1e-12}

_NUMBER = r"[-+]?(?:(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?|inf)"
_END = re.compile(rf"\s*({_NUMBER})?([^.,]*)")
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "²": "2"} | dict.fromkeys("^{} \\"))


def plain_name(name: str) -> str:
    """Return an axis's name without case or TeX marks, so that ``T_2`` and ``t2`` are the same."""
    return re.sub(r"[\s_{}$]", "", name).upper()


def plain_unit(unit: str) -> str:
    """Return a unit as the tables here spell it, so that ``µm^2/ms`` is ``um2/ms``."""
    return unit.replace("\\mu", "u").translate(_SPELLINGS).lower()


def conversion(unit: str, target: str) -> float:
    """Return what a value in ``unit`` must be multiplied by to be in ``target``."""
    if plain_unit(unit) == plain_unit(target):
        return 1.0
    for units in (TIME_UNITS, DIFFUSIVITY_UNITS):
        if plain_unit(target) in units:
            if plain_unit(unit) not in units:
                fault = f"The unit {unit!r} is not one of" if unit else "The unit is missing. Add one of"
                raise InputError(f"{fault} {', '.join(units)}.")
            return units[plain_unit(unit)] / units[plain_unit(target)]
    if not target:
        raise InputError(f"The axis has no unit. Drop {unit!r}.")
    raise InputError(f"The unit {unit!r} cannot be converted to the axis's {target!r}. Use that unit.")


@dataclass(frozen=True)
class Range:
    """Part of a named axis."""

    name: str
    low: float
    high: float
    unit: str

    @classmethod
    def parse(cls, text: str) -> "Range":
        """Read ``NAME=LOW..HIGHUNIT``. One end may be left open, and the unit may follow either end or both."""
        name, _, span = (part.strip() for part in text.partition("="))
        ends = [end for part in span.split("..") if (end := _END.fullmatch(part))]
        units = {end[2].strip() for end in ends} - {""}
        if not (name and len(ends) == span.count("..") + 1 == 2 and any(end[1] for end in ends) and len(units) <= 1):
            raise InputError(f"{text!r} is not a range. Write it like T2=10..40ms, T2=..40ms or D=0.1..2um2/ms.")
        low, high, unit = float(ends[0][1] or "-inf"), float(ends[1][1] or "inf"), "".join(units)
        if low >= high:
            raise InputError(f"{text!r} is empty. Give the lower end first.")
        return cls(name, low, high, unit)
