"""The posterior of the myelin water fraction, for a decay that is the sum of up to three pools.

A *model* takes one node each for tissue water, myelin water and a third, longer pool. Node 0 of the last two stands
for the pool's absence. Within a model the decay is linear in the three amplitudes, in a small change of the flip angle
and in a small shift of the tissue water's T2. So those and the noise level are integrated in closed form, and only
the sum over models is left. All models are scored by their misfit; priority sampling, with fixed numbers in place of
random ones, then picks those whose evidence is worked out.

Rows of ``curves``: myelin nodes, long nodes, tissue nodes, and the tissue nodes' derivatives by log T2.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.sparse_columns import list_flagged
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import LANES, lane, load, padded, splat, where_greater
from mri_pipelines.kernels.t2.posterior.truncated_normal import (
    CENTRE,
    HIGH,
    LOW,
    SPREAD,
    WEIGHT,
    mixture_quantile,
    truncated_moments,
)

#: The columns of the results.
RESULTS = MEAN, STD, LOWER, UPPER, MISFIT = range(5)
_TAIL = 0.05
_QUANTILE_PARTS = 64
_TINY = 1e-12  # keeps curves that are numerically alike apart

# What is left of each pool's curve once the flip angle, the shift and the tissue water are eliminated:
# its parts along the last two, its squared length and its product with the decay.
_ALONG_SHIFT, _ALONG_TISSUE, _SQUARE, _PRODUCT = range(4)
# What each tissue node gives alone: amplitude, its variance for unit noise, misfit, and the shift's evidence.
_AMPLITUDE, _VARIANCE, _MISFIT, _EVIDENCE = range(4)


class Models(NamedTuple):
    """The prior over models, and how they are sampled. The arrays are (myelin, tissue, long) nodes."""

    masses: Floats  #: prior probability, times the constants of the evidence, over the chance of being preferred
    handicaps: Floats  #: factors on the misfit by which models are ranked
    preferences: Floats  #: the same, without the sampling's fixed numbers
    bars: Floats  #: (models,) infinite for those that the prior rules out, or 0
    is_tissue: Floats  #: (long,) 1 for a second pool of tissue water, or 0
    myelin_ratio: float  #: the most myelin water for each part of tissue water
    freedom: float  #: the echoes, less one if the flip angle is unknown
    samples: int  #: about how many models are worked out


class Work(NamedTuple):
    """One thread's buffers."""

    products: Floats  #: (2, curves) with the decay, and with the flip angle's direction
    cross: Floats  #: (myelin, long) products of the pools' curves, without that direction
    pools: Floats  #: (tissue, 4, myelin + long)
    tissues: Floats  #: (tissue, 4)
    misfits: Floats  #: (myelin, tissue, long)
    ranks: Floats  #: (myelin, tissue, long)
    flat_misfits: Floats  #: the same two as (models,)
    flat_ranks: Floats
    is_picked: Bytes  #: (models,) padded
    picked: Integers  #: (models,) padded
    without_myelin: Floats  #: (long,) a copy of the misfits in hand, so that the loop which reads it vectorises
    parts: Floats  #: (models, 5) the mixture that is the posterior
    masses: Floats  #: (models,)


def new_work(models: Models) -> Work:
    """Make buffers."""
    n_myelin, n_tissue, n_long = shape = models.masses.shape
    misfits, ranks = np.zeros((2, *shape))
    return Work(
        np.zeros((2, 2 * n_tissue + n_myelin + n_long)),
        np.zeros((n_myelin, n_long)),
        np.zeros((n_tissue, 4, n_myelin + n_long)),
        np.zeros((n_tissue, 4)),
        misfits,
        ranks,
        misfits.ravel(),
        ranks.ravel(),
        np.zeros(padded(ranks.size, 8), np.uint8),
        np.zeros(padded(ranks.size, 8), np.int64),
        np.zeros(n_long),
        np.zeros((models.masses.size, 5)),
        np.zeros(models.masses.size),
    )


