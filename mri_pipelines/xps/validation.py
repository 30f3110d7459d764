"""What must hold for the values of an xps. Messages count volumes from 1."""

import re

import numpy as np

from mri_pipelines.errors import InputError, warn
from mri_pipelines.xps import btensor
from mri_pipelines.xps.fields import Fields, Kind, kind_of

#: Room for tensors that were once stored in single precision, as a fraction of b.
_TENSOR_ROUNDING = 1e-5
#: Longest plausible values in seconds. Beyond them, milliseconds are likelier.
_LONGEST = {r"te|ste_te|mde_(capital_)?delta\d+": 10.0, r"ti|tm|ts|tr": 100.0}
_MOST_RUNS = 8


def refuse_where(bad: np.ndarray, name: str, values: np.ndarray, rule: str) -> None:
    """Raise `InputError` naming the first volume in whose row ``bad`` is true, its value, and the ``rule`` broken."""
    volumes = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
    if volumes.size:
        found = ", ".join(f"{value:g}" for value in np.ravel(values[volumes[0]]))
        others = f" and is wrong in {volumes.size - 1} more" if volumes.size > 1 else ""
        raise InputError(f"{name} is {found} in volume {volumes[0] + 1}{others}: {rule}")


def name_volumes(chosen: np.ndarray) -> str:
    """Name the volumes in which ``chosen`` is true for a message, counting from 1: "volumes 2, 5 to 9"."""
    numbers = np.flatnonzero(chosen) + 1
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    names = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MOST_RUNS]]
    rest = sum(map(len, runs[_MOST_RUNS:]))
    return f"volume{'s' * (len(numbers) > 1)} {', '.join(names)}" + f" and {rest} more" * (rest > 0)


def check_fields(fields: Fields) -> None:
    """Raise `InputError` for a value that no acquisition can have, and warn of one that suggests a wrong unit."""
    for name, values in fields.items():
        if kind := kind_of(name):
            _check_range(name, values, kind)
    _check_shape_parameters(fields)
    for name in fields:
        if block := re.fullmatch(r"mde_delta(\d+)", name):
            _check_pulses(fields, block[1])
        if re.fullmatch(r"bt|mde_bt\d+", name):
            _check_tensor(fields, name)


def _check_range(name: str, values: np.ndarray, kind: Kind) -> None:
    may_be_nan = name in ("u", "u_from_bvec", "a_ind")
    refuse_where(np.isinf(values) if may_be_nan else ~np.isfinite(values), name, values, "it must be finite.")
    if kind.values == "not negative":
        refuse_where(values < 0, name, values, "it cannot be negative.")
    if kind.values == "index":
        refuse_where((values < 1) | (values % 1 > 0), name, values, "it must be a whole number from 1 up.")


def _check_shape_parameters(fields: Fields) -> None:
    if (b_delta := fields.get("b_delta")) is not None:
        outside = (b_delta < -0.5 - 1e-6) | (b_delta > 1 + 1e-6)
        refuse_where(outside, "b_delta", b_delta, "it must lie between -0.5 (planar) and 1 (linear).")
    if (b_eta := fields.get("b_eta")) is not None:
        # A nearly spherical tensor's asymmetry is rounding noise, which md-dmri keeps.
        outside = ((b_eta < -1e-3) | (b_eta > 1 + 1e-3)) & (np.abs(fields.get("b_delta", 1)) > 1e-3)
        refuse_where(outside, "b_eta", b_eta, "it must lie between 0 and 1.")
    if (u := fields.get("u")) is not None:
        length = np.hypot.reduce(u, axis=1)
        refuse_where((length > 0) & (np.abs(length - 1) > 0.01), "u", u, "it must have unit length.")


def _check_pulses(fields: Fields, block: str) -> None:
    duration = fields[f"mde_delta{block}"]
    if (separation := fields.get(f"mde_capital_delta{block}")) is not None:
        rule = f"the pulses would overlap, as it exceeds mde_capital_delta{block}. Are the two swapped?"
        refuse_where(duration > separation, f"mde_delta{block}", duration, rule)
    if (ramp := fields.get("mde_ramp_time")) is not None:
        rule = f"it cannot exceed mde_delta{block}, which includes one ramp. Times are in seconds."
        refuse_where((ramp > duration) & (duration > 0), "mde_ramp_time", ramp, rule)


def _check_tensor(fields: Fields, name: str) -> None:
    axes = btensor.principal_axes(fields[name])
    trace = fields[name][:, :3].sum(axis=1)
    rule = "it has a negative eigenvalue. The columns are xx, yy, zz, √2·xy, √2·xz, √2·yz."
    refuse_where(axes.values.min(axis=1) < -_TENSOR_ROUNDING * np.abs(trace), name, fields[name], rule)
    b_name = name.replace("bt", "b")
    if (b := fields.get(b_name)) is not None:
        rule = f"it differs from the trace of {name}. Give both in s/m², or only {name}."
        refuse_where(np.abs(b - trace) > _TENSOR_ROUNDING * b, b_name, b, rule)
    if name == "bt" and (b_delta := fields.get("b_delta")) is not None:
        # Near an asymmetry of 1 the sign of b_delta is arbitrary.
        differs = (np.abs(b_delta - axes.b_delta) > 0.1) & (axes.b_eta < 0.9) & (trace > 1e8)
        refuse_where(differs, "b_delta", b_delta, "it is not the shape of bt. Correct one, or give only bt.")


def warn_of_units(fields: Fields, b: np.ndarray | None) -> None:
    """Warn of values that are possible, but likelier to be in a unit other than SI."""
    if b is not None and not (b.max() == 0 or 1e5 <= b.max() <= 1e13):
        likely = "b in s/mm² or ms/µm²" if b.max() < 1e5 else "gradients in mT/m or times in ms"
        warn(f"The largest b is {b.max():g} s/m², which suggests {likely}. An xps is in SI: 1000 s/mm² is 1e9 s/m².")
    for name, values in fields.items():
        if any(re.fullmatch(names, name) and values.max() > longest for names, longest in _LONGEST.items()):
            warn(f"{name} reaches {values.max():g} s, which suggests milliseconds. An xps holds times in seconds.")
