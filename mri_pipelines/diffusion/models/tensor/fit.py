"""The diffusion tensor, and the maps derived from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.diffusion.arrays import as_matrices, without_failures
from mri_pipelines.diffusion.models.tensor.options import DtiOptions
from mri_pipelines.diffusion.scheme import Scheme, at_most, checked_scheme, count_directions
from mri_pipelines.errors import InputError
from mri_pipelines.kernels.diffusion import tensor as kernels
from mri_pipelines.kernels.linalg.symmetric3 import COLUMNS, ROWS
from mri_pipelines.kernels.runtime.jit import Bytes, Floats
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status, map_voxels
from mri_pipelines.xps import Xps

_NEGATIVE_SCALES = {"keep": 1.0, "zero": 0.0, "absolute": -1.0}
_WORST_CONDITION = 1e4  # beyond it, the directions lie on a plane or a cone for all purposes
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
    """Fit the diffusion tensor to ``dwi`` (..., volumes), b = 0 volumes included."""
    scheme = checked_scheme(xps, options, "The tensor")
    model = TensorModel(scheme, options)

    def fit_block(signal: Floats) -> dict[str, ArrayLike]:
        attenuation, status = scheme.attenuation(signal)
        tensors = model.fit(attenuation, status)
        return without_failures({"tensor": tensors, **_maps(tensors)}, status)

    outputs = {name: Output(shape, outside=0) for name, shape in _SHAPES.items()} | {"status": STATUS_OUTPUT}
    return DtiFit(
        **map_voxels(fit_block, [scheme.checked_signal(dwi)], outputs, mask=mask, threads=threads, label="DTI")
    )


class TensorModel:
    """The tensor fit of one scheme, checked and set up once."""

    def __init__(self, scheme: Scheme, options: DtiOptions) -> None:
        self._options = options
        self._samples = np.flatnonzero(at_most(scheme.b, options.tensor_max_b))
        b, directions = scheme.b[self._samples], scheme.directions[self._samples]
        outer = directions[:, ROWS] * directions[:, COLUMNS] * np.where(ROWS == COLUMNS, 1, 2)
        if len(b) < 6 or np.linalg.cond(outer) > _WORST_CONDITION:
            remedy = "" if len(b) == len(scheme.b) else f" Raise tensor_max_b: the highest b is {scheme.b.max():g}."
            raise InputError(
                "Too few directions: the tensor needs at least 6 that do not lie on one plane or cone, but the volumes "
                f"at b ≤ {options.tensor_max_b:g} s/mm² have {count_directions(directions)}"
                f"{'' if count_directions(directions) < 6 else ' that do'}.{remedy}"
            )
        self._b_scale = b.mean()
        self._design = np.zeros((kernels.UNKNOWNS, len(b) + 1))
        self._design[:6, :-1], self._design[6] = -(b / self._b_scale) * outer.T, 1.0
        first, second = np.triu_indices(kernels.UNKNOWNS)
        self._products = self._design[first] * self._design[second]

    def fit(self, attenuation: Floats, status: Bytes) -> Floats:
        """Return finite tensors (voxels, 6) for an attenuation (voxels, G), and mark those that fail in ``status``."""
        options = self._options
        signals = np.ones((len(attenuation), len(self._samples) + 1))
        np.clip(attenuation.take(self._samples, axis=1), *options.attenuation_range, out=signals[:, :-1])
        logs = np.log(np.maximum(signals, np.finfo(float).eps))
        negative_scale = _NEGATIVE_SCALES[options.negative_eigenvalues]
        unknowns = kernels.fit_logarithms(self._design, self._products, logs, options.reweightings, negative_scale)
        if options.tensor_fit == "nonlinear":
            kernels.refine(self._design, self._products, signals, unknowns, status)
        failed = ~np.isfinite(unknowns).all(axis=1)
        status[failed & (status == Status.FITTED)] = Status.NOT_CONVERGED
        unknowns[failed] = 0
        return unknowns[:, :6] / self._b_scale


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
