"""DRSuite's configfile, as `SpectrumOptions`."""

import math
from typing import Any

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.io.atomic import PathLike, atomic_path
from mri_pipelines.io.drsuite.text_files import MAX_FILE_BYTES
from mri_pipelines.io.text.ini import Setting, parse_ini
from mri_pipelines.io.text.reading import read_text
from mri_pipelines.spectrum.options import SpectrumOptions

_SOLVERS = ("AUTO", "LADMM", "ADMM", "NNLS")
_ITERATION_KEYS = {
    "solver.num_iter": "iterations",
    "solver.beta": "beta",
    "solver.save_inter": "check_every",
    "solver.check_tol": "check_after",
    "solver.tol": "tolerance",
}
_KEYS = ("lambda", "dc_comp", "solver.name", *_ITERATION_KEYS, "low_rank.flag", "low_rank.rank")
_LARGEST_COUNT = 10**9


def read_configfile(path: PathLike, *, default_beta: float | None = None) -> SpectrumOptions:
    """Return the options that an .ini gives to the solver that it names, with DRSuite's defaults."""
    with blame(path):
        settings = parse_ini(read_text(path, max_bytes=MAX_FILE_BYTES), _KEYS)
        fields: dict[str, Any] = {"solver": (solver := _solver(settings))}
        if solver != "NNLS":
            fields["smoothing"] = _non_negative(_required(settings, "lambda", solver))
            fields["offset"] = _has_offset(settings)
        if solver in ("LADMM", "ADMM"):
            fields |= _iteration_fields(settings, solver, default_beta)
        if solver == "LADMM" and _is_low_rank(settings):
            fields["rank"] = _count(_required(settings, "low_rank.rank", "low_rank.flag"))
        return SpectrumOptions(**fields)


def write_configfile(path: PathLike, options: SpectrumOptions) -> None:
    """Write the options that their solver uses. ``smoothing`` must be given, unless the solver is NNLS."""
    lines = [] if options.solver == "nnls" else [f"lambda={options.smoothing!r}", f"dc_comp={options.offset:d}"]
    lines += ["[solver]", f"name='{options.solver.upper()}'"]
    if options.solver in ("ladmm", "admm"):
        values = {key.removeprefix("solver."): getattr(options, field) for key, field in _ITERATION_KEYS.items()}
        lines += [f"{key}={value!r}" for key, value in values.items() if value is not None]
        lines += ["[low_rank]", f"flag={options.rank is not None:d}", f"rank={options.rank or 1}"]
    with atomic_path(path) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _solver(settings: dict[str, Setting]) -> str:
    choices = f"one of {', '.join(_SOLVERS)}"
    if "solver.name" in settings:
        if settings["solver.name"].text.upper() not in _SOLVERS:
            raise settings["solver.name"].error(choices)
        return settings["solver.name"].text.upper()
    if "lambda" not in settings or settings.keys() - {"lambda", "dc_comp"}:
        raise InputError(f"solver.name is missing. Under [solver], set name to {choices}.")
    return "AUTO"


def _has_offset(settings: dict[str, Setting]) -> bool:
    value = settings["dc_comp"].number() if "dc_comp" in settings else 1
    if value not in (0, 1):
        warn(f"dc_comp is {value:g}. Only 1 turns the constant offset on, so it is off.")
    return value == 1


def _is_low_rank(settings: dict[str, Setting]) -> bool:
    if not settings.keys() & {"low_rank.flag", "low_rank.rank"}:
        return False
    return _required(settings, "low_rank.flag", "low_rank.rank").number() != 0


def _iteration_fields(settings: dict[str, Setting], solver: str, default_beta: float | None) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "iterations": _count(_required(settings, "solver.num_iter", solver)),
        "beta": default_beta,
    }
    if default_beta is None:
        fields["beta"] = (beta := _required(settings, "solver.beta", solver)).number()
        if fields["beta"] <= 0:
            raise beta.error("above 0")
    if "solver.tol" in settings:
        fields["tolerance"] = _non_negative(settings["solver.tol"])
    for key, least in (("solver.save_inter", 1), ("solver.check_tol", 0)):
        if key in settings:
            rounded = math.floor(_non_negative(settings[key]) + 0.5)
            fields[_ITERATION_KEYS[key]] = min(max(rounded, least), _LARGEST_COUNT)
    return fields


def _required(settings: dict[str, Setting], key: str, user: str) -> Setting:
    if key not in settings:
        section, _, name = key.rpartition(".")
        place = f"under [{section}]" if section else "before any section"
        raise InputError(f"{key} is missing, and {user} needs it. Add {name}=VALUE {place}.")
    return settings[key]


def _non_negative(setting: Setting) -> float:
    if setting.number() < 0:
        raise setting.error("at least 0")
    return setting.number()


def _count(setting: Setting) -> int:
    if not (setting.number().is_integer() and 1 <= setting.number() <= _LARGEST_COUNT):
        raise setting.error(f"a whole number from 1 to {_LARGEST_COUNT:,}")
    return int(setting.number())