@kernel(allocates=False)
def summarise_voxels(
    voxels: Integers,
    curves: Floats,
    gram: Floats,
    models: Models,
    block: tuple[Floats, Floats, Floats, Floats],
    work: Work,
    results: Floats,
) -> None:
    """Write the `RESULTS` of ``voxels``, which share one flip angle; NaN if no model is possible.

    ``block`` has each voxel's decay; the unit direction in which the flip angle moves it, or zeros, to which the
    decay is orthogonal; the noise variance over the prior variance of amplitude × shift; and a misfit to add.
    """
    decays, directions, stiffnesses, added_misfits = block
    for voxel in voxels:
        square = _project(curves, decays[voxel], directions[voxel], work.products) + added_misfits[voxel]
        _eliminate_tissue(gram, square, stiffnesses[voxel], work)
        least = _score_models(models, work)
        results[voxel, MISFIT] = least - added_misfits[voxel]
        _summarise(models, _rank_to_beat(work.flat_ranks, models), work, results[voxel])


@kernel(allocates=False, reassociate=True)
def _project(curves: Floats, decay: Floats, direction: Floats, products: Floats) -> float:
    """Write each curve's products with the decay and the direction, and return the decay's squared length."""
    for row in range(len(curves)):
        with_decay = with_direction = 0.0
        for echo in range(len(decay)):
            with_decay += curves[row, echo] * decay[echo]
            with_direction += curves[row, echo] * direction[echo]
        products[0, row], products[1, row] = with_decay, with_direction
    square = 0.0
    for echo in range(len(decay)):
        square += decay[echo] * decay[echo]
    return square


@kernel(allocates=False)
def _eliminate_tissue(gram: Floats, square: float, stiffness: float, work: Work) -> None:
    """Take the steps of a Cholesky factorisation that all models with one tissue node share."""
    n_myelin, n_tissue, n_long = work.misfits.shape
    with_decay, with_angle, n_pools = work.products[0], work.products[1], n_myelin + n_long
    for myelin in range(n_myelin):
        for long in range(n_long):
            work.cross[myelin, long] = gram[myelin, n_myelin + long] - with_angle[myelin] * with_angle[n_myelin + long]
    for node in range(n_tissue):
        tissue, shift = n_pools + node, n_pools + n_tissue + node
        shift_scale = 1 / math.sqrt(gram[shift, shift] - with_angle[shift] ** 2 + stiffness)
        overlap = (gram[shift, tissue] - with_angle[shift] * with_angle[tissue]) * shift_scale
        tissue_scale = 1 / math.sqrt(gram[tissue, tissue] - with_angle[tissue] ** 2 - overlap**2 + _TINY)
        decay_shift = with_decay[shift] * shift_scale
        decay_tissue = (with_decay[tissue] - overlap * decay_shift) * tissue_scale
        alone, pools = work.tissues[node], work.pools[node]
        alone[_AMPLITUDE], alone[_VARIANCE] = decay_tissue * tissue_scale, tissue_scale**2
        alone[_MISFIT], alone[_EVIDENCE] = square - decay_shift**2 - decay_tissue**2, shift_scale * tissue_scale
        for pool in range(n_pools):
            along_shift = (gram[shift, pool] - with_angle[shift] * with_angle[pool]) * shift_scale
            along = (gram[tissue, pool] - with_angle[tissue] * with_angle[pool] - overlap * along_shift) * tissue_scale
            pools[_ALONG_SHIFT, pool], pools[_ALONG_TISSUE, pool] = along_shift, along
            pools[_SQUARE, pool] = gram[pool, pool] - with_angle[pool] ** 2 - along_shift**2 - along**2 + _TINY
            pools[_PRODUCT, pool] = with_decay[pool] - along_shift * decay_shift - along * decay_tissue


