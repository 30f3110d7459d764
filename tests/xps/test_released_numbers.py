"""Each number that an xps gives, against closed forms and plain quadrature."""

import doctest

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mri_pipelines import InputWarning
from mri_pipelines.xps import IndexOptions, PowderOptions, Xps, powder, powder_average, structure

GAMMA = 2 * np.pi * 42.576e6
ROOT2 = np.sqrt(2)


@pytest.mark.parametrize("module", [structure, powder])
def test_the_examples_in_docstrings(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def test_the_order_of_the_6_vector_and_the_21_vector():
    xps = Xps.from_btensors(1e8 * np.array([[[20, 2, 3], [2, 30, 5], [3, 5, 70]]]))
    v = np.array([np.nan, 20, 30, 70, 2 * ROOT2, 3 * ROOT2, 5 * ROOT2]) * 1e8
    np.testing.assert_allclose(xps.bt[0], v[1:])
    pairs = "11 22 33 12 13 23 16 25 34 14 15 24 26 35 36 44 55 66 45 46 56".split()  # noqa: SIM905
    np.testing.assert_allclose(xps.bt2[0], [v[int(i)] * v[int(j)] * (1 if i == j else ROOT2) for i, j in pairs])


@pytest.mark.parametrize(
    ("eigenvalues", "expected"),
    [
        ((1, 2, 7), {"b_delta": 0.55, "b_eta": 3 / 11, "b_s": 3, "b_p": 2, "b_l": 5, "b_pasxx": 1, "b_paszz": 7}),
        ((5, 4, 1), {"b_delta": -0.35, "b_eta": 3 / 7, "b_s": 3, "b_p": 6, "b_l": 1, "b_pasxx": 5, "b_paszz": 1}),
        ((0, 1, 2), {"b_delta": 0.5, "b_eta": 1, "b_s": 0, "b_p": 2, "b_l": 1, "b_pasxx": 0, "b_paszz": 2}),
    ],
)
def test_the_shape_and_orientation_of_a_known_tensor(eigenvalues, expected):
    angles = [0.7, 1.1, 0.4]
    axes = Rotation.from_euler("ZYZ", angles).as_matrix()
    xps = Xps.from_btensors([1e9 * axes @ np.diag(eigenvalues) @ axes.T])
    found = {name: xps.get(name)[0] / (1 if name in ("b_delta", "b_eta") else 1e9) for name in expected}
    assert found == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose([xps.b_alpha[0], xps.b_beta[0], xps.b_gamma[0]], angles)
    np.testing.assert_allclose(xps.u[0], axes[:, 2])


@pytest.mark.parametrize("b_delta", [1, 0.3, 0, -0.5])
def test_a_gradient_table_gives_axially_symmetric_tensors(b_delta):
    u = np.array([2, -3, -6]) / 7
    xps = Xps.from_gradients([2000], [1.009 * u], b_delta)
    tensor = 2e9 * ((1 - b_delta) / 3 * np.eye(3) + b_delta * np.outer(u, u))
    np.testing.assert_allclose(xps.bt, Xps.from_btensors([tensor]).bt, atol=1e-5)
    np.testing.assert_allclose([xps.u[0], xps.bvecs[0]], [u, u])


def test_ramped_pulses_against_quadrature():
    g, delta, separation, ramp = np.array([0.03, -0.04, 0.02]), 0.012, 0.03, 0.004
    t, dt = np.linspace(0, 0.05, 50_001, retstep=True)
    pulse = lambda start: np.interp(t - start, [0, ramp, delta, delta + ramp], [0, 1, 1, 0])  # noqa: E731
    q = GAMMA * np.cumsum(pulse(0) - pulse(separation)) * dt
    xps = Xps.from_pulses([g], delta, separation, ramp)
    np.testing.assert_allclose(xps.bt, Xps.from_btensors([np.outer(g, g) * (q @ q) * dt]).bt, rtol=1e-6)
    np.testing.assert_allclose(xps.mde_q1, [GAMMA * delta * g])
    np.testing.assert_allclose(xps.mde_td1 * (xps.mde_q1**2).sum(), xps.b)


def test_two_orthogonal_pairs_of_pulses_are_planar():
    xps = Xps.from_pulses([[0.05, 0, 0]], 0.01, 0.02, mde_g2=[0, 0.05, 0], mde_delta2=0.01, mde_capital_delta2=0.02)
    block = (GAMMA * 0.05 * 0.01) ** 2 * (0.02 - 0.01 / 3)
    np.testing.assert_allclose(
        [xps.mde_b1[0], xps.mde_b2[0], xps.b[0], xps.b_delta[0]], [block, block, 2 * block, -0.5]
    )


def test_a_waveform_of_few_steps_is_integrated_exactly():
    g = np.array([0.03, 0, 0.04])
    xps = Xps.from_waveforms([g, 0 * g, 0 * g, g], [1, 1, -1, -1], 0.01)
    np.testing.assert_allclose(xps.bt, Xps.from_pulses([g], 0.01, 0.03).bt, rtol=1e-12)
    np.testing.assert_allclose([xps.alpha[0], xps.alpha2[0] ** 0.5], GAMMA * 0.05 * 0.01 * 0.03)
    compensated = Xps.from_waveforms([g, -g, -g, g], np.ones(4), 0.01)
    assert compensated.alpha[0] < 1e-9 and compensated.b[0] == pytest.approx((GAMMA * 0.05) ** 2 * 4 * 0.01**3 / 3)


def tilted(degrees):
    return [np.sin(np.radians(degrees)), 0, np.cos(np.radians(degrees))]


@pytest.mark.parametrize(
    ("fields", "index", "expected"),
    [
        ({"b": 1e6 * np.array([0, 10, 10.1, 1000, 1051, 1051.1])}, "b_ind", [1, 1, 2, 3, 3, 4]),
        ({"b": [1e9] * 3 + [1e7], "b_delta": [0.5, 0.549, 0.551, 1]}, "bd_ind", [2, 2, 3, 1]),
        ({"b": [1e9] * 4, "b_delta": [0.3, 0.3, 0.3, 0.04], "b_eta": [0, 0.099, 0.101, 1]}, "be_ind", [1, 1, 2, 1]),
        ({"b": [1e9] * 4, "b_delta": 1, "u": list(map(tilted, (0, 0.99, 1.01, 180)))}, "br_ind", [1, 1, 2, 1]),
        ({"te": [0.06, 0.0600099, 0.0600101]}, "a_ind", [1, 1, 2]),
        ({"mde_tm12": [0.2, 0.1, 0.1000099]}, "mde_tm12_ind", [2, 1, 1]),
        ({"alpha2": [1e7, 0.981e7, 0.979e7, 0.95e7]}, "a_ind", [3, 2, 2, 1]),
    ],
)
def test_indices_part_at_their_default_tolerances(fields, index, expected):
    assert Xps(**fields).get(index).tolist() == expected


def test_tolerances_can_be_set_and_given_indices_stay():
    xps = Xps(b=1e6 * np.array([0, 20, 40, 1000]))
    assert xps.with_indices(IndexOptions(b_tolerance=5)).b_ind.tolist() == [1, 2, 3, 4]
    assert xps.with_fields(b_ind=[4, 3, 2, 1]).with_indices(IndexOptions()).b_ind.tolist() == [4, 3, 2, 1]


def test_merging_subsampling_and_averaging():
    bvecs = np.vstack([np.zeros(3), np.eye(3)])
    linear, planar = (Xps.from_gradients([0, 990, 1000, 1025], bvecs, shape) for shape in (1, -0.5))
    both = Xps.merge([linear, planar])
    assert both.s_ind.tolist() == [1] * 4 + [2] * 4 and both.subsample([7, 5]).s_ind.tolist() == [1, 1]
    signal = np.array([100, 10, 20, 60, 200, -30, 40, 50])
    average = powder_average(signal, both)
    assert average.signal.tolist() == [100, 200, 20, 30] and average.xps.pa_w.tolist() == [1, 1, 3, 3]
    np.testing.assert_allclose([average.xps.bvals, average.xps.b_delta], [[0, 0, 1005, 1005], [0, 0, -0.5, 1]])
    assert "u" not in average.xps and "bt" not in average.xps
    assert powder_average(signal, both, PowderOptions(pool_series=True)).signal.tolist() == [150, 20, 30]
    with pytest.warns(InputWarning, match="not averaged again"):
        assert powder_average(average.signal, average.xps).xps == average.xps
