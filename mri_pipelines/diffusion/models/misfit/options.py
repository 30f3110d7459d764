"""The options of MiSFIT: its diffusivities, its ODF and its moments."""

from dataclasses import dataclass

from mri_pipelines.diffusion.options import ShellOptions, diffusion_time_option, free_diffusivity_option
from mri_pipelines.diffusion.sh import MAX_SH_ORDER, sh_count
from mri_pipelines.errors import InputError
from mri_pipelines.options import Options, option


@dataclass(frozen=True, kw_only=True)
class MisfitOptions(ShellOptions):
    """Options of `misfit`.

    Parameters
    ----------
    b0_threshold, is_attenuation, attenuation_range
        As in `DtiOptions`.
    shell_gap
        A larger gap between sorted b-values, in s/mm², starts a new shell.
    free_water
        Whether to fit a compartment of free water. It needs two shells or more.
    fraction_range
        The limits of the fraction of the signal that is not free water.
    penalise_fraction
        Whether the fraction is fitted under the two penalties. If not, it is fitted first, from three shells or more.
    fix_parallel, parallel_diffusivity
        Whether λ∥ is held fixed even if there are shells enough to fit it, and its value then, in mm²/s.
    min_perpendicular
        The lower limit of λ⊥, in mm²/s.
    anisotropy_penalty, isotropy_penalty
        The weights in the cost of (λ∥ − λ⊥)/λ⊥, and of its inverse.
    free_diffusivity
        That of free water, in mm²/s. It is also the upper limit of λ∥.
    """

    free_water: bool = option("fit a free-water compartment; needs two shells or more", default=False)
    fraction_range: tuple[float, float] = option(
        "limits of the fraction of the signal that is not free water", default=(0.01, 1.0), above=0, at_most=1
    )
    penalise_fraction: bool = option(
        "fit the fraction under the two penalties, rather than first and without them; steadier, but biased",
        default=True,
    )
    fix_parallel: bool = option(
        "hold λ∥ at parallel_diffusivity even if there are shells enough to fit it", default=False
    )
    parallel_diffusivity: float = option(
        "λ∥ where it is not fitted", default=2e-3, unit="mm²/s", at_least=1e-6, at_most=0.1, hint="Is it in µm²/ms?"
    )
    min_perpendicular: float = option("lower limit of λ⊥", default=1e-5, unit="mm²/s", at_least=0)
    anisotropy_penalty: float = option("weight of (λ∥ − λ⊥)/λ⊥ in the cost", default=5e-5, at_least=0, at_most=1e6)
    isotropy_penalty: float = option("weight of λ⊥/(λ∥ − λ⊥) in the cost", default=0.0, at_least=0, at_most=1e6)
    free_diffusivity: float = free_diffusivity_option()

    def _check(self) -> None:
        super()._check()
        _check_rising("fraction_range", self.fraction_range)
        if self.min_perpendicular >= min(self.parallel_diffusivity, self.free_diffusivity):
            raise InputError(
                f"`min_perpendicular` is {self.min_perpendicular:g} mm²/s, but must be below `parallel_diffusivity` "
                f"({self.parallel_diffusivity:g}) and `free_diffusivity` ({self.free_diffusivity:g})."
            )


@dataclass(frozen=True, kw_only=True)
class ResponseOptions(Options):
    """How fitted diffusivities become the response of one fibre."""

    limit_diffusivities: bool = option(
        "first bring λ∥ between 0.05 and 1 times free_diffusivity, and λ⊥/λ∥ within perpendicular_range", default=True
    )
    perpendicular_range: tuple[float, float] = option("limits of λ⊥/λ∥", default=(0.001, 0.999), at_least=0, at_most=1)
    free_diffusivity: float = free_diffusivity_option()

    def _check(self) -> None:
        _check_rising("perpendicular_range", self.perpendicular_range)


@dataclass(frozen=True, kw_only=True)
class MisfitOdfOptions(ResponseOptions, ShellOptions):
    """Options of `misfit_odf`. Those that `MisfitOptions` has too follow the fit unless they are set.

    Parameters
    ----------
    sh_order
        The highest degree of the ODF's spherical harmonics, which is even.
    odf_smoothing
        The weight of the ODF's Laplace–Beltrami roughness in the cost.
    reclip
        Whether the attenuation is clipped again once free water has been taken from it.
    limit_diffusivities, perpendicular_range
        Whether λ∥ is first brought between 0.05 and 1 times ``free_diffusivity``, and λ⊥/λ∥ within that range.
    b0_threshold, is_attenuation, attenuation_range, shell_gap, free_diffusivity
        As in `MisfitOptions`.
    """

    sh_order: int = option(
        "highest degree of the ODF's spherical harmonics", default=8, at_least=2, at_most=MAX_SH_ORDER
    )
    odf_smoothing: float = option(
        "weight of the ODF's Laplace–Beltrami roughness in the cost", default=1e-3, at_least=0
    )
    reclip: bool = option("clip the attenuation again once free water has been taken from it", default=False)

    def _check(self) -> None:
        ResponseOptions._check(self)
        ShellOptions._check(self)
        sh_count(self.sh_order)


@dataclass(frozen=True, kw_only=True)
class MicroMomentOptions(ResponseOptions):
    """Options of `micro_moment` and `micro_indices`.

    Parameters
    ----------
    diffusion_time
        Δ − δ/3, in seconds. By default it is that of the fit's acquisition, or else 35 ms with a warning.
    clean
        From 0 to 100: how hard to cap outliers, for display only. It acts on all voxels together.
    limit_diffusivities, perpendicular_range
        As in `MisfitOdfOptions`.
    free_diffusivity
        That of free water, in mm²/s. It follows the fit unless it is set.
    """

    diffusion_time: float | None = diffusion_time_option()
    clean: float = option(
        "how hard to cap outliers in MiSFIT's moments, for display only; 0 leaves them",
        default=0.0,
        at_least=0,
        at_most=100,
    )


def _check_rising(name: str, limits: tuple[float, float]) -> None:
    if limits[0] > limits[1]:
        raise InputError(f"`{name}` is {limits[0]:g} to {limits[1]:g}; give the lower limit first.")
