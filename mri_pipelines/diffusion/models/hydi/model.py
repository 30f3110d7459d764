"""The HYDI-DSI problem of one scheme and lattice, set up once and solved for blocks of voxels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mri_pipelines.diffusion.arrays import without_failures
from mri_pipelines.diffusion.models.hydi.lattice import (
    Lattice,
    box_of_nodes,
    is_orthonormal,
    lattice_axes,
    lattice_nodes,
    multiplicities,
    node_strides,
)
from mri_pipelines.diffusion.models.hydi.options import HydiOptions, node_count
from mri_pipelines.diffusion.scheme import Scheme, q_vectors
from mri_pipelines.errors import InputError
from mri_pipelines.kernels.diffusion.hydi.fit import Block, Design, choose_weights, fit_masses
from mri_pipelines.kernels.runtime.jit import Bytes, Floats
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status, map_voxels

# With fewer samples than nodes and no penalty there are many best fits. This weight picks the smoothest.
_LEAST_WEIGHT = 1e-10
_NODE_PAIRS_PER_BLOCK = 2e7  # about a twentieth of a second, and ten times that with GCV


class LatticeModel:
    """Places each voxel's lattice by its tensor, and fits the propagator on it."""

    def __init__(self, scheme: Scheme, lattice: Lattice, time: float, options: HydiOptions) -> None:
        self._lattice, self._time, self._options = lattice, time, options
        self._design = _design(lattice, q_vectors(scheme.b, scheme.directions, time), options.support_threshold)

    def fit(self, attenuation: Floats, tensors: Floats, frames: Floats | None, status: Bytes) -> dict[str, ArrayLike]:
        """Return the fields of `HydiFit` for a block. Only voxels whose ``status`` is FITTED are worked on."""
        options = self._options
        frames, bandwidths = _place_lattices(tensors, frames, status, self._lattice, self._time, options)
        weights = np.full(len(status), max(options.laplacian_weight, _LEAST_WEIGHT))
        block = Block(attenuation.clip(*options.attenuation_range), frames, bandwidths, weights, status)
        return _fit_propagators(self._design, block, tensors, options)

    def map(
        self,
        fit_block: Callable[..., dict[str, ArrayLike]],
        inputs: Sequence[NDArray[Any]],
        further: Mapping[str, Output],
        *,
        mask: ArrayLike | None,
        threads: int,
        dtype: DTypeLike,
    ) -> dict[str, NDArray[Any]]:
        """Run `map_voxels` for a function that returns what `fit` does, and some ``further`` outputs."""
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise InputError(f"dtype is {np.dtype(dtype)}; choose float32 or float64.")
        outputs = {**_outputs(self._lattice, dtype), **further}
        size = int(np.clip(_NODE_PAIRS_PER_BLOCK / node_count(self._lattice) ** 2, 4, 1024))
        return map_voxels(fit_block, inputs, outputs, mask=mask, threads=threads, label="HYDI-DSI", block_size=size)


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


def _fit_propagators(design: Design, block: Block, tensors: Floats, options: HydiOptions) -> dict[str, ArrayLike]:
    if options.gcv:
        choose_weights(design, block)
    masses, residuals, energies, counts = fit_masses(design, block, options.constrained)
    masses *= block.bandwidths.prod(axis=1, keepdims=True) / 2
    masses[:, 0] *= 2  # only the origin has no mirror image to share its mass with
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
    offsets = (nodes @ strides).astype(np.uint32)
    return Design(q, radii, 2 * radii, nodes, strides, offsets, _penalties(lattice), gaussian / gaussian.sum())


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