@kernel(allocates=False, reassociate=True)
def _score_models(models: Models, work: Work) -> float:
    """Write each model's misfit, with its amplitudes moved within their limits, and its rank. Return the least."""
    (n_myelin, n_tissue, n_long), ratio = work.misfits.shape, models.myelin_ratio
    for node in range(n_tissue):
        alone, pools = work.tissues[node], work.pools[node]
        shifts, alongs = pools[_ALONG_SHIFT, n_myelin:], pools[_ALONG_TISSUE, n_myelin:]
        squares, products = pools[_SQUARE, n_myelin:], pools[_PRODUCT, n_myelin:]
        # The excess, myelin − ratio × tissue, is linear in the amplitudes of myelin and long water.
        per_along, without = ratio * math.sqrt(alone[_VARIANCE]), work.without_myelin
        for myelin in range(n_myelin):
            shift, along = pools[_ALONG_SHIFT, myelin], pools[_ALONG_TISSUE, myelin]
            variance = 1 / pools[_SQUARE, myelin] if myelin else 0.0
            amplitude, per_myelin = pools[_PRODUCT, myelin] * variance, 1 + per_along * along
            misfit = alone[_MISFIT] - amplitude * pools[_PRODUCT, myelin]
            excess = per_myelin * amplitude - ratio * alone[_AMPLITUDE]
            excess_variance = per_myelin**2 * variance + per_along**2
            cross, misfits, ranks = work.cross[myelin], work.misfits[myelin, node], work.ranks[myelin, node]
            handicaps, product = models.handicaps[myelin, node], pools[_PRODUCT, myelin]
            for long in range(n_long):
                overlap = cross[long] - shift * shifts[long] - along * alongs[long]
                displaced, left = overlap * variance, products[long] - overlap * variance * product
                long_variance = 1 / (squares[long] - overlap * displaced) if left > 0 else 0.0
                long_amplitude = left * long_variance
                per_long = per_along * alongs[long] - per_myelin * displaced - ratio * models.is_tissue[long]
                fault = excess + per_long * long_amplitude
                pull = fault / (excess_variance + per_long * per_long * long_variance) if fault > 0 else 0.0
                pulled = pull * (per_myelin * variance - displaced * per_long * long_variance)
                is_negative = amplitude - displaced * long_amplitude < pulled
                misfits[long] = without[long] if is_negative else misfit - left * long_amplitude + fault * pull
                ranks[long] = misfits[long] * handicaps[long]
            if not myelin:
                for long in range(n_long):
                    without[long] = misfits[long]
    return _least(work.flat_misfits, models.bars)


@kernel(allocates=False)
def _least(values: Floats, bars: Floats) -> float:
    """Return the least of ``values + bars``."""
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


@kernel(allocates=False)
def _rank_to_beat(ranks: Floats, models: Models) -> float:
    """Return a rank that about ``models.samples`` models are below."""
    least, low, high = _least(ranks, models.bars), 0.0, 64.0  # in units of χ² above the best
    limit = least
    for _ in range(8):
        middle = (3 * low + high) / 4 if low == 0 else (low + high) / 2
        limit, count = least * math.exp(middle / models.freedom), 0
        for model in range(len(ranks)):
            count += 1 if ranks[model] < limit else 0
        if 0.8 < count / models.samples < 1.25:
            break
        low, high = (middle, high) if count < models.samples else (low, middle)
    return limit


