"""A multi-echo spin-echo scan as users bring it: which volumes are its echoes, in what order, and how far apart."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.volume_labels import VolumeLabel, check_common_scale, check_spin_echo, label_volumes
from mri_pipelines.io.acquisition.xps import XPS_ENDING, path_beside, read_xps
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.images.series import Series

_LEAST_ECHOES = 4
_LONGEST_SPACING = 0.5  # seconds


@dataclass(frozen=True)
class EchoTrain:
    """A scan's magnitude echoes in order, and their spacing in seconds."""

    series: Series
    te: float


def read_echo_train(
    scan: Scan,
    *,
    te: float | None = None,
    echo_times: Sequence[float] = (),
    dropped_echoes: int = 0,
) -> EchoTrain:
    """Find the echoes in a scan of one 4D image or several images.

    ``echo_times`` (seconds, one for each magnitude volume, in the order given) or the spacing ``te`` replace the times
    that the files state. The first echo must lie ``dropped_echoes + 1`` spacings after the excitation.
    """
    images, sidecars = [open_image(path) for path in scan.images], scan.read_sidecars()
    Series(images)  # one grid
    for image, sidecar in zip(images, sidecars, strict=True):
        check_spin_echo(image, sidecar)
    check_common_scale(sidecars)
    needed = te is None and not echo_times and scan.xps is None
    labels = [
        label for pair in zip(images, sidecars, strict=True) for label in label_volumes(*pair, times_needed=needed)
    ]
    labels = _with_xps_times(scan, labels, sought=needed)
    with blame(scan.images[0]):
        picks = _magnitudes(labels)
        stated = [labels[pick].echo_time for pick in picks]
        if echo_times and len(echo_times) != len(picks):
            raise InputError(f"{len(echo_times)} echo times were given for {len(picks)} echoes. Give one for each.")
        times = np.array(echo_times or stated, dtype=float)
        if te is None or echo_times:
            spacing = _spacing(times, dropped_echoes, [labels[pick].source for pick in picks])
            if te is not None and not np.isclose(te, spacing, rtol=1e-3):
                raise InputError(f"te is {te:g} s, but echo_times are {spacing:g} s apart. Give only one of them.")
            te = spacing
        elif np.isfinite(times).all() and len(set(times)) == len(times):
            _check_overruled(np.sort(times), te, dropped_echoes)
        else:
            times = _order_without_times(images, [labels[pick] for pick in picks])
    return EchoTrain(Series(images, [picks[place] for place in np.argsort(times, kind="stable")]), te)


def _with_xps_times(scan: Scan, labels: list[VolumeLabel], *, sought: bool) -> list[VolumeLabel]:
    """Take the echo times from the scan's xps. If ``sought``, one beside a 4D image that states no times will do."""
    path, beside = scan.xps, path_beside(scan.images[0], XPS_ENDING)
    if sought and len(scan.images) == 1 and np.isnan(labels[0].echo_time) and beside.exists():
        path = beside
    if path is None:
        return labels
    xps = read_xps(path)
    with blame(path):
        xps.require("te", model="The T2 fit")
        if xps.n != len(labels):
            raise InputError(f"it describes {xps.n} volumes, but the scan has {len(labels)}. Give the scan's own file.")
        if "a_ind" in (others := xps.with_fields(te=None, a_ind=None)) and np.ptp(others.a_ind):
            raise InputError("its volumes differ in more than te. Subsample one echo train, or use `spectrum`.")
    return [dataclasses.replace(label, echo_time=float(te)) for label, te in zip(labels, xps.te, strict=True)]


def _magnitudes(labels: Sequence[VolumeLabel]) -> list[int]:
    picks = [index for index, label in enumerate(labels) if label.part == "magnitude"]
    others = " and ".join(sorted({label.part for label in labels} - {"magnitude"}))
    if len(picks) < _LEAST_ECHOES:
        beside = f", beside {others} images" if others else ""
        raise InputError(
            f"a T2 fit needs at least {_LEAST_ECHOES} magnitude echoes, but there are {len(picks)}{beside}. "
            "Give a 4D image, or all the echoes' files."
        )
    if others:
        warn(f"{len(labels) - len(picks)} volumes are {others} images, and were left out.")
    return picks


