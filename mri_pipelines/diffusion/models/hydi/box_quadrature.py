"""Integrals over a propagator's box in q-space, as pyramids from the origin to its faces.

In units of the bandwidths the box and the nodes are the same in every voxel, so whatever is integrated along the
rays is tabulated once. Symmetry leaves one octant of the box, and one octant of the nodes.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from mri_pipelines.diffusion.models.hydi.lattice import Lattice, box_of_nodes, node_strides
from mri_pipelines.kernels.runtime.jit import Floats, Integers

#: With their opposites, these take one octant to all eight.
MIRRORS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]])


def face_points(dimensions: int, count: int) -> tuple[Floats, Floats]:
    """Return Gauss–Legendre points (n, dimensions) on the outer faces of the box from 0 to ½, and their weights."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    face = np.array(list(itertools.product((roots + 1) / 4, repeat=dimensions - 1)))
    areas = np.array(list(itertools.product(weights / 4, repeat=dimensions - 1))).prod(axis=1)
    return np.vstack([np.insert(face, axis, 0.5, axis=1) for axis in range(dimensions)]), np.tile(areas, dimensions)


def octant_nodes(lattice: Lattice) -> Integers:
    """Return the nodes that have no negative coordinate."""
    return box_of_nodes((0, 0, 0), lattice)


class Fold:
    """Adds to each of some nodes of the octant its mirror images in the whole lattice, with a sign for each mirror."""

    def __init__(self, lattice: Lattice, nodes: Integers, signs: Sequence[int] = (1, 1, 1, 1)) -> None:
        self._places = np.abs(nodes * MIRRORS[:, None] @ node_strides(lattice))
        self._factors = np.outer(signs, 2 / 2.0 ** (nodes == 0).sum(axis=1))

    def __call__(self, eap: Floats) -> Floats:
        """Take values (voxels, stored nodes) to sums (voxels, nodes)."""
        a, b, c, d = (
            eap.take(places, axis=1) * factors for places, factors in zip(self._places, self._factors, strict=True)
        )
        return a + b + c + d
