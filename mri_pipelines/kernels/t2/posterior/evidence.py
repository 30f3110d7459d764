"""One model's weight in the posterior, and the distribution of its myelin fraction.

Take first a flat prior, without limits, for the model's k amplitudes (1 to 3). The integral of the likelihood over a, s
and the amplitudes is normal, and so is proportional to (2πσ²)^(−(ν − k)/2) × exp(−R/2σ²) / √(p_s·p_t·p_m·p_l), with the
misfit R and the pivots p of `elimination` and `scoring`; an absent pool has no pivot. Integrating over dσ/σ leaves

    Γ((ν − k)/2)·π^(k/2)  ×  R^(k/2) / √(p_s·p_t·p_m·p_l)  ×  R^(−ν/2).

The first factor is in the model's constant C, and the last is left to `sampling`. The amplitudes then follow Student's
t, which is taken as the normal with the same covariance: that of least squares for σ² = R/(ν − k − 2).

The true prior multiplies this by its own mean under that normal. That mean and the middle factor make up E:

1. l ≥ 0 and t ≥ 0 each cut the normal, and what is left is replaced by the normal with the same moments.
2. The prior's density is taken as an exponential in m, which only moves the normal.
3. 0 ≤ m ≤ ratio × (tissue water) cuts the normal of m, whose shape is kept, since the answer depends on it most.

The density comes from a sum S = m + t + l that is uniform in its logarithm, and shares that are uniform:

    t alone                                             1/S
    t and one other pool                                1/S²
    m, t and fluid, with shares m/(m + t) and l/S       1/(S²·(m + t))
    m, t and more tissue, with m/S and l/(t + l)        1/(S²·(t + l))

C holds the factor 1/(largest share) of the models that have myelin water.
"""

import math
from typing import NamedTuple

from mri_pipelines.kernels.runtime.jit import kernel
from mri_pipelines.kernels.t2.posterior.elimination import Reduced
from mri_pipelines.kernels.t2.posterior.models import Models, Nodes
from mri_pipelines.kernels.t2.posterior.truncated_normal import truncated_moments

_CERTAIN = 4.0  # an amplitude so many standard deviations above zero needs no cut
_LEAST_SLOPE = 0.1  # keeps two linear approximations from turning over where the data are mere noise


class Fraction(NamedTuple):
    """The myelin fraction m/S within one model: a normal that is cut at both ends."""

    mean: float  #: after the cut
    variance: float
    centre: float  #: before the cut
    spread: float
    low: float  #: the limits, in spreads from the centre
    high: float
    mass: float  #: the normal's mass between them


class _Amplitudes(NamedTuple):
    """The joint normal of m, t and l."""

    myelin: float
    tissue: float
    third: float
    myelin_variance: float
    tissue_variance: float
    third_variance: float
    myelin_with_tissue: float  # covariances
    myelin_with_third: float
    tissue_with_third: float


class _Myelin(NamedTuple):
    """The normal of m under the prior's density, and S as a line in m."""

    centre: float
    variance: float
    most: float  # the upper limit
    anchor: float  # a likely m
    total: float  # S there
    total_slope: float