def _spacing(times: NDArray[np.float64], dropped: int, sources: Sequence[Path]) -> float:
    """Return the spacing of echo times, in seconds, or refuse times that are not those of an even train."""
    remedy = "Give the spacing as --te, or every echo's time as --echo-times, in seconds."
    if np.isnan(times).any():
        lacking = dict.fromkeys(source.name for source, time in zip(sources, times, strict=True) if np.isnan(time))
        raise InputError(f"no echo time is stated for each volume of {_listing(list(lacking))}. {remedy}")
    times = np.sort(times)
    steps, found = np.diff(times), _listing([f"{time:g}" for time in times])
    if (steps == 0).any():
        raise InputError(
            f"echo times repeat ({found}): the volumes may be of two runs, or unlabelled phase images. "
            f"Give one run's magnitudes; or if the times are wrong, replace them. {remedy}"
        )
    if np.median(steps) >= _LONGEST_SPACING:
        raise InputError(f"the echo times ({found}) are {np.median(steps):g} s apart, so they look like ms. {remedy}")
    counts = np.arange(len(times)) + dropped + 1.0
    slack = _rounding(times) + 2e-3 * np.median(steps)
    spacing = times @ counts / (counts @ counts)
    if np.abs(times - spacing * counts).max() <= slack:
        return float(f"{spacing:.9g}")
    spacing, start = np.polyfit(counts, times, 1)
    if np.abs(times - start - spacing * counts).max() > slack:
        raise InputError(
            f"the echo times ({found}) are not evenly spaced, so an echo may be missing. "
            f"Add it; or if only the times are wrong, replace them. {remedy}"
        )
    before = times[0] / spacing - 1
    advice = "A first interval unlike the others is not modelled."
    if round(before) >= 0 and abs(before - round(before)) * spacing <= slack * (1 + before / len(times)):
        advice = f"If {round(before)} earlier echoes were dropped, say --dropped-echoes {round(before)}. {advice}"
    raise InputError(f"the first echo is at {times[0]:g} s, but the spacing is {spacing:.6g} s. {advice}")


def _rounding(times: NDArray[np.float64]) -> float:
    """Return how far rounding to their last decimal, a millisecond at most, can have moved times off a line."""
    late = times[times >= 0.1]  # rounding to significant digits leaves these a decimal fewer
    times, steps = late if len(late) >= _LEAST_ECHOES else times, (1e-3, 1e-4, 1e-5)
    return 0.7 * next((step for step in steps if np.allclose(times / step, np.rint(times / step), 0, 1e-3)), 1e-6)


def _check_overruled(times: NDArray[np.float64], te: float, dropped: int) -> None:
    """Warn if ``te`` contradicts the stated times. Refuse if it confirms them, and they start at another echo."""
    before, slack = np.rint(times[0] / te) - 1, _rounding(times) + 2e-3 * te
    even = np.abs(times - te * (np.arange(len(times)) + before + 1)).max() <= slack
    if not even or before < 0:
        warn(f"The stated echo times ({_listing([f'{time:g}' for time in times])}) were replaced by te = {te:g} s.")
    elif before != dropped:
        raise InputError(
            f"the first echo is at {times[0]:g} s, so {before:.0f} echoes of te = {te:g} s came before it. "
            f"Say --dropped-echoes {before:.0f}; or if the times are wrong, replace them by --echo-times."
        )


def _order_without_times(images: Sequence[Image], labels: Sequence[VolumeLabel]) -> NDArray[np.float64]:
    """Return a rank for each volume: as given, unless the files are numbered, since shells list 10 before 2."""
    names = [re.split(r"(\d+)", label.source.name) for label in labels]
    numbers = [tuple(map(int, parts[1::2])) for parts in names]
    if len(images) > 1 and all(parts[::2] == names[0][::2] for parts in names) and numbers != sorted(numbers):
        warn("The files state no usable echo times, so they were put in the order of the numbers in their names.")
        return np.array([sorted(numbers).index(number) for number in numbers], dtype=float)
    return np.arange(len(labels), dtype=float)


def _listing(words: Sequence[str]) -> str:
    return ", ".join(words if len(words) <= 64 else [*words[:64], "…"])


def check_decay(rows: NDArray[Any], source: PathLike) -> None:
    """Refuse echoes, (voxels, echoes), that together cannot be the magnitudes of one train.

    That is how phase, real or imaginary volumes show when nothing labels them.
    """
    rows = np.asarray(rows[np.isfinite(rows).all(axis=1)], dtype=float)
    rows = rows / (np.abs(rows).max(initial=0) or 1)
    level, energy = np.abs(rows).sum(axis=0), np.square(rows).sum(axis=0)
    signed = (np.square(np.minimum(rows, 0)).sum(axis=0) > 0.3 * energy) & (energy > 0.1 * energy.max())
    # A stimulated echo can lift the second echo to nearly twice the first, but no further.
    rises = level > 2.5 * np.minimum.accumulate(level) + 0.05 * level.max()
    falls = np.zeros_like(rises)
    falls[2:] = (level[2:] < 0.1 * level[1:-1]) & (level[1:-1] > np.maximum(0.5 * level[:-2], 0.005 * level.max()))
    for fault, volumes in {"is largely negative": signed, "jumps up": rises, "drops abruptly": falls}.items():
        if volumes.any():
            raise InputError(
                f"{source}: the signal {fault} at echo {volumes.argmax() + 1} of {len(level)}, so this is not one "
                "decay. Give only the magnitude images of one run, in echo order."
            )
