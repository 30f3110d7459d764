"""Powder averaging: volumes that differ only in the orientation of their encoding become one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_pipelines.errors import InputError, warn
from mri_pipelines.xps.derived import Quantities
from mri_pipelines.xps.fields import has_rows, is_oriented
from mri_pipelines.xps.indices import Indices, group_settings
from mri_pipelines.xps.options import PowderOptions
from mri_pipelines.xps.structure import Xps

_DEFAULTS = PowderOptions()


@dataclass(frozen=True)
class PowderAverage:
    """The result of `powder_average`."""

    signal: np.ndarray | None  #: (..., groups), or None if no signal was given
    xps: Xps  #: a row for each group, with its size in ``pa_w``
    group: np.ndarray  #: (volumes,): the group of each input volume, counted from 0; -1 if it was left out


def powder_average(signal: ArrayLike | None, xps: Xps, options: PowderOptions = _DEFAULTS) -> PowderAverage:
    """Average the volumes that differ only in the orientation of their encoding.

    Those are the volumes that share ``a_ind`` and ``s_ind``. NaN is ignored. Signs are kept, so a geometric mean of
    values that include a negative one is NaN.

    Parameters
    ----------
    signal
        (..., volumes) values in any unit, or None to average only the xps.
    xps
        How each volume was acquired.
    options
        The kind of average, and how far apart like volumes may be.

    Returns
    -------
    PowderAverage
        The (..., groups) signal, an xps without orientations, and each volume's group.

    References
    ----------
    Lasič S, Szczepankiewicz F, Eriksson S, Nilsson M, Topgaard D. Front Phys 2 (2014) 11.

    Examples
    --------
    >>> powder_average([10, 4, 6], Xps(b=[0, 1e9, 1e9])).signal
    array([10.,  5.])
    """
    if signal is not None and np.shape(signal)[-1:] != (xps.n,):
        raise InputError(f"The signal has shape {np.shape(signal)}, but the xps has {xps.n} volumes. Put them last.")
    if "pa_w" in xps:
        warn("The xps has pa_w, so it is a powder average already and was not averaged again.")
        return PowderAverage(None if signal is None else np.array(signal, dtype=float), xps, np.arange(xps.n))
    is_grouped_by_hand = bool({"a_ind", "b_ind"} & xps.fields.keys())
    xps = _ready_to_average(xps, options)
    keys = np.column_stack([xps.a_ind, xps.get("s_ind", np.ones(xps.n))])
    kept = ~np.isnan(xps.a_ind)
    if not kept.any():
        raise InputError("a_ind is NaN in every volume, so there is nothing to average. Remove or correct a_ind.")
    group = np.full(xps.n, -1)
    group[kept] = np.unique(keys[kept], axis=0, return_inverse=True)[1].ravel()
    if "b" in xps and not is_grouped_by_hand:
        _warn_of_unlike_b(xps.bvals, group, options)
    averaged = None
    if signal is not None:
        averaged = np.stack(average_volumes(np.moveaxis(np.asarray(signal), -1, 0), group, options.average), axis=-1)
    return PowderAverage(averaged, _averaged_xps(xps, group), group)


def _ready_to_average(xps: Xps, options: PowderOptions) -> Xps:
    """Hold ``a_ind``, and the sizes and shapes that could no longer be derived without the tensors."""
    quantities = Quantities(dict(xps.fields))
    a_ind = Indices(quantities, options).get("a_ind")
    if a_ind is None:
        raise InputError("The xps has neither a_ind nor any b-value or time by which to group its volumes. Add one.")
    names = ["b", "b_delta", "b_eta", *(f"mde_b{block}" for block in quantities.blocks)]
    fields = {**xps.fields, "a_ind": a_ind} | {name: xps.get(name) for name in names if name in xps}
    if options.pool_series:
        fields.pop("s_ind", None)
    return Xps._of_checked(xps.n, fields)


def _warn_of_unlike_b(bvals: np.ndarray, group: np.ndarray, options: PowderOptions) -> None:
    """The tolerance that suits a shell at 1000 s/mm² also joins the low b-values of a perfusion scan."""
    for number in range(group.max() + 1):
        members = bvals[group == number]
        if members.max() > options.unweighted_b and group_settings(members).max() > 1:
            warn(
                f"Volumes with b from {members.min():g} to {members.max():g} s/mm² are taken as alike. "
                "To keep them apart, lower `b_tolerance` and `unweighted_b`."
            )
            return


def _averaged_xps(xps: Xps, group: np.ndarray) -> Xps:
    members = [np.flatnonzero(group == number) for number in range(group.max() + 1)]
    fields: dict[str, Any] = {}
    for name, value in xps.fields.items():
        if not has_rows(name, value, xps.n):
            fields[name] = value
        elif not is_oriented(name):
            first = value[[volumes[0] for volumes in members]]
            if value.dtype.kind != "f":
                fields[name] = first
                continue
            # Averaging the differences returns a value that a group shares to the last bit.
            with np.errstate(invalid="ignore"):
                shift = np.array([(value[volumes] - value[volumes[0]]).mean(axis=0) for volumes in members])
            if not name.endswith("_ind") or np.array_equal(first[group[group >= 0]], value[group >= 0]):
                fields[name] = np.where(np.isinf(first), first, first + shift)
    fields["pa_w"] = np.array([len(volumes) for volumes in members], dtype=float)
    return Xps._of_checked(len(members), fields)


def average_volumes(volumes: Iterable[np.ndarray], group: np.ndarray, average: str) -> list[np.ndarray]:
    """Average volumes by group as they arrive. Only a median holds on to them, until their group is complete."""
    remaining = np.bincount(group[group >= 0])
    open_groups: dict[int, _Mean | _Median] = {}
    finished = {}
    for volume, number in zip(volumes, group.tolist(), strict=True):
        if number < 0:
            continue
        if number not in open_groups:
            open_groups[number] = _Median() if average == "median" else _Mean(geometric=average == "geometric")
        with np.errstate(divide="ignore", invalid="ignore"):
            open_groups[number].add(volume)
            remaining[number] -= 1
            if not remaining[number]:
                finished[number] = open_groups.pop(number).result()
    return [finished[number] for number in sorted(finished)]


class _Mean:
    def __init__(self, *, geometric: bool) -> None:
        self._geometric = geometric
        self._total: Any = 0.0
        self._count: Any = np.int32(0)

    def add(self, volume: np.ndarray) -> None:
        values = np.asarray(volume, dtype=float)
        present = ~np.isnan(values)
        self._total += np.where(present, np.log(values) if self._geometric else values, 0)
        self._count += present

    def result(self) -> np.ndarray:
        mean = self._total / self._count
        return np.exp(mean) if self._geometric else mean


class _Median:
    def __init__(self) -> None:
        self._volumes: list[np.ndarray] = []

    def add(self, volume: np.ndarray) -> None:
        self._volumes.append(np.array(volume))

    def result(self) -> np.ndarray:
        ordered = np.stack(self._volumes)
        ordered.sort(axis=0)  # NaN goes last
        count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
        low, high = (np.take_along_axis(ordered, place, axis=0)[0] for place in ((count - 1) // 2, count // 2))
        return (np.asarray(low, dtype=float) + high) / 2
