"""Print the tables of docs/slice-profile.md: the errors of 2D scans with ideal, stated and estimated pulses."""

import warnings
from collections.abc import Iterator
from typing import Any

import nibabel as nb
import numpy as np

from benchmarks.yard import reference_folder
from mri_pipelines import t2
from tests.t2.selective_scans import PULSES, WIDE_WINDOW, fraction_of, selective_scan, waveform_options

_CHI2: dict[str, Any] = {"te": 0.01, "reg": "chi2"}
_SCANS: dict[str, dict[str, Any]] = {
    "white matter": {},
    "T2 varies": {"t2_varies": True},
    "SNR 100": {"snr": 100},
    "no myelin, SNR 100": {"snr": 100, "fractions": (0, 0)},
}


def _range(shift: tuple[float, float]) -> str:
    return f"{100 * shift[0]:+.1f} to {100 * shift[1]:+.1f}"


def fraction_rows() -> Iterator[list[str]]:
    """Yield the fraction's bias and mean absolute error, in percentage points."""
    yield ["pulses", "scan", "ideal", "stated", "estimated", "range that is warned of"]
    for number, pulses in enumerate(PULSES):
        for name in list(_SCANS)[: None if number < 2 else 1]:
            scan, plain = selective_scan(pulses, count=1000, **_SCANS[name]), t2.T2MapOptions(**_CHI2)
            estimate = t2.estimate_profile(scan.signal, plain, WIDE_WINDOW)
            choices = plain, t2.T2MapOptions(**_CHI2, **waveform_options(pulses)), estimate.apply(plain)
            errors = [100 * (fraction_of(scan.signal, options) - scan.fraction) for options in choices]
            cells = [f"{error.mean():+.1f}, {np.abs(error).mean():.1f}" for error in errors]
            yield [pulses, name, *cells, _range(estimate.fraction_shift)]


def single_t2_rows() -> Iterator[list[str]]:
    """Yield the median error of T2 in percent, for one pool in 12 echoes at an SNR of 100."""
    yield ["pulses", "ideal", "stated", "estimated", "range that is warned of"]
    for pulses in PULSES:
        scan, plain = selective_scan(pulses, snr=100, fractions=(0, 0), t2_varies=True), t2.SingleT2Options(te=0.01)
        signal = scan.signal[:, :12]
        estimate = t2.estimate_profile(signal, t2.T2MapOptions(te=0.01))
        choices = plain, t2.SingleT2Options(te=0.01, **waveform_options(pulses)), estimate.apply(plain)
        errors = [np.median(t2.single_t2(signal, options).t2 / scan.tissue_t2 - 1) for options in choices]
        yield [pulses, *(f"{100 * error:+.1f}" for error in errors), _range(estimate.t2_shift)]


def mixture_rows() -> Iterator[list[str]]:
    """Yield the mean fractions, in percent, of measured decays that were mixed in shares of 0, 10 and 20%."""
    yield ["scanner", "ideal", "estimated", "estimate", "range that is warned of"]
    if not (folder := reference_folder()):
        return
    for vendor, te in (("siemens", 0.0127), ("philips", 0.005)):
        signal = nb.load(folder / f"t2_real/mixtures_{vendor}.nii.gz").get_fdata()
        plain = t2.T2MapOptions(te=te, reg="chi2")
        estimate = t2.estimate_profile(signal, plain, WIDE_WINDOW)
        means = [100 * fraction_of(signal, options).mean(axis=(1, 2)) for options in (plain, estimate.apply(plain))]
        cells = [", ".join(f"{mean:.1f}" for mean in row) for row in means]
        found = f"{estimate.time_bandwidth:g}, {estimate.refocusing_width:g}"
        yield [vendor.title(), *cells, found, _range(estimate.fraction_shift)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # ideal pulses fail the checks here, as they should
    for rows in (fraction_rows(), single_t2_rows(), mixture_rows()):
        header = next(rows)
        for row in (header, ["---"] * len(header), *rows):
            print("|", " | ".join(row), "|")
        print()
