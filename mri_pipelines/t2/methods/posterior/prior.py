"""The posterior's prior as nodes: their probabilities, and their decays under a scan's protocol.

A node is a log-normal lobe of T2. `mri_pipelines.kernels.t2.posterior` describes the models that are made of them.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.kernels.t2.posterior.models import Curves, Models
from mri_pipelines.t2.echo_model.basis import signed_basis
from mri_pipelines.t2.methods.posterior.options import PosteriorOptions

#: Degrees between the flip angles at which curves are made. The rest of a voxel's angle is a linear correction.
ANGLE_STEP = 0.5
_SECANT = 3.0  # degrees either side; at 180° the tangent vanishes, but a secant has the right direction
# Steps in log T2 between nodes, and between the points of which their lobes are made.
_MYELIN_STEP, _LONG_STEP, _TISSUE_STEP, _POINT_STEP = 0.135, 0.1, 0.1, 0.04
_WIDTHS = 3  # tissue nodes at each T2
_DISTINCT = math.log(1.5)  # two pools of tissue water that are any closer act as one wide pool
_SAMPLES = 256
# About the share of each pool's prior range that a decay leaves open. These steer the sampling, not the result.
_OPEN_MYELIN, _OPEN_TISSUE, _OPEN_LONG = 0.2, 0.2, 0.03
_GOLDEN = (math.sqrt(5) - 1) / 2
_CACHE_BYTES = 2**26


class AngleTable(NamedTuple):
    """What the voxels at one flip angle share."""

    curves: Curves
    slopes: Floats  #: (echoes, bins) the change per degree of the unregularised fit's basis


class _Centres(NamedTuple):
    """The log T2 of each pool's nodes. The third pool is absent, or one of ``second_tissue`` or of ``long``."""

    myelin: Floats
    tissue: Floats
    second_tissue: Floats
    long: Floats


