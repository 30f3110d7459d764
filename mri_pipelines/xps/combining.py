"""Joining the fields of several acquisitions, and choosing volumes from one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mri_pipelines.errors import InputError, warn
from mri_pipelines.xps.derived import Quantities
from mri_pipelines.xps.fields import Fields, has_rows
from mri_pipelines.xps.indices import Indices, is_computable
from mri_pipelines.xps.options import IndexOptions


def merge_fields(parts: Sequence[Fields], counts: Sequence[int]) -> Fields:
    """Stack the rows of ``parts``, which have ``counts`` volumes. A part may lack only what it can derive."""
    names = list(dict.fromkeys(name for part in parts for name in part if name != "s_ind"))
    columns = {name: [_field_of(part, name, place) for place, part in enumerate(parts, 1)] for name in names}
    merged = {name: _stacked(name, values, counts) for name, values in columns.items() if not is_computable(name)}
    merged["s_ind"] = _series(parts, counts)
    # Equal numbers in two parts need not mean the same, so indices are worked out anew, or else kept apart.
    indices = Indices(Quantities(dict(merged)), IndexOptions())
    for name in filter(is_computable, names):
        computed = None if name == "a_ind" else indices.get(name)
        merged[name] = _offset(columns[name]) if computed is None else computed
    return merged


def _field_of(part: Fields, name: str, place: int) -> Any:
    quantities = Quantities(part)
    value = Indices(quantities, IndexOptions()).get(name) if is_computable(name) else quantities.get(name)
    if value is None:
        raise InputError(f"Part {place} has no {name}, but another part has. Give it to every part, or to none.")
    return value


def _stacked(name: str, values: list[Any], counts: Sequence[int]) -> Any:
    if all(has_rows(name, value, n) for value, n in zip(values, counts, strict=True)):
        if len({value.shape[1:] for value in values}) > 1:
            shapes = ", ".join(str(value.shape) for value in values)
            raise InputError(f"{name} has the shapes {shapes} in the parts. Give it the same columns in each.")
        return np.concatenate(values)
    if not all(same_value(value, values[0]) for value in values):
        if name == "intention":
            raise InputError(f"The parts have different intentions: {values}. Merge only parts of one experiment.")
        warn(f"{name} differs between the parts and has no row per volume, so the first part's was kept.")
    return values[0]


def same_value(first: Any, second: Any) -> bool:
    """Compare two fields, which may be MATLAB structs or cells. NaN equals NaN."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same_value(first[key], second[key]) for key in first)
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray) and first.dtype == object:
        return first.shape == second.shape and all(map(same_value, first.flat, second.flat))
    return bool(np.array_equal(first, second, equal_nan=all(np.asarray(x).dtype.kind in "fc" for x in (first, second))))


def _series(parts: Sequence[Fields], counts: Sequence[int]) -> np.ndarray:
    given = [part["s_ind"] for part in parts if "s_ind" in part]
    if not given:
        return np.repeat(np.arange(1.0, len(parts) + 1), counts)
    distinct = np.concatenate([np.unique(series) for series in given])
    if len(given) < len(parts) or len(np.unique(distinct)) < len(distinct):
        fault = "Only some parts have s_ind" if len(given) < len(parts) else "Two parts share a value of s_ind"
        raise InputError(f"{fault}. Give every series its own number, or drop s_ind so that the parts are numbered.")
    return np.concatenate(given)


def _offset(indices: list[np.ndarray]) -> np.ndarray:
    ends = np.cumsum([np.nanmax(index, initial=0) for index in indices])
    return np.concatenate([index + start for index, start in zip(indices, [0, *ends[:-1]], strict=True)])


def chosen_volumes(selection: Any, n: int) -> np.ndarray:
    """Return the volumes, counted from 0, that a mask, a slice or a list of volumes chooses among ``n``."""
    chosen = np.arange(n)[selection] if isinstance(selection, slice) else np.ravel(selection)
    # Among more than two volumes, n zeros and ones can only be meant as a mask.
    if chosen.dtype == bool or (len(chosen) == n > 2 and np.isin(chosen, (0, 1)).all()):
        if len(chosen) != n:
            raise InputError(f"The mask has {len(chosen)} values, but there are {n} volumes. Give one per volume.")
        chosen = np.flatnonzero(chosen)
    if not chosen.size:
        raise InputError("No volume is selected. Keep at least one.")
    wrong = chosen[~np.isin(chosen, np.arange(-n, n))]
    if wrong.size:
        raise InputError(f"No volume has the index {wrong[0]}: those of the {n} volumes run from 0 to {n - 1}.")
    return chosen.astype(int) % n


def subsample_fields(fields: Fields, n: int, volumes: np.ndarray) -> Fields:
    """Keep the rows of ``volumes``, and close the gaps in the series' numbers."""
    kept = {name: value[volumes] if has_rows(name, value, n) else value for name, value in fields.items()}
    if "s_ind" in kept:
        kept["s_ind"] = np.unique(kept["s_ind"], return_inverse=True)[1] + 1.0
    return kept
