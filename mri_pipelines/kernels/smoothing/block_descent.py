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

from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.smoothing.dual_newton import move_to_minimiser
from mri_pipelines.kernels.smoothing.state import Edges, Iterate, ReducedProblem, Scratch

_RETRIES, _RETRY_FACTOR = 5, 100  # of ρ


class Sweep(NamedTuple):
    """The settings of one sweep."""

    omega: float  #: ω, the over-relaxation factor
    least_rho: float  #: keeps Newton's matrix well conditioned where the edges are very light
    is_first: bool  #: whether the voxels have no support yet; each then starts from that of the one before
    known: int  #: the rank up to which the voxels have Σ aaᵀ from an earlier sweep


@kernel(allocates=False)
def move_voxels(voxels: Integers, problem: ReducedProblem, iterate: Iterate, sweep: Sweep, scratch: Scratch) -> int:
    """Improve the spectra of ``voxels`` in turn, and return for how many Newton's method failed."""
    failures, slack = 0, 1 - sweep.omega / 2
    for place, voxel in enumerate(voxels):
        if sweep.is_first and place > 0:
            _copy_support(iterate.supports[voxels[place - 1]], iterate.supports[voxel])
        rho = max(_total_weight(voxel, problem.edges) / sweep.omega, sweep.least_rho)
        for retry in range(_RETRIES + 1):
            _write_centre(voxel, problem.edges, iterate, rho, scratch.z, scratch.within)
            if move_to_minimiser(voxel, rho, slack, 0 if retry else sweep.known, problem, iterate, scratch):
                break
            rho *= _RETRY_FACTOR  # a shorter move is an easier problem
        else:
            failures += 1
    return failures


@kernel(allocates=False, inline=True)
def _copy_support(source: Bytes, target: Bytes) -> None:
    for column in range(len(source)):
        target[column] = source[column]


@kernel(allocates=False, inline=True)
def _total_weight(voxel: int, edges: Edges) -> float:
    """Return W."""
    weight = 0.0
    for edge in range(edges.starts[voxel], edges.starts[voxel + 1]):
        weight += edges.weights[edge]
    return weight


@kernel(allocates=False)
def _write_centre(voxel: int, edges: Edges, iterate: Iterate, rho: float, centre: Floats, within: Floats) -> None:
    """Write c = (1 − W/ρ)·f₀ + Σ (w/ρ)·g, and a copy with zeros outside the voxel's support."""
    neighbours, weights, spectra, support = edges.neighbours, edges.weights, iterate.spectra, iterate.supports[voxel]
    so_far, share = spectra[voxel], 1 - _total_weight(voxel, edges) / rho
    # Four neighbours a pass keep as many streams from memory in flight. Missing ones repeat the last, unweighted.
    last = edges.starts[voxel + 1] - 1
    for edge in range(edges.starts[voxel], last + 1, 4):
        a, b = spectra[neighbours[edge]], spectra[neighbours[min(edge + 1, last)]]
        c, d = spectra[neighbours[min(edge + 2, last)]], spectra[neighbours[min(edge + 3, last)]]
        pull_a, pull_b = _pull(weights, edge, last, rho), _pull(weights, edge + 1, last, rho)
        pull_c, pull_d = _pull(weights, edge + 2, last, rho), _pull(weights, edge + 3, last, rho)
        for at in range(len(support)):
            value = share * so_far[at] + pull_a * a[at] + pull_b * b[at] + pull_c * c[at] + pull_d * d[at]
            centre[at], within[at] = value, value if support[at] else 0.0
        so_far, share = centre, 1.0


@kernel(allocates=False, inline=True)
def _pull(weights: Floats, edge: int, last: int, rho: float) -> float:
    """Return w/ρ, or zero beyond the ``last`` edge."""
    return float(weights[edge] / rho) if edge <= last else 0.0
