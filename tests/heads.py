"""Simulated heads that can be imaged anywhere, and ANTs as the judge of transforms."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

#: The brightness of white matter, grey matter, fluid and scalp.
T1W, T2W = np.array([1.0, 0.6, 0.15, 0.9]), np.array([0.3, 0.45, 1.0, 0.35])
#: ANTsPy holds NumPy and SciPy back, so it is installed without its dependencies, and only its programs are loaded.
_ANTS = """
import importlib.util, sys
spec = importlib.util.spec_from_file_location("lib", sys.argv[1])
sys.exit(getattr(importlib.util.module_from_spec(spec), sys.argv[2])(sys.argv[3:]))
"""


def rigid(degrees, shift):
    return from_matvec(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), np.array(shift, float))


def centred(shape, sizes):
    return from_matvec(np.diag(sizes), -np.multiply(sizes, np.subtract(shape, 1)) / 2)


def positions(shape, affine):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def depth(points):
    """Return 0 at the centre of the brain, and 1 at its surface."""
    return np.linalg.norm(points / (50, 62, 44), axis=-1)


def tissues(points, head=0):
    """Return (..., 4) shares of the tissues. Each ``head`` has its own folds, within the same outline."""
    random = np.random.default_rng(head)
    folds = np.cos(points @ random.normal(0, 0.13, (3, 16)) + random.uniform(0, 7, 16)).sum(-1) / 8**0.5
    white, fluid = ((1 + np.tanh(6 * value)) / 2 for value in (folds - 0.1, -folds - 0.9))
    brain, skull, skin = ((1 + np.tanh(40 * (edge - depth(points)))) / 2 for edge in (1, 1.1, 1.22))
    return np.stack([brain * white, brain * (1 - white - fluid), brain * fluid, skin - skull], -1)


def image_of(contrast, shape, affine, head=0, noise=0.015):
    """Return a shaded, noisy image whose voxels ``affine`` places in the head. Each averages over its slice."""
    points = positions(shape, affine)
    values = np.mean([tissues(points + part * affine[:3, 2], head) for part in (-1 / 3, 0, 1 / 3)], 0) @ contrast
    shading = np.exp(points @ (0.003, -0.002, 0.001)).reshape(*shape, *[1] * (values.ndim - 3))
    return np.abs(values * shading + np.random.default_rng(1).normal(0, noise, values.shape))


def worst_error(found, true, shape, affine):
    """Return how far, in voxels, one matrix puts any of a scan's brain voxels from where another does."""
    voxels = np.argwhere(depth(positions(shape, true @ affine)) < 1)
    return np.linalg.norm(apply_affine(np.linalg.solve(true @ affine, found @ affine), voxels) - voxels, axis=1).max()


def ants(program, *words):
    if not (package := importlib.util.find_spec("ants")):
        missing = pytest.fail if os.environ.get("MRI_PIPELINES_REQUIRE_TOOLS") else pytest.skip
        missing("ANTs is missing: pip install --no-deps antspyx")
    (library,) = Path(package.origin).parent.glob("lib.*.so")
    command = [sys.executable, "-c", _ANTS, library, program, "-d", "3", *map(str, words)]
    subprocess.run(command, check=True, env=os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"})