class Prior:
    """Made once for a protocol, and shared by all voxels and threads.

    ``t2_bins`` are those of the unregularised fit, in seconds. ``table(n)`` gives the `AngleTable` at n × `ANGLE_STEP`.
    """

    def __init__(self, n_echoes: int, options: PosteriorOptions, t2_bins: Floats, *, known_angle: bool) -> None:
        self._n_echoes, self._options, self._t2_bins = n_echoes, options, t2_bins
        centres, (shortest, longest) = _centres(options), options.prior_tissue_t2
        #: The spread of log T2 about each tissue node, at which the nodes' normals add up to a flat density.
        self.shift_spread = 0.5 * math.log(longest / shortest) / len(centres.tissue)
        self.models = _models(centres, n_echoes - (not known_angle), options)
        self._points, self._lobes = _node_lobes(centres, *options.prior_width)
        n_curves = len(self._lobes)
        table_bytes = 8 * (n_curves**2 + (n_curves + len(t2_bins)) * n_echoes)
        self.table = functools.lru_cache(max(_CACHE_BYTES // table_bytes, 4))(self._table)

    def _table(self, index: int) -> AngleTable:
        angle, train = index * ANGLE_STEP, self._options
        decays = self._lobes @ signed_basis(self._n_echoes, angle, np.exp(self._points), train).T
        low, high = angle - _SECANT, angle + _SECANT
        low, high = (low, min(high, 180.0)) if angle <= 180 else (max(low, 180.0), high)
        below, above = (signed_basis(self._n_echoes, end, self._t2_bins, train) for end in (low, high))
        return AngleTable(Curves(decays, decays @ decays.T), (above - below) / (high - low))


def _centres(options: PosteriorOptions) -> _Centres:
    def nodes(t2_range: tuple[float, float], step: float) -> Floats:
        return _midpoints(math.log(t2_range[0]), math.log(t2_range[1]), step)

    tissue = nodes(options.prior_tissue_t2, _TISSUE_STEP)
    return _Centres(
        myelin=nodes(options.prior_myelin_t2, _MYELIN_STEP),
        tissue=tissue,
        second_tissue=tissue[tissue > tissue[0] + _DISTINCT],
        long=nodes(options.prior_long_t2, _LONG_STEP),
    )


def _midpoints(low: float, high: float, step: float) -> Floats:
    """Return the middles of equal pieces of a range, each at most ``step`` long."""
    count = max(math.ceil((high - low) / step), 1)
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _node_lobes(centres: _Centres, narrowest: float, widest: float) -> tuple[Floats, Floats]:
    """Return a fine grid of log T2, and the weights on it, (curves, points), that make each row of `Curves`."""
    widths = narrowest + (widest - narrowest) * (np.arange(_WIDTHS) + 0.5) / _WIDTHS
    every = np.concatenate(centres)
    points = _midpoints(every.min() - 4 * widest - 0.1, every.max() + 4 * widest + 0.1, _POINT_STEP)
    # The data say next to nothing of the widths of the two lesser pools, which therefore get the mean width.
    myelin, _ = _lobes(points, centres.myelin, widths.mean())
    third, _ = _lobes(points, np.append(centres.second_tissue, centres.long), widths.mean())
    tissue, shifts = _lobes(points, np.repeat(centres.tissue, _WIDTHS), np.tile(widths, len(centres.tissue)))
    absent = np.zeros((1, len(points)))
    return points, np.concatenate([absent, myelin, absent, third, tissue, shifts])


def _lobes(points: Floats, centres: Floats, widths: Floats | float) -> tuple[Floats, Floats]:
    """Return (lobes, points) normal lobes of weight 1, and their derivatives by their centres."""
    widths = np.maximum(np.reshape(widths, (-1, 1)), 0.75 * _POINT_STEP)
    offsets = (points - centres[:, np.newaxis]) / widths
    lobes = np.exp(-0.5 * np.minimum(offsets**2, 100))
    lobes /= lobes.sum(axis=1, keepdims=True)
    return lobes, lobes * offsets / widths


def _probabilities(centres: _Centres, options: PosteriorOptions) -> Floats:
    """Return the prior probability of each model, as (myelin, tissue, third) nodes."""
    tissue, n_myelin, n_long = np.repeat(centres.tissue, _WIDTHS), len(centres.myelin), len(centres.long)
    is_pair = centres.second_tissue > tissue[:, np.newaxis] + _DISTINCT
    alone = np.full((len(tissue), 1), max(1 - options.prior_two_pools - options.prior_long_pool, 0) / len(tissue))
    with_second = options.prior_two_pools * is_pair / max(is_pair.sum(), 1)
    with_long = np.full((len(tissue), n_long), options.prior_long_pool / n_long / len(tissue))
    myelin = np.append(options.prior_no_myelin, np.full(n_myelin, (1 - options.prior_no_myelin) / n_myelin))
    return np.multiply.outer(myelin, np.hstack([alone, with_second, with_long]))


def _models(centres: _Centres, freedom: int, options: PosteriorOptions) -> Models:
    """Return the models for ν = ``freedom``. The kernels' `evidence` and `sampling` derive the formulas."""
    probabilities = _probabilities(centres, options)
    has_myelin, _, has_third = np.indices(probabilities.shape) > 0
    is_tissue = np.concatenate([[0], np.ones_like(centres.second_tissue), np.zeros_like(centres.long)])

    # The constant C of a model with k amplitudes is Γ((ν − k)/2)·π^(k/2), over the range of myelin's share.
    k = 1 + has_myelin + has_third
    masses = probabilities * (np.exp(gammaln((freedom - k) / 2) - gammaln(freedom / 2)) * np.pi ** (k / 2))
    masses /= np.where(has_myelin, options.prior_myelin_max, 1)

    open_third = np.where(has_third, np.where(is_tissue, _OPEN_TISSUE, _OPEN_LONG), 1)
    favours = probabilities * np.where(has_myelin, _OPEN_MYELIN, 1) * open_third
    with np.errstate(divide="ignore"):  # a model that the prior rules out ranks last
        preferences = favours ** (-2 / freedom)
    # Multiples of the golden ratio spread evenly over (0, 1), within any run of neighbouring models too.
    fixed_numbers = ((np.arange(masses.size) + 0.5) * _GOLDEN % 1).reshape(masses.shape)
    return Models(
        masses=np.divide(masses, favours, out=np.zeros(masses.shape), where=favours > 0),
        handicaps=preferences * fixed_numbers ** (2 / freedom),
        preferences=preferences,
        bars=np.where(favours > 0, 0.0, np.inf).ravel(),
        is_tissue=is_tissue,
        myelin_ratio=options.prior_myelin_max / (1 - options.prior_myelin_max),
        freedom=float(freedom),
        samples=_SAMPLES,
    )
