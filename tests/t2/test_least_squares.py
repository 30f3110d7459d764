import numpy as np
import pytest
from scipy import optimize

from mri_pipelines import InputError, t2

pytestmark = pytest.mark.filterwarnings("ignore::mri_pipelines.errors.CheckWarning")  # some decays are short or noisy


def problem(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(3, 30, 2)
    matrix = random.normal(size=(rows, columns)) * np.logspace(0, -(seed % 7), columns)
    matrix[:, -1] = matrix[:, 0] if seed % 2 else 0
    return matrix, matrix @ random.random(columns) + random.normal(0, 0.3, rows)


def assert_optimal(matrix, data, x, mu):
    gradient = matrix.T @ (matrix @ x - data) + mu**2 * x
    scale = 1e-9 * np.linalg.norm(matrix) * (np.linalg.norm(data) + np.linalg.norm(x))
    assert x.min() >= 0 and gradient.min() >= -scale and np.abs(gradient[x > 0]).max(initial=0) <= scale


@pytest.mark.parametrize("seed", range(12))
def test_solutions_meet_the_optimality_conditions(seed):
    matrix, data = problem(seed)
    assert_optimal(matrix, data, t2.nnls(matrix, data), 0)
    assert_optimal(matrix, data, t2.nnls_tikhonov(matrix, data, 0.3), 0.3)
    least = np.sum((matrix @ t2.nnls(matrix, data) - data) ** 2)
    delta = np.sqrt((least + data @ data) / 2)
    solutions = [t2.nnls_lcurve(matrix, data), t2.nnls_gcv(matrix, data), t2.nnls_mdp(matrix, data, delta)]
    for solution in solutions:
        assert_optimal(matrix, data, solution.x, solution.mu)
    assert np.linalg.norm(matrix @ solutions[-1].x - data) == pytest.approx(delta)


def test_closed_forms():
    matrix, data = np.array([[1.0], [0.0]]), np.array([2.0, 1.0])  # x = 2/(1 + μ²), and the least misfit is 1
    x, mu, factor = t2.nnls_chi2(matrix, data, 2.0)
    assert (x[0], mu, factor) == pytest.approx((1, 1, 2))
    assert t2.nnls_gcv(matrix, data).mu == pytest.approx(3**-0.5, rel=1e-3)
    assert t2.nnls_chi2(matrix, data, 6.0)[1:] == (np.inf, 5.0)
    assert t2.nnls_mdp(matrix, data, 0.5)[1:] == (0, 1)
    assert t2.nnls_chi2(matrix, [2, 0], 2.0)[1:] == (0, 1)
    assert t2.nnls_lcurve(matrix, -data)[1:] == (0, 1)


def test_the_corner_of_a_hyperbola():
    assert t2.lcurve_corner(lambda t: np.exp([t, -t]), -np.log(10), np.log(10)) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("data", [[1, 2, 3], [1, np.nan], [1e-200, 0], [1e200, 1]])
def test_unusable_data_are_refused(data):
    with pytest.raises(InputError, match="data"):
        t2.nnls(np.eye(2), data)


def first_minimum_of_the_product(matrix, data, weights):
    """Scan ‖Ax − b‖·‖x‖ with SciPy's solver alone."""
    n, products = matrix.shape[1], []
    for mu in weights:
        x = optimize.nnls(np.vstack([matrix, mu * np.eye(n)]), np.r_[data, np.zeros(n)], maxiter=10_000)[0]
        products.append(np.linalg.norm(matrix @ x - data) * np.linalg.norm(x))
        if len(products) > 1 and products[-1] > products[-2] * (1 + 1e-9):
            return weights[len(products) - 2]
    return 0.0


@pytest.mark.parametrize("seed", range(12))
def test_reginskas_weight_is_the_first_minimum_of_a_dense_scan(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(30, 12)) * np.logspace(0, -(seed % 5), 12)
    data = matrix @ random.random(12) + random.normal(0, [0.01, 0.1, 3][seed % 3], 30)
    x, mu, _ = t2.nnls_reginska(matrix, data)
    assert mu == pytest.approx(first_minimum_of_the_product(matrix, data, np.geomspace(1e-4, 100, 1400)), rel=0.01)
    assert_optimal(matrix, data, x, mu)
    assert mu == 0 or np.linalg.norm(matrix @ x - data) == pytest.approx(mu * np.linalg.norm(x), rel=1e-8)
    assert t2.nnls_reginska(1e30 * matrix, 1e-40 * data).mu == pytest.approx(1e30 * mu, rel=1e-6)


@pytest.mark.parametrize("signal", [100, 10, 2.9, 2.83, 2.828, 1])
def test_reginskas_weight_in_closed_form(signal):
    # For x = s/(1 + λ) the condition is (1 + λ)² + s²λ² = s²λ, which has roots from s² = 8 on.
    roots = np.roots([1 + signal**2, 2 - signal**2, 1])
    expected = np.sqrt(roots.min()) if signal**2 > 8 else 0
    assert t2.nnls_reginska([[1], [0]], [signal, 1]).mu == pytest.approx(expected, rel=1e-7)


def test_reginskas_rule_leaves_a_perfect_fit_and_no_fit_alone():
    assert t2.nnls_reginska([[1, 2], [3, 1]], [3, 4])[1:] == t2.nnls_reginska([[1], [2]], [-1, -1])[1:] == (0, 1)


def assert_optimal_under_l1(matrix, data, x, mu):
    gradient = 2 * matrix.T @ (matrix @ x - data) + mu
    scale = 1e-9 * np.linalg.norm(matrix) * (np.linalg.norm(data) + np.linalg.norm(x))
    assert x.min() >= 0 and gradient.min() >= -scale and np.abs(gradient[x > 0]).max(initial=0) <= scale


@pytest.mark.parametrize("seed", range(12))
def test_l1_solutions_are_optimal_and_meet_their_misfits(seed):
    matrix, data = problem(seed)
    least = np.sum((matrix @ t2.nnls(matrix, data) - data) ** 2)
    delta = np.sqrt(least + 0.05 * (data @ data - least))
    x, mu, _ = t2.nnls_mdp(matrix, data, delta, reg_norm="l1")
    assert_optimal_under_l1(matrix, data, x, mu)
    assert np.linalg.norm(matrix @ x - data) == pytest.approx(delta)
    x, mu, _ = t2.nnls_chi2(matrix, data, 1.02, reg_norm="l1")
    assert_optimal_under_l1(matrix, data, x, mu)
    assert np.sum((matrix @ x - data) ** 2) == pytest.approx(1.02 * least)


def test_l1_in_closed_form():
    matrix, data = [[1], [0]], [2, 1]  # x = 2 − μ/2
    x, mu, factor = t2.nnls_chi2(matrix, data, 2.0, reg_norm="l1")
    assert (x[0], mu, factor) == pytest.approx((1, 2, 2))
    assert t2.nnls_chi2(matrix, data, 6.0, reg_norm="l1")[1:] == (np.inf, 5.0)
    with pytest.raises(InputError, match="reg_norm"):
        t2.nnls_mdp(matrix, data, 1.0, reg_norm="l0")


def decays(n_echoes, noise, count=12):
    """Return noisy decays with a largest echo of 1, and their basis."""
    random = np.random.default_rng(n_echoes)
    basis = t2.epg_basis(n_echoes, 160.0, t2.T2MapOptions(te=0.01))
    signal = random.uniform(0, 0.3, (count, 1)) * basis[:, 4] + basis[:, random.integers(12, 20, count)].T
    signal += random.normal(0, noise, signal.shape)
    return signal / signal.max(axis=1, keepdims=True), basis


@pytest.mark.parametrize(("n_echoes", "noise"), [(4, 0.01), (8, 0.05), (32, 0), (32, 0.003), (48, 0.03), (48, 0.4)])
def test_t2map_follows_reginskas_rule(n_echoes, noise):
    signal, basis = decays(n_echoes, noise)
    fit = t2.t2map(signal, t2.T2MapOptions(te=0.01, flip_angle=160, reg="reginska", threshold=-np.inf))
    for decay, x, mu in zip(signal, fit.distribution, fit.mu, strict=True):
        assert mu == pytest.approx(t2.nnls_reginska(basis, decay).mu, rel=1e-4, abs=1e-5)
        assert_optimal(basis, decay, x, mu)


@pytest.mark.parametrize("rule", [{"reg": "chi2", "chi2_factor": 1.05}, {"reg": "mdp", "noise_level": 0.02}])
@pytest.mark.parametrize(("n_echoes", "noise"), [(4, 0.001), (5, 0.01), (32, 0), (32, 0.003), (48, 0.02)])
def test_t2map_is_optimal_under_l1(n_echoes, noise, rule):
    signal, basis = decays(n_echoes, noise)
    fit = t2.t2map(signal, t2.T2MapOptions(te=0.01, flip_angle=160, reg_norm="l1", **rule))
    for decay, x, mu in zip(signal, fit.distribution, fit.mu, strict=True):
        assert_optimal_under_l1(basis, decay, x, mu)
        least = optimize.nnls(basis, decay, maxiter=10_000)[1] ** 2
        target = 1.05 * least if rule["reg"] == "chi2" else max(least, n_echoes * 0.02**2)
        assert np.sum((basis @ x - decay) ** 2) == pytest.approx(target, rel=2e-4, abs=1e-12)
