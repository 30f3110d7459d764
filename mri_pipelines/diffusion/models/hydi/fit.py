"""HYDI-DSI: the propagator on a lattice fitted to each voxel's tensor, from scattered samples of q-space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mri_pipelines.diffusion.arrays import voxelwise, without_failures
from mri_pipelines.diffusion.models.hydi.lattice import (
    Lattice,
    automatic_lattice,
    box_of_nodes,
    is_orthonormal,
    lattice_axes,
    lattice_nodes,
    multiplicities,
    node_strides,
)
from mri_pipelines.diffusion.models.hydi.options import HydiOptions, node_count
from mri_pipelines.diffusion.models.hydi.propagator import Propagator
from mri_pipelines.diffusion.models.tensor.fit import TensorModel
from mri_pipelines.diffusion.models.tensor.options import DtiOptions
from mri_pipelines.diffusion.scheme import Scheme, checked_scheme, count_directions, diffusion_time, q_vectors
from mri_pipelines.errors import InputError
from mri_pipelines.kernels.diffusion.hydi.fit import Block, Design, choose_weights, fit_masses
from mri_pipelines.kernels.runtime.jit import Bytes, Floats
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status, map_voxels
from mri_pipelines.xps import Xps

# With fewer samples than nodes and no penalty there are many best fits. This weight picks the smoothest.
_LEAST_WEIGHT = 1e-10
_NODE_PAIRS_PER_BLOCK = 5e6  # about a tenth of a second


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
    """Fit the propagator to ``dwi`` (..., volumes), b = 0 volumes included.

    The tensor is fitted first, unless ``tensor`` (..., 6) is given. Its eigenvalues set the lattice's spacing, and
    its eigenvectors the axes, unless ``frame`` (..., 3, 3) gives them in columns. ``dtype`` is that of the returned
    ``eap`` alone: float32 halves the memory of a whole brain, and changes nothing in the fit.
    """
    scheme = checked_scheme(xps, options, "HYDI-DSI")
    inputs = {"signal": scheme.checked_signal(dwi)}
    _check_enough_samples(scheme)
    lattice = options.lattice or automatic_lattice(len(scheme.b))
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"dtype is {np.dtype(dtype)}; choose float32 or float64.")
    if tensor is None:
        model = TensorModel(
            scheme, DtiOptions(tensor_max_b=options.tensor_max_b, attenuation_range=options.attenuation_range)
        )
    else:
        inputs["tensor"] = _checked_tensor(tensor, inputs["signal"].shape[:-1])
    if frame is not None:
        inputs["frame"] = voxelwise(frame, "frame", inputs["signal"].shape[:-1], (3, 3))
    time = diffusion_time(xps, options.diffusion_time)
    design = _design(lattice, q_vectors(scheme.b, scheme.directions, time), options.support_threshold)

    def fit_block(*arrays: Floats) -> dict[str, ArrayLike]:
        given = dict(zip(inputs, arrays, strict=True))
        attenuation, status = scheme.attenuation(given["signal"])
        tensors = model.fit(attenuation, status) if tensor is None else given["tensor"]
        frames, bandwidths = _place_lattices(tensors, given.get("frame"), status, lattice, time, options)
        weights = np.full(len(status), max(options.laplacian_weight, _LEAST_WEIGHT))
        block = Block(attenuation.clip(*options.attenuation_range), frames, bandwidths, weights, status)
        return _fit_propagators(design, block, tensors, lattice, options)

    block_size = int(np.clip(_NODE_PAIRS_PER_BLOCK / node_count(lattice) ** 2, 4, 512))
    results = map_voxels(
        fit_block,
        list(inputs.values()),
        _outputs(lattice, dtype),
        mask=mask,
        threads=threads,
        label="HYDI-DSI",
        block_size=block_size,
    )
    return HydiFit(lattice=lattice, diffusion_time=time, **results)


def _check_enough_samples(scheme: Scheme) -> None:
    """Require as many different points in q-space as the smallest lattice has nodes."""
    least = node_count((1, 1, 1))
    if (found := count_directions(scheme.directions, scheme.b)) < least:
        raise InputError(
            f"Too few directions: HYDI-DSI needs at least {least} diffusion-weighted volumes that differ in direction "
            f"or b, but the acquisition has {found}. Fit only the tensor."
        )


def _checked_tensor(tensor: ArrayLike, grid: tuple[int, ...]) -> NDArray[Any]:
    """Refuse tensors in other units, whose eigenvalues would all be quietly clipped."""
    tensors = voxelwise(tensor, "tensor", grid, (6,))
    diagonal = tensors[..., 0][(tensors[..., 0] > 0) & np.isfinite(tensors[..., 0])]
    if diagonal.size and ((typical := np.median(diagonal)) > 0.1 or 1e-11 < typical < 1e-8):
        unit = "µm²/ms" if typical > 0.1 else "m²/s"
        raise InputError(f"tensor has a median xx of {typical:.3g}. Is it in {unit}? Give it in mm²/s.")
    return tensors


def _outputs(lattice: Lattice, dtype: DTypeLike) -> dict[str, Output]:
    shapes = {
        "bandwidths": (3,),
        "frame": (3, 3),
        "tensor": (6,),
        "residual": (),
        "laplacian_energy": (),
        "laplacian_weight": (),
    }
    return {name: Output(shape, outside=0) for name, shape in shapes.items()} | {
        "eap": Output((node_count(lattice),), dtype, outside=0),
        "samples_used": Output((), np.int32, outside=0),
        "status": STATUS_OUTPUT,
    }


def _place_lattices(
    tensors: Floats, frames: Floats | None, status: Bytes, lattice: Lattice, time: float, options: HydiOptions
) -> tuple[Floats, Floats]:
    """Return the frames and bandwidths of a block, and mark unusable tensors and frames in ``status``."""
    usable = np.isfinite(tensors).all(axis=1)
    tensors[~usable] = 0
    diffusivities, own_frames = lattice_axes(tensors, options.free_diffusivity, options.frame_convention)
    if frames is not None:
        usable &= is_orthonormal(frames)
    status[~usable] = Status.BAD_DATA
    extents = np.sqrt(-4 * time * np.log(options.support_threshold) * diffusivities)
    return own_frames if frames is None else frames, np.array(lattice) / extents


def _fit_propagators(
    design: Design, block: Block, tensors: Floats, lattice: Lattice, options: HydiOptions
) -> dict[str, ArrayLike]:
    if options.gcv:
        choose_weights(design, block)
    masses, residuals, energies, counts = fit_masses(design, block, options.constrained)
    masses *= block.bandwidths.prod(axis=1, keepdims=True)
    masses /= multiplicities(lattice)
    results = {
        "eap": masses,
        "bandwidths": block.bandwidths,
        "frame": block.frames,
        "tensor": tensors,
        "residual": residuals,
        "laplacian_energy": energies,
        "laplacian_weight": block.weights,
    }
    return without_failures(results, block.status) | {"samples_used": counts}


def _design(lattice: Lattice, q: Floats, support_threshold: float) -> Design:
    radii, nodes = np.array(lattice), lattice_nodes(lattice)
    strides = node_strides((2 * radii).tolist())
    # Measured in nodes, the propagator of the tensor is the same in every voxel.
    gaussian = multiplicities(lattice) * support_threshold ** ((nodes / radii) ** 2).sum(axis=1)
    return Design(q, radii, 2 * radii, nodes, strides, nodes @ strides, _penalties(lattice), gaussian / gaussian.sum())


def _penalties(lattice: Lattice) -> Floats:
    """Return the six tables of `Design.penalties`.

    The Laplacian is taken in the Fourier transform of the lattice with one more node on each axis. L has a row
    Σ(Qθ)²·cos(θ·n) for each of that transform's frequencies θ that comes after the origin.
    """
    radii = np.array(lattice)
    box = box_of_nodes((-radii).tolist(), (radii + 1).tolist())
    frequencies = box[np.flatnonzero(~box.any(axis=1))[0] + 1 :]
    x, y, z = ((np.pi * frequencies / (radii + 1)) ** 2).T
    spectra = np.zeros((6, *(2 * radii + 2)))
    spectra[:, *frequencies.T] = x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z
    sums = np.fft.fftn(spectra, axes=(1, 2, 3)).real
    return np.ascontiguousarray(sums[:, *box_of_nodes((-2 * radii).tolist(), (2 * radii).tolist()).T]) / 2
