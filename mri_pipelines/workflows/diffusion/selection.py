"""Which diffusion models an acquisition supports, decided before any image is read."""

from collections.abc import Callable

import numpy as np

from mri_pipelines import diffusion
from mri_pipelines.diffusion.models.hydi.moments import check_sound
from mri_pipelines.diffusion.moment_types import INDICES, parse_moment
from mri_pipelines.diffusion.scheme import checked_scheme, diffusion_time
from mri_pipelines.errors import InputError, warn
from mri_pipelines.workflows.diffusion.options import DiffusionWorkflowOptions
from mri_pipelines.xps import Xps

_TITLES = {"hydi": "HYDI-DSI", "misfit": "MiSFIT"}


def chosen_models(xps: Xps | None, options: DiffusionWorkflowOptions) -> list[str]:
    """Return the models to fit after the tensor, and warn of each one skipped. One that was asked for is refused."""
    wanted = [model for model in _TITLES if model in options.models or not options.models]
    if xps is None:
        return wanted
    # A fit of no voxels makes all its checks, and costs nothing.
    diffusion.dti(np.empty((0, xps.n)), xps, options)
    models = []
    for model in wanted:
        try:
            _CHECKS[model](xps, options)
            models.append(model)
        except InputError as error:
            if options.models:
                raise
            warn(f"{_TITLES[model]} was skipped. {error}")
    return models


def moments_by_model(models: list[str], options: DiffusionWorkflowOptions) -> dict[str, list[str]]:
    """Return the further moments that each model gives. One that no model can give is refused."""
    moments = {moment.name: moment for moment in map(parse_moment, options.moments) if moment.name not in INDICES}
    if moments and not models:
        raise InputError("Moments need HYDI-DSI or MiSFIT, but only the tensor is fitted. Drop the option moments.")
    chosen = {model: list(moments) for model in models}
    for name, moment in moments.items() if "hydi" in models else ():
        try:
            check_sound(moment)
        except InputError as error:
            if "misfit" not in models:
                raise
            warn(f"{name} comes from MiSFIT alone. {error}")
            chosen["hydi"].remove(name)
    return chosen


def _check_hydi(xps: Xps, options: DiffusionWorkflowOptions) -> None:
    diffusion.hydi_dsi(np.empty((0, xps.n)), xps, options)
    b = checked_scheme(xps, options, "HYDI-DSI").b
    if np.ptp(b) <= 2 * options.shell_gap:
        warn("With one shell, HYDI-DSI's decay along q is set by its penalty more than by the data. Use it with care.")


def _check_misfit(xps: Xps, options: DiffusionWorkflowOptions) -> None:
    nothing = np.empty((0, xps.n))
    diffusion.misfit_odf(nothing, xps, diffusion.misfit(nothing, xps, options), options)
    diffusion_time(xps, options.diffusion_time)


_CHECKS: dict[str, Callable[[Xps, DiffusionWorkflowOptions], None]] = {"hydi": _check_hydi, "misfit": _check_misfit}
