"""Taking the flip angle, the shift of T2 and the tissue water out of a voxel's least-squares problem.

The misfit of a model is ‖y − t·T − m·M − l·L − s·T′ − a·D‖² + κs², where the last term is the prior of s. The decay
comes orthogonal to D, so eliminating a only changes the scalar product of curves, to ⟨u, v⟩ = u·v − (u·D)(v·D).

The rest is a Cholesky factorisation of the normal equations in the order s, t, m, l. Its first two steps depend on the
tissue node alone, so they are taken once for all its models. Their pivots are

    p_s = ⟨T′, T′⟩ + κ   and   p_t = ⟨T, T⟩ − T_s²,

and any curve u, or the decay, has the parts

    u_s = ⟨T′, u⟩ / √p_s   and   u_t = (⟨T, u⟩ − T_s·u_s) / √p_t.

What is left of two curves has the scalar product ⟨u, v⟩ − u_s·v_s − u_t·v_t. Given m and l, the best t is
(y_t − m·M_t − l·L_t) / √p_t.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.t2.posterior.models import Curves, Models

_TINY = 1e-12  # keeps curves that are numerically alike apart


class Reduced(NamedTuple):
    """One voxel's problem in m and l alone. A *lesser* pool is a myelin node or, after those, a third pool's node."""

    with_decay: Floats  #: (curves,) u·y
    with_angle: Floats  #: (curves,) u·D
    cross: Floats  #: (myelin, third) ⟨M, L⟩
    # For each tissue node and lesser pool u:
    along_shift: Floats  #: u_s
    along_tissue: Floats  #: u_t
    square: Floats  #: the squared length of what is left of u
    product: Floats  #: the scalar product of that with the decay
    # For each tissue node, fitted alone:
    amplitude: Floats  #: t
    variance: Floats  #: 1 / p_t, the variance of t for σ = 1
    misfit: Floats
    volume: Floats  #: 1 / √(p_s·p_t), these two steps' factor in the evidence


def new_reduced(models: Models) -> Reduced:
    """Return room for one voxel."""
    n_myelin, n_tissue, n_third = models.masses.shape
    with_decay, with_angle = np.zeros((2, n_myelin + n_third + 2 * n_tissue))
    by_pool, by_node = np.zeros((4, n_tissue, n_myelin + n_third)), np.zeros((4, n_tissue))
    return Reduced(with_decay, with_angle, np.zeros((n_myelin, n_third)), *by_pool, *by_node)


@kernel(allocates=False, reassociate=True)
def project(curves: Curves, decay: Floats, direction: Floats, reduced: Reduced) -> float:
    """Write each curve's products with the decay y and the direction D, and return ‖y‖²."""
    for curve in range(len(curves.decays)):
        with_decay = with_angle = 0.0
        for echo in range(len(decay)):
            with_decay += curves.decays[curve, echo] * decay[echo]
            with_angle += curves.decays[curve, echo] * direction[echo]
        reduced.with_decay[curve], reduced.with_angle[curve] = with_decay, with_angle
    square = 0.0
    for echo in range(len(decay)):
        square += decay[echo] * decay[echo]
    return square


@kernel(allocates=False)
def eliminate(curves: Curves, decay_square: float, stiffness: float, reduced: Reduced) -> None:
    """Fill the rest of ``reduced``, after `project`."""
    n_myelin, n_third = reduced.cross.shape
    for myelin in range(n_myelin):
        for third in range(n_third):
            reduced.cross[myelin, third] = _without_angle(curves, reduced, myelin, n_myelin + third)
    for node in range(len(reduced.amplitude)):
        _eliminate_node(curves, node, decay_square, stiffness, reduced)


@kernel(inline=True, allocates=False)
def _without_angle(curves: Curves, reduced: Reduced, u: int, v: int) -> float:
    """Return ⟨u, v⟩."""
    return curves.gram[u, v] - reduced.with_angle[u] * reduced.with_angle[v]


@kernel(inline=True, allocates=False)
def _eliminate_node(curves: Curves, node: int, decay_square: float, stiffness: float, reduced: Reduced) -> None:
    n_tissue, n_lesser = reduced.square.shape
    tissue, shift = n_lesser + node, n_lesser + n_tissue + node  # the rows of T and T′
    shift_scale = 1 / math.sqrt(_without_angle(curves, reduced, shift, shift) + stiffness)  # 1 / √p_s
    tissue_s = _without_angle(curves, reduced, shift, tissue) * shift_scale
    tissue_scale = 1 / math.sqrt(_without_angle(curves, reduced, tissue, tissue) - tissue_s**2 + _TINY)  # 1 / √p_t

    decay_s = reduced.with_decay[shift] * shift_scale
    decay_t = (reduced.with_decay[tissue] - tissue_s * decay_s) * tissue_scale
    reduced.amplitude[node] = decay_t * tissue_scale
    reduced.variance[node] = tissue_scale**2
    reduced.misfit[node] = decay_square - decay_s**2 - decay_t**2
    reduced.volume[node] = shift_scale * tissue_scale

    for pool in range(n_lesser):
        pool_s = _without_angle(curves, reduced, shift, pool) * shift_scale
        pool_t = (_without_angle(curves, reduced, tissue, pool) - tissue_s * pool_s) * tissue_scale
        reduced.along_shift[node, pool], reduced.along_tissue[node, pool] = pool_s, pool_t
        reduced.square[node, pool] = _without_angle(curves, reduced, pool, pool) - pool_s**2 - pool_t**2 + _TINY
        reduced.product[node, pool] = reduced.with_decay[pool] - pool_s * decay_s - pool_t * decay_t
