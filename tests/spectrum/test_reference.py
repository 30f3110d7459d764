"""The solvers against DRSuite's own results and against exact optima."""

import json

import numpy as np
import pytest

from mri_pipelines import spectrum
from mri_pipelines.io.drsuite import mat_files as drsuite
from mri_pipelines.io.mat.files import read_mat
from mri_pipelines.spectrum import SpectrumOptions

SMALL = ("img", "mask", "spect_info")
PHANTOM = ("Phantom_data", "Phantom_mask", "Phantom_spectrm_info")


def load(folder, names):
    image, mask, info = (folder / f"{name}.mat" for name in names)
    data = drsuite.open_imgfile(image).read()
    return data, drsuite.read_spect_infofile(info)[0], drsuite.read_spatmaskfile(mask, data.shape[:3])


def ini_options(path):
    lines = dict(line.split("=") for line in path.read_text().splitlines() if "=" in line)
    names = {"lambda": "smoothing", "num_iter": "iterations", "beta": "beta", "tol": "tolerance"}
    names |= {"save_inter": "check_every", "check_tol": "check_after"}
    given = {ours: float(lines[theirs]) for theirs, ours in names.items() if theirs in lines}
    rank = int(lines["rank"]) if lines.get("flag") in ("1", "true") else None
    return SpectrumOptions(solver=lines["name"].strip("'"), offset=lines.get("dc_comp") == "1", rank=rank, **given)


def maps_of(fit, path, dictionary):
    """Return the component maps in DRSuite's order of axes."""
    sums = spectrum.component_maps(fit.spectra, drsuite.read_spectmaskfile(path, dictionary.shape[1:])).sums
    return np.moveaxis(sums, -1, 0).squeeze()


def assert_close(actual, expected, limit):
    assert np.abs(actual - expected).max() <= limit * np.abs(expected).max()


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("run", ["ladmm", "ladmm_lowrank", "ladmm_stop", "admm"])
@pytest.mark.parametrize("case", ["small1d", "small2d"])
@pytest.mark.filterwarnings("ignore:The cost was still falling")
def test_splitting_gives_the_peers_iterates(reference, case, run):
    folder = reference / "spectrum" / case
    data, dictionary, mask = load(folder, SMALL)
    fit = spectrum.estimate(data, dictionary, ini_options(folder / f"{run}.ini"), mask=mask)
    assert_close(fit.spectra, drsuite.open_spect_imagefile(folder / f"peer_{run}.mat").read(), 1e-8)
    assert_close(
        maps_of(fit, folder / "spect_mask.mat", dictionary), read_mat(folder / f"peer_{run}_maps.mat")["data"], 1e-8
    )
    for trace, peer in zip(fit.traces, json.loads((folder / "peer_costs.json").read_text())[run], strict=True):
        assert (trace.iterations, trace.converged) == (peer["iterations"], run == "ladmm_stop")
        np.testing.assert_allclose(trace.data_term, peer["data_term"], rtol=1e-9)
        np.testing.assert_allclose(trace.smoothing_term, peer["smooth_term"], rtol=1e-9)


@pytest.mark.parametrize("case", ["small1d", "small2d"])
def test_nnls_gives_the_peers_spectra_and_ignores_smoothing_and_offset(reference, case):
    folder = reference / "spectrum" / case
    data, dictionary, mask = load(folder, SMALL)
    fit = spectrum.estimate(data, dictionary, SpectrumOptions(solver="NNLS", smoothing=5, offset=True), mask=mask)
    assert fit.cost == pytest.approx(np.load(folder / "optimum.npz")["nnls_cost"], rel=1e-9)
    assert_close(fit.spectra, drsuite.open_spect_imagefile(folder / "peer_nnls.mat").read(), 1e-6)
    assert not fit.offset.any()


@pytest.mark.parametrize(
    ("case", "names", "masks"),
    [
        ("small1d", SMALL, "small1d/spect_mask.mat"),
        ("small2d", SMALL, "small2d/spect_mask.mat"),
        ("phantom1d", PHANTOM, "peer_files/Phantom1D_spectrm_mask.mat"),
    ],
)
def test_auto_reaches_the_optimum(reference, case, names, masks):
    data, dictionary, mask = load(reference / "spectrum" / case, names)
    optimum = np.load(reference / "spectrum" / case / "optimum.npz")
    options = SpectrumOptions(smoothing=float(optimum["lam"]), offset=bool(optimum["dc_comp"]))
    fit = spectrum.estimate(data, dictionary, options, mask=mask)
    assert fit.converged
    assert -1e-9 < fit.cost / optimum["cost"] - 1 < 1e-5
    assert relative_error(maps_of(fit, reference / "spectrum" / masks, dictionary), optimum["maps"].squeeze()) < 2e-3


def test_auto_reaches_the_plateau_of_the_2d_phantom_with_bounded_spectra(reference):
    folder = reference / "spectrum"
    data, dictionary, mask = load(folder / "phantom2d", PHANTOM)
    plateau = np.load(folder / "phantom2d" / "plateau.npz")
    fit = spectrum.estimate(data, dictionary, SpectrumOptions(smoothing=0.1, offset=True), mask=mask)
    assert fit.cost == pytest.approx(plateau["cost"], rel=1e-4)
    assert fit.spectra.max() < 1
    maps = maps_of(fit, folder / "peer_files" / "Phantom2D_spectrm_mask.mat", dictionary)
    errors = [relative_error(*pair) for pair in zip(maps, plateau["maps"].squeeze(), strict=True)]
    np.testing.assert_array_less(errors, [2e-3, 2e-3, 5e-2])


@pytest.mark.parametrize(("kind", "cost"), [("1D", 125.44229388), ("2D", 23.763447915)])
def test_ladmm_repeats_the_peers_demos_and_says_that_they_stop_short(reference, kind, cost):
    folder, files = reference / "spectrum" / f"phantom{kind.lower()}", reference / "spectrum" / "peer_files"
    data, dictionary, mask = load(folder, PHANTOM)
    with pytest.warns(match="still falling.*AUTO"):
        fit = spectrum.estimate(data, dictionary, ini_options(files / f"Phantom{kind}_ladmm.ini"), mask=mask)
    assert fit.cost == pytest.approx(cost, rel=1e-9)
    maps = maps_of(fit, files / f"Phantom{kind}_spectrm_mask.mat", dictionary)
    assert_close(maps, read_mat(folder / "peer_ladmm_maps.mat")["data"], 1e-8)
