"""MP-PCA's noise level, error and CPU time on phantoms, beside those of MRtrix's dwidenoise where that is installed."""

import resource
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nb
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mri_pipelines import diffusion, t2
from mri_pipelines.errors import CheckWarning
from mri_pipelines.preprocessing.denoising import denoise, patch_shape


class Scan(NamedTuple):
    """A simulated scan, and its truth."""

    noisy: NDArray[Any]
    clean: NDArray[Any]
    noise_level: float
    mask: NDArray[np.bool_]


def tissue(shape: tuple[int, int, int], shells: int, n_directions: int, snr: float = 30, seed: int = 0) -> Scan:
    """Simulate two fibres, grey matter and fluid, whose shares and directions change within two voxels.

    No two voxels are alike, which is harder for MP-PCA than the regions of `diffusion.phantom` are.
    """
    random = np.random.default_rng(seed)
    xps = diffusion.phantom((1, 1, 1), shells=1000.0 * np.arange(1, shells + 1), n_directions=n_directions).xps

    def field(*tail: int) -> NDArray[np.float64]:
        smooth = gaussian_filter(random.normal(size=(*shape, *tail)), 1.5, mode="wrap", axes=(0, 1, 2))
        return np.asarray(smooth / smooth.std())

    shares, fibres = np.exp(1.5 * field(4)), field(2, 3)
    cosines = fibres / np.linalg.norm(fibres, axis=-1, keepdims=True) @ np.nan_to_num(xps.u).T
    along_fibres = np.einsum("...k,...kg->...g", shares[..., :2], np.exp(-xps.bvals * (3e-4 + 1.4e-3 * cosines**2)))
    isotropic = shares[..., 2:] @ ([[1.15], [1.3]] * np.exp(-np.outer([8e-4, 2e-3], xps.bvals)))
    clean, noise_level = 1000 * (along_fibres + isotropic) / shares.sum(axis=-1, keepdims=True), 1000 / snr
    real, imaginary = random.normal(0, noise_level, (2, *clean.shape))
    return Scan(np.hypot(clean + real, imaginary).astype(np.float32), clean, noise_level, np.ones(shape, bool))


def bundles(shape: tuple[int, int, int], shells: int, n_directions: int, snr: float = 30) -> Scan:
    """Return `diffusion.phantom`, which has air around it."""
    protocol: dict[str, Any] = {"shells": 1000.0 * np.arange(1, shells + 1), "n_directions": n_directions}
    noisy, clean = (diffusion.phantom(shape, snr=ratio, **protocol) for ratio in (snr, np.inf))
    return Scan(noisy.dwi, clean.dwi, noisy.noise_level, noisy.mask)


def echoes(shape: tuple[int, int, int], n_echoes: int, snr: float = 200) -> Scan:
    """Return `t2.phantom`."""
    noisy, clean = (t2.phantom(shape, n_echoes=n_echoes, snr=ratio) for ratio in (snr, np.inf))
    return Scan(noisy.signal, clean.signal, noisy.noise_level, noisy.mask)


def scores(scan: Scan, denoised: NDArray[Any], noise: NDArray[Any]) -> tuple[float, float]:
    """Return the median noise level over the true one, and the root-mean-square error over that of the noisy scan."""
    after, before = (np.linalg.norm((values - scan.clean)[scan.mask]) for values in (denoised, scan.noisy))
    return float(np.median(noise[scan.mask]) / scan.noise_level), float(after / before)


def dwidenoise(values: NDArray[Any], mask: NDArray[np.bool_]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Run MRtrix on one thread, with our patch, which is its default wherever that fits."""
    extent = ",".join(str(side - 1 + side % 2) for side in patch_shape(mask.shape, values.shape[3]))
    with tempfile.TemporaryDirectory() as folder:
        for name, image in (("in", values), ("mask", mask)):
            nb.Nifti1Image(image.astype(np.float32), np.eye(4)).to_filename(Path(folder, f"{name}.nii"))
        words = f"dwidenoise in.nii out.nii -noise noise.nii -mask mask.nii -extent {extent} -nthreads 0 -quiet"
        subprocess.run(words.split(), cwd=folder, check=True)
        denoised, noise = (np.array(nb.load(Path(folder, name)).get_fdata()) for name in ("out.nii", "noise.nii"))
    return denoised, noise.reshape(mask.shape)


def main() -> None:
    """Print a table."""
    scans = {
        "bundles": bundles((32, 32, 9), 1, 6),
        "tissue": tissue((24, 24, 9), 1, 6),
        "tissue, one shell": tissue((24, 24, 9), 1, 30),
        "tissue, three shells": tissue((21, 21, 9), 3, 32),
        "the same at SNR 10": tissue((21, 21, 9), 3, 32, snr=10),
        "the same at SNR 30, one slice": tissue((36, 36, 1), 3, 32),
        "tissue, 90 directions a shell": tissue((13, 13, 10), 3, 90),
        "spin echoes, one slice": echoes((64, 76, 1), 32),
    }
    warnings.simplefilter("ignore", CheckWarning)
    denoise(np.ones((5, 5, 1, 7)))  # loads the kernels
    print("| phantom | volumes | σ over the truth | error left | dwidenoise: σ | error left | CPU time over ours |")
    print("|---" * 7 + "|")
    for name, scan in scans.items():
        start = time.process_time()
        found = denoise(scan.noisy, mask=scan.mask)
        seconds, peer = time.process_time() - start, " | | "
        if shutil.which("dwidenoise"):
            start = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
            theirs = scores(scan, *dwidenoise(scan.noisy, scan.mask))
            ratio = (resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - start) / seconds
            peer = f"{theirs[0]:.2f} | {theirs[1]:.2f} | {ratio:.0f}"
        level, error = scores(scan, *found)
        print(f"| {name} | {scan.noisy.shape[3]} | {level:.2f} | {error:.2f} | {peer} |", flush=True)


if __name__ == "__main__":
    main()
