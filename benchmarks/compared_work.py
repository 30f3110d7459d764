"""The work on which `benchmarks.compare` times two trees. It uses only what every release offers.

As a script, it does the named work once for each line of its input, and prints the CPU seconds.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import NDArray

from mri_pipelines import diffusion, spectrum, t2
from mri_pipelines.xps import Xps

SCANS = ("brain3shell", "hcp_noisy")
#: The shells and the directions on each, for phantoms that stand in for the reference scans.
_PHANTOMS = {"brain3shell": ((700, 1200, 2800), 32), "hcp_noisy": ((1000, 2000, 3000), 90)}
_REFERENCE = os.environ.get("MRI_PIPELINES_REFERENCE")
Work = Callable[[], object]


def t2_scan() -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return a slice of 56 echoes 7 ms apart, and its mask: the real one if the reference data are there."""
    if not _REFERENCE:
        head = t2.phantom((110, 130, 1), te=7e-3, n_echoes=56)
        return head.signal, head.mask
    signal = nb.load(Path(_REFERENCE, "t2/data/images/image-194x110x1x56.nii.gz")).get_fdata()
    mask = nb.load(Path(_REFERENCE, "t2/data/masks/image-194x110x1x56_mask.nii.gz")).get_fdata()
    return signal, mask.reshape(signal.shape[:3]) > 0


def diffusion_scan(name: str) -> tuple[NDArray[Any], Xps, NDArray[np.bool_]]:
    """Return one of `SCANS`, its acquisition and its mask; or a like phantom without the reference data."""
    if not _REFERENCE:
        phantom = diffusion.phantom((15, 15, 8), shells=_PHANTOMS[name][0], n_directions=_PHANTOMS[name][1], snr=30)
        return phantom.dwi, phantom.xps, phantom.mask
    stem = Path(_REFERENCE, "diffusion", name)
    dwi, mask_file = nb.load(f"{stem}.nii.gz").get_fdata(), Path(f"{stem}_mask.nii.gz")
    mask = nb.load(mask_file).get_fdata() > 0 if mask_file.exists() else dwi[..., 0] > 0
    return dwi, Xps.from_gradients(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T), mask


def _lcurve(n_t2: int, step: int) -> Work:
    signal, mask = t2_scan()
    return partial(t2.t2map, signal[mask][::step], t2.T2MapOptions(te=7e-3, t2_range=(7e-3, 2.0), n_t2=n_t2))


def _hydi(name: str, voxels: int) -> Work:
    dwi, xps, mask = diffusion_scan(name)
    signal = np.resize(dwi[mask], (voxels, xps.n))
    return partial(diffusion.hydi_dsi, signal, xps, diffusion.HydiOptions(diffusion_time=0.035))


def _spectra() -> Work:
    phantom = spectrum.phantom((40, 32, 1))
    dictionary = spectrum.make_dictionary(phantom.xps, spectrum.make_axes(phantom.xps, ["D:40", "T2:40"]))
    return partial(spectrum.estimate, phantom.data, dictionary, mask=phantom.mask)


KERNELS: dict[str, Callable[[], Work]] = {
    "t2-lcurve": partial(_lcurve, 40, 1),
    "t2-120-bins": partial(_lcurve, 120, 2),
    "hydi-brain3shell": partial(_hydi, "brain3shell", 10_000),
    "hydi-hcp": partial(_hydi, "hcp_noisy", 2000),
    "spectrum": _spectra,
}

if __name__ == "__main__":
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    work = KERNELS[sys.argv[1]]()
    for _ in sys.stdin:
        with threadpool_limits(1):
            start = time.process_time()
            work()
            print(time.process_time() - start, flush=True)
