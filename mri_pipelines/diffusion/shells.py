"""Grouping weighted volumes into shells, and the mean of the signal over each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.options import ShellOptions
from mri_pipelines.diffusion.scheme import Scheme, checked_scheme, count_directions
from mri_pipelines.diffusion.sh import UNIT_MASS, sh_basis, sh_degrees
from mri_pipelines.errors import InputError
from mri_pipelines.xps import Xps

_LEAST_DIRECTIONS = 6
_LEAST_COVERAGE = 0.02  # smallest over largest singular value of the basis up to degree 2
_WIDEST_SHARE = 0.1  # of a shell's b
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


def describe_shells(shells: list[Shell]) -> str:
    """Return text such as ``30 at b = 1000, 60 at b = 2000 s/mm²``."""
    listed = [f"{len(shell.members)} at b = {shell.b:.0f}" for shell in shells]
    return ", ".join(listed if len(listed) <= 8 else [*listed[:6], "…", listed[-1]]) + " s/mm²"


def checked_shells(xps: Xps, options: ShellOptions) -> tuple[Scheme, list[Shell]]:
    """Return the scheme and its shells, or raise `InputError` saying why MiSFIT cannot use them."""
    scheme = checked_scheme(xps, options, "MiSFIT", least_directions=_LEAST_DIRECTIONS)
    shells = group_shells(scheme.b, options.shell_gap)
    for shell in shells:
        if fault := _fault(shell, scheme, options.shell_gap):
            raise InputError(
                f"MiSFIT needs shells, each of one b-value and at least {_LEAST_DIRECTIONS} directions spread over "
                f"the sphere, but the volumes at b = {shell.b:.0f} s/mm² {fault} (all volumes: "
                f"{describe_shells(shells)}). A Cartesian (DSI) scheme suits HYDI-DSI only; otherwise change "
                f"shell_gap (now {options.shell_gap:g}), or leave those volumes out."
            )
    return scheme, shells


def _fault(shell: Shell, scheme: Scheme, gap: float) -> str | None:
    b, directions = scheme.b[shell.members], scheme.directions[shell.members]
    if np.ptp(b) > max(2 * gap, _WIDEST_SHARE * shell.b):
        return f"range from {b.min():.0f} to {b.max():.0f}"
    if (found := count_directions(directions)) < _LEAST_DIRECTIONS:
        return f"have {found} distinct direction{'s' * (found > 1)}"
    strengths = np.linalg.svd(sh_basis(directions, 2), compute_uv=False)
    return "lie near one plane or cone" if strengths[-1] < _LEAST_COVERAGE * strengths[0] else None


def mean_weights(directions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the weights that turn samples along ``directions`` (n, 3) into the mean of a smooth fit to them."""
    basis, degrees = sh_basis(directions, _MEAN_SH_ORDER), sh_degrees(_MEAN_SH_ORDER)
    roughness = np.diag((degrees * (degrees + 1.0)) ** 2)
    return np.asarray(UNIT_MASS * np.linalg.solve(basis.T @ basis + _MEAN_SMOOTHING * roughness, basis.T)[0])
