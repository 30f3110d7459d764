"""Tissues of axially symmetric tensors, and their signals by brute force. D is in µm²/ms."""

import numpy as np

from mri_pipelines.xps import Xps

#: (fraction, D, shape) of each pool.
WHITE_MATTER = ((0.5, 0.7, 1.0), (0.5, 0.9, 0.45))
GREY_MATTER = ((0.25, 0.6, 1.0), (0.7, 0.9, 0.1), (0.05, 3.0, 0.0))
TUMOUR = ((0.5, 0.4, 0.0), (0.5, 1.8, 0.0))


def even_directions(count):
    """Return a Fibonacci spiral over a hemisphere."""
    steps = np.arange(count) + 0.5
    z, turn = steps / count, np.pi * (3 - np.sqrt(5)) * steps
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def shells(b_values, directions=16):
    """Return an acquisition from the b-values (s/mm²) of each b_delta, with a quarter of the volumes at a low b."""
    counts = [(b, shape, directions // (4 if b < 500 else 1)) for shape, values in b_values.items() for b in values]
    bvals, b_delta, sizes = np.array(counts).T
    sizes = sizes.astype(int)
    bvecs = np.vstack([even_directions(size) for size in sizes])
    return Xps.from_gradients(np.repeat(bvals, sizes), bvecs, np.repeat(b_delta, sizes))


def attenuation(xps, pools, axes=even_directions(1000)):
    """Return each volume's signal from pools that lie along ``axes``."""
    x, y, z = np.transpose(axes)
    along = 1e-9 * xps.bt @ [x * x, y * y, z * z, 2**0.5 * x * y, 2**0.5 * x * z, 2**0.5 * y * z]
    b = 1e-9 * xps.b[:, None]
    return sum(
        share * np.exp(-size * ((1 - shape) * b + 3 * shape * along)).mean(axis=1) for share, size, shape in pools
    )


def true_maps(pools):
    """Return the maps of the pools from their eigenvalues."""
    shares, sizes, shapes = np.transpose(pools)
    eigenvalues = sizes[:, None] * np.column_stack([1 + 2 * shapes, 1 - shapes, 1 - shapes])
    md, spread = shares @ sizes, shares @ eigenvalues.var(axis=1)
    return {
        "md": md,
        "ufa": np.sqrt(1.5 * spread / (shares @ np.mean(eigenvalues**2, axis=1))),
        "mki": 3 * (shares @ (sizes - md) ** 2) / md**2,
        "mka": 1.2 * spread / md**2,
    }


def magnitudes(signal, snr, seed=0):
    """Add Rician noise to a signal of about 1."""
    real, imaginary = np.random.default_rng(seed).normal(0, 1 / snr, (2, *np.shape(signal)))
    return np.hypot(signal + real, imaginary)
