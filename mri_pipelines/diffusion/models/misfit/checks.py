"""The checks of MiSFIT's fit."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from mri_pipelines.checks import Check
from mri_pipelines.diffusion.models.misfit.options import MisfitOptions

_NEAR = 1.01

AT_LIMIT = Check(
    name="misfit-at-limit",
    measure="the share of the tissue whose λ⊥ is at its lower limit",
    limit=0.25,
    cause=(
        "The outer shells are brighter than the model allows: they lie in the noise, or have another gain, or an "
        "assumed λ∥ is too high, as for fixed tissue. RTOP, RTAP and QMSD are then set by the limit."
    ),
    remedy="Leave out shells that hold only noise; with too few shells to fit λ∥, set `parallel_diffusivity`.",
)
ALL_WATER = Check(
    name="misfit-all-water",
    measure="the share of the tissue whose fraction is at the lower end of `fraction_range`",
    limit=0.4,
    cause="The signal decays as fast as free water: the b-values are too low, or `free_diffusivity` is.",
    remedy="Check both, or fit without `free_water`.",
)


def judge_responses(tissue: Mapping[str, NDArray[Any]], options: MisfitOptions) -> None:
    """Judge the ``perpendicular`` and ``fraction`` of the fitted tissue."""
    AT_LIMIT.judge_share(tissue["perpendicular"] <= _NEAR * max(options.min_perpendicular, 1e-8))
    if options.free_water and options.fraction_range[0] < options.fraction_range[1]:
        ALL_WATER.judge_share(tissue["fraction"] <= _NEAR * options.fraction_range[0])
