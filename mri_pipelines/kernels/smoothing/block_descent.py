"""Block descent with over-relaxation on J = ½ Σ|A f − y|² + ½ Σ w|f − g|² over f ≥ 0, one voxel's f at a time.

With its neighbours g held still, and W = Σ w over its edges, a voxel's spectrum moves from f₀ to the minimiser of

    ½|A f − y|² + ½ρ|f − c|²,    ρ = W / ω,    c = (1 − W/ρ)·f₀ + Σ (w/ρ)·g.

At ω = 1 the centre c is the neighbours' weighted mean, and the move minimises J. An over-relaxation factor ω between
1 and 2 puts c beyond that mean, as seen from f₀, and saves many sweeps. A larger ρ than W/ω only shortens the move.

`dual_newton` finds the minimiser, but need not find it exactly. If it stops with the dual gradient r, its f is the
exact minimiser for the signal y + r, and from that follows

    J(f) − J(f₀) ≤ ½|r|² − ½(2 − ω)·ρ·|f − f₀|².

So it stops once |r|² is under half of (2 − ω)·ρ·|f − f₀|², and every move lowers J.
"""

from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.runtime.jit import Bytes, Flags, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, Vector, load, multiply_add, splat, store
from mri_pipelines.kernels.smoothing.dual_newton import finish_voxel, start_group
from mri_pipelines.kernels.smoothing.state import Edges, Group, Iterate, ReducedProblem, Scratch, new_group, new_scratch

_GROUP = 6  # voxels that share a pass over the dictionary
_RETRIES, _RETRY_FACTOR = 5, 100  # of ρ


class Sweep(NamedTuple):
    """The settings of one sweep."""

    omega: float  #: ω, the over-relaxation factor
    least_rho: float  #: keeps Newton's matrix well conditioned where the edges are very light
    is_first: bool  #: whether the voxels have no support yet; each then starts from that of the one before


@kernel
def move_voxels(voxels: Integers, problem: ReducedProblem, iterate: Iterate, sweep: Sweep) -> int:
    """Improve the spectra of ``voxels``, which share no edge, and return for how many Newton's method failed."""
    width, rank = iterate.spectra.shape[1], problem.signals.shape[1]
    group, scratch = new_group(_GROUP, width, rank), new_scratch(width, rank)
    rhos, moved = np.empty(_GROUP), np.empty(_GROUP, np.bool_)
    # Without a support or a matrix of its own, each voxel must wait for the one before.
    rebuilds = sweep.is_first or not len(iterate.grams)
    failures = start = 0
    while start < len(voxels):
        members = voxels[start : _end_of_group(voxels, start, 1 if rebuilds else _GROUP, problem.dictionary_of)]
        if sweep.is_first and start > 0:
            _copy_support(iterate.supports[voxels[start - 1]], iterate.supports[voxels[start]])
        for member in range(len(members)):
            rhos[member] = max(_total_weight(members[member], problem.edges) / sweep.omega, sweep.least_rho)
        _move_group(members, rhos, problem, iterate, sweep.omega, rebuilds, group, scratch, moved)

        for member in range(len(members)):
            alone = members[member : member + 1]
            for _ in range(_RETRIES):
                if moved[member]:
                    break
                rhos[member] *= _RETRY_FACTOR  # a shorter move is an easier problem
                _move_group(alone, rhos[member:], problem, iterate, sweep.omega, True, group, scratch, moved[member:])
            failures += not moved[member]
        start += len(members)
    return failures


@kernel(allocates=False, inline=True)
def _end_of_group(voxels: Integers, start: int, most: int, dictionary_of: Integers) -> int:
    """Return the end of the run of at most ``most`` voxels that have the dictionary of ``voxels[start]``."""
    stop = start + 1
    while stop < min(start + most, len(voxels)) and dictionary_of[voxels[stop]] == dictionary_of[voxels[start]]:
        stop += 1
    return stop


@kernel(allocates=False, inline=True)
def _copy_support(source: Bytes, target: Bytes) -> None:
    for column in range(len(source)):
        target[column] = source[column]


@kernel(allocates=False)
def _move_group(
    voxels: Integers,
    rhos: Floats,
    problem: ReducedProblem,
    iterate: Iterate,
    omega: float,
    rebuilds: bool,
    group: Group,
    scratch: Scratch,
    moved: Flags,
) -> None:
    """Move voxels of one dictionary, each with its entry of ``rhos``, and write whether each was ``moved``."""
    for member, voxel in enumerate(voxels):
        group.rho[member] = rhos[member]
        _write_centre(voxel, problem.edges, iterate.spectra, rhos[member], group.z[member])
    start_group(voxels, problem, iterate, rebuilds, group, scratch)
    for member in range(len(voxels)):
        moved[member] = finish_voxel(voxels, member, problem, iterate, 1 - omega / 2, group, scratch)


@kernel(allocates=False, inline=True)
def _total_weight(voxel: int, edges: Edges) -> float:
    """Return W."""
    weight = 0.0
    for edge in range(edges.starts[voxel], edges.starts[voxel + 1]):
        weight += edges.weights[edge]
    return weight


@kernel(allocates=False)
def _write_centre(voxel: int, edges: Edges, spectra: Floats, rho: float, centre: Floats) -> None:
    """Write c = (1 − W/ρ)·f₀ + Σ (w/ρ)·g."""
    neighbours, weights = edges.neighbours, edges.weights
    so_far, share = spectra[voxel], splat(1 - _total_weight(voxel, edges) / rho)
    # Four neighbours a pass keep as many streams from memory in flight. Missing ones repeat the last, unweighted.
    last = edges.starts[voxel + 1] - 1
    for edge in range(edges.starts[voxel], last + 1, 4):
        a, b = spectra[neighbours[edge]], spectra[neighbours[min(edge + 1, last)]]
        c, d = spectra[neighbours[min(edge + 2, last)]], spectra[neighbours[min(edge + 3, last)]]
        pull_a, pull_b = _pull(weights, edge, last, rho), _pull(weights, edge + 1, last, rho)
        pull_c, pull_d = _pull(weights, edge + 2, last, rho), _pull(weights, edge + 3, last, rho)
        for at in range(0, len(centre), LANES):
            part = multiply_add(pull_b, load(b, at), multiply_add(pull_a, load(a, at), share * load(so_far, at)))
            store(centre, at, multiply_add(pull_d, load(d, at), multiply_add(pull_c, load(c, at), part)))
        so_far, share = centre, splat(1.0)


@kernel(allocates=False, inline=True)
def _pull(weights: Floats, edge: int, last: int, rho: float) -> Vector:
    """Return w/ρ in every lane, or zero beyond the ``last`` edge."""
    return splat(weights[edge] / rho if edge <= last else 0.0)