@kernel(inline=True, allocates=False)
def integrate(models: Models, reduced: Reduced, nodes: Nodes, misfit: float) -> tuple[float, Fraction]:
    """Return ``models.masses`` × E for a model whose misfit from `scoring` is given, and its myelin fraction."""
    has_myelin, has_third = nodes[0] > 0, nodes[2] > 0
    no_fraction = Fraction(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    weight, amplitudes = _without_limits(models, reduced, nodes, misfit)
    if has_third:
        chance, swapped = _keep_tissue_positive(_swap_tissue_and_third(amplitudes))
        weight, amplitudes = weight * chance, _swap_tissue_and_third(swapped)
    chance, amplitudes = _keep_tissue_positive(amplitudes)
    weight *= chance
    if not has_myelin:
        return weight / (amplitudes.tissue + amplitudes.third) ** (2 if has_third else 1), no_fraction
    is_possible, density, myelin = _apply_density(
        amplitudes, has_third, models.is_tissue[nodes[2]], models.myelin_ratio
    )
    if not is_possible:
        return 0.0, no_fraction
    fraction = _cut_to_fraction(myelin, largest_fraction(models))
    return weight * density * fraction.mass, fraction


@kernel(inline=True, allocates=False)
def largest_fraction(models: Models) -> float:
    """Return the largest myelin fraction that the prior allows."""
    return models.myelin_ratio / (1 + models.myelin_ratio)


@kernel(inline=True, allocates=False)
def _without_limits(models: Models, reduced: Reduced, nodes: Nodes, misfit: float) -> tuple[float, _Amplitudes]:
    """Return ``models.masses`` × R^(k/2) / √(Π p), and the normal of the amplitudes. The symbols are `scoring`'s."""
    myelin_node, node, third_node = nodes
    has_myelin, has_third, pool = myelin_node > 0, third_node > 0, len(reduced.cross) + third_node
    myelin_product = reduced.product[node, myelin_node]
    overlap = reduced.cross[myelin_node, third_node]  # M·L
    overlap -= reduced.along_shift[node, myelin_node] * reduced.along_shift[node, pool]
    overlap -= reduced.along_tissue[node, myelin_node] * reduced.along_tissue[node, pool]
    over_myelin_pivot = 1 / reduced.square[node, myelin_node] if has_myelin else 0.0
    over_third_pivot = 1 / (reduced.square[node, pool] - overlap * overlap * over_myelin_pivot) if has_third else 0.0
    displaced = overlap * over_myelin_pivot  # d
    third_product = reduced.product[node, pool] - displaced * myelin_product
    third = third_product * over_third_pivot
    myelin = myelin_product * over_myelin_pivot - displaced * third

    noise = misfit / (models.freedom - 3 - has_myelin - has_third)  # σ² = R/(ν − k − 2)
    myelin_factor = over_myelin_pivot * misfit if has_myelin else 1.0
    third_factor = over_third_pivot * misfit if has_third else 1.0
    weight = models.masses[nodes] * reduced.volume[node] * math.sqrt(misfit * myelin_factor * third_factor)
    # R is the misfit within the limits. The cuts will charge for its rise again, so that is paid back here.
    unlimited_misfit = reduced.misfit[node] - myelin_product**2 * over_myelin_pivot - third_product * third
    if misfit > unlimited_misfit:
        weight *= math.exp(0.5 * (misfit - unlimited_misfit) / noise)

    # m = m₀ − d·l and t = t₀ + per_myelin·m + per_third·l, where t₀, m₀ and l are independent.
    scale = math.sqrt(reduced.variance[node])
    per_myelin, per_third = -reduced.along_tissue[node, myelin_node] * scale, -reduced.along_tissue[node, pool] * scale
    third_variance = over_third_pivot * noise
    myelin_variance = over_myelin_pivot * noise + displaced * displaced * third_variance
    myelin_with_third = -displaced * third_variance
    myelin_with_tissue = per_myelin * myelin_variance + per_third * myelin_with_third
    tissue_with_third = per_myelin * myelin_with_third + per_third * third_variance
    return weight, _Amplitudes(
        myelin=myelin,
        tissue=reduced.amplitude[node] + per_myelin * myelin + per_third * third,
        third=third,
        myelin_variance=myelin_variance,
        tissue_variance=reduced.variance[node] * noise
        + per_myelin * myelin_with_tissue
        + per_third * tissue_with_third,
        third_variance=third_variance,
        myelin_with_tissue=myelin_with_tissue,
        myelin_with_third=myelin_with_third,
        tissue_with_third=tissue_with_third,
    )


@kernel(inline=True, allocates=False)
def _swap_tissue_and_third(old: _Amplitudes) -> _Amplitudes:
    return _Amplitudes(
        myelin=old.myelin,
        tissue=old.third,
        third=old.tissue,
        myelin_variance=old.myelin_variance,
        tissue_variance=old.third_variance,
        third_variance=old.tissue_variance,
        myelin_with_tissue=old.myelin_with_third,
        myelin_with_third=old.myelin_with_tissue,
        tissue_with_third=old.tissue_with_third,
    )


@kernel(inline=True, allocates=False)
def _keep_tissue_positive(old: _Amplitudes) -> tuple[float, _Amplitudes]:
    """Return the chance that t > 0, and the moments of what is left.

    If the cut leaves t, in standard units, the mean μ and the variance v, then for any amplitudes x and z

        mean(x) += μ·Cov(x, t) / √Var(t),     Cov(x, z) −= (1 − v)·Cov(x, t)·Cov(z, t) / Var(t).
    """
    if old.tissue > 0 and old.tissue * old.tissue > _CERTAIN**2 * old.tissue_variance:
        return 1.0, old
    scale = 1 / math.sqrt(old.tissue_variance)
    chance, mean, variance = truncated_moments(-old.tissue * scale, math.inf)
    move, shrink = mean * scale, (1 - variance) * scale * scale
    return chance, _Amplitudes(
        myelin=old.myelin + move * old.myelin_with_tissue,
        tissue=old.tissue + move * old.tissue_variance,
        third=old.third + move * old.tissue_with_third,
        myelin_variance=old.myelin_variance - shrink * old.myelin_with_tissue * old.myelin_with_tissue,
        tissue_variance=variance * old.tissue_variance,
        third_variance=old.third_variance - shrink * old.tissue_with_third * old.tissue_with_third,
        myelin_with_tissue=variance * old.myelin_with_tissue,
        myelin_with_third=old.myelin_with_third - shrink * old.tissue_with_third * old.myelin_with_tissue,
        tissue_with_third=variance * old.tissue_with_third,
    )


@kernel(inline=True, allocates=False)
def _apply_density(normal: _Amplitudes, has_third: bool, is_tissue: float, ratio: float) -> tuple[bool, float, _Myelin]:
    """Return whether any m is allowed, the mean of the prior's density, and the normal of m under that density.

    From here on t and l are their regression lines on m. About a likely value m₁ the density is ρ·exp(g·(m − m₁)).
    Under a normal of centre c and variance v, that has the mean ρ·exp(g·(c − m₁) + ½g²v), and moves c by g·v.
    """
    centre, variance, spread = normal.myelin, normal.myelin_variance, math.sqrt(normal.myelin_variance)
    tissue_slope, third_slope = normal.myelin_with_tissue / variance, normal.myelin_with_third / variance
    # The limit is where m meets ratio × the line of all tissue water.
    all_tissue, all_slope = normal.tissue + is_tissue * normal.third, tissue_slope + is_tissue * third_slope
    most = ratio * (all_tissue - all_slope * centre) / max(1 - ratio * all_slope, _LEAST_SLOPE)
    margin = 0.25 * min(spread, most)
    anchor = min(max(centre, margin), most - margin)  # m₁

    tissue = normal.tissue + tissue_slope * (anchor - centre)
    third = max(normal.third + third_slope * (anchor - centre), 0.0)
    total, total_slope = anchor + tissue + third, 1 + tissue_slope + third_slope
    divisor, divisor_slope = 1.0, 0.0  # ρ = 1 / (S² × divisor)
    if is_tissue:
        divisor, divisor_slope = tissue + third, all_slope
    elif has_third:
        divisor, divisor_slope = tissue + anchor, 1 + tissue_slope
    tilt = -2 * total_slope / total - divisor_slope / divisor  # g
    tilt = min(max(tilt, -1 / spread), 1 / spread)  # the exponential is not trusted to move c by more than a spread
    density = math.exp(tilt * (centre - anchor + 0.5 * tilt * variance)) / (total * total * divisor)
    myelin = _Myelin(centre + tilt * variance, variance, most, anchor, total, total_slope)
    return most > 0 and divisor > 0, density, myelin


@kernel(inline=True, allocates=False)
def _cut_to_fraction(myelin: _Myelin, largest: float) -> Fraction:
    """Cut m to its limits, and turn it into the fraction f = m/S(m), which is nearly linear in m.

    At the mean of m, f′ = (1 − m·S′/S)/S scales the spread, and ½f″·Var(m) = −f′·(S′/S)·Var(m) corrects the mean.
    """
    spread = math.sqrt(myelin.variance)
    low, high = -myelin.centre / spread, (myelin.most - myelin.centre) / spread
    mass, standard_mean, standard_variance = truncated_moments(low, high)
    amplitude = myelin.centre + standard_mean * spread
    over_total = 1 / (myelin.total + myelin.total_slope * (amplitude - myelin.anchor))
    slope = over_total * max(1 - amplitude * over_total * myelin.total_slope, _LEAST_SLOPE)  # f′
    mean = amplitude * over_total - slope * over_total * myelin.total_slope * standard_variance * myelin.variance
    spread = slope * spread
    centre = mean - standard_mean * spread
    # Where the data are mere noise, the line can overshoot what the limits allow.
    mean = min(max(mean, 0.0), largest)
    variance = min(standard_variance * spread * spread, mean * (largest - mean))
    return Fraction(mean, variance, centre, spread, low, high, mass)
