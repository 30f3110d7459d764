"""Agreement with md-dmri's own results."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mri_pipelines.io.acquisition.xps import read_xps
from mri_pipelines.xps import PowderOptions, Xps, btensor, powder_average


@pytest.fixture(scope="module")
def folder(reference):
    return reference / "xps"


@pytest.fixture(scope="module")
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.fixture(scope="module")
def series(folder, expected):
    return {
        name: Xps.from_gradients(
            np.loadtxt(folder / f"{name}.bval"),
            np.loadtxt(folder / f"{name}.bvec").T,
            expected[f"series_{name}"]["input_b_delta"],
        )
        for name in "abc"
    }


def assert_agrees(xps, expected, of_b=1e-12, of_shape=1e-9):
    largest = np.max(expected["b"])
    for name in ("b", "bt", "b_s", "b_p", "b_l", "b_pasxx", "b_pasyy", "b_paszz"):
        if name in expected:
            assert_allclose(xps.get(name).squeeze(), expected[name], rtol=0, atol=of_b * largest, err_msg=name)
    for name in ("b_delta", "b_eta", "s_ind", "pa_w", "u_from_bvec", "n"):
        if name in expected:
            assert_allclose(np.squeeze(xps.get(name)), expected[name], rtol=0, atol=of_shape, err_msg=name)
    if "bt2" in expected:
        assert_allclose(xps.bt2, expected["bt2"], rtol=0, atol=of_b * largest**2)
    if "u" in expected:
        u = np.array(expected["u"], dtype=float).reshape(-1, 3)
        comparable = np.isfinite(u).all(axis=1) & (np.abs(np.ravel(expected["b_delta"])) > 1e-9)
        assert_allclose(np.abs((xps.u * u).sum(axis=1))[comparable], 1, atol=of_shape)
        assert_allclose(np.linalg.norm(xps.u, axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("name", "abc")
def test_linear_planar_and_spherical_series(series, expected, name):
    assert_agrees(series[name], expected[f"series_{name}"])


def test_merge_and_subsample(series, expected, folder):
    merged = Xps.merge(series.values())
    assert_agrees(merged, expected["merged"])
    assert_agrees(merged, read_xps(folder / "merged_xps.mat").fields)
    assert_agrees(merged.subsample(np.loadtxt(folder / "keep.txt")), expected["subsampled"])


def test_derived_quantities(expected, folder):
    assert_agrees(Xps.from_btensors(np.loadtxt(folder / "tensors_bt.txt")), expected["tensors"])


@pytest.mark.parametrize("name", ["sde", "coarse", "dde", "tde"])
def test_waveforms(expected, folder, name):
    table, wanted = np.loadtxt(folder / f"gwf_{name}.txt"), expected[f"gwf_{name}"]
    xps = Xps.from_waveforms(table[:, :3], table[:, 3], wanted["dt"])
    assert_agrees(xps, wanted, 1e-4, 1e-4)
    assert xps.alpha2[0] == pytest.approx(wanted["alpha_norm"], rel=1e-4)
    assert xps.alpha[0] == pytest.approx(np.linalg.norm(wanted["k1"]), rel=1e-4)


@pytest.mark.parametrize("name", ["gwf_sde", "gwf_coarse"])
def test_pulse_pairs(expected, name):
    assert_agrees(Xps(**expected[name]["pulse"]), expected[name], 1e-4, 1e-4)


def test_rotation_matrix(expected):
    angles = np.array(expected["euler"]["angles"])[:, None]
    assert_allclose(btensor.rotation(*angles)[0], expected["euler"]["rotmat"], atol=1e-12)


@pytest.mark.parametrize("key", ["powder_by_series", "powder_pooled"])
def test_powder_average(series, expected, folder, key):
    options = PowderOptions(pool_series=key == "powder_pooled")
    result = powder_average(np.loadtxt(folder / "signal.txt"), Xps.merge(series.values()), options)
    theirs = np.array(expected[key]["group"]) - 1
    assert_array_equal(result.group[:, None] == result.group, theirs[:, None] == theirs)
    order = [result.group[theirs == number][0] for number in range(result.xps.n)]
    assert_agrees(result.xps.subsample(order), expected[key])
    assert_allclose(result.signal[order], expected[key]["signal"], rtol=1e-12)


@pytest.mark.parametrize("key", ["real_powder_by_series", "real_powder_pooled"])
def test_powder_average_of_a_real_protocol(expected, folder, key):
    xps = read_xps(folder / "real/BRAIN_FWF_MERGED_xps.mat")
    ours = powder_average(None, xps, PowderOptions(pool_series=key.endswith("pooled"))).xps
    theirs = Xps(**expected[key])

    def in_order(powder):
        series = powder.get("s_ind", np.ones(powder.n))
        return powder.subsample(np.lexsort([powder.b_delta.round(3), powder.bvals.round(), series]))

    assert_agrees(in_order(ours), in_order(theirs).fields)


def test_packed_integers_and_single_precision_become_doubles(folder):
    xps = read_xps(folder / "real/GE_Premier_Long_xps.mat")
    assert {value.dtype for value in xps.fields.values()} == {np.dtype(float)}
    assert (xps.b**2).max() == pytest.approx(xps.b.max() ** 2)
    assert xps.gwf_spectral_M0.shape == (122, 6)
    assert powder_average(None, xps).xps.n == 43
    assert powder_average(None, xps.with_fields(a_ind=None)).xps.n == 12


def test_a_file_without_b(folder):
    xps = read_xps(folder / "real/bruker_g_xps.mat")
    assert "b" not in xps
    assert xps.subsample(np.arange(480) < 100).n == 100
    assert powder_average(None, xps).xps.pa_w.tolist() == [15] * 32
    assert Xps.merge([xps, xps]).b_ind.max() == 16
