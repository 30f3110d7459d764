"""Which weighted volumes the tensor is fitted to: whole shells, up to a limit."""

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.arrays import as_design
from mri_pipelines.diffusion.models.tensor.options import TensorSampleOptions
from mri_pipelines.diffusion.scheme import Scheme, at_most, count_directions
from mri_pipelines.diffusion.shells import group_shells
from mri_pipelines.errors import InputError, warn

_WORST_CONDITION = 1e4  # beyond it, the directions lie on a plane or a cone for all purposes
_B_SCATTER = 0.05  # how far a scanner's b-values lie from the shell's nominal one, as a share of it
_WIDEST_SHELL = 0.2  # likewise; what spreads further is a continuum
_LEAST_USEFUL_B = 450.0  # s/mm²; below it, tissue decays too little for a tensor


def tensor_volumes(scheme: Scheme, max_b: float) -> NDArray[np.intp]:
    """Return the positions, among the scheme's weighted volumes, of those that the tensor is fitted to.

    At its default the limit gives way, with a warning, as far as is needed for a tensor. Any other is kept to.
    """
    within_limit = whole_shells_up_to(scheme.b, max_b)
    chosen = default_volumes(scheme) if max_b == TensorSampleOptions.tensor_max_b else within_limit
    require_tensor(scheme, chosen, max_b)
    if (chosen & ~within_limit).any():
        warn(
            f"The volumes up to `tensor_max_b` ({max_b:g} s/mm²) do not suffice for the tensor, so it is fitted up to "
            f"b = {scheme.b[chosen].max():.0f} s/mm². Tissue's diffusivities come out lower at a higher b."
        )
    return np.flatnonzero(chosen)


def default_volumes(scheme: Scheme) -> NDArray[np.bool_]:
    """Mark the shells up to the default limit, and as many more as a tensor needs."""
    chosen = whole_shells_up_to(scheme.b, TensorSampleOptions.tensor_max_b)
    while not (chosen.all() or (determines_tensor(scheme, chosen) and scheme.b[chosen].max() >= _LEAST_USEFUL_B)):
        chosen |= whole_shells_up_to(scheme.b, scheme.b[~chosen].min())
    return chosen


def determines_tensor(scheme: Scheme, chosen: NDArray[np.bool_]) -> bool:
    """Say whether the ``chosen`` weighted volumes measure all six components."""
    shapes = as_design(scheme.btensors[chosen]) / scheme.b[chosen, None]
    return len(shapes) >= 6 and bool(np.linalg.cond(shapes) <= _WORST_CONDITION)


def require_tensor(scheme: Scheme, chosen: NDArray[np.bool_], max_b: float) -> None:
    """Raise `InputError` unless the ``chosen`` volumes, those up to ``max_b``, determine the tensor."""
    if not determines_tensor(scheme, chosen):
        found = count_directions(scheme.directions[chosen])
        which = "volumes" if chosen.all() else f"volumes at b ≤ {max_b:g} s/mm²"
        remedy = "" if chosen.all() else f" Raise `tensor_max_b`: the highest b is {scheme.b.max():g}."
        raise InputError(
            "Too few directions: the tensor needs at least 6 that do not lie on one plane or cone, but the "
            f"{which} have {found}{'' if found < 6 else ' that do'}.{remedy}"
        )


def whole_shells_up_to(b: NDArray[np.float64], limit: float) -> NDArray[np.bool_]:
    """Mark the volumes up to ``limit``, with the whole of a shell that scatters about it or just above it."""
    chosen = at_most(b, limit)
    for shell in group_shells(b, _B_SCATTER * limit):
        own = b[shell.members]
        if own.min() < (1 + _B_SCATTER) * limit and np.ptp(own) <= _WIDEST_SHELL * shell.b:
            chosen[shell.members] = True
    return chosen
