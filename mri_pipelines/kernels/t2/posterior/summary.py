"""A voxel's posterior as the mixture of its picked models, and that mixture's mean, spread and interval.

The models without myelin water are together one point mass at 0. Each of the others adds a truncated normal.
"""

import math
from typing import NamedTuple

import numpy as np

from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel
from mri_pipelines.kernels.t2.posterior import elimination, evidence, sampling, scoring
from mri_pipelines.kernels.t2.posterior.models import Curves, Models
from mri_pipelines.kernels.t2.posterior.truncated_normal import CENTRE, HIGH, LOW, SPREAD, WEIGHT, mixture_quantile

_TAIL = 0.05  # the probability beyond each end of the interval
_TAIL_SPREADS = 1.6  # where that lies in a normal: the search's first guess
_QUANTILE_PARTS = 64


class Voxels(NamedTuple):
    """A block of voxels, each scaled to a largest echo of 1."""

    decays: Floats  #: (voxels, echoes) y, orthogonal to D
    directions: Floats  #: (voxels, echoes) D, or zeros if the flip angle is known
    stiffnesses: Floats  #: κ
    added_misfits: Floats  #: added to the misfit of every model, which raises the noise level that it infers


class Summaries(NamedTuple):
    """The results, each (voxels,). The first four are of the myelin fraction, and NaN if no model is possible."""

    mean: Floats
    std: Floats
    lower: Floats
    upper: Floats
    misfit: Floats  #: of the best model, without what was added


class Work(NamedTuple):
    """One thread's buffers."""

    reduced: elimination.Reduced
    scores: scoring.Scores
    sample: sampling.Sample
    parts: Floats  #: (models, 5) the mixture, as `mixture_quantile` takes it
    masses: Floats  #: (models,)


class _Sums(NamedTuple):
    """Over the picked models."""

    parts: int  # how many have myelin water
    weight: float
    weight_at_zero: float
    first_moment: float
    second_moment: float


def new_work(models: Models) -> Work:
    """Return buffers for one thread."""
    parts, masses = np.zeros((models.masses.size, 5)), np.zeros(models.masses.size)
    return Work(elimination.new_reduced(models), scoring.new_scores(models), sampling.new_sample(models), parts, masses)


@kernel(allocates=False)
def summarise_voxels(
    chosen: Integers, block: Voxels, curves: Curves, models: Models, work: Work, out: Summaries
) -> None:
    """Write the summaries of the ``chosen`` voxels of a block, which share the flip angle of ``curves``."""
    for voxel in chosen:
        added = block.added_misfits[voxel]
        square = elimination.project(curves, block.decays[voxel], block.directions[voxel], work.reduced)
        elimination.eliminate(curves, square + added, block.stiffnesses[voxel], work.reduced)
        scoring.score_models(models, work.reduced, work.scores)
        out.misfit[voxel] = scoring.least_possible(work.scores.flat_misfits, models) - added

        sums = _mix(models, work)
        out.mean[voxel] = mean = sums.first_moment / sums.weight
        out.std[voxel] = std = math.sqrt(max(sums.second_moment / sums.weight - mean * mean, 0.0))
        parts, at_zero = work.parts[: _thin(work.parts, work.masses, sums)], sums.weight_at_zero / sums.weight
        for ends, probability, spreads in ((out.lower, _TAIL, -_TAIL_SPREADS), (out.upper, 1 - _TAIL, _TAIL_SPREADS)):
            ends[voxel] = 0.0
            if probability > at_zero:
                guess, largest = max(mean + spreads * std, 0.2 * mean), evidence.largest_fraction(models)
                ends[voxel] = mixture_quantile(parts, work.masses, probability - at_zero, guess, largest)


@kernel(allocates=False)
def _mix(models: Models, work: Work) -> _Sums:
    """Pick models, and write the mixture's part of each that has myelin water."""
    limit = sampling.find_limit(models, work.scores.flat_ranks)
    count, total, at_zero, first, second = 0, 0.0, 0.0, 0.0, 0.0
    for model in work.sample.picked[: sampling.pick(work.scores.flat_ranks, limit, work.sample)]:
        nodes = sampling.nodes_of(models, model)
        weight, fraction = evidence.integrate(models, work.reduced, nodes, work.scores.misfits[nodes])
        weight *= sampling.likelihood_over_chance(models, work.scores, nodes, limit)
        if not weight > 0:
            continue
        total += weight
        if nodes[0] == 0:
            at_zero += weight
            continue
        first += weight * fraction.mean
        second += weight * (fraction.mean * fraction.mean + fraction.variance)
        part = work.parts[count]
        part[WEIGHT], part[CENTRE], part[SPREAD] = weight, fraction.centre, fraction.spread
        part[LOW], part[HIGH], work.masses[count] = fraction.low, fraction.high, fraction.mass
        count += 1
    return _Sums(count, total, at_zero, first, second)


@kernel(allocates=False)
def _thin(parts: Floats, masses: Floats, sums: _Sums) -> int:
    """Resample the mixture to at most `_QUANTILE_PARTS` parts whose weights are probabilities; return their number.

    A part is kept wherever the running weight passes a multiple of a step. Parts come in the order of myelin's T2, so
    a kept part stands for others that are like it.
    """
    step = (sums.weight - sums.weight_at_zero) / _QUANTILE_PARTS
    count, running = 0, 0.5
    for part in range(sums.parts):
        running += parts[part, WEIGHT] / step
        if running >= 1:
            for column in range(parts.shape[1]):
                parts[count, column] = parts[part, column]
            parts[count, WEIGHT], masses[count] = math.floor(running) * step / sums.weight, masses[part]
            count, running = count + 1, running % 1
    return count
