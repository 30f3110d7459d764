"""HYDI-DSI: the propagator on a lattice fitted to each voxel's tensor, from scattered samples of q-space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mri_pipelines.diffusion.arrays import voxelwise, without_failures
from mri_pipelines.diffusion.checks.marks import MARKS, mark_voxels
from mri_pipelines.diffusion.models.hydi.checks import (
    FEW_SAMPLES,
    SHORT_REACH,
    ends_early,
    is_too_wide,
    lacks_early_samples,
    warn_of_design,
)
from mri_pipelines.diffusion.models.hydi.lattice import automatic_lattice, lattice_nodes, multiplicities
from mri_pipelines.diffusion.models.hydi.model import LatticeModel
from mri_pipelines.diffusion.models.hydi.options import HydiOptions, node_count
from mri_pipelines.diffusion.models.hydi.propagator import Propagator
from mri_pipelines.diffusion.models.tensor.model import TensorModel
from mri_pipelines.diffusion.models.tensor.options import DtiOptions
from mri_pipelines.diffusion.scheme import Scheme, checked_scheme, count_directions, diffusion_time
from mri_pipelines.errors import InputError
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.voxels import Status, check_fitted
from mri_pipelines.xps import Xps


@dataclass(frozen=True, kw_only=True)
class HydiFit(Propagator):
    """A fitted `Propagator`, with how it came about. Arrays are 0 outside the mask, and NaN where the fit failed."""

    frame: NDArray[np.float64]
    diffusion_time: float
    tensor: NDArray[np.float64]  #: (..., 6) xx, xy, xz, yy, yz, zz in mm²/s
    residual: NDArray[np.float64]  #: the sum of the squared errors in attenuation, over the samples used
    laplacian_energy: NDArray[np.float64]  #: the penalty, without its weight
    laplacian_weight: NDArray[np.float64]  #: the λ used
    samples_used: NDArray[np.int32]  #: how many weighted volumes lie inside the bandwidths
    status: NDArray[np.uint8]


def hydi_dsi(
    dwi: ArrayLike,
    xps: Xps,
    options: HydiOptions = HydiOptions(),
    *,
    tensor: ArrayLike | None = None,
    frame: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    threads: int = 1,
    dtype: DTypeLike = np.float64,
) -> HydiFit:
    """Fit the ensemble average propagator in each voxel, on a lattice that follows the voxel's tensor.

    Only the volumes of linear encoding are used. A voxel whose signal has all but gone by the lowest shell, as in
    fluid, is `Status.BAD_DATA`: nothing pins the width of its propagator.

    Parameters
    ----------
    dwi
        (..., volumes) the images, b = 0 volumes included.
    xps
        The acquisition, with a row for each volume.
    options
        The lattice, the penalty and the diffusion time.
    tensor
        (..., 6) in mm²/s. Its eigenvalues set the lattice's spacing, and its eigenvectors the axes. By default it is
        fitted first, as `dti` does.
    frame
        (..., 3, 3) the lattice's axes in columns, to repeat a fit made elsewhere. Fluid is then fitted too.
    mask
        (...) the voxels to fit; by default all.
    threads
        How many to use. They change no result.
    dtype
        That of the returned ``eap`` alone: float32 halves the memory of a whole brain, and changes nothing in the fit.

    Returns
    -------
    HydiFit
        The propagator in 1/mm³, for `eap_indices`, `eap_moment`, `eap_odf` and `eap_signal`.

    References
    ----------
    Tristán-Vega A, Pieciak T, París G, Rodríguez-Galván JR, Aja-Fernández S. HYDI-DSI revisited: constrained
    non-parametric EAP imaging without q-space re-gridding. Med Image Anal 84 (2023) 102728.
    """
    scheme = checked_hydi_scheme(xps, options)
    inputs = {"signal": scheme.checked_signal(dwi)}
    lattice = options.lattice or automatic_lattice(len(scheme.b))
    warn_of_design(scheme, lattice)
    if tensor is None:
        tensor_options = DtiOptions(tensor_max_b=options.tensor_max_b, attenuation_range=options.attenuation_range)
        tensor_model = TensorModel(checked_scheme(xps, options, "The tensor", any_shape=True), tensor_options)
    else:
        inputs["tensor"] = _checked_tensor(tensor, inputs["signal"].shape[:-1])
    if frame is not None:
        inputs["frame"] = voxelwise(frame, "frame", inputs["signal"].shape[:-1], (3, 3))
    time = diffusion_time(xps, options.diffusion_time, b0_threshold=options.b0_threshold)
    model = LatticeModel(scheme, lattice, time, options)
    squares = np.ascontiguousarray(multiplicities(lattice) * lattice_nodes(lattice).T ** 2)

    def fit_block(*arrays: Floats) -> dict[str, ArrayLike]:
        given = dict(zip(inputs, arrays, strict=True))
        attenuation, status = scheme.attenuation(signal := given["signal"])
        marks = mark_voxels(scheme, signal, attenuation, status)
        if tensor is None:
            ratios, tensor_status = tensor_model.scheme.divided(signal)
            tensors = tensor_model.fit(signal, ratios, tensor_status)
            tensors[tensor_status != Status.FITTED] = np.nan
        else:
            tensors = given["tensor"]
        with np.errstate(all="ignore"):
            marks["starts_late"] = (status == Status.FITTED) & lacks_early_samples(scheme, tensors) & (frame is None)
            marks["ends_early"] = ends_early(scheme, attenuation)
        status[marks["starts_late"]] = Status.BAD_DATA
        fitted: dict[str, Any] = model.fit(attenuation, tensors, given.get("frame"), status)
        if frame is None and (too_wide := is_too_wide(scheme, squares, time, fitted)).any():
            status[too_wide], marks["starts_late"][too_wide] = Status.BAD_DATA, True
            fitted["samples_used"][too_wide] = 0
            without_failures({name: each for name, each in fitted.items() if each.dtype.kind == "f"}, status)
        return {**fitted, **marks}

    flags = MARKS | dict.fromkeys(("starts_late", "ends_early"), MARKS["is_tissue"])
    results = model.map(fit_block, list(inputs.values()), flags, mask=mask, threads=threads, dtype=dtype)
    is_tissue, starts_late = results.pop("is_tissue"), results.pop("starts_late")
    check_fitted("hydi", results["status"], results.pop("has_signal") & ~starts_late)
    FEW_SAMPLES.judge_share(starts_late[is_tissue])
    SHORT_REACH.judge_share(results.pop("ends_early")[is_tissue])
    return HydiFit(lattice=lattice, diffusion_time=time, **results)


def checked_hydi_scheme(xps: Xps, options: HydiOptions) -> Scheme:
    """Return the linear volumes, if they sample as many points of q-space as the smallest lattice has nodes."""
    scheme, least = checked_scheme(xps, options, "HYDI-DSI"), node_count((1, 1, 1))
    if (found := count_directions(scheme.directions, scheme.b)) < least:
        raise InputError(
            f"Too few directions: HYDI-DSI needs at least {least} diffusion-weighted volumes that differ in direction "
            f"or b, but the acquisition has {found}. Fit only the tensor."
        )
    return scheme


def _checked_tensor(tensor: ArrayLike, grid: tuple[int, ...]) -> NDArray[Any]:
    """Refuse tensors in other units, whose eigenvalues would all be quietly clipped."""
    tensors = voxelwise(tensor, "tensor", grid, (6,))
    diagonal = tensors[..., 0][(tensors[..., 0] > 0) & np.isfinite(tensors[..., 0])]
    if diagonal.size and ((typical := np.median(diagonal)) > 0.1 or 1e-11 < typical < 1e-8):
        unit = "µm²/ms" if typical > 0.1 else "m²/s"
        raise InputError(f"tensor has a median xx of {typical:.3g}. Is it in {unit}? Give it in mm²/s.")
    return tensors
