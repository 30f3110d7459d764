"""The arrays of the block descent: the problem, the iterate, and the room to work in.

A dictionary A is (rank, columns), after its reduction to its leading singular vectors. The rank is padded with zeros
to whole vectors, and the columns to whole tiles.
"""

from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.memory import aligned_zeros
from mri_pipelines.kernels.linalg.tiles import room
from mri_pipelines.kernels.runtime.jit import Bytes, Flags, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES


class Edges(NamedTuple):
    """A graph in compressed rows: voxel v's edges are ``starts[v]:starts[v + 1]``, so each is held at both ends."""

    starts: Integers  #: (voxels + 1,)
    neighbours: Integers  #: the voxel at each edge's other end
    weights: Floats  #: each edge's w


class ReducedProblem(NamedTuple):
    """What stays the same from sweep to sweep. Each dictionary is held twice, to suit two kinds of product."""

    edges: Edges
    signals: Floats  #: (voxels, rank): y
    dictionary_of: Integers  #: (voxels,): which dictionary is each voxel's
    columns: Floats  #: (dictionaries, columns, rank), for sums over a few columns
    tiles: Floats  #: (dictionaries, columns / TILE, rank, TILE), for products with all columns


class Iterate(NamedTuple):
    """What a sweep improves, and hands on to the next."""

    spectra: Floats  #: (voxels, columns): f
    supports: Bytes  #: (voxels, columns): 1 for the columns in S, where f was last positive
    grams: Floats  #: (voxels, rank, rank): Σ aaᵀ over S. If it has no voxels, the sum is rebuilt on every visit.


class Group(NamedTuple):
    """The dual problems of a few voxels with one dictionary: a row for each member."""

    rho: Floats  #: ρ
    z: Floats  #: (members, columns): first the centre c, and then c + Aᵀu
    u: Floats  #: (members, rank or more): the dual unknowns
    gradient: Floats  #: (members, rank or more): ρu + A max(0, z) − y
    started: Flags  #: whether the first Newton step could be taken
    lane_sums: Floats  #: (members, rank · LANES): room for `write_misfits`


class Scratch(NamedTuple):
    """Room for Newton's method in one voxel. Nothing in it outlasts that voxel."""

    gram: Floats  #: (rank, rank): Σ aaᵀ, for voxels that keep none
    cholesky: Floats  #: the factor of ρI + Σ aaᵀ
    step: Floats  #: (1, rank or more): the Newton step in u
    trial: Floats  #: (1, columns): z after that step
    flipped: Bytes  #: (columns,): 1 for the columns that enter or leave S
    listed: Integers  #: (columns,): begins with a list of columns
    amounts: Floats  #: |z| in each listed column
    signs: Floats  #: 1 for each listed column that enters S, and −1 for each that leaves


@kernel
def new_group(members: int, width: int, rank: int) -> Group:
    """Return room for ``members`` voxels with ``width`` columns."""
    return Group(
        np.empty(members),
        aligned_zeros(members, width),
        aligned_zeros(members, room(rank)),
        aligned_zeros(members, room(rank)),
        np.empty(members, np.bool_),
        aligned_zeros(members, rank * LANES),
    )


@kernel
def new_scratch(width: int, rank: int) -> Scratch:
    """Return room for a voxel with ``width`` columns."""
    return Scratch(
        aligned_zeros(rank, rank),
        aligned_zeros(room(rank), room(rank)),
        aligned_zeros(1, room(rank)),
        aligned_zeros(1, width),
        np.empty(width, np.uint8),
        np.empty(width, np.int64),
        np.empty(width),
        np.empty(width),
    )
