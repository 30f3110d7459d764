"""The cost of MiSFIT per voxel: its diffusivities, its ODF and its moments, on two protocols."""

import functools
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import NDArray

from benchmarks.yard import Cost, print_costs, reference_folder, yards
from mri_pipelines import diffusion
from mri_pipelines.io.acquisition.gradients import read_fsl_table
from mri_pipelines.xps import Xps

_VOXELS = 8192
#: dMRI-Lab's costs, measured under Octave.
_ODF, _MOMENT = 3.2, 1.7
_TIMED = diffusion.MicroMomentOptions(diffusion_time=0.07)


def scan(name: str, n_directions: int) -> tuple[NDArray[Any], Xps]:
    """Return the voxels of a reference scan, repeated; without the reference data, those of a like phantom."""
    if folder := reference_folder():
        stem = folder / "diffusion" / name
        voxels = nb.load(f"{stem}.nii.gz").get_fdata()[tuple(np.load(f"{stem}_misfit.npz")["voxels"].T)]
        xps = read_fsl_table(f"{stem}.bval", f"{stem}.bvec").to_xps()
    else:
        phantom = diffusion.phantom(n_directions=n_directions, snr=30)
        voxels, xps = phantom.dwi[phantom.mask], phantom.xps
    return np.resize(voxels, (_VOXELS, xps.n)), xps


def costs() -> list[Cost]:
    """Measure each step on one thread."""
    rows = []
    note = "" if reference_folder() else "a like phantom, as the reference data are absent"

    def measure(work: str, peer: float | None, *call: Any, **keywords: Any) -> None:
        rows.append(Cost(work, yards(functools.partial(*call, **keywords), per=_VOXELS), peer, note=note))

    for name, n_directions in (("brain3shell", 32), ("hcp_noisy", 90)):
        dwi, xps = scan(name, n_directions)
        fit = diffusion.misfit(dwi, xps)
        measure(f"MiSFIT diffusivities, {name}", None, diffusion.misfit, dwi, xps)
        with_water = diffusion.MisfitOptions(free_water=True)
        measure(f"MiSFIT diffusivities and free water, {name}", None, diffusion.misfit, dwi, xps, with_water)
        measure(f"MiSFIT ODF, {name}", _ODF, diffusion.misfit_odf, dwi, xps, fit)
    measure(
        f"MiSFIT ODF of order 12, {name}",
        None,
        diffusion.misfit_odf,
        dwi,
        xps,
        fit,
        diffusion.MisfitOdfOptions(sh_order=12),
    )
    odf = diffusion.misfit_odf(dwi, xps, fit).odf
    for work, kind, peer in (
        ("axial moment (RTPP)", "rtpp", _MOMENT),
        ("planar moment (RTAP)", "rtap", _MOMENT),
        ("planar moment of order 0.7", "Pp:0.7", _MOMENT),
        ("full moment (RTOP)", "rtop", None),
    ):
        measure(f"MiSFIT {work}", peer, diffusion.micro_moment, fit, odf, kind, options=_TIMED)
    return rows


if __name__ == "__main__":
    print_costs(costs())
