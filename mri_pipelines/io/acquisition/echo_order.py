"""The order of a train's volumes, as far as their labels and their files' names tell it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.acquisition.volume_labels import VolumeLabel

#: Places among the volumes as they were given, from the first echo to the last.
Order = NDArray[np.intp]

_NUMBER = re.compile(r"(\d+(?:\.\d+)*)")
_EXTENSION = re.compile(r"\.[a-z]+(\.gz)?$", re.IGNORECASE)


def order_without_times(labels: Sequence[VolumeLabel]) -> Order:
    """Return the volumes by their sidecars' echo numbers, or by their names, or else as given."""
    for source, order in _stated_orders(labels).items():
        if not _is_as_given(order):
            warn(f"The files state no usable echo times, so they were put in the order of {source}.")
        return order
    return np.arange(len(labels))


def order_of_given_times(labels: Sequence[VolumeLabel], times: NDArray[np.float64]) -> Order:
    """Return the order of volumes for which the user gave ``times``, one each. Their labels must not contradict it.

    A shell lists echo 10 before echo 2. So times that simply rise describe the train, and not the list of files.
    """
    order, stated = np.argsort(times, kind="stable"), _stated_orders(labels)
    source, other = next(iter(stated.items()), ("", order))
    if np.array_equal(other, order):
        return order
    if _is_as_given(order) and len({label.source for label in labels}) > 1:
        warn(f"The files were not listed in echo order, and were put in the order of {source}.")
        return other
    echo = np.argmax(other != order)
    raise InputError(
        f"the times that were given make volume {order[echo] + 1} ({labels[order[echo]].source.name}) echo {echo + 1}, "
        f"against {source}. Correct whichever is wrong."
    )


def _stated_orders(labels: Sequence[VolumeLabel]) -> dict[str, Order]:
    """Return each order that the files imply, the most trustworthy first, by a phrase for where it comes from."""
    keys: dict[str, Sequence[float] | Sequence[tuple[float, ...]]] = {}
    for source, values in (
        ("the echo times that they state", [label.echo_time for label in labels]),
        ("the echo numbers in their sidecars", [label.echo_number for label in labels]),
    ):
        if np.isfinite(values).all() and len(set(values)) == len(values):
            keys[source] = values
    if numbers := _numbers_in_names([label.source for label in labels]):
        keys["the numbers in their names"] = numbers
    return {source: np.array(sorted(range(len(labels)), key=key.__getitem__)) for source, key in keys.items()}


def _numbers_in_names(paths: Sequence[Path]) -> list[tuple[float, ...]]:
    """Return the numbers in each name, if nothing else tells the names apart. Folders count if the names are alike."""
    if len(set(paths)) == 1:
        return []
    by_folder = len({path.name for path in paths}) == 1
    names = [_EXTENSION.sub("", str(path) if by_folder else path.name) for path in paths]
    pieces = [_NUMBER.split(name) for name in names]
    shortest = min(names, key=len)
    # Older versions of dcm2niix give the first echo no ending: scan, scan_e2, scan_e3.
    bare = shortest if all(name.startswith(shortest) for name in names) else None
    if len({tuple(parts[::2]) for name, parts in zip(names, pieces, strict=True) if name != bare}) > 1:
        return []
    return [tuple(number for text in parts[1::2] for number in _numbers_of(text)) for parts in pieces]


def _numbers_of(text: str) -> list[float]:
    """Read 7.5 as one number, and 1.2.840 as three."""
    return [float(part) for part in (text.split(".") if text.count(".") > 1 else [text])]


def _is_as_given(order: Order) -> bool:
    return bool((np.diff(order) == 1).all())
