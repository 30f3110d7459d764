"""The diffusion report's paragraph for a paper, with its references."""

from collections.abc import Mapping, Sequence
from typing import Any

from mri_pipelines import __version__
from mri_pipelines.diffusion.scheme import Scheme
from mri_pipelines.io.images.base import Image

_MPPCA = (
    "Veraart J, Novikov DS, Christiaens D, Ades-aron B, Sijbers J, Fieremans E. Denoising of diffusion MRI using "
    "random matrix theory. NeuroImage 142 (2016) 394-406."
)
_TENSOR = (
    "Basser PJ, Mattiello J, LeBihan D. MR diffusion tensor spectroscopy and imaging. Biophys J 66 (1994) 259-267."
)
_HYDI = (
    "Tristán-Vega A, Pieciak T, París G, Rodríguez-Galván JR, Aja-Fernández S. HYDI-DSI revisited: constrained "
    "non-parametric EAP imaging without q-space re-gridding. Med Image Anal 84 (2023) 102728."
)
_MISFIT = (
    "Tristán-Vega A, Aja-Fernández S. Efficient and accurate EAP imaging from multi-shell dMRI with micro-structure "
    "adaptive convolution kernels and dual Fourier integral transforms (MiSFIT). NeuroImage 227 (2021) 117616."
)
_DMRI_LAB = (
    "Tristán-Vega A, Aja-Fernández S, París G. dMRI-Lab: advanced diffusion MRI with Matlab. Universidad de "
    "Valladolid (2022). www.lpi.tel.uva.es/dmrilab"
)


def methods(
    models: Sequence[str], images: Mapping[str, Image], scheme: Scheme, settings: Mapping[str, Any]
) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it cites by number."""
    steps = [("The images were denoised by DIPY's MP-PCA [#].", _MPPCA)] if settings.get("denoise") else []
    steps.append((_tensor(settings), _TENSOR))
    if "hydi" in models:
        steps.append((_hydi(settings, images["hydi_eap"].metadata["Lattice"]), _HYDI))
    if "misfit" in models:
        steps.append((_misfit(settings, images["misfit_parallel"].metadata["ShellBValues"]), _MISFIT))
    if models:
        time = 1000 * images[f"{models[0]}_rtop"].metadata["DiffusionTime"]
        steps.append((f"Moments follow dMRI-Lab's definitions [#], at a diffusion time of {time:.4g} ms.", _DMRI_LAB))
    sentences = [
        f"{len(scheme.b)} diffusion-weighted volumes, at b up to {scheme.b.max():.0f} s/mm², were analysed with "
        f"mri-pipelines {__version__}.",
        *(text.replace("[#]", f"[{number}]") for number, (text, _) in enumerate(steps, 1)),
    ]
    return " ".join(sentences), [reference for _, reference in steps]


def _tensor(settings: Mapping[str, Any]) -> str:
    how = "weighted least squares on the logarithm" if settings["reweightings"] else "least squares on the logarithm"
    if settings["tensor_fit"] == "nonlinear":
        how = "nonlinear least squares over positive semi-definite tensors"
    return f"The tensor [#] was fitted at b ≤ {settings['tensor_max_b']:g} s/mm² by {how}."


def _hydi(settings: Mapping[str, Any], lattice: Sequence[int]) -> str:
    weight = "chosen by generalised cross-validation" if settings["gcv"] else f"of {settings['laplacian_weight']:g}"
    how = "constrained to be non-negative and of" if settings["constrained"] else "then clipped and rescaled to"
    return (
        f"The propagator was fitted by HYDI-DSI [#] on a lattice of {' × '.join(str(2 * n + 1) for n in lattice)} "
        f"nodes, with a Laplacian weight {weight}, {how} unit mass."
    )


def _misfit(settings: Mapping[str, Any], shell_b: Sequence[float]) -> str:
    free_water = settings["free_water"] and len(shell_b) > 1
    fixed = settings["fix_parallel"] or len(shell_b) < 2 + free_water
    parallel = f", with λ∥ fixed at {settings['parallel_diffusivity']:g} mm²/s" * fixed
    return (
        f"MiSFIT [#] was fitted to the spherical means at b = {', '.join(f'{b:.0f}' for b in shell_b)} s/mm², "
        f"{'with' if free_water else 'without'} free water{parallel}; the fibre ODF has spherical harmonics up to "
        f"order {settings['sh_order']} and a Laplace–Beltrami weight of {settings['odf_smoothing']:g}."
    )
