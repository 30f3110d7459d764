"""The options of AMURA, and the moments that it can give."""

from dataclasses import dataclass

from mri_pipelines.diffusion.moment_types import Moment
from mri_pipelines.diffusion.options import ShellOptions, diffusion_time_option
from mri_pipelines.diffusion.sh import MAX_SH_ORDER
from mri_pipelines.errors import InputError
from mri_pipelines.options import option

# Of the order plus the dimensions, for axial and planar moments of P. At 5 the model's integrals diverge.
_HIGHEST_RADIAL_POWER = 4


@dataclass(frozen=True, kw_only=True)
class AmuraOptions(ShellOptions):
    """Options of `amura`, beside those that say which volumes are b = 0 volumes and which form a shell.

    Attributes
    ----------
    amura_shell
        The b-value of the shell to use, in s/mm². By default that with the most directions.
    amura_order, amura_smoothing
        The highest degree of the spherical harmonics, and the weight of their Laplace–Beltrami roughness.
    amura_repair
        Whether outliers are replaced, and a sparse shell interpolated. Without it the numbers are dMRI-Lab's.
    amura_contrast
        The exponent ε of the curve that spreads APA and DiA over 0 to 1. With 0 they are left as they are.
    diffusion_time
        In seconds. By default the acquisition's.
    """

    amura_shell: float | None = option(
        "b-value of the shell to use; by default that with the most directions", default=None, unit="s/mm²", above=0
    )
    amura_order: int = option("highest degree of the spherical harmonics", default=8, at_least=2, at_most=MAX_SH_ORDER)
    amura_smoothing: float = option("weight of their Laplace–Beltrami roughness", default=1e-3, at_least=0, at_most=1e6)
    amura_repair: bool = option("replace outlying samples, and interpolate a shell of few directions", default=True)
    amura_contrast: float = option(
        "exponent of the contrast curve of APA and DiA; 0 leaves them raw", default=0.4, at_least=0, at_most=10
    )
    diffusion_time: float | None = diffusion_time_option()

    def _check(self) -> None:
        super()._check()
        if self.amura_order % 2:
            raise InputError(f"`amura_order` is {self.amura_order}, but must be even.")


def check_moment(moment: Moment) -> None:
    """Raise `InputError` for a moment that one shell cannot give."""
    if not moment.of_signal and moment.dimensions < 3 and moment.order + moment.dimensions > _HIGHEST_RADIAL_POWER:
        raise InputError(
            f"AMURA gives {moment.kind} moments up to order {_HIGHEST_RADIAL_POWER - moment.dimensions}, not "
            f"{moment.order:g}: higher ones weigh tails of the propagator that one shell does not determine."
        )
