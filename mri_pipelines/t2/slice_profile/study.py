"""One slice profile for a study."""

import statistics
from collections.abc import Mapping
from typing import Any


def profile_notice(options: Mapping[str, Mapping[str, Any]]) -> str | None:
    """Return a warning with one profile for all, if scans of one protocol got different estimates.

    ``options`` has the ``Options`` of a map's sidecar for each scan, by the scan's name.
    """
    profiles: dict[str, tuple[Any, Any]] = {
        scan: (own.get("time_bandwidth"), own.get("refocusing_width"))
        for scan, own in options.items()
        if own.get("slice_profile") == "estimate"
    }
    if len(set(profiles.values())) < 2:
        return None
    # A width means another profile at another time-bandwidth product, so only those of the commonest are pooled.
    product = statistics.mode(sorted((product for product, _ in profiles.values()), key=lambda own: own or 100))
    flags = "`slice_profile=ideal`"
    if product is not None:
        width = statistics.median_low(width for own, width in profiles.values() if own == product)
        flags = f"`time_bandwidth={product:g}` `refocusing_width={width:g}`"
    examples = {profile: scan for scan, profile in reversed(profiles.items())}
    found = [
        f"{'ideal' if own is None else f'{own:g} and {width:g}'} for {scan}" for (own, width), scan in examples.items()
    ]
    return (
        f"The slice profile was estimated from each of {len(profiles)} scans of one protocol, and differs: the "
        f"time-bandwidth product and refocusing width are {', '.join(found[::-1][:4])}{' …' * (len(found) > 4)}. The "
        f"differences can pass for differences in T2 and myelin. Fit all these scans again with {flags}."
    )
