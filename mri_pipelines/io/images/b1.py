"""B1 maps, which come in three units that look alike."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.reading import read_map

#: The refocusing angle, in degrees, that one of each unit stands for.
B1_UNITS = {"degrees": 1.0, "percent": 1.8, "ratio": 180.0}
_PLAUSIBLE_DEGREES = (60.0, 260.0)


def read_flip_angles(
    path: PathLike, grid: Grid, unit: str, *, resample: bool, adjustable: bool = True, by_index: bool = False
) -> NDArray[np.float64]:
    """Return the refocusing angle in degrees, (x, y, z) on ``grid``; NaN where the map has no positive value.

    ``adjustable`` says whether the user has options for the unit and for resampling, which errors then offer.
    ``by_index`` accepts a map of the scan's shape wherever its header places it.
    """
    remedy = f"Give a B1 map on the scan's grid{', or use `resample_b1` if both lie in one space' * adjustable}."
    values = read_map(path, grid, resample_order=1 if resample else None, remedy=remedy, by_index=by_index)
    angles = np.where(np.isfinite(values) & (values > 0), values.astype(float) * B1_UNITS[unit], np.nan)
    if np.isnan(angles).all():
        raise InputError(f"{path} has no positive value within the scan. Give the B1 map of this scan.")
    # Outside the head a map holds noise or the dust of interpolation, and that can be most of its voxels.
    middle = angles[tuple(slice(length // 3, length - length // 3) for length in angles.shape)]
    median = float(np.nanmedian(angles if np.isnan(middle).all() else middle))
    low, high = _PLAUSIBLE_DEGREES
    if not low <= median <= high:
        stored = median / B1_UNITS[unit]
        likely = [name for name, degrees in B1_UNITS.items() if low <= stored * degrees <= high]
        remedy = "set `b1_unit`" if adjustable else f"convert it to {unit}"
        advice = f"It looks like {' or '.join(likely)}: {remedy}." if likely else "Rescale the map."
        raise InputError(
            f"{path}: its median in the middle of the image is {stored:.4g}, which as {unit} is a refocusing "
            f"angle of {median:.4g}°, not between {low:g}° and {high:g}°. {advice}"
        )
    return angles
