"""Finding the noise in patches of voxels by principal component analysis.

A patch is a matrix X of n voxels by m volumes, less each volume's mean, which leaves it n − 1 independent rows. The
eigenvalues of XᵀX give the noise level, and so the components v that stand out from it. What is left of a voxel x, the
noise, is x − Σ (x·v)·v.

Those components are kept whole. Shrinking them would lower the images' error a little more, but it draws each voxel
towards its patch's mean, which in simulation took 0.04 to 0.1 from the FA of white matter.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.eigenpairs import Eigenpairs, find_eigenvalues, find_eigenvectors, new_eigenpairs
from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.tiles import TILE_COLUMNS, TILE_ROWS, room, subtract_tile
from mri_pipelines.kernels.linalg.vectors import add_multiple, dot
from mri_pipelines.kernels.preprocessing.marchenko_pastur import count_signal, noise_variance
from mri_pipelines.kernels.runtime.jit import Flags, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import padded

#: A patch with fewer voxels cannot tell noise from signal, and is passed over.
LEAST_VOXELS = 16
# Outside the mask, a voxel darker than this share of those inside may be air, whose magnitude has less noise.
_LEAST_BRIGHTNESS = 1 / 3


class Voxels(NamedTuple):
    """Voxels in such an order that each patch is a run of them."""

    values: Floats  #: (voxels, volumes)
    brightness: Floats  #: 0 for those that cannot be used
    is_wanted: Flags  #: usable, and within the mask


class Sums(NamedTuple):
    """For each voxel, sums over the patches that hold it. All but the first are multiplied by the patch's weight."""

    weight: Floats
    noise_level: Floats  #: σ
    share_left: Floats  #: of the noise's variance
    noise: Floats  #: (voxels, volumes) what is to be removed


class Work(NamedTuple):
    """One thread's buffers."""

    members: Integers  #: the voxels of the patch in hand
    patch: Floats  #: X, with zeros up to whole tiles
    means: Floats
    eigenpairs: Eigenpairs


def new_work(run: int, n_volumes: int) -> Work:
    """Return buffers for patches that are runs of so many voxels."""
    patch = aligned_zeros(run, padded(n_volumes, TILE_COLUMNS) | TILE_COLUMNS)
    return Work(np.zeros(run, np.int64), patch, np.zeros(n_volumes), new_eigenpairs(n_volumes))


@kernel(allocates=False)
def add_patches(voxels: Voxels, starts: Integers, work: Work, sums: Sums) -> None:
    """Add to ``sums`` the patch that begins at each of ``starts``. Only its wanted voxels are added to."""
    n_volumes = len(work.means)
    for start in starts:
        n_voxels = _choose_members(voxels, start, work.members)
        if n_voxels < LEAST_VOXELS:
            continue
        _centre(voxels.values, work.members[:n_voxels], work.means, work.patch)
        _form_gram(work.patch, n_voxels, n_volumes, work.eigenpairs.form.matrix)
        if not find_eigenvalues(work.eigenpairs):
            continue
        eigenvalues, longer_side = work.eigenpairs.values[: min(n_volumes, n_voxels - 1)], max(n_volumes, n_voxels - 1)
        variance = noise_variance(eigenvalues, longer_side)
        if not math.isfinite(variance):
            continue
        n_kept = count_signal(eigenvalues, longer_side, variance)
        find_eigenvectors(work.eigenpairs, n_kept)

        # The means and the kept components still hold about this share of the noise. Cleaner patches count for more.
        share_left = 1 - (1 - n_kept / n_volumes) * (1 - (1 + n_kept) / n_voxels)
        weight = 1 / share_left
        for member in range(n_voxels):
            voxel, row = work.members[member], work.patch[member, :n_volumes]
            if not voxels.is_wanted[voxel]:
                continue
            for component in range(n_kept):
                vector = work.eigenpairs.vectors[component]
                add_multiple(row, -dot(vector, row), vector)
            add_multiple(sums.noise[voxel], weight, row)
            sums.weight[voxel] += weight
            sums.noise_level[voxel] += weight * math.sqrt(variance)
            sums.share_left[voxel] += weight * share_left


@kernel(allocates=False)
def _choose_members(voxels: Voxels, start: int, members: Integers) -> int:
    """List a run's wanted voxels, and those others that are about as bright. Return their number."""
    n_wanted, total = 0, 0.0
    for voxel in range(start, start + len(members)):
        if voxels.is_wanted[voxel]:
            n_wanted, total = n_wanted + 1, total + voxels.brightness[voxel]
    count, least = 0, _LEAST_BRIGHTNESS * total / n_wanted if n_wanted else math.inf
    for voxel in range(start, start + len(members)):
        if voxels.is_wanted[voxel] or voxels.brightness[voxel] > least:
            members[count] = voxel
            count += 1
    return count


@kernel(allocates=False)
def _centre(values: Floats, members: Integers, means: Floats, patch: Floats) -> None:
    """Form X."""
    for volume in range(len(means)):
        means[volume] = 0.0
    for voxel in members:
        add_multiple(means, 1 / len(members), values[voxel])
    for member in range(len(members)):
        row, source = patch[member], values[members[member]]
        for volume in range(len(means)):
            row[volume] = source[volume] - means[volume]


@kernel(allocates=False)
def _form_gram(patch: Floats, n_voxels: int, n_volumes: int, gram: Floats) -> None:
    """Set ``gram`` to XᵀX, from the tiles on and above its diagonal."""
    width = room(n_volumes)
    for row in range(width):
        for column in range(width):
            gram[row, column] = 0.0
    for column in range(0, width, TILE_COLUMNS):
        for row in range(0, column + TILE_COLUMNS, TILE_ROWS):
            subtract_tile(gram, row, column, patch, patch, n_voxels)
    for row in range(width):
        for column in range(row, width):
            gram[row, column] = gram[column, row] = -gram[row, column]
