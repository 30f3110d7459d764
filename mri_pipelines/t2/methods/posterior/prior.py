"""The posterior's prior as nodes: their probabilities, and their decays under a scan's protocol."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.kernels.t2.posterior.pools import Models
from mri_pipelines.t2.echo_model.basis import signed_basis
from mri_pipelines.t2.myelin_options import PosteriorOptions

#: Degrees between the flip angles at which curves are made. The rest of a voxel's angle is a linear correction.
ANGLE_STEP = 0.5
_SECANT = 3.0  # degrees either side; at 180° the tangent vanishes, but a secant has the right direction
# Steps in log T2 between nodes, and between the points of which their lobes are made.
_MYELIN_STEP, _LONG_STEP, _TISSUE_STEP, _POINT_STEP = 0.135, 0.1, 0.1, 0.04
_WIDTHS = 3
_DISTINCT = math.log(1.5)  # two pools of tissue water that are any closer act as one wide pool
_SAMPLES = 256
# About the share of each pool's prior range that a decay leaves open. These steer the sampling, not the result.
_OPEN_MYELIN, _OPEN_TISSUE, _OPEN_LONG = 0.2, 0.2, 0.03
_GOLDEN = (math.sqrt(5) - 1) / 2
_CACHE_BYTES = 2**26


class AngleTable(NamedTuple):
    """The nodes' decays at one flip angle."""

    curves: Floats  #: (nodes, echoes), in the order that the kernel takes
    gram: Floats  #: (nodes, nodes)
    slopes: Floats  #: (echoes, bins) the change per degree of the free fit's basis


class Prior:
    """Made once for a protocol, and shared by all voxels and threads."""

    def __init__(self, n_echoes: int, options: PosteriorOptions, t2_bins: Floats, *, known_angle: bool) -> None:
        self._n_echoes, self._options, self._t2_bins = n_echoes, options, t2_bins
        myelin, long, tissue = (
            _midpoints(math.log(low), math.log(high), step)
            for (low, high), step in (
                (options.prior_myelin_t2, _MYELIN_STEP),
                (options.prior_long_t2, _LONG_STEP),
                (options.prior_tissue_t2, _TISSUE_STEP),
            )
        )
        second = tissue[tissue > tissue[0] + _DISTINCT]
        #: The spread of log T2 about each tissue node, at which the nodes' normals add up to a flat density.
        self.shift_spread = 0.5 * math.log(options.prior_tissue_t2[1] / options.prior_tissue_t2[0]) / len(tissue)
        narrow, wide = options.prior_width
        widths = narrow + (wide - narrow) * (np.arange(_WIDTHS) + 0.5) / _WIDTHS
        ends = np.concatenate([myelin, long, tissue])
        self._points = _midpoints(ends.min() - 4 * wide - 0.1, ends.max() + 4 * wide + 0.1, _POINT_STEP)
        # The data say next to nothing of the widths of the two lesser pools, which therefore get the mean width.
        pools = [self._lobes(centres, widths.mean())[0] for centres in (myelin, np.append(second, long))]
        tissues, shifts = self._lobes(np.repeat(tissue, _WIDTHS), np.tile(widths, len(tissue)))
        absent = np.zeros((1, len(self._points)))
        self._lobe_weights = np.concatenate([absent, pools[0], absent, pools[1], tissues, shifts])
        thirds = _third_pool_masses(np.repeat(tissue, _WIDTHS), second, len(long), options)
        is_tissue = np.concatenate([[0], np.ones_like(second), np.zeros_like(long)])
        self.models = _models(len(myelin), thirds, is_tissue, n_echoes - (not known_angle), options)
        nodes = len(self._lobe_weights)
        table_bytes = 8 * (nodes**2 + (nodes + len(t2_bins)) * n_echoes)
        self.table = functools.lru_cache(max(_CACHE_BYTES // table_bytes, 4))(self._table)

    def _lobes(self, centres: Floats, widths: Floats | float) -> tuple[Floats, Floats]:
        """Return (lobes, points) log-normal lobes of weight 1, and their derivatives by their centres."""
        widths = np.maximum(np.reshape(widths, (-1, 1)), 0.75 * _POINT_STEP)
        offsets = (self._points - centres[:, np.newaxis]) / widths
        lobes = np.exp(-0.5 * np.minimum(offsets**2, 100))
        lobes /= lobes.sum(axis=1, keepdims=True)
        return lobes, lobes * offsets / widths

    def _table(self, index: int) -> AngleTable:
        angle, train = index * ANGLE_STEP, self._options
        curves = self._lobe_weights @ signed_basis(self._n_echoes, angle, np.exp(self._points), train).T
        low, high = angle - _SECANT, angle + _SECANT
        low, high = (low, min(high, 180.0)) if angle <= 180 else (max(low, 180.0), high)
        below, above = (signed_basis(self._n_echoes, end, self._t2_bins, train) for end in (low, high))
        return AngleTable(curves, curves @ curves.T, (above - below) / (high - low))


def _midpoints(low: float, high: float, step: float) -> Floats:
    count = max(math.ceil((high - low) / step), 1)
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _third_pool_masses(tissue: Floats, second: Floats, n_long: int, options: PosteriorOptions) -> Floats:
    """Return the probability of each tissue node together with no third pool, a second tissue node or a long node."""
    pairs = second > tissue[:, np.newaxis] + _DISTINCT
    alone = np.full((len(tissue), 1), max(1 - options.prior_two_pools - options.prior_long_pool, 0) / len(tissue))
    with_long = np.full((len(tissue), n_long), options.prior_long_pool / n_long / len(tissue))
    return np.hstack([alone, options.prior_two_pools * pairs / max(pairs.sum(), 1), with_long])


def _models(n_myelin: int, thirds: Floats, is_tissue: Floats, freedom: int, options: PosteriorOptions) -> Models:
    shape = (n_myelin + 1, *thirds.shape)
    myelin, _, long = np.indices(shape) > 0
    masses = np.where(myelin, (1 - options.prior_no_myelin) / n_myelin, options.prior_no_myelin)
    masses *= thirds
    favours = (
        masses * np.where(myelin, _OPEN_MYELIN, 1) * np.where(long, np.where(is_tissue, _OPEN_TISSUE, _OPEN_LONG), 1)
    )
    amplitudes = 1 + myelin + long
    # What is left of a normal integral over the amplitudes once the noise level, uniform in its log, is integrated.
    masses *= np.exp(gammaln((freedom - amplitudes) / 2) - gammaln(freedom / 2)) * np.pi ** (amplitudes / 2)
    masses /= np.where(myelin, options.prior_myelin_max, 1)
    chances = ((np.arange(masses.size) + 0.5) * _GOLDEN % 1).reshape(shape)
    with np.errstate(divide="ignore"):  # a model that the prior rules out ranks last
        preferences = favours ** (-2 / freedom)
    ratio = options.prior_myelin_max / (1 - options.prior_myelin_max)
    masses = np.divide(masses, favours, out=np.zeros(shape), where=favours > 0)
    bars = np.where(favours > 0, 0.0, np.inf).ravel()
    return Models(
        masses, preferences * chances ** (2 / freedom), preferences, bars, is_tissue, ratio, float(freedom), _SAMPLES
    )