@kernel(allocates=False)
def _summarise(models: Models, limit: float, work: Work, result: Floats) -> None:
    """Mix the posteriors of the models that rank below ``limit``."""
    _, n_tissue, n_long = work.misfits.shape
    for index in range(len(work.flat_ranks)):
        work.is_picked[index] = work.flat_ranks[index] < limit
    count, absent, total, first, second = 0, 0.0, 0.0, 0.0, 0.0
    # They come in the order of myelin's T2, so that like parts stand together when they are thinned.
    for index in work.picked[: list_flagged(work.is_picked, work.picked)]:
        row, long = divmod(np.uint32(index), np.uint32(n_long))
        myelin, node = divmod(row, np.uint32(n_tissue))
        weight, mean, variance = _integrate(models, work, (myelin, node, long), count)
        # Dividing by the chance of being picked lifts a model's likelihood to that at the limit.
        nearness = work.misfits[myelin, node, long] * models.preferences[myelin, node, long] / limit
        weight *= math.exp(-0.5 * models.freedom * math.log(nearness)) if nearness < 1 else 1.0
        if not weight > 0:
            continue
        total += weight
        if myelin:
            first, second = first + weight * mean, second + weight * (mean * mean + variance)
            work.parts[count, WEIGHT] = weight
            count += 1
        else:
            absent += weight
    most = models.myelin_ratio / (1 + models.myelin_ratio)
    mean = first / total
    std = math.sqrt(max(second / total - mean * mean, 0.0))
    count = _thin(work.parts[:count], work.masses, (total - absent) / _QUANTILE_PARTS, total)
    result[MEAN], result[STD] = mean, std
    for column, probability, offset in ((LOWER, _TAIL, -1.6), (UPPER, 1 - _TAIL, 1.6)):
        result[column] = 0.0
        if probability > absent / total:
            parts, guess = work.parts[:count], max(mean + offset * std, 0.2 * mean)
            result[column] = mixture_quantile(parts, work.masses, probability - absent / total, guess, most)


@kernel(allocates=False)
def _thin(parts: Floats, masses: Floats, step: float, total: float) -> int:
    """Keep a part wherever the running weight passes a multiple of ``step``, and return how many are kept."""
    count, running = 0, 0.5
    for part in range(len(parts)):
        running += parts[part, WEIGHT] / step
        if running >= 1:
            for column in range(parts.shape[1]):
                parts[count, column] = parts[part, column]
            parts[count, WEIGHT], masses[count] = math.floor(running) * step / total, masses[part]
            count, running = count + 1, running % 1
    return count


_Moments = tuple[float, float, float, float, float, float, float, float, float]


@kernel(allocates=False, inline=True)
def _keep_positive(moments: _Moments) -> tuple[float, _Moments]:
    """Condition normal (a, b, c) on a > 0. Return its probability, and the new means and aa, ab, ac, bb, bc, cc."""
    a, b, c, aa, ab, ac, bb, bc, cc = moments
    if a > 0 and a * a > 16 * aa:
        return 1.0, moments
    scale = 1 / math.sqrt(aa)
    mass, mean, variance = truncated_moments(-a * scale, math.inf)
    move, shrink = mean * scale, (1 - variance) * scale * scale
    bb, bc, cc = bb - shrink * ab * ab, bc - shrink * ab * ac, cc - shrink * ac * ac
    return mass, (a + move * aa, b + move * ab, c + move * ac, variance * aa, variance * ab, variance * ac, bb, bc, cc)


