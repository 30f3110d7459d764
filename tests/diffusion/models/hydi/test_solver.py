"""The pieces of HYDI-DSI's exact solver, on problems that a good first guess would spare it."""

import numpy as np
import pytest

from mri_pipelines.kernels.diffusion.hydi.factor_updates import append_unknown, keep_unknowns
from mri_pipelines.kernels.diffusion.hydi.quadratic_program import minimise, new_active_set
from mri_pipelines.kernels.diffusion.hydi.warm_start import find_gradient, guess_masses, least_gradient, new_guess
from mri_pipelines.kernels.linalg.cholesky import solve_upper

NODES = 30
OFFSETS = np.arange(NODES, dtype=np.uint32)


def line_problem(seed, ridge):
    """Return the table of H on a lattice of one axis, H itself, and h."""
    rng = np.random.default_rng(seed)
    angles, values = rng.uniform(0, 2, 25), rng.random(25)
    table = np.cos(np.arange(2 - 2 * NODES, 2 * NODES - 1)[:, None] * angles).sum(axis=1) / 2
    table[len(table) // 2] += ridge
    waves = np.cos(angles[:, None] * OFFSETS)
    return table, waves.T @ waves + ridge * np.diag(1.0 + (OFFSETS == 0)), waves.T @ values


@pytest.mark.parametrize("seed", range(5))
def test_a_factor_follows_any_exchanges_among_junk(seed):
    rng = np.random.default_rng(seed)
    root, sides = rng.normal(size=(50, 32)), rng.normal(size=(2, 32))
    matrix, chosen = root.T @ root, []
    upper, halfway = np.full((32, 32), np.nan), np.full((2, 32), np.nan)
    for _ in range(6):
        for new in rng.permutation(np.setdiff1d(range(32), chosen))[: rng.integers(3, 20)]:
            size, column = len(chosen), np.full(32, np.nan)
            column[:size], halfway[:, size] = matrix[chosen, new], sides[:, new]
            assert append_unknown(upper, halfway, size, column, matrix[new, new])
            chosen.append(new)
        places = np.sort(rng.permutation(len(chosen))[: rng.integers(1, len(chosen))])
        keep_unknowns(upper, halfway, len(chosen), places, len(places))
        chosen = [chosen[place] for place in places]
        for side, solution in zip(sides, halfway.copy(), strict=True):
            solve_upper(upper, len(chosen), solution)
            expected = np.linalg.solve(matrix[np.ix_(chosen, chosen)], side[chosen])
            np.testing.assert_allclose(solution[: len(chosen)], expected, atol=1e-12)


def test_an_unknown_that_makes_the_matrix_indefinite_is_refused():
    assert not append_unknown(np.eye(8), np.zeros((2, 8)), 2, np.ones(8), 1.9)


@pytest.mark.parametrize("ridge", [1e-8, 1e-3, 1])
@pytest.mark.parametrize("guessed", [0, 1 / NODES, np.nan])
def test_the_optimum_does_not_depend_on_the_guess(guessed, ridge):
    for seed in range(40):
        table, hessian, linear = line_problem(seed, ridge)
        active, guess = new_active_set(NODES), new_guess(OFFSETS, len(table))
        guess_masses(guess, table, OFFSETS, linear, np.full(NODES, 1 / NODES))
        guess.masses[:NODES] = guessed
        size, cost = minimise(active, table, OFFSETS, linear, guess)
        masses = np.zeros(NODES)
        masses[active.free[:size]] = active.masses[:size]
        slopes = hessian @ masses - linear
        assert masses.min() >= 0 and masses.sum() == pytest.approx(1, abs=1e-12)
        assert slopes[masses > 0].max() - slopes.min() < 1e-12 * hessian.max()
        assert cost == pytest.approx(masses @ (slopes - linear), abs=1e-11)

        count = find_gradient(guess, NODES)
        margins = slopes / table[len(table) // 2] - [least_gradient(guess, k, count) for k in range(NODES)]
        assert margins.min() > 0 and margins.max() < 2e-5
