"""The least misfit R of every model, with its amplitudes held within their limits.

Here M, L and y are what `elimination` has left of them. Two more steps of the factorisation give

    p_m = M·M,   m₀ = M·y / p_m                          myelin water, were there no third pool;
    d = M·L / p_m                                        the myelin water that a unit of the third pool displaces;
    p_l = L·L − d·(M·L),   l = (L·y − d·(M·y)) / p_l     the third pool, after which m = m₀ − d·l;
    R = R_tissue − m₀²·p_m − l²·p_l.

For σ = 1, m₀ and l are independent, with the variances 1/p_m and 1/p_l. The limits are applied in turn:

1. A negative l is set to 0.
2. The *excess* e = m − ratio × (tissue water) is linear in m₀ and l. If it is positive, the nearest fit with e = 0
   adds e²/Var(e) to the misfit, and lowers m by e·Cov(m, e)/Var(e).
3. If m is then negative, the model gets the misfit of the one without myelin water.

The result need not be the exact constrained minimum. It steers the sampling and sets the noise level within a model;
the limits themselves are applied again in `evidence`.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, lane, load, splat, where_greater
from mri_pipelines.kernels.t2.posterior.elimination import Reduced
from mri_pipelines.kernels.t2.posterior.models import Models


class Scores(NamedTuple):
    """One voxel's misfits, and the ranks by which `sampling` picks."""

    misfits: Floats  #: (myelin, tissue, third)
    ranks: Floats
    flat_misfits: Floats  #: views of those two as (models,)
    flat_ranks: Floats
    without_myelin: Floats  #: (third,) a copy of one row of misfits, so that the loop which reads it vectorises


def new_scores(models: Models) -> Scores:
    """Return room for one voxel."""
    misfits, ranks = np.zeros((2, *models.masses.shape))
    return Scores(misfits, ranks, misfits.ravel(), ranks.ravel(), np.zeros(misfits.shape[-1]))


@kernel(allocates=False)
def score_models(models: Models, reduced: Reduced, scores: Scores) -> None:
    """Write each model's misfit and rank."""
    n_myelin, n_tissue, n_third = scores.misfits.shape
    for node in range(n_tissue):
        for myelin in range(n_myelin):
            _score_third_pools(models, reduced, myelin, node, scores)
            if not myelin:
                for third in range(n_third):
                    scores.without_myelin[third] = scores.misfits[0, node, third]


@kernel(inline=True, allocates=False, reassociate=True)
def _score_third_pools(models: Models, reduced: Reduced, myelin: int, node: int, scores: Scores) -> None:
    """Score the models that share a myelin node and a tissue node. The loop has no branch, so that it vectorises."""
    n_myelin, ratio = len(reduced.cross), models.myelin_ratio
    thirds_s, thirds_t = reduced.along_shift[node, n_myelin:], reduced.along_tissue[node, n_myelin:]
    squares, products = reduced.square[node, n_myelin:], reduced.product[node, n_myelin:]
    excess_per_part = ratio * math.sqrt(reduced.variance[node])  # a pool's part u_t takes from the tissue water

    # Without a third pool.
    myelin_s, myelin_t = reduced.along_shift[node, myelin], reduced.along_tissue[node, myelin]
    myelin_variance = 1 / reduced.square[node, myelin] if myelin else 0.0
    myelin_amplitude = reduced.product[node, myelin] * myelin_variance  # m₀
    excess_per_myelin = 1 + excess_per_part * myelin_t
    pair_misfit = reduced.misfit[node] - myelin_amplitude * reduced.product[node, myelin]
    pair_excess = excess_per_myelin * myelin_amplitude - ratio * reduced.amplitude[node]
    pair_excess_variance = excess_per_myelin**2 * myelin_variance + excess_per_part**2

    cross, misfits, ranks = reduced.cross[myelin], scores.misfits[myelin, node], scores.ranks[myelin, node]
    handicaps, myelin_product = models.handicaps[myelin, node], reduced.product[node, myelin]
    for third in range(len(misfits)):
        overlap = cross[third] - myelin_s * thirds_s[third] - myelin_t * thirds_t[third]  # M·L
        displaced = overlap * myelin_variance  # d
        product = products[third] - overlap * myelin_variance * myelin_product
        variance = 1 / (squares[third] - overlap * displaced) if product > 0 else 0.0  # limit 1
        amplitude = product * variance  # l

        per_third = excess_per_part * thirds_t[third] - excess_per_myelin * displaced - ratio * models.is_tissue[third]
        excess = pair_excess + per_third * amplitude
        pull = excess / (pair_excess_variance + per_third * per_third * variance) if excess > 0 else 0.0  # limit 2
        lowered = pull * (excess_per_myelin * myelin_variance - displaced * per_third * variance)

        is_negative = myelin_amplitude - displaced * amplitude < lowered  # limit 3
        misfit = scores.without_myelin[third] if is_negative else pair_misfit - product * amplitude + excess * pull
        misfits[third], ranks[third] = misfit, misfit * handicaps[third]


@kernel(allocates=False)
def least_possible(values: Floats, models: Models) -> float:
    """Return the least of ``values``, (models,), among the models that the prior allows."""
    bars = models.bars
    first = second = splat(math.inf)
    whole = len(values) - len(values) % (2 * LANES)
    for at in range(0, whole, 2 * LANES):
        one, other = load(values, at) + load(bars, at), load(values, at + LANES) + load(bars, at + LANES)
        first, second = where_greater(first, one, one, first), where_greater(second, other, other, second)
    least = math.inf
    for place in range(LANES):
        least = min(least, lane(first, place), lane(second, place))
    for at in range(whole, len(values)):
        least = min(least, values[at] + bars[at])
    return least