@kernel(allocates=False, inline=True)
def _integrate(models: Models, work: Work, model: tuple[Any, Any, Any], part: int) -> tuple[float, float, float]:
    """Return a model's weight less the power of its misfit, and the mean and variance of its myelin fraction.

    The amplitudes of myelin, long and tissue water (m, l and t) are normal but for their limits. Those of l and t are
    applied by matching moments, and those of m exactly; its distribution is written to row ``part`` of the mixture.
    """
    myelin, node, long = model
    alone, pools, pool = work.tissues[node], work.pools[node], len(work.cross) + long
    overlap = work.cross[myelin, long] - pools[_ALONG_SHIFT, myelin] * pools[_ALONG_SHIFT, pool]
    overlap -= pools[_ALONG_TISSUE, myelin] * pools[_ALONG_TISSUE, pool]
    # Variances for unit noise: of m given l, and of l.
    own = 1 / pools[_SQUARE, myelin] if myelin else 0.0
    ll = 1 / (pools[_SQUARE, pool] - overlap * overlap * own) if long else 0.0
    displaced = overlap * own
    left = pools[_PRODUCT, pool] - displaced * pools[_PRODUCT, myelin]
    l = left * ll  # noqa: E741
    m = pools[_PRODUCT, myelin] * own - displaced * l
    free_misfit = alone[_MISFIT] - pools[_PRODUCT, myelin] ** 2 * own - left * l

    misfit = work.misfits[model]
    noise = misfit / (models.freedom - 3 - (myelin > 0) - (long > 0))  # the variance of Student's t
    weight = models.masses[model] * alone[_EVIDENCE]
    weight *= math.sqrt(misfit * (own * misfit if myelin else 1.0) * (ll * misfit if long else 1.0))
    if misfit > free_misfit:  # the limits' probabilities will count this part of the misfit
        weight *= math.exp(0.5 * (misfit - free_misfit) / noise)

    scale = math.sqrt(alone[_VARIANCE])
    by_m, by_l = -pools[_ALONG_TISSUE, myelin] * scale, -pools[_ALONG_TISSUE, pool] * scale
    t = alone[_AMPLITUDE] + by_m * m + by_l * l
    ll *= noise
    mm, lm = own * noise + displaced * displaced * ll, -displaced * ll
    tm, lt = by_m * mm + by_l * lm, by_m * lm + by_l * ll
    tt = alone[_VARIANCE] * noise + by_m * tm + by_l * lt
    if long:
        mass, (l, t, m, ll, lt, lm, tt, tm, mm) = _keep_positive((l, t, m, ll, lt, lm, tt, tm, mm))  # noqa: E741
        weight *= mass
    mass, (t, l, m, tt, lt, tm, ll, lm, mm) = _keep_positive((t, l, m, tt, lt, tm, ll, lm, mm))  # noqa: E741
    weight *= mass
    # The prior is uniform in the pools' shares and in log(sum); dividing by sums makes it a density of amplitudes.
    if not myelin:
        return weight / (t + l) ** (2 if long else 1), 0.0, 0.0

    spread, t_slope, l_slope = math.sqrt(mm), tm / mm, lm / mm
    is_tissue = models.is_tissue[long]
    tissue, slope = t + is_tissue * l, t_slope + is_tissue * l_slope
    most = models.myelin_ratio * (tissue - slope * m) / max(1 - models.myelin_ratio * slope, 0.1)
    # Over the range of m that is likely, the prior's density is taken as an exponential, which moves the normal.
    likely = min(max(m, 0.25 * min(spread, most)), most - 0.25 * min(spread, most))
    t, l = t + t_slope * (likely - m), max(l + l_slope * (likely - m), 0.0)  # noqa: E741
    total, total_slope = likely + t + l, 1 + t_slope + l_slope
    divisor, divisor_slope = (t + l, slope) if is_tissue else (t + likely, 1 + t_slope) if long else (1.0, 0.0)
    if not (most > 0 and divisor > 0):
        return 0.0, 0.0, 0.0
    tilt = min(max(-2 * total_slope / total - divisor_slope / divisor, -1 / spread), 1 / spread)
    weight *= math.exp(tilt * (m - likely + 0.5 * tilt * mm)) / (total * total * divisor)
    m += tilt * mm

    low, high = -m / spread, (most - m) / spread
    mass, mean, variance = truncated_moments(low, high)
    m += mean * spread
    share = 1 / (total + total_slope * (m - likely))
    gain = share * max(1 - m * share * total_slope, 0.1)  # the fraction is nearly linear in m
    fraction, spread = m * share - gain * share * total_slope * variance * mm, gain * spread
    work.parts[part, CENTRE], work.parts[part, SPREAD] = fraction - mean * spread, spread
    work.parts[part, LOW], work.parts[part, HIGH], work.masses[part] = low, high, mass
    # Where the data are mere noise, the linear fraction can overshoot what its limits allow.
    largest = models.myelin_ratio / (1 + models.myelin_ratio)
    fraction = min(max(fraction, 0.0), largest)
    return weight * mass, fraction, min(variance * spread * spread, fraction * (largest - fraction))
