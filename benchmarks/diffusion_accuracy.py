"""The errors of ordinary diffusion protocols with default options, as the table of docs/diffusion.md. All simulated."""

import warnings
from collections.abc import Sequence

import numpy as np

from mri_pipelines import InputWarning, diffusion
from mri_pipelines.diffusion.fibre_phantom import GREY_MATTER, ONE_BUNDLE

#: The shells, and the directions of each.
PROTOCOLS = (
    ((1000,), 6),
    ((1000,), 30),
    ((3000,), 60),
    ((1000, 2000), 15),
    ((1000, 2500), 30),
    ((1000, 2000, 3000), 32),
    ((1000, 5000), 30),
)
_TISSUES = (ONE_BUNDLE, GREY_MATTER)


def errors(shells: Sequence[float], directions: int, snr: float, side: int = 40) -> dict[str, list[float]]:
    """Return each map's median error in a bundle and in grey matter: absolute for FA, and otherwise relative."""
    scan = diffusion.phantom((side, side, 1), shells=shells, n_directions=directions, snr=snr)
    mask = np.isin(scan.tissues, _TISSUES)
    along, across = scan.parallel[mask], scan.perpendicular[mask]
    tensor = diffusion.dti(dwi := scan.dwi[mask], scan.xps)
    found = {
        "MD": 3 * tensor.md / (along + 2 * across) - 1,
        "FA": tensor.fa - (along - across) / np.sqrt(along**2 + 2 * across**2),
    }
    micro = diffusion.misfit(dwi, scan.xps)
    models = {"MiSFIT": diffusion.micro_indices(micro, diffusion.misfit_odf(dwi, scan.xps, micro).odf)}
    if len(shells) > 1:
        models["HYDI-DSI"] = diffusion.eap_indices(diffusion.hydi_dsi(dwi, scan.xps))
    for model, indices in models.items():
        found[f"{model} RTOP"] = indices.rtop / scan.rtop[mask] - 1
        found[f"{model} MSD"] = indices.msd / scan.msd[mask] - 1
    tissues = scan.tissues[mask]
    return {name: [float(np.median(each[tissues == kind])) for kind in _TISSUES] for name, each in found.items()}


def main() -> None:
    """Print the table."""
    warnings.simplefilter("ignore", InputWarning)
    names = ["MD", "FA", "MiSFIT RTOP", "MiSFIT MSD", "HYDI-DSI RTOP", "HYDI-DSI MSD"]
    print("| shells × directions | SNR |", " | ".join(names), "|\n|" + "---|" * (2 + len(names)))
    for shells, directions in PROTOCOLS:
        for snr in (40, 20, 10):
            found = errors(shells, directions, snr)
            cells = [
                ", ".join(format(error, "+z.2f" if name == "FA" else "+z.0%") for error in found.get(name, ()))
                for name in names
            ]
            row = " | ".join([f"{', '.join(map(str, shells))} × {directions}", str(snr), *cells])
            print(f"| {row.replace('-', '−')} |")


if __name__ == "__main__":
    main()
