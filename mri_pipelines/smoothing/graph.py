"""Which voxels are neighbours, and how strongly their spectra are drawn together."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.kernels.runtime.jit import Floats, Integers
from mri_pipelines.kernels.smoothing.graph import label_pieces_and_colours
from mri_pipelines.kernels.smoothing.state import Edges


def grid_edges(mask: NDArray[np.bool_]) -> Integers:
    """Return the (edges, 2) pairs of masked voxels that share a face, numbered as in ``values[mask]``."""
    numbers = np.full(mask.shape, -1, np.int64)
    numbers[mask] = np.arange(np.count_nonzero(mask))
    pairs = []
    for axis in range(mask.ndim):
        along = np.moveaxis(numbers, axis, 0)
        pairs.append(np.stack([along[:-1], along[1:]], axis=-1).reshape(-1, 2))
    edges = np.concatenate(pairs)
    return edges[(edges >= 0).all(axis=1)]


@dataclass(frozen=True, eq=False)
class Graph:
    """Weighted edges in compressed rows: voxel v's are ``starts[v]:starts[v + 1]``, so each is held at both ends."""

    starts: Integers
    neighbours: Integers
    weights: Floats

    @classmethod
    def from_edges(cls, voxels: int, edges: Integers, weights: ArrayLike) -> "Graph":
        """Build from (edges, 2) pairs, each given once, with one weight for all or for each. Zero means no edge."""
        weights = np.broadcast_to(np.asarray(weights, np.float64), len(edges))
        edges, weights = edges[weights > 0], weights[weights > 0]
        here, there = edges.T.ravel(), edges[:, ::-1].T.ravel()
        order = np.argsort(here, kind="stable")
        starts = np.searchsorted(here[order], np.arange(voxels + 1))
        return cls(starts, there[order], np.tile(weights, 2)[order])

    @property
    def edges(self) -> Edges:
        """The form in which kernels take a graph."""
        return Edges(self.starts, self.neighbours, self.weights)

    @cached_property
    def isolated(self) -> NDArray[np.bool_]:
        """Whether each voxel lacks neighbours."""
        return np.diff(self.starts) == 0

    def pieces_and_colours(self) -> tuple[list[Integers], list[Integers]]:
        """Group the voxels that have neighbours by connected piece, and by colour; no edge lies within a colour."""
        pieces, colours = np.full((2, len(self.isolated)), -1, np.int64)
        label_pieces_and_colours(self.starts, self.neighbours, pieces, colours)
        voxels = np.flatnonzero(~self.isolated)
        return grouped(voxels, pieces), grouped(voxels, colours)

    def laplacian(self) -> Any:
        """Return the weighted Laplacian as a sparse array."""
        from scipy import sparse

        adjacency = sparse.csr_array((self.weights, self.neighbours, self.starts), shape=(len(self.isolated),) * 2)
        return (sparse.diags_array(adjacency.sum(axis=1)) - adjacency).tocsc()


def grouped(voxels: Integers, labels: Integers) -> list[Integers]:
    """Split ``voxels`` by their ``labels[voxel]``, keeping their order within each group."""
    ordered = voxels[np.argsort(labels[voxels], kind="stable")]
    return np.split(ordered, np.flatnonzero(np.diff(labels[ordered])) + 1) if len(voxels) else []
