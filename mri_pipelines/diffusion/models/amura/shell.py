"""Which shell AMURA uses."""

import dataclasses
from typing import Any

import numpy as np

from mri_pipelines.diffusion.models.amura.options import AmuraOptions
from mri_pipelines.diffusion.scheme import Scheme, checked_scheme, count_directions
from mri_pipelines.diffusion.shells import describe_shells, group_shells, shell_fault
from mri_pipelines.errors import InputError, warn
from mri_pipelines.xps import Xps

# Twice the tensor's unknowns. With fewer, an outlier cannot be told, and nothing is gained over the tensor.
_LEAST_DIRECTIONS = 12
_NEAR_SHARE = 0.05


def chosen_shell(xps: Xps, options: AmuraOptions) -> Scheme:
    """Return the scheme of one shell's linear volumes, or raise `InputError` saying what to choose or acquire."""
    scheme = checked_scheme(xps, options, "AMURA", least_directions=1)
    shells = group_shells(scheme.b, options.shell_gap)
    if (wanted := options.amura_shell) is None:
        shell = max(reversed(shells), key=lambda shell: count_directions(scheme.directions[shell.members]))
    else:
        shell = min(shells, key=lambda shell: abs(shell.b - wanted))
        if abs(shell.b - wanted) > max(options.shell_gap, _NEAR_SHARE * wanted):
            raise InputError(f"`amura_shell` is {wanted:g}, but the shells are {describe_shells(shells)}. Choose one.")
    found = count_directions(scheme.directions[shell.members])
    fault = f"have {found}" if found < _LEAST_DIRECTIONS else shell_fault(shell, scheme, options.shell_gap)
    if fault:
        raise InputError(
            f"AMURA needs a shell of one b-value and at least {_LEAST_DIRECTIONS} distinct directions, but the volumes "
            f"at b = {shell.b:.0f} s/mm² {fault}. Acquire 30 directions or more, spread over the sphere, at one b of "
            "1000 to 3000 s/mm²."
        )
    if wanted is None and len(shells) > 1:
        warn(
            f"AMURA uses one shell, that at b = {shell.b:.0f} s/mm² (all volumes: {describe_shells(shells)}). "
            "Its measures depend on b: to choose another, set `amura_shell`."
        )
    fields = {field.name: getattr(scheme, field.name) for field in dataclasses.fields(scheme)}
    own: dict[str, Any] = {name: each[shell.members] for name, each in fields.items() if isinstance(each, np.ndarray)}
    return dataclasses.replace(scheme, **own)
