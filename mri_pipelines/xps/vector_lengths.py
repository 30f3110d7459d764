"""What the lengths of a table's gradient vectors say about its b-values.

Vectors that are not of unit length come from three habits:

- The table gives one nominal b, and the true b is that times the squared length, as in Siemens's and GE's files of
  directions. A zero vector is then a b = 0 volume.
- The table gives the true b, and keeps the vectors as they were played, so that b follows their squared lengths.
- Every vector has one length, which means nothing. Bruker's can be 0.834.

Only the first calls for scaling, and it shows as one b-value that comes with several lengths.
"""

import numpy as np

from mri_pipelines.errors import warn
from mri_pipelines.xps.validation import name_volumes, refuse_where

#: How far rounding in a table moves a length, and a b-value, as fractions.
_LENGTH_ROUNDING, _B_ROUNDING = 0.01 * (1 + 1e-9), 0.01
#: How closely a scanner's own b follows the squared length: as a fraction, and in s/mm² for the imaging gradients.
_B_SPREAD, _B_OFFSET = 0.05, 15.0
_LONGEST_FACTOR = 10.0


@np.errstate(over="ignore", invalid="ignore")  # an absurd length is refused, or leaves b as it is
def true_bvals(b: np.ndarray, length: np.ndarray, weighted: np.ndarray, scale_b: bool | None) -> np.ndarray:
    """Return the (n,) b-values in s/mm² that a table means, with a warning wherever a length is not 1.

    ``length`` is that of each vector. ``weighted`` marks the volumes that need a direction. ``scale_b`` is as in
    `GradientOptions`.
    """
    directed = weighted & np.isfinite(length) & (length > 0)
    if scale_b is False or not directed.any():
        return b
    off = directed & (np.abs(length - 1) > _LENGTH_ROUNDING)
    nominal = np.zeros(len(b), bool)
    if off.any() and not _follows_lengths(b[directed], length[directed]):
        nominal[directed] = (
            _differ(length[directed]) if scale_b else _has_several_lengths(b[directed], length[directed])
        )

    # A zero vector may also be a trace image's, so it takes two signs of the first habit to make it a b = 0 volume.
    signs = np.array([bool(scale_b), nominal.any(), weighted.all()])
    unweighted = weighted & (length == 0) & (signs.sum() >= 2)
    if unweighted.any():
        warn(f"The gradient vector is zero in {name_volumes(unweighted)}, so b was taken to be 0 there.")

    scaled = off & nominal
    remedy = "To leave b alone and only normalise the vectors, use `scale_b=False`."
    rule = f"that cannot be a factor on b. Are the vectors in mT/m? {remedy}"
    refuse_where(scaled & (length > _LONGEST_FACTOR), "The length of the gradient vector", length, rule)
    if scaled.any():
        warn(f"{_described(scaled, length)}, so b was multiplied by the squared length there. {remedy}")
    if (kept := off & ~nominal).any():
        warn(f"{_described(kept, length)}. Each b-value has one length, so they were normalised and b was kept.")
    return np.where(unweighted, 0.0, np.where(scaled, b * length**2, b))


def _described(volumes: np.ndarray, length: np.ndarray) -> str:
    span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (length[volumes].min(), length[volumes].max())))
    return f"The gradient vectors of {name_volumes(volumes)} are not of unit length ({span})"


def _differ(length: np.ndarray) -> bool:
    """Say whether lengths differ by more than rounding. One of 1 differs from any that is not within rounding of it."""
    is_unit = np.abs(length - 1) <= _LENGTH_ROUNDING
    return bool(np.ptp(length) > 2 * _LENGTH_ROUNDING * max(length.max(), 1) or (is_unit.any() and not is_unit.all()))


def _follows_lengths(b: np.ndarray, length: np.ndarray) -> bool:
    """Say whether b varies, and does so in proportion to the squared length."""
    expected = np.median(b / length**2) * length**2
    return bool(np.ptp(b) > 2 * _B_SPREAD * b.max() and np.all(np.abs(b - expected) <= _B_SPREAD * b + _B_OFFSET))


def _has_several_lengths(b: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Say of each volume whether those that share its b-value differ in length."""
    values, place = np.unique(b, return_inverse=True)
    shell = np.cumsum(np.diff(values, prepend=0) > _B_ROUNDING * values)[place] - 1
    return np.array([_differ(length[shell == number]) for number in range(shell.max() + 1)])[shell]
