"""Acquisitions and scans for the tests of the b-tensor models."""

import nibabel as nb
import numpy as np

from mri_pipelines.diffusion.sh import hemisphere
from mri_pipelines.xps import Xps

CRYSTAL_SERIES = {"lte_pt4": 1.0, "pte_pt1": -0.5, "pte_pt2": -0.5, "pte_pt3": -0.5, "pte_pt4": -0.5}


def series(b_delta, volumes, **fields):
    """Return one series, with ``volumes[b]`` directions at each b."""
    bvecs = np.concatenate([np.roll(hemisphere(count), turn, axis=1) for turn, count in enumerate(volumes.values())])
    return Xps.from_gradients(np.repeat(list(volumes), list(volumes.values())), bvecs, b_delta, **fields)


def protocol(*b_deltas, volumes=None):
    return Xps.merge(series(b_delta, volumes or {0: 1, 500: 8, 1200: 12, 2000: 22}) for b_delta in b_deltas)


def crystal(reference):
    """Return the liquid crystal's five series as one scan, and its acquisition."""
    stems = {reference / f"btensor/crystal_{name}": b_delta for name, b_delta in CRYSTAL_SERIES.items()}
    parts = (
        Xps.from_gradients(np.loadtxt(f"{s}.bval"), np.loadtxt(f"{s}.bvec").T, shape) for s, shape in stems.items()
    )
    return np.concatenate([nb.load(f"{stem}.nii.gz").get_fdata() for stem in stems], axis=-1), Xps.merge(parts)


def crystal_voxels(reference):
    """Return md-dmri's fits of 50 voxels, and their acquisition as one series."""
    saved = np.load(reference / "btensor/crystal_gamma.npz")
    return saved, Xps.from_gradients(saved["b"], saved["directions"], saved["b_delta"])


def air(count, volumes, coils, level=20.0):
    """Return the root sum of squares of noise."""
    return level * np.sqrt(np.random.default_rng(coils).chisquare(2 * coils, (count, volumes)))
