"""Print the table of docs/t2.md on what denoising and the removal of Gibbs ringing do to the myelin water fraction."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import t2
from mri_pipelines.preprocessing.denoising import denoise
from mri_pipelines.preprocessing.gibbs import without_ringing

_SIZE, _FINER = (48, 56), 3
_TRAIN: dict[str, Any] = {"te": 0.01, "n_echoes": 32}


def _row(name: str, signal: NDArray[Any], truth: NDArray[Any], white: NDArray[Any], noise: Any = None) -> str:
    errors = []
    for rule in ("lcurve", "chi2"):
        options = t2.T2MapOptions(te=_TRAIN["te"], reg=rule)
        distribution = t2.t2map(signal, options, noise=noise, mask=white).distribution
        errors.append(t2.t2part(distribution, options.t2_range).myelin_fraction - truth)
    fit = t2.posterior(signal, t2.PosteriorOptions(te=_TRAIN["te"]), noise=noise, mask=white)
    cells = [f"{100 * np.abs(error[white]).mean():.1f}" for error in (*errors, fit.mean - truth)]
    covered = ((fit.lower <= truth) & (truth <= fit.upper))[white].mean()
    return f"| {name} | {' | '.join(cells)} | {covered:.0%} |"


def _ringing_head() -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return the centre of a finer head's k-space as an image at an SNR of 200, its truth, and its white matter."""
    fine = t2.phantom((_FINER * _SIZE[0], _FINER * _SIZE[1], 1), snr=np.inf, **_TRAIN)
    kept = np.ix_(*(np.fft.fftfreq(side, 1 / side).astype(int) for side in _SIZE))
    level = t2.phantom((8, 8, 1), snr=200, **_TRAIN).noise_level
    noise = np.random.default_rng(0).normal(0, level, (2, *_SIZE, 1, _TRAIN["n_echoes"]))
    image = np.fft.ifft2(np.fft.fft2(fine.signal, axes=(0, 1))[kept], axes=(0, 1)) / _FINER**2
    centres = (slice(None, None, _FINER),) * 2
    return np.abs(image + noise[0] + 1j * noise[1]), fine.myelin_fraction[centres], fine.tissues[centres] == 3


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| scan | default | `--reg chi2` | `--posterior` | its 90% interval covers |\n|---|---|---|---|---|")
    for snr in (100, 200):
        head = t2.phantom((*_SIZE, 5), snr=snr, **_TRAIN)
        known = head.myelin_fraction, head.tissues == 3
        denoised, levels = denoise(head.signal, mask=head.mask)
        print(_row(f"SNR {snr}", head.signal, *known))
        print(_row("the same with `--denoise`", denoised, *known, levels))
    ringing, *truth = _ringing_head()
    print(_row("SNR 200, with ringing", ringing, *truth))
    cleaned = np.stack([without_ringing(volume) for volume in np.moveaxis(ringing, -1, 0)], axis=-1)
    print(_row("the same with `--degibbs`", cleaned, *truth))
