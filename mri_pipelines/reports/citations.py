"""What the methods of any pipeline say and cite of the steps before its fits."""

from collections.abc import Mapping
from typing import Any

MPPCA = (
    "Veraart J, Novikov DS, Christiaens D, Ades-aron B, Sijbers J, Fieremans E. Denoising of diffusion MRI using "
    "random matrix theory. NeuroImage 142 (2016) 394-406."
)
GIBBS = (
    "Kellner E, Dhital B, Kiselev VG, Reisert M. Gibbs-ringing artifact removal based on local subvoxel-shifts. "
    "Magn Reson Med 76 (2016) 1574-1581."
)
_STEPS = {
    "denoise": ("Noise was first removed by Marchenko–Pastur PCA", MPPCA),
    "degibbs": ("Gibbs ringing was removed by local subvoxel shifts", GIBBS),
}


def preprocessing_methods(options: Mapping[str, Any], cited: int) -> tuple[str, list[str]]:
    """Return sentences on the steps that recorded ``options`` show, and their references, which follow ``cited``."""
    steps = [step for name, step in _STEPS.items() if options.get(name)]
    text = "".join(f" {sentence} [{number}]." for number, (sentence, _) in enumerate(steps, cited + 1))
    return text, [reference for _, reference in steps]
