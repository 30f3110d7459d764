"""The cost of spectra: DRSuite's two demo problems, clean and noisy, and our own phantom on a 40 × 40 grid."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.yard import Cost, print_costs, reference_folder, yards
from mri_pipelines import spectrum
from mri_pipelines.io.drsuite import mat_files as drsuite
from mri_pipelines.spectrum.phantoms import drsuite as drsuite_phantom

_DEMO = spectrum.SpectrumOptions(smoothing=0.1, offset=True)
#: DRSuite's LADMM at its best beta until its cost is within 1e-4 of the optimum: its time for an
#: iteration, measured under Octave 7.3, times the 1,050 and 3,900 iterations that this takes.
_AUTO = {"phantom1d": 62_000, "phantom2d": 5_600_000}
_LADMM_PEER = 1_450
_SNR = 200


def problem(name: str) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.bool_]]:
    """Return the data, dictionary and mask of a demo problem; without the reference data, of a like one."""
    if folder := reference_folder():
        files = folder / "spectrum" / name
        data = drsuite.open_imgfile(files / "Phantom_data.mat").read()
        dictionary = drsuite.read_spect_infofile(files / "Phantom_spectrm_info.mat")[0]
        return data, dictionary, drsuite.read_spatmaskfile(files / "Phantom_mask.mat", data.shape[:3])
    acquisition = drsuite_phantom.default_acquisition()
    if name == "phantom1d":
        acquisition = np.column_stack([np.zeros(35), np.geomspace(10, 400, 35)])
    weights = drsuite_phantom.weights()[:, :, [drsuite_phantom.MIDDLE_SLICE]]
    dictionary = drsuite_phantom.dictionary(acquisition, drsuite_phantom.default_axes(acquisition))
    return weights @ drsuite_phantom.signals(acquisition), dictionary, weights.any(axis=-1)


def costs() -> list[Cost]:
    """Measure each case on one thread."""
    rows, exact = [], reference_folder() is not None
    note = "" if exact else "a like problem, as the reference data are absent"
    for name, peer in _AUTO.items():
        data, dictionary, mask = problem(name)
        noisy = data + np.random.default_rng(0).normal(0, data.max() / _SNR, data.shape)
        solve = functools.partial(spectrum.estimate, dictionary=dictionary, options=_DEMO, mask=mask)
        clean_cost, noisy_cost = (yards(functools.partial(solve, given), rounds=2) for given in (data, noisy))
        rows.append(Cost(f"spectrum AUTO, {name}", clean_cost, peer if exact else None, note))
        rows.append(Cost(f"spectrum AUTO, {name} at SNR {_SNR}", noisy_cost, note=note))

    ladmm = replace(_DEMO, solver="ladmm", beta=2.5, rank=21, tolerance=0, check_every=1000)
    short, long = (yards(functools.partial(solve, data, options=replace(ladmm, iterations=n))) for n in (5, 55))
    rows.append(Cost("one LADMM iteration, phantom2d", (long - short) / 50, _LADMM_PEER, note))

    phantom = spectrum.phantom((40, 32, 1))
    dictionary = spectrum.make_dictionary(phantom.xps, spectrum.make_axes(phantom.xps, ["D:40", "T2:40"]))
    solve = functools.partial(spectrum.estimate, phantom.data, dictionary, mask=phantom.mask)
    rows.append(Cost("spectrum AUTO, a voxel of 40 × 40 at SNR 100", yards(solve, per=phantom.mask.sum(), rounds=2)))
    flat = functools.partial(spectrum.estimate, phantom.data, dictionary.reshape(-1, 1600), mask=phantom.mask)
    rows.append(Cost("the same as one axis, which has no factors", yards(flat, per=phantom.mask.sum(), rounds=2)))
    return rows


if __name__ == "__main__":
    print_costs(costs())
