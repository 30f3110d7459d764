"""Picking a few hundred models to stand for all, by priority sampling (Duffield, Lund and Thorup, 2007).

A model's weight in the posterior is its prior probability × C × E × R^(−ν/2) (see `evidence`). The power of the misfit
R varies most by far, and E is dear. So the weight is guessed as favour × R^(−ν/2), where the *favour* is the prior
probability times a rough, fixed guess at the rest. Each model also has a fixed number u; these are spread evenly over
(0, 1), and stand in for random ones. The models with the highest guess/u are picked. To spare the powers, that is

    rank = R × (u / favour)^(2/ν)  <  limit.

With the *distance* x = R × (1 / favour)^(2/ν) / limit, a model is picked when u < x^(−ν/2), which has the chance
min(1, x^(−ν/2)). Dividing its weight by that chance makes up for the models that were left out. Up to a factor that all
models share, the result is

    (prior probability × C / favour) × E × max(1, x^(−ν/2)).

So a poor favour makes the sum rougher, but does not bias it.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.linalg.indexing import list_flagged
from mri_pipelines.kernels.runtime.jit import Bytes, Floats, Integers, kernel
from mri_pipelines.kernels.runtime.simd import padded
from mri_pipelines.kernels.t2.posterior.models import Models, Nodes
from mri_pipelines.kernels.t2.posterior.scoring import Scores, least_possible

_WIDEST = 64.0  # the limit lies at most this far above the best rank, in units of χ²
_MOST_TRIALS = 8


class Sample(NamedTuple):
    """Room for the picked models. Both arrays are (models,), padded."""

    is_picked: Bytes
    picked: Integers


def new_sample(models: Models) -> Sample:
    """Return room for one voxel."""
    size = padded(models.masses.size, 8)
    return Sample(np.zeros(size, np.uint8), np.zeros(size, np.int64))


@kernel(allocates=False)
def find_limit(models: Models, ranks: Floats) -> float:
    """Return a limit that about ``models.samples`` of ``ranks``, (models,), are below."""
    least, low, high = least_possible(ranks, models), 0.0, _WIDEST
    limit = least
    for _ in range(_MOST_TRIALS):
        middle = (3 * low + high) / 4 if low == 0 else (low + high) / 2  # the answer is usually small
        limit, count = least * math.exp(middle / models.freedom), 0
        for model in range(len(ranks)):
            count += 1 if ranks[model] < limit else 0
        if 0.8 < count / models.samples < 1.25:
            break
        low, high = (middle, high) if count < models.samples else (low, middle)
    return limit


@kernel(allocates=False)
def pick(ranks: Floats, limit: float, sample: Sample) -> int:
    """List the models that rank below ``limit``, in the order of their myelin nodes, and return their number."""
    for model in range(len(ranks)):
        sample.is_picked[model] = ranks[model] < limit
    return list_flagged(sample.is_picked, sample.picked)


@kernel(inline=True, allocates=False)
def nodes_of(models: Models, model: int) -> Nodes:
    """Return the nodes of a model from its place among all. They are unsigned, which divides and indexes faster."""
    _, n_tissue, n_third = models.masses.shape
    row, third = divmod(np.uint32(model), np.uint32(n_third))
    myelin, tissue = divmod(row, np.uint32(n_tissue))
    return myelin, tissue, third  # type: ignore[return-value]


@kernel(inline=True, allocates=False)
def likelihood_over_chance(models: Models, scores: Scores, nodes: Nodes, limit: float) -> float:
    """Return max(1, x^(−ν/2)) for a picked model."""
    distance = scores.misfits[nodes] * models.preferences[nodes] / limit
    return math.exp(-0.5 * models.freedom * math.log(distance)) if distance < 1 else 1.0
