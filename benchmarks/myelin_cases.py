"""Simulated voxels whose myelin water fraction is known: the MET2 benchmark, and tissue that is unlike it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation

from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.t2.brain_phantom import LESION, WHITE_MATTER, T2Phantom, phantom
from mri_pipelines.t2.echo_model.basis import signed_basis
from mri_pipelines.t2.echo_model.options import EchoTrainOptions

#: Each pool's share, T2 (s) and standard deviation of log T2, as arrays over voxels or as numbers. Myelin is first.
Pools = list[tuple[Floats | float, Floats | float, Floats | float]]
Draw = Callable[[float, float], Floats]

_MET2_T2 = np.linspace(0.001, 0.3, 1000)
_MET2_EDGE = 0.04027  # midway between the last myelin bin of that benchmark's fit and the next
_POINTS = np.geomspace(0.003, 8.0, 400)


@dataclass(frozen=True)
class Voxels:
    """(voxels, echoes) magnitudes, and their truth."""

    signal: Floats
    myelin_fraction: Floats
    te: float


def met2(count: int, snr: tuple[float, float], seed: int = 0) -> Voxels:
    """Draw voxels as Canales-Rodríguez et al. do (Med Image Anal 69, 2021, 101959)."""
    random = np.random.default_rng(seed)
    share, *lobes = (
        random.uniform(low, high, (count, 1))
        for low, high in ((0.05, 0.25), (0.015, 0.035), (0.001, 0.003), (0.06, 0.09), (0.006, 0.012))
    )
    myelin, tissue = (np.exp(-0.5 * ((_MET2_T2 - mean) / sd) ** 2) / sd for mean, sd in (lobes[:2], lobes[2:]))
    spectra = share * myelin + (1 - share) * tissue
    spectra /= spectra.sum(axis=1, keepdims=True)
    signal = _measure(spectra, _MET2_T2, random.uniform(90, 180, count), 32, 0.01, snr, random)
    return Voxels(signal, spectra[:, _MET2_T2 < _MET2_EDGE].sum(axis=1), 0.01)


def _tissue(draw: Draw, myelin: Floats | float, *others: tuple[Floats, Floats, float]) -> Pools:
    rest = 1 - myelin - sum(share for share, _, _ in others)
    return [(myelin, draw(0.01, 0.025), 0.15), (rest, draw(0.06, 0.09), draw(0.05, 0.2)), *others]


def _mostly_fluid(draw: Draw) -> Pools:
    fluid = draw(0.6, 0.95)
    return _tissue(draw, (1 - fluid) * draw(0.0, 0.2), (fluid, draw(1.5, 2.5), 0.1))


def _two_pools(draw: Draw) -> Pools:
    myelin, split = draw(0.05, 0.25), draw(0.3, 0.7)
    shorter, longer = ((1 - myelin) * split, draw(0.05, 0.065), 0.1), ((1 - myelin) * (1 - split), draw(0.1, 0.13), 0.1)
    return [(myelin, draw(0.01, 0.025), 0.15), shorter, longer]


TISSUES: dict[str, Callable[[Draw], Pools]] = {
    "no myelin": lambda draw: _tissue(draw, 0.0),
    "grey matter, 0.01 to 0.06": lambda draw: _tissue(draw, draw(0.01, 0.06)),
    "fractions of 0.25 to 0.35": lambda draw: _tissue(draw, draw(0.25, 0.35)),
    "mostly fluid": _mostly_fluid,
    "lesion with a 200 ms pool": lambda draw: _tissue(draw, draw(0.0, 0.08), (draw(0.15, 0.5), draw(0.18, 0.22), 0.1)),
    "two tissue-water pools": _two_pools,
}


def tissue(name: str, count: int, n_echoes: int, te: float, snr: tuple[float, float], seed: int = 0) -> Voxels:
    """Draw voxels of one of `TISSUES`, at refocusing angles from 120° to 180°."""
    random = np.random.default_rng(seed)
    pools = TISSUES[name](lambda low, high: random.uniform(low, high, (count, 1)))
    spectra = np.zeros((count, len(_POINTS)))
    for share, t2, width in pools:
        lobes = np.exp(-0.5 * (np.log(_POINTS / t2) / width) ** 2)
        spectra += share * lobes / lobes.sum(axis=1, keepdims=True)
    signal = _measure(spectra, _POINTS, random.uniform(120, 180, count), n_echoes, te, snr, random)
    return Voxels(signal, np.broadcast_to(pools[0][0], (count, 1))[:, 0], te)


def _measure(
    spectra: Floats,
    t2_times: Floats,
    angles: Floats,
    n_echoes: int,
    te: float,
    snr: tuple[float, float],
    random: np.random.Generator,
) -> Floats:
    """Return decays with Rician noise; the SNR is that of the first echo."""
    train, clean = EchoTrainOptions(te=te), np.empty((len(spectra), n_echoes))
    for decay, spectrum, angle in zip(clean, spectra, angles, strict=True):
        held = spectrum > 1e-9
        decay[:] = signed_basis(n_echoes, angle, t2_times[held], train) @ spectrum[held]
    real, imaginary = random.standard_normal((2, *clean.shape)) * clean[:, :1] / random.uniform(*snr, (len(clean), 1))
    return np.hypot(clean + real, imaginary)


def lesion_contrast(fraction: Floats, brain: T2Phantom) -> float:
    """Return how much of the true difference between a phantom's lesion and the white matter around it a map keeps."""
    lesion = brain.tissues == LESION
    around = binary_dilation(lesion, np.ones((3, 3, 1)), iterations=3) & (brain.tissues == WHITE_MATTER)
    found, true = (values[around].mean() - values[lesion].mean() for values in (fraction, brain.myelin_fraction))
    return float(found / true)


def phantom_with_faint_lesion(snr: float) -> T2Phantom:
    """Return the phantom with a lesion that only lacks myelin: its other water is that of white matter."""
    brain, random = phantom(snr=snr), np.random.default_rng(1)
    lesion, train = brain.tissues == LESION, EchoTrainOptions(te=brain.te)
    lobes = np.exp(-0.5 * (np.log(_POINTS / [[0.015], [0.07]]) / 0.12) ** 2)
    spectrum = [0.04, 0.96] @ (700 * lobes / lobes.sum(axis=1, keepdims=True))
    clean = np.array([signed_basis(48, angle, _POINTS, train) @ spectrum for angle in brain.flip_angle[lesion]])
    real, imaginary = brain.noise_level * random.standard_normal((2, *clean.shape))
    brain.signal[lesion] = np.hypot(clean + real, imaginary)
    return brain
