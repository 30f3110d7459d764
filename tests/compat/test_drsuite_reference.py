"""``mri-pipelines drsuite`` against DRSuite's own files and results, and certified optima."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mri_pipelines.cli.main import main
from mri_pipelines.io.drsuite.config import read_configfile
from mri_pipelines.io.drsuite.text_files import read_betafile
from mri_pipelines.io.mat.files import read_mat

SMALL = ("img.mat", "mask.mat", "spect_info.mat")
PHANTOM = ("Phantom_data.mat", "Phantom_mask.mat", "Phantom_spectrm_info.mat")
small_cases = pytest.mark.parametrize("case", ["small1d", "small2d"])


@pytest.fixture
def folder(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return reference / "spectrum"


def run(*words):
    assert main(["drsuite", *map(str, words)]) == 0


def estimate(case, config):
    """Return the spect_imagefile's variables and the component maps."""
    is_small = case.name.startswith("small")
    image, mask, info = (case / name for name in (SMALL if is_small else PHANTOM))
    parts = (
        case / "spect_mask.mat" if is_small else case.parent / f"peer_files/Phantom{case.name[-2]}D_spectrm_mask.mat"
    )
    run("estimate_spectra", "-i", image, "-m", mask, "-s", info, "-c", config, "-o", "s", "--cost_calc", 0)
    run("plot_comp_maps", "-i", "s.mat", "-m", parts, "-c", case.parent / "peer_files/four_color.mat", "-o", "maps")
    return read_mat("s.mat"), read_mat("maps.mat")["data"]


def estimate_with_auto(case, optimum, tmp_path):
    (tmp_path / "auto.ini").write_text(f"lambda={optimum['lam']}\ndc_comp={optimum['dc_comp']}\n[solver]\nname=AUTO")
    return estimate(case, tmp_path / "auto.ini")


def assert_close(found, expected, limit):
    assert_allclose(found, expected, rtol=0, atol=limit * np.abs(expected).max(), strict=True)


def distance(found, expected):
    return np.linalg.norm(found - expected.reshape(found.shape)) / np.linalg.norm(expected)


@small_cases
@pytest.mark.parametrize("name", ["ladmm", "ladmm_lowrank", "ladmm_stop", "admm"])
def test_iterations_end_where_drsuites_do(folder, capsys, case, name):
    result, maps = estimate(folder / case, folder / case / f"{name}.ini")
    peer = read_mat(folder / case / f"peer_{name}.mat")
    assert_close(result["spectral_image"], peer["spectral_image"], 1e-8)
    assert_close(maps, read_mat(folder / case / f"peer_{name}_maps.mat")["data"], 1e-8)
    slices = json.loads((folder / case / "peer_costs.json").read_text())[name]
    assert_allclose(result["cost"], sum(each["data_term"][-1] + each["smooth_term"][-1] for each in slices), rtol=1e-9)
    logged = [int(line.split()[-2]) for line in capsys.readouterr().err.splitlines() if line.startswith("Slice")]
    assert logged == [each["iterations"] for each in slices]
    for variable in ("spectral_dim", "spatial_dim", "resolution", "transform"):
        assert_array_equal(result[variable], peer[variable], strict=True)
    for ours, theirs in zip(result["axes"], peer["axes"], strict=True):
        assert_array_equal(ours.pop("sample").ravel(), theirs.pop("sample").ravel())
        assert ours == theirs


@small_cases
def test_nnls(folder, case):
    result, _ = estimate(folder / case, folder / case / "nnls.ini")
    assert_allclose(result["cost"], np.load(folder / case / "optimum.npz")["nnls_cost"], rtol=1e-9)
    assert_close(result["spectral_image"], read_mat(folder / case / "peer_nnls.mat")["spectral_image"], 1e-6)


@pytest.mark.parametrize("case", ["small1d", "small2d", "phantom1d"])
def test_auto_reaches_the_optimum(folder, tmp_path, case):
    optimum = np.load(folder / case / "optimum.npz")
    result, maps = estimate_with_auto(folder / case, optimum, tmp_path)
    assert_allclose(result["cost"], optimum["cost"], rtol=1e-5)
    assert distance(maps, optimum["maps"]) < 2e-3


def test_auto_reaches_the_plateau_with_bounded_spectra(folder, tmp_path):
    plateau = np.load(folder / "phantom2d/plateau.npz")
    result, maps = estimate_with_auto(folder / "phantom2d", plateau, tmp_path)
    assert_allclose(result["cost"], plateau["cost"], rtol=1e-4)
    assert result["spectral_image"].max() < 1
    for found, expected, limit in zip(maps, plateau["maps"], (2e-3, 2e-3, 5e-2), strict=True):
        assert distance(found, expected) < limit


@pytest.mark.parametrize(("axes", "cost"), [(1, 125.44229388), (2, 23.763447915)])
def test_drsuites_demonstrations(folder, capsys, axes, cost):
    result, maps = estimate(folder / f"phantom{axes}d", folder / f"peer_files/Phantom{axes}D_ladmm.ini")
    assert_allclose(result["cost"], cost, rtol=1e-9)
    assert_close(maps, read_mat(folder / f"phantom{axes}d/peer_ladmm_maps.mat")["data"], 1e-8)
    assert "AUTO" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_drsuites_settings_read_without_a_warning(folder):
    paths = sorted(folder.glob("peer_files/*.ini"))
    assert [read_configfile(path).solver for path in paths] == ["admm", "ladmm", "nnls"] * 2
    assert read_betafile(folder / "peer_files/betafile_phantom1d.txt") == [0.001, 0.01, 0.1, 1, 10]
    assert read_betafile(folder / "peer_files/betafile_phantom2d.txt") == [0.05, 0.5, 1, 5]


@pytest.mark.parametrize(
    ("case", "tag", "multislice"), [("phantom1d", "1D", 0), ("phantom2d", "", 0), ("phantom2d", "", 1)]
)
def test_drsuites_weights_give_its_phantom(folder, case, tag, multislice):
    acquisition, grid = folder / f"peer_files/acq_phantom{tag}.txt", folder / f"peer_files/Phantom{tag}_spect.txt"
    weights = folder / "peer_files/Weighted_com_roi_5slice_rewei_final.mat"
    run("create_phantom", "-a", acquisition, "-i", grid, "-o", ".", "--weights", weights, "--multislice", multislice)
    endings = {"data": "_multislice" * multislice, "mask": "_multislice" * multislice, "spectrm_info": ""}
    for name, ending in (endings | ({"mask_beta_calc": ""} if multislice else {})).items():
        ours, theirs = read_mat(f"Phantom_{name}.mat"), read_mat(folder / case / f"Phantom_{name}{ending}.mat")
        assert ours.keys() == theirs.keys()
        for variable in theirs.keys() - {"axes"}:
            assert_close(ours[variable] * 1.0, theirs[variable] * 1.0, 1e-12)


def test_crlb(folder):
    run("estimate_crlb", "--funcfile", folder / "peer_files/func_expression_diffT2_1.txt.txt", "--outprefix", "crlb")
    assert_allclose(np.loadtxt("crlb.txt", delimiter="\t"), np.loadtxt(folder / "crlb_expected.txt"), rtol=1e-8)
