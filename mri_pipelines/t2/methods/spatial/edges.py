"""Which neighbours of a slice lie within one tissue, and so are drawn together."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mri_pipelines.kernels.runtime.jit import Floats, Integers
from mri_pipelines.t2.unregularised import UnregularisedFit

_LEAST_FACTOR = 0.05
_SMALLEST_COMPONENT = 9  # voxels; fewer cannot regularise one another
_LEAST_DIFFERENCE = 1e-3  # beside the largest echo; without noise, the median difference could be none


def edge_factors(fit: UnregularisedFit, edges: Integers, is_bright: NDArray[np.bool_], limit: float) -> Floats:
    """Return the factor of each pair of neighbours' weight: about 1 within a tissue, and 0 between two.

    It is exp(−(d / (limit × median d))⁴) for the distance d between the two voxels of each of ``edges``, (pairs, 2).
    Fitted curves are compared, since they hold less noise, and unscaled, since the amount of water tells tissues
    apart too.
    """
    is_typical = is_bright[edges].all(axis=1)
    curves = fit.curves * (fit.scale / np.median(fit.scale[is_bright]))[:, np.newaxis]
    with np.errstate(over="ignore"):
        distances = np.linalg.norm(curves[edges[:, 0]] - curves[edges[:, 1]], axis=1)
        typical = max(np.median(distances[is_typical]) if is_typical.any() else 0.0, _LEAST_DIFFERENCE)
        factors = np.exp(-((np.minimum(distances, 1e100) / (limit * typical)) ** 4))
    factors[factors < _LEAST_FACTOR] = 0.0
    _reconnect_small_components(factors, edges, distances, len(curves))
    return np.asarray(factors)


def _reconnect_small_components(factors: Floats, edges: Integers, distances: Floats, n_voxels: int) -> None:
    """Restore the shortest cut edge out of each small connected component, until none is left that has one."""
    while True:
        kept = edges[factors > 0]
        graph = coo_array((np.ones(len(kept)), kept.T), shape=(n_voxels, n_voxels))
        _, labels = connected_components(graph, directed=False)
        cut = np.flatnonzero(labels[edges[:, 0]] != labels[edges[:, 1]])
        cut = cut[np.argsort(distances[cut], kind="stable")]
        components, first_end = np.unique(labels[edges[cut]], return_index=True)
        is_small = np.bincount(labels)[components] < _SMALLEST_COMPONENT
        if not is_small.any():
            return
        factors[cut[first_end[is_small] // 2]] = _LEAST_FACTOR
