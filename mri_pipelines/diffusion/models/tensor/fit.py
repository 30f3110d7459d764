"""The diffusion tensor, and the maps derived from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.diffusion.arrays import as_matrices, without_failures
from mri_pipelines.diffusion.checks.marks import MARKS, mark_voxels
from mri_pipelines.diffusion.models.tensor.checks import judge_tensors
from mri_pipelines.diffusion.models.tensor.model import TensorModel
from mri_pipelines.diffusion.models.tensor.options import DtiOptions
from mri_pipelines.diffusion.scheme import checked_scheme
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status, check_fitted, map_voxels
from mri_pipelines.xps import Xps

_SHAPES = {
    "tensor": (6,),
    "eigenvalues": (3,),
    "direction": (3,),
    "colour_fa": (3,),
    "fa": (),
    "md": (),
    "ad": (),
    "rd": (),
}


@dataclass(frozen=True)
class DtiFit:
    """The tensor and its maps, in mm²/s and the gradient table's axes: 0 outside the mask, NaN where it failed."""

    tensor: NDArray[np.float64]  #: (..., 6) xx, xy, xz, yy, yz, zz
    eigenvalues: NDArray[np.float64]  #: (..., 3) the largest first
    direction: NDArray[np.float64]  #: (..., 3) the principal eigenvector, with z ≥ 0
    colour_fa: NDArray[np.float64]  #: (..., 3) FA times the absolute direction: red, green and blue
    fa: NDArray[np.float64]  #: fractional anisotropy
    md: NDArray[np.float64]  #: mean diffusivity
    ad: NDArray[np.float64]  #: axial diffusivity
    rd: NDArray[np.float64]  #: radial diffusivity
    status: NDArray[np.uint8]


def dti(
    dwi: ArrayLike, xps: Xps, options: DtiOptions = DtiOptions(), *, mask: ArrayLike | None = None, threads: int = 1
) -> DtiFit:
    """Fit the diffusion tensor D in each voxel, as S = S₀·exp(−B : D).

    Every b = 0 volume counts, at its own b. The b-tensors B may have any shape.

    Parameters
    ----------
    dwi
        (..., volumes) the images, b = 0 volumes included.
    xps
        The acquisition, with a row for each volume.
    options
        Which shells are fitted, and how.
    mask
        (...) the voxels to fit; by default all.
    threads
        How many to use. They change no result.

    Returns
    -------
    DtiFit
        The tensor and its maps, in mm²/s and the axes of the gradient table.

    References
    ----------
    Basser PJ, Mattiello J, LeBihan D. MR diffusion tensor spectroscopy and imaging. Biophys J 66 (1994) 259-267.

    Examples
    --------
    >>> from mri_pipelines import diffusion
    >>> scan = diffusion.phantom((16, 16, 1), snr=np.inf)
    >>> float(dti(scan.dwi, scan.xps, mask=scan.mask).md[scan.tissues == 3].mean().round(6))
    0.0008
    """
    scheme = checked_scheme(xps, options, "The tensor", any_shape=True)
    model = TensorModel(scheme, options)

    def fit_block(signal: Floats) -> dict[str, ArrayLike]:
        ratios, status = scheme.divided(signal)
        marks = mark_voxels(scheme, signal, ratios, status)
        tensors = model.fit(signal, ratios, status)
        return {**without_failures({"tensor": tensors, **_maps(tensors)}, status), **marks}

    outputs = {name: Output(shape, outside=0) for name, shape in _SHAPES.items()} | {"status": STATUS_OUTPUT} | MARKS
    maps = map_voxels(fit_block, [scheme.checked_signal(dwi)], outputs, mask=mask, threads=threads, label="DTI")
    check_fitted("dti", maps["status"], maps.pop("has_signal"))
    judge_tensors(scheme.b, maps["eigenvalues"][maps.pop("is_tissue") & (maps["status"] == Status.FITTED)])
    return DtiFit(**maps)


def _maps(tensors: Floats) -> dict[str, Floats]:
    eigenvalues, eigenvectors = np.linalg.eigh(as_matrices(tensors))
    low, middle, high = eigenvalues.T
    spread = (high - middle) ** 2 + (middle - low) ** 2 + (high - low) ** 2
    size = low**2 + middle**2 + high**2
    fa = np.sqrt(spread / (2 * np.where(size > 0, size, 1)))
    direction = eigenvectors[:, :, 2] * np.copysign(1, eigenvectors[:, 2:, 2])
    return {
        "eigenvalues": eigenvalues[:, ::-1],
        "direction": direction,
        "colour_fa": fa[:, None] * np.abs(direction),
        "fa": fa,
        "md": (low + middle + high) / 3,
        "ad": high,
        "rd": (low + middle) / 2,
    }
