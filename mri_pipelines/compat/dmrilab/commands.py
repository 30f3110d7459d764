"""The files and flags of both commands, and how the flags map onto this package's options."""

from collections.abc import Mapping
from typing import Any

from mri_pipelines.compat.dmrilab.syntax import Command, Flag, count, number, radii_or_file, switch
from mri_pipelines.diffusion.models.hydi.options import HydiOptions
from mri_pipelines.diffusion.models.misfit.options import MicroMomentOptions
from mri_pipelines.options import describe_all

#: The flags that are one option under another name.
OPTION_NAMES = {
    "-ADC0": "free_diffusivity",
    "-tau": "diffusion_time",
    "-bcut": "tensor_max_b",
    "-Rth": "support_threshold",
    "-const": "constrained",
    "-b0th": "b0_threshold",
    "-isatti": "is_attenuation",
    "-signs": "frame_convention",
    "-chkmod": "limit_diffusivities",
    "-clean": "clean",
}
#: How messages name each option.
FLAGS_OF_OPTIONS = {option: flag for flag, option in OPTION_NAMES.items()} | {
    "laplacian_weight": "-lambda",
    "lattice": "-lattice",
    "gcv": "-lambda -1",
    "scale_b": "--scale-b",
    "resample_mask": "--resample-mask",
    "attenuation_range": "the range from -tl to -tu",
    "perpendicular_range": "the range from -flperp to -Flperp",
}
_OPTIONS = describe_all([HydiOptions, MicroMomentOptions])
_NO_EFFECT = "accepted and without effect, as the optimum is exact"


def _renamed(*flags: str) -> dict[str, Flag]:
    options = {flag: _OPTIONS[OPTION_NAMES[flag]] for flag in flags}
    readers: dict[type, Any] = {float: number, bool: switch, str: str}
    return {flag: Flag(readers[each.kind], each.default, each.description) for flag, each in options.items()}


_MASK = {"-mask": Flag(str, None, "image of the voxels to use; the others are 0")}
_SWITCHES = {
    "--resample-mask": Flag(None, False, "take a mask from another grid in the same space"),
    "--quiet": Flag(None, False, "show only warnings and errors"),
}

ATTI2HYDIDSI = Command(
    "atti2hydidsi",
    "fit the ensemble average propagator (EAP) by HYDI-DSI",
    {
        "dwi": "input: the diffusion-weighted images, b = 0 volumes included",
        "bvec": "input: the gradient directions",
        "bval": "input: the b-values (s/mm²)",
        "eap": "output: the propagator at the lattice's nodes (1/mm³)",
        "dti": "output: the tensor, as xx, xy, xz, yy, yz, zz (mm²/s)",
        "lattice": "output: the lattice's three radii",
        "Qx": "output: the bandwidth along the tensor's shortest axis (1/mm)",
        "Qy": "output: the same along its middle axis",
        "Qz": "output: the same along its longest axis",
        "res": "output: the sum of the squared residuals",
        "lapl": "output: the energy of the Laplacian",
        "lopt": "output: the λ used",
    },
    {
        "-lambda": Flag(number, HydiOptions.laplacian_weight, "weight of the Laplacian; negative, Inf or NaN for GCV"),
        "-tl": Flag(number, HydiOptions.attenuation_range[0], "lower limit of the attenuation"),
        "-tu": Flag(number, HydiOptions.attenuation_range[1], "upper limit of the attenuation"),
        "-tau": Flag(number, 0.035, "effective diffusion time (s)"),
        **_renamed("-bcut", "-ADC0", "-Rth", "-const"),
        "-lattice": Flag(radii_or_file, None, "the radii, as [2,2,3]; by default the most that the scheme supports"),
        **_MASK,
        "-maxthreads": Flag(count, None, "the most threads to use; by default the CPUs granted"),
        "-verbose": Flag(switch, False, "show a progress bar"),
        "-usemex": Flag(switch, False, "true only overrides -const false, as in dMRI-Lab"),
        "-miters": Flag(count, None, _NO_EFFECT),
        **dict.fromkeys(("-otol", "-stol", "-ctol"), Flag(number, None, "likewise")),
        **_renamed("-b0th", "-isatti"),
        "-signs": Flag(str, "lower", "the signs of the lattice's axes: lower as dMRI-Lab's MEX, or upper"),
        "-frame": Flag(str, None, "output: the lattice's x, y and z axes, in nine volumes"),
        "-status": Flag(str, None, "output: 0 outside the mask, 1 fitted, 2 bad data, 3 not converged"),
        "--scale-b": Flag(None, False, "b is nominal: multiply it by each vector's squared length"),
        "--no-scale-b": Flag(None, False, "leave b alone where a gradient vector is not of unit length"),
        **_SWITCHES,
    },
)

MICRO2MOMENTS = Command(
    "micro2moments",
    "compute a moment of MiSFIT's signal or propagator",
    {
        "sh": "input: the ODF's coefficients, in dMRI-Lab's basis",
        "lambdapar": "input: the parallel diffusivity (mm²/s)",
        "lambdaperp": "input: the perpendicular diffusivity (mm²/s)",
        "f": "input: the fraction that is not free water, or [] for 1",
        "mu": "output: the moment, in powers of mm",
    },
    {
        "-type": Flag(str, "rtop", "rtop, rtap, rtpp, qmsd or msd; or Ef, Ep, Ea, Pf, Pp or Pa"),
        "-nu": Flag(number, None, "the order, for a type of two letters; by default 0"),
        **_MASK,
        "-u0": Flag(str, None, "image of the axis of axial and planar moments; by default the ODF's main axis"),
        "-chkmod": Flag(switch, True, "first bring λ∥ between ADC0/20 and ADC0, and λ⊥/λ∥ between the next two"),
        "-flperp": Flag(number, MicroMomentOptions.perpendicular_range[0], "lower limit of λ⊥/λ∥"),
        "-Flperp": Flag(number, MicroMomentOptions.perpendicular_range[1], "upper limit of λ⊥/λ∥"),
        "-tau": Flag(number, 0.07, "effective diffusion time (s)"),
        **_renamed("-ADC0", "-clean"),
        "-chunksz": Flag(count, None, "accepted and without effect"),
        **_SWITCHES,
    },
)


def renamed_settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of the flags in `OPTION_NAMES`, under the options' names."""
    return {option: flags[flag] for flag, option in OPTION_NAMES.items() if flag in flags}
