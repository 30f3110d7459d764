"""The myelin water fraction of white matter under ordinary protocols, with default options, and the checks that fail.

Run as ``python -m benchmarks.myelin_protocols``. It prints the table of docs/t2.md.
"""

from dataclasses import dataclass

import numpy as np

from mri_pipelines import t2
from mri_pipelines.checks import collect_verdicts
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.t2.checks import inspect_scan
from mri_pipelines.t2.echo_model.basis import signed_basis
from mri_pipelines.t2.methods.distribution.checks import judge_windows


@dataclass(frozen=True)
class Tissue:
    """Two pools. The times, in seconds, are round figures of the kind that is reported, and no reference values."""

    myelin_t2: float
    tissue_t2: float
    t1: float
    fraction: float = 0.15


TISSUES = {
    "1.5 T": Tissue(0.018, 0.08, 0.7),
    "3 T": Tissue(0.015, 0.07, 1.0),
    "7 T": Tissue(0.011, 0.045, 1.3),
    "9.4 T": Tissue(0.009, 0.036, 1.6),
    "fixed": Tissue(0.008, 0.03, 0.4),
}
#: The tissue, the number of echoes and their spacing in seconds.
PROTOCOLS = (
    ("1.5 T", 32, 0.01),
    ("3 T", 32, 0.01),
    ("3 T", 48, 0.008),
    ("3 T", 64, 0.005),
    ("3 T", 24, 0.015),
    ("3 T", 20, 0.02),
    ("3 T", 16, 0.01),
    ("3 T", 8, 0.01),
    ("7 T", 32, 0.008),
    ("9.4 T", 32, 0.006),
    ("fixed", 32, 0.005),
)
SNRS = (50, 100, 200, 500)
_LOBE = np.linspace(-2.5, 2.5, 11)


def simulate(tissue: Tissue, n_echoes: int, te: float, snr: float, count: int = 400, seed: int = 0) -> Floats:
    """Return (count, n_echoes) magnitudes at refocusing angles from 140° to 180°. The SNR is that of the first echo."""
    times = np.outer([tissue.myelin_t2, tissue.tissue_t2], np.exp(0.1 * _LOBE)).ravel()
    weights = np.outer([tissue.fraction, 1 - tissue.fraction], np.exp(-0.5 * _LOBE**2)).ravel()
    train = t2.T2MapOptions(te=te, t1=tissue.t1)
    curves = np.array([signed_basis(n_echoes, angle, times, train) @ weights for angle in np.linspace(140, 180, 20)])
    clean = 1000 * curves[np.arange(count) * 20 // count] / weights.sum()
    real, imaginary = clean[:, :1] / snr * np.random.default_rng(seed).standard_normal((2, count, n_echoes))
    return np.hypot(clean + real, imaginary)


def judged_fraction(
    signal: Floats, options: t2.T2MapOptions, parts: t2.T2PartOptions = t2.T2PartOptions()
) -> tuple[Floats, set[str]]:
    """Return the fractions of (..., echoes), and the names of the checks that the command would fail."""
    with collect_verdicts() as verdicts:
        fit, sample = t2.t2map(signal, options), inspect_scan(signal, options, None, None)
        judge_windows(fit.distribution[sample.voxels], options.t2_times, parts, sample)
    with collect_verdicts():
        fraction = t2.t2part(fit.distribution, options.t2_range, parts).myelin_fraction
    return fraction, {verdict.check.name for verdict in verdicts if verdict.failed}


def judged_posterior(signal: Floats, options: t2.PosteriorOptions) -> tuple[Floats, set[str]]:
    """Return the same for the posterior mean."""
    with collect_verdicts() as verdicts:
        fit = t2.posterior(signal, options)
    return fit.mean, {verdict.check.name for verdict in verdicts if verdict.failed}


def main() -> None:
    """Print each method's mean fraction in percent at each SNR. A star marks a run in which a check fails."""
    print("| tissue | echoes | default | `--reg chi2` | `--posterior` | checks that fail |", "|---" * 6 + "|", sep="\n")
    for name, n_echoes, te in PROTOCOLS:
        signals = [simulate(TISSUES[name], n_echoes, te, snr) for snr in SNRS]
        runs = [
            [judged_fraction(signal, t2.T2MapOptions(te=te)) for signal in signals],
            [judged_fraction(signal, t2.T2MapOptions(te=te, reg="chi2")) for signal in signals],
            [judged_posterior(signal, t2.PosteriorOptions(te=te)) for signal in signals],
        ]
        cells = [", ".join(f"{100 * np.mean(found):.1f}" + "\\*" * bool(bad) for found, bad in run) for run in runs]
        failed = sorted({f"`{check}`" for run in runs for _, bad in run for check in bad})
        print(f"| {name} | {n_echoes} × {1000 * te:g} ms | {' | '.join(cells)} | {', '.join(failed)} |")


if __name__ == "__main__":
    main()
