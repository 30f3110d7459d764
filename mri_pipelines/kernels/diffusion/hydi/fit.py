"""HYDI-DSI: the masses on a lattice that best explain a voxel's attenuation.

The cost is ‖Ap − y‖² + λ‖Lp‖². Neither A nor L is formed: their Gram matrices are lattice matrices.
"""

from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.diffusion.hydi.lattice_gcv import choose_weight, new_gcv
from mri_pipelines.kernels.diffusion.hydi.lattice_matrix import quadratic_form
from mri_pipelines.kernels.diffusion.hydi.lattice_waves import Waves, add_wave, new_waves, place_samples, sum_waves
from mri_pipelines.kernels.diffusion.hydi.quadratic_program import (
    ActiveSet,
    clip_free_minimum,
    minimise,
    new_active_set,
)
from mri_pipelines.kernels.diffusion.hydi.warm_start import guess_masses, new_guess
from mri_pipelines.kernels.linalg.tiles import room
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.status import BAD_DATA, FITTED, NOT_CONVERGED


class Design(NamedTuple):
    """What all voxels share."""

    q: Floats  # (samples, 3) in 1/mm
    radii: Integers  # (3,)
    doubled_radii: Integers
    nodes: Integers  # (nodes, 3)
    strides: Integers  # (3,) of a table on the doubled lattice
    offsets: Integers  # (nodes,) from that table's centre
    penalties: Floats  # (6, table) the parts of LᵀL that go with Qx⁴, Qy⁴, Qz⁴, Qx²Qy², Qx²Qz² and Qy²Qz²
    start: Floats  # (nodes,) masses from which the search starts


class Block(NamedTuple):
    """The voxels in hand. Only those whose status is FITTED are worked on."""

    attenuation: Floats  # (voxels, samples)
    frames: Floats  # (voxels, 3, 3)
    bandwidths: Floats  # (voxels, 3) in 1/mm
    weights: Floats  # (voxels,) λ
    status: Bytes


@kernel
def choose_weights(design: Design, block: Block) -> None:
    """Set each voxel's weight by generalised cross-validation."""
    samples = len(design.q)
    waves, work = new_waves(samples, _largest(design.radii)), new_gcv(len(design.nodes), samples)
    values, penalty = np.zeros(room(samples)), np.zeros(design.penalties.shape[1])
    for voxel in range(len(block.status)):
        used = _prepare(design, block, voxel, waves, values, penalty) if block.status[voxel] == FITTED else 0
        if used > 0:
            block.weights[voxel] = choose_weight(work, waves, used, values, penalty, design.nodes, design.offsets)


@kernel
def fit_masses(design: Design, block: Block, constrained: bool) -> tuple[Floats, Floats, Floats, Integers]:
    """Return the masses (voxels, nodes), ‖Ap − y‖², ‖Lp‖² and the number of samples used; update the status."""
    voxels, samples = block.attenuation.shape
    nodes, offsets, table_size = len(design.nodes), design.offsets, design.penalties.shape[1]
    masses, counts = np.zeros((voxels, nodes)), np.zeros(voxels, np.int64)
    residuals, energies = np.zeros(voxels), np.zeros(voxels)
    waves = new_waves(samples, _largest(design.doubled_radii))
    guess, active = new_guess(nodes, table_size), new_active_set(nodes)
    values, halves, linear = np.zeros(room(samples)), np.zeros(room(samples)), np.zeros(nodes)
    penalty, table = np.zeros(table_size), np.zeros(table_size)
    for voxel in range(voxels):
        if block.status[voxel] != FITTED:
            continue
        used = counts[voxel] = _prepare(design, block, voxel, waves, values, penalty)
        if used == 0:
            block.status[voxel] = BAD_DATA
            continue
        _normal_equations(design, waves, used, values, halves, block.weights[voxel], penalty, table, linear)
        if constrained:
            guess_masses(guess, table, offsets, design.doubled_radii[1] + 1, linear, design.start)
            size = minimise(active, table, offsets, linear, guess.masses)
        else:
            size = clip_free_minimum(active, table, offsets, linear)
        for i in range(size):
            masses[voxel, active.free[i]] = active.masses[i]
        residuals[voxel] = _squared_residual(design, waves, used, values, active, size)
        energies[voxel] = quadratic_form(penalty, active.offsets, active.masses, size)
        if size == 0 or not np.isfinite(energies[voxel]):
            block.status[voxel] = NOT_CONVERGED
    return masses, residuals, energies, counts


@kernel(inline=True, allocates=False)
def _largest(radii: Integers) -> int:
    return max(radii[0], radii[1], radii[2])


@kernel(allocates=False)
def _prepare(design: Design, block: Block, voxel: int, waves: Waves, values: Floats, penalty: Floats) -> int:
    """Fill a voxel's waves, their values y and the table of LᵀL; return the number of samples used."""
    bandwidths, parts = block.bandwidths[voxel], design.penalties
    used = place_samples(waves, design.q, block.frames[voxel], bandwidths)
    for i in range(len(values)):
        values[i] = block.attenuation[voxel, waves.samples[i]] if i < used else 0.0
    scale = (bandwidths[0] * bandwidths[1] * bandwidths[2]) ** (-2 / 3)
    x, y, z = scale * bandwidths[0] ** 2, scale * bandwidths[1] ** 2, scale * bandwidths[2] ** 2
    for i in range(len(penalty)):
        penalty[i] = (
            x * (x * parts[0, i] + y * parts[3, i] + z * parts[4, i])
            + y * (y * parts[1, i] + z * parts[5, i])
            + z * z * parts[2, i]
        )
    return used


@kernel(allocates=False)
def _normal_equations(
    design: Design,
    waves: Waves,
    used: int,
    values: Floats,
    halves: Floats,
    weight: float,
    penalty: Floats,
    table: Floats,
    linear: Floats,
) -> None:
    """Put AᵀA + λLᵀL in ``table`` and Aᵀy in ``linear``."""
    sum_waves(waves, used, values, design.radii, design.strides, table)
    for k in range(len(linear)):
        linear[k] = table[len(table) // 2 + design.offsets[k]]
    for i in range(len(halves)):
        halves[i] = 0.5 if i < used else 0.0
    sum_waves(waves, used, halves, design.doubled_radii, design.strides, table)
    for i in range(len(table)):
        table[i] += weight * penalty[i]


@kernel(allocates=False)
def _squared_residual(design: Design, waves: Waves, used: int, values: Floats, active: ActiveSet, size: int) -> float:
    """Take the fitted signal from ``values``, and sum the squares. The normal equations would lose digits."""
    for i in range(size):
        add_wave(waves, used, design.nodes[active.free[i]], -active.masses[i], values)
    result = 0.0
    for i in range(used):
        result += values[i] ** 2
    return result
