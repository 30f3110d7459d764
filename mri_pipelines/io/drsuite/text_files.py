"""DRSuite's beta, spectral grid, acquisition and CRLB files."""

import re
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.mat.values import size_text
from mri_pipelines.io.text.assignments import Value, parse_assignments
from mri_pipelines.io.text.reading import read_table, read_text
from mri_pipelines.spectrum.axes import Axis
from mri_pipelines.spectrum.crlb.bounds import Experiment
from mri_pipelines.spectrum.crlb.expression import NAME, Expression

MAX_FILE_BYTES = 1 << 20
MAX_BETAS = 100
MAX_SAMPLES = 100_000
_GRID_FIELDS = ("min", "max", "num", "spacing")
_TE_BEFORE_B = re.compile(
    r'^[ "]*TE(?![a-z])[^,;\t\n]{0,12}[,;\t ][ "]*b(?:val|(?![a-z]))', re.IGNORECASE | re.MULTILINE
)
_CRLB_NAMES = ("func", "spect_params", "acq_params", "exp_vals", "components", "noise_std")
#: In ms/µm², far beyond any scanner; in s/mm², less than any diffusion protocol reaches.
_LARGEST_B = 200


def read_betafile(path: PathLike) -> list[float]:
    """Return the values of beta to compare."""
    with blame(path):
        betas = _matrix(_read_assignments(path, ["beta_vals"]), "beta_vals")
        if min(betas.shape) != 1 or betas.size > MAX_BETAS or betas.min() <= 0:
            raise InputError(
                f"beta_vals is {size_text(betas.shape)} and goes down to {betas.min():g}. Give one row of at most "
                f"{MAX_BETAS} values above 0, with decimal points rather than commas."
            )
    return [float(beta) for beta in betas.flat]


def read_spectfile(path: PathLike, defaults: Mapping[str, Axis]) -> dict[str, Axis]:
    """Return ``defaults``, whose keys are D, T2 or both, with the samples that the file asks for."""
    with blame(path):
        values = _read_assignments(path, [f"{key}_{field}" for key in ("D", "T2") for field in _GRID_FIELDS])
        given = {name.partition("_")[0] for name in values}
        if not given & defaults.keys():
            raise InputError(f"the acquisition needs a grid of {' and '.join(defaults)}, but the file gives none.")
        for key in sorted(given ^ defaults.keys()):
            outcome = (
                "is not used, as its encoding does not vary" if key in given else "is not given, so is the default"
            )
            warn(f"{path}: the grid of {key} {outcome}.")
        return {key: _grid(values, key, axis) if key in given else axis for key, axis in defaults.items()}


def _grid(values: Mapping[str, Value], key: str, default: Axis) -> Axis:
    low, high, count = (_number(values, f"{key}_{field}") for field in _GRID_FIELDS[:3])
    if not count.is_integer() or count > MAX_SAMPLES:
        raise InputError(f"{key}_num is {count:g}, but must be a whole number of at most {MAX_SAMPLES:,}.")
    if low < 0 or (low == 0 and key == "T2"):
        raise InputError(f"{key}_min is {low:g}, but must be positive.")
    return Axis.spanning(default.name, default.unit, low, high, int(count), _text(values, f"{key}_spacing").lower())


def read_acqfile(path: PathLike) -> NDArray[np.float64]:
    """Return (measurements, 2) pairs of b in ms/µm² and TE in ms."""
    with blame(path):
        text, table = read_text(path, max_bytes=MAX_FILE_BYTES), read_table(path, several_columns=True)
        if _TE_BEFORE_B.search(text):
            warn(f"{path}: its header puts TE before b, so the columns are read in that order.")
            table = table[:, ::-1]
        if table.shape[1] != 2:
            raise InputError(f"it has {table.shape[1]} columns. Give two, b and TE, with no decimal commas.")
        if not (np.isfinite(table).all() and table.min() >= 0):
            raise InputError("it holds a negative or missing value. Give b in ms/µm² and TE in ms.")
        b, te = table.max(axis=0)
        if b >= _LARGEST_B:
            raise InputError(f"b reaches {b:g}: it may be in s/mm², or be TE. Give b in ms/µm² (1 for 1000), then TE.")
        if 0 < te < 1:
            raise InputError(f"TE reaches only {te:g}, so is probably in seconds. Give it in ms.")
    return table


def read_funcfile(path: PathLike) -> Experiment:
    """Return the experiment whose Cramér-Rao bounds are wanted."""
    with blame(path):
        values = _read_assignments(path, _CRLB_NAMES)
        parameters, encodings = _names(values, "spect_params"), _names(values, "acq_params")
        if len(set(parameters + encodings)) < len(parameters + encodings):
            raise InputError("spect_params and acq_params repeat a name. Declare each once.")
        noise_std = _number(values, "noise_std") if "noise_std" in values else 1.0
        if noise_std <= 0:
            raise InputError(f"noise_std is {noise_std:g}, but must be above 0.")
        signal = Expression(_text(values, "func"), parameters + encodings)
        measurements = _columns(values, "exp_vals", encodings)
        compartments = _columns(values, "components", ("weight", *parameters))
    return Experiment(signal, parameters, encodings, measurements, compartments, noise_std)


def _read_assignments(path: PathLike, known: Collection[str]) -> dict[str, Value]:
    return parse_assignments(read_text(path, max_bytes=MAX_FILE_BYTES), known)


def _given(values: Mapping[str, Value], name: str) -> Value:
    if name not in values:
        raise InputError(f"{name} is missing. Add a line {name} = VALUE.")
    return values[name]


def _text(values: Mapping[str, Value], name: str) -> str:
    if not isinstance(value := _given(values, name), str):
        raise InputError(f"{name} holds numbers, but must be text in quotes.")
    return value.strip()


def _matrix(values: Mapping[str, Value], name: str) -> NDArray[np.float64]:
    if isinstance(value := _given(values, name), str) or not value.size:
        raise InputError(f"{name} is text or empty, but must hold numbers.")
    return value


def _number(values: Mapping[str, Value], name: str) -> float:
    if (value := _matrix(values, name)).size != 1:
        raise InputError(f"{name} holds {value.size} numbers, but must be one, with no decimal comma.")
    return float(value.item())


def _names(values: Mapping[str, Value], name: str) -> tuple[str, ...]:
    names = tuple(_text(values, name).replace(",", " ").split())
    if not names or not all(re.fullmatch(NAME, each) for each in names):
        raise InputError(f"{name} is {_text(values, name)[:40]!r}, but must list names, as in 'D,T2'.")
    return names


def _columns(values: Mapping[str, Value], name: str, columns: tuple[str, ...]) -> NDArray[np.float64]:
    matrix = _matrix(values, name)
    if len(columns) == len(matrix) == 1:  # a range or a row of one encoding
        matrix = matrix.T
    if matrix.shape[1] != len(columns):
        raise InputError(
            f"{name} has {matrix.shape[1]} columns, but needs {len(columns)}: {', '.join(columns[:20])}. "
            "A comma always starts a new column, so write decimals with a point."
        )
    return matrix
