"""Grouping weighted volumes into shells, and the mean of the signal over each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.options import ShellOptions
from mri_pipelines.diffusion.scheme import Scheme, count_directions
from mri_pipelines.diffusion.sh import UNIT_MASS, sh_basis, sh_degrees
from mri_pipelines.xps.indices import group_values

LEAST_DIRECTIONS = 6
_LEAST_COVERAGE = 0.02  # smallest over largest singular value of the basis up to degree 2
_WIDEST_SHARE = 0.1  # of a shell's b
_MOST_LISTED = 8
_SHAPE_NAMES = {1.0: "linear", 0.0: "spherical", -0.5: "planar"}
_SHAPE_SPREAD = 0.15  # in b_delta
_MEAN_SH_ORDER = 6
_MEAN_SMOOTHING = 0.006


@dataclass(frozen=True)
class Shell:
    """Weighted volumes of about one b-value."""

    b: float  #: their mean, in s/mm²
    members: NDArray[np.int64]  #: their positions among the scheme's weighted volumes


def group_shells(b: NDArray[np.float64], gap: float) -> list[Shell]:
    """Split b-values wherever neighbours differ by more than ``gap``. Shells come in ascending order."""
    ascending = np.argsort(b, kind="stable")
    groups = np.split(ascending, np.flatnonzero(np.diff(b[ascending]) > gap) + 1)
    return [Shell(float(b[group].mean()), np.sort(group)) for group in groups]


def group_shapes(b_delta: NDArray[np.float64]) -> dict[str, NDArray[np.int64]]:
    """Return the positions of the volumes of each shape of b-tensor by its name, from linear to planar."""
    shapes, numbers = {}, group_values(-b_delta, _SHAPE_SPREAD)
    for number in np.unique(numbers):
        mean = round(float(b_delta[members := np.flatnonzero(numbers == number)].mean()), 2)
        names = (name for usual, name in _SHAPE_NAMES.items() if abs(mean - usual) < _SHAPE_SPREAD / 2)
        shapes[next(names, f"b_delta {mean:g}")] = members
    return shapes


def describe_shells(shells: list[Shell]) -> str:
    """Return text such as ``30 at b = 1000, 60 at b = 2000 s/mm²``."""
    listed = [f"{len(shell.members)} at b = {shell.b:.0f}" for shell in shells]
    return ", ".join(listed if len(listed) <= _MOST_LISTED else [*listed[:6], "…", listed[-1]]) + " s/mm²"


def shell_b_values(b: NDArray[np.float64], gap: float = ShellOptions.shell_gap) -> list[int]:
    """Return the shells' mean b-values, as maps record them. Of many, only the first and the last."""
    means = [round(shell.b) for shell in group_shells(b, gap)]
    return means if len(means) <= _MOST_LISTED else [means[0], means[-1]]


def is_continuum(b: NDArray[np.float64], gap: float) -> bool:
    """Say whether b-values that no ``gap`` parts spread too widely to be one shell."""
    return bool(np.ptp(b) > max(2 * gap, _WIDEST_SHARE * b.mean()))


def shell_fault(shell: Shell, scheme: Scheme, gap: float) -> str | None:
    """Say why a shell has no spherical mean, to complete "the volumes …"; or return None if it has one."""
    b, directions = scheme.b[shell.members], scheme.directions[shell.members]
    if is_continuum(b, gap):
        return f"range from {b.min():.0f} to {b.max():.0f}"
    if (found := count_directions(directions)) < LEAST_DIRECTIONS:
        return f"have {found} distinct direction{'s' * (found > 1)}"
    strengths = np.linalg.svd(sh_basis(directions, 2), compute_uv=False)
    return "lie near one plane or cone" if strengths[-1] < _LEAST_COVERAGE * strengths[0] else None


def mean_weights(directions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the weights that turn samples along ``directions`` (n, 3) into the mean of a smooth fit to them."""
    basis, degrees = sh_basis(directions, _MEAN_SH_ORDER), sh_degrees(_MEAN_SH_ORDER)
    roughness = np.diag((degrees * (degrees + 1.0)) ** 2)
    return np.asarray(UNIT_MASS * np.linalg.solve(basis.T @ basis + _MEAN_SMOOTHING * roughness, basis.T)[0])
