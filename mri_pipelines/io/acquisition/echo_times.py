"""Whether echo times, in seconds, are those of an even train. No message offers a way round a gap in one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn

_LONGEST_SPACING = 0.5  # seconds
_FEWEST_TO_JUDGE = 4
_STEPS_OF_SINGLE_ECHOES = 3  # so many different intervals are a design, not the loss of an echo or two


def spacing_of(times: NDArray[np.float64], dropped: int) -> float:
    """Return the spacing of times in any order, or refuse them. ``dropped`` echoes came before the first."""
    times = np.sort(times)
    steps, found = np.diff(times), listing([f"{time:g}" for time in times])
    if not steps.any():
        raise InputError(
            f"every echo is stated to be at {times[0]:g} s. Give the spacing as `te`, in seconds, if all the echoes of "
            "one train are there."
        )
    if not steps.all():
        raise InputError(
            f"echo times repeat ({found}): the volumes may be of two runs, or unlabelled phase images. "
            "Give the magnitudes of one run, each echo once."
        )
    if _look_like_milliseconds(times):
        raise InputError(
            f"the echo times ({found}) are {np.median(steps):g} s apart, so they look like ms. Divide them by 1000."
        )
    counts = np.arange(len(times)) + dropped + 1.0
    slack = _rounding(times) + 2e-3 * np.median(steps)
    spacing = times @ counts / (counts @ counts)
    if np.abs(times - spacing * counts).max() <= slack:
        return float(f"{spacing:.9g}")
    spacing, start = np.polyfit(counts, times, 1)
    if np.abs(times - start - spacing * counts).max() > slack:
        if len(np.unique(np.rint(steps / steps.min()))) >= _STEPS_OF_SINGLE_ECHOES:
            raise InputError(
                f"the echo times ({found}) are not evenly spaced. If each echo followed an excitation of its own, say "
                "`flip_angle=180`, which fits plain exponentials. A train of unevenly spaced echoes is not modelled."
            )
        odd = int(np.abs(steps - np.median(steps)).argmax())
        earlier = f", or fit only the echoes before the gap by `last_echo={odd + 1}`" * (odd + 1 >= _FEWEST_TO_JUDGE)
        raise InputError(
            f"the echo times are not evenly spaced, so an echo may be missing between {times[odd]:g} and "
            f"{times[odd + 1]:g} s. Add it{earlier}."
        )
    before = times[0] / spacing - 1
    advice = "A first interval unlike the others is not modelled: if the times are true, the scan cannot be fitted."
    if round(before) >= 0 and abs(before - round(before)) * spacing <= slack * (1 + before / len(times)):
        advice = f"If {round(before)} earlier echoes were dropped, say `dropped_echoes={round(before)}`. {advice}"
    raise InputError(f"the first echo is at {times[0]:g} s, but the spacing is {spacing:.6g} s. {advice}")


def are_single_times(times: NDArray[np.float64], dropped: int) -> bool:
    """Return whether times in any order are sound in themselves, but can only be those of single spin echoes."""
    ordered = np.sort(times)
    if not (np.isfinite(ordered).all() and np.diff(ordered).all()) or _look_like_milliseconds(ordered):
        return False
    try:
        spacing_of(times, dropped)
    except InputError:
        return True
    return False


def check_overruled(times: NDArray[np.float64], te: float, dropped: int) -> None:
    """Let ``te`` correct the scale of the stated times, with a warning, but not a gap or their first interval."""
    times = np.sort(times)
    in_seconds = times / 1000 if _look_like_milliseconds(times) else times
    spacing_of(in_seconds, dropped)
    if not agree_with(times, np.arange(len(times)), te, dropped):
        warn(f"The stated echo times ({listing([f'{time:g}' for time in times])}) were replaced by `te={te:g}`.")


def agree_with(times: NDArray[np.float64], places: NDArray[np.intp], te: float, dropped: int) -> bool:
    """Return whether ``times`` are those of the echoes at ``places`` (from 0) in a train of spacing ``te``."""
    return bool(np.abs(times - te * (places + dropped + 1)).max() <= _rounding(times) + 2e-3 * te)


def listing(words: Sequence[str]) -> str:
    """Join words for a message, which stays of a readable length."""
    return ", ".join(words if len(words) <= 64 else [*words[:64], "…"])


def _look_like_milliseconds(times: NDArray[np.float64]) -> bool:
    return bool(np.median(np.diff(times)) >= _LONGEST_SPACING)


def _rounding(times: NDArray[np.float64]) -> float:
    """Return how far rounding to their last decimal, a millisecond at most, can have moved times off a line."""
    late = times[times >= 0.1]  # rounding to significant digits leaves these a decimal fewer
    times, steps = late if len(late) >= _FEWEST_TO_JUDGE else times, (1e-3, 1e-4, 1e-5)
    return 0.7 * next((step for step in steps if np.allclose(times / step, np.rint(times / step), 0, 1e-3)), 1e-6)
