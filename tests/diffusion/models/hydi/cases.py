"""Reference cases, simulated scans, and the HYDI-DSI problem written out in full as an independent check."""

import functools
import json
from types import SimpleNamespace

import nibabel as nb
import numpy as np
from scipy.special import eval_legendre

from mri_pipelines import diffusion
from mri_pipelines.xps import Xps

TIME = 0.035
FITS = [
    "brain3shell_hydi",
    "dsi101_hydi",
    "dsi101_hydi_gcv",
    "dsi101_hydi_lattice234",
    "dsi101_hydi_unconstrained",
    "hcp_clean_hydi",
    "hcp_clean_hydi_gcv",
    "hcp_noisy_hydi",
    "thin_hydi",
]


@functools.cache
def load_case(reference, name):
    folder = reference / "diffusion"
    arrays = dict(np.load(folder / f"{name}.npz"))
    given = json.loads(str(arrays.pop("options")))
    stem = folder / given["input"]
    options = diffusion.HydiOptions(
        gcv=given["lambda"] < 0, constrained=given["const"], lattice=given["lattice"] or None, diffusion_time=TIME
    )
    dwi = nb.load(f"{stem}.nii.gz").get_fdata()[tuple(arrays["voxels"].T)]
    xps = Xps.from_gradients(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
    return SimpleNamespace(dwi=dwi, xps=xps, options=options, **arrays)


def worst_error(found, expected):
    """The largest difference in any voxel, relative to that voxel's largest expected value."""
    assert found.shape == expected.shape
    found, expected = found.reshape(len(found), -1), expected.reshape(len(found), -1)
    return (np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()


def stacked_indices(propagator):
    indices = diffusion.eap_indices(propagator)
    return np.stack([indices.rtop, indices.rtap, indices.rtpp, indices.msd, indices.qmsd], axis=-1)


def gradients(shells=(1000, 2000, 3000), each=22, seed=0):
    """Two b = 0 volumes, and then random directions on each shell."""
    directions = np.random.default_rng(seed).normal(size=(each * len(shells), 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.r_[0.0, 0.0, np.repeat(shells, each)], np.vstack([np.zeros((2, 3)), directions])


def random_tensors(voxels, seed=0, low=1e-4, high=2e-3):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(voxels, 3, 3)))[0]
    return axes * rng.uniform(low, high, (voxels, 1, 3)) @ axes.mT


def components(matrices):
    return matrices[..., *np.triu_indices(3)]


def gaussian_signal(matrices, bvals, bvecs):
    return np.exp(-bvals * np.einsum("gi,vij,gj->vg", bvecs, matrices, bvecs))


def noisy_scan(voxels, bvals, bvecs, seed=0, noise=0.03):
    """Mixtures of two tensors, slow enough for HYDI-DSI to keep every voxel with a lowest shell of 1000."""
    mixture = sum(gaussian_signal(random_tensors(voxels, 2 * seed + k, high=1.3e-3), bvals, bvecs) for k in (0, 1)) / 2
    return 100 * (mixture + noise * np.random.default_rng(seed).normal(size=mixture.shape))


def clipped_attenuation(dwi, bvals):
    return np.clip(dwi[..., bvals > 50] / dwi[..., bvals <= 50].mean(axis=-1, keepdims=True), 1e-7, 1 - 1e-7)


def following_origin(lowest, highest):
    xs, ys, zs = (range(low, high + 1) for low, high in zip(lowest, highest, strict=True))
    return np.array([(x, y, z) for z in zs for x in xs for y in ys if (z, x, y) >= (0, 0, 0)])


def masses_of(propagator):
    counts = np.r_[1, np.full(propagator.eap.shape[-1] - 1, 2)]
    return propagator.eap * counts / propagator.bandwidths.prod(axis=-1, keepdims=True)


def explicit_problem(fit, voxel, dwi, bvals, bvecs):
    """Return A, y and L of the cost ‖Ap − y‖² + λ‖Lp‖²."""
    radii, bandwidths = np.array(fit.lattice), fit.bandwidths[voxel]
    nodes = following_origin(-radii, radii)
    q = (bvecs * np.sqrt(bvals / fit.diffusion_time)[:, None] / (2 * np.pi))[bvals > 50] @ fit.frame[voxel] / bandwidths
    inside = (np.abs(q) < 0.5).all(axis=1)
    angles = np.pi * following_origin(-radii, radii + 1)[1:] / (radii + 1)
    laplacian = (angles**2 @ bandwidths**2 / bandwidths.prod() ** (2 / 3))[:, None] * np.cos(angles @ nodes.T)
    return np.cos(2 * np.pi * q[inside] @ nodes.T), clipped_attenuation(dwi[voxel], bvals)[inside], laplacian


def sampled_odf(propagator, directions, sh_order=8):
    """The ODF by its definition: a radial integral along each direction, fitted, and then the Funk–Radon transform."""
    nodes = diffusion.lattice_nodes(propagator.lattice)
    samples = []
    for masses, bandwidths, frame in zip(masses_of(propagator), propagator.bandwidths, propagator.frame, strict=True):
        turned, places = directions @ frame, nodes / bandwidths
        reach = 1 / (2 * np.abs(turned) / bandwidths).max(axis=1)
        turns = 2 * reach[:, None] * turned @ places.T
        samples.append(reach**2 * ((np.sinc(turns) - np.sinc(turns / 2) ** 2 / 2) @ (masses * (places**2).sum(axis=1))))
    degrees = np.repeat(np.arange(0, sh_order + 1, 2), np.arange(1, 2 * sh_order + 2, 4))
    fitted = np.linalg.lstsq(diffusion.sh_basis(directions, sh_order), np.transpose(samples))[0].T
    return fitted * np.pi * eval_legendre(degrees, 0.0)
