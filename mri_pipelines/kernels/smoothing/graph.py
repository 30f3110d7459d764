"""Graphs of voxels in compressed rows: voxel v's neighbours are ``neighbours[starts[v]:starts[v + 1]]``."""

import numpy as np

from mri_pipelines.kernels.runtime.jit import Integers, kernel


@kernel
def label_pieces_and_colours(starts: Integers, neighbours: Integers, pieces: Integers, colours: Integers) -> None:
    """Number the connected pieces from 0, and colour the voxels so that no neighbours share a colour.

    Both outputs must hold -1. Colouring breadth first needs only two colours on any part of a grid.
    """
    queue = np.empty(len(pieces), np.int64)
    forbidden_for = np.empty(len(pieces) + 1, np.int64)
    for colour in range(len(forbidden_for)):
        forbidden_for[colour] = -1
    piece = head = tail = 0
    for root in range(len(pieces)):
        if pieces[root] >= 0:
            continue
        pieces[root], queue[tail] = piece, root
        tail += 1
        while head < tail:
            voxel = queue[head]
            head += 1
            for edge in range(starts[voxel], starts[voxel + 1]):
                neighbour = neighbours[edge]
                if pieces[neighbour] < 0:
                    pieces[neighbour], queue[tail] = piece, neighbour
                    tail += 1
                elif colours[neighbour] >= 0:
                    forbidden_for[colours[neighbour]] = voxel
            colour = 0
            while forbidden_for[colour] == voxel:
                colour += 1
            colours[voxel] = colour
        piece += 1
