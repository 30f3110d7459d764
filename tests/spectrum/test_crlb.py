"""Formulas, their derivatives, and Cramér-Rao bounds."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf

from mri_pipelines.errors import InputError
from mri_pipelines.spectrum.crlb.bounds import Experiment, variance_bounds
from mri_pipelines.spectrum.crlb.expression import Expression

TIMES = np.linspace(0.0, 200, 21)


def bounds(text, parameters, compartments, times=TIMES, noise_std=1.0):
    signal = Expression(text, [*parameters, "t"])
    return variance_bounds(Experiment(signal, parameters, ("t",), times[:, None], np.array(compartments), noise_std))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 64),
        ("-2^2", -4),
        ("2^-1^2", 0.25),
        ("2*-3^2", -18),
        ("1-2-3", -4),
        ("12/3/2", 2),
        ("1+2*3", 7),
        ("--+2", 2),
        ("2.^3.*4./8", 4),
        (".5e1 + 1.E-1", 5.1),
        ("cos(pi)", -1),
        ("lambda*E - exp", 5),
        ("+".join("1" * 1900), 1900),
        ("(" * 50 + "1" + ")" * 50, 1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formulas_mean_what_they_do_in_matlab(text, expected):
    values = {"lambda": 2, "E": 3, "exp": 1}
    assert Expression(text, values).differentiate(values, [])[0] == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(-x/y) * log(x+y) - sqrt(x*y)", lambda x, y: np.exp(-x / y) * np.log(x + y) - np.sqrt(x * y)),
        ("sin(x)*cos(y) / tan(x*y)", lambda x, y: np.sin(x) * np.cos(y) / np.tan(x * y)),
        ("erf(x^y) + (x-5)^3", lambda x, y: erf(x**y) + (x - 5) ** 3),
        ("abs(x-5) * abs(y)", lambda x, y: (5 - x) * y),
    ],
)
def test_derivatives_equal_those_of_the_complex_step(text, function):
    x, y = np.random.default_rng(0).uniform(0.2, 1.2, (2, 20))
    value, gradient = Expression(text, ["x", "y"]).differentiate({"x": x, "y": y}, ["x", "y"])
    assert_allclose(value, function(x, y), rtol=1e-13)
    assert_allclose(gradient.T, [function(x + 1e-30j, y).imag * 1e30, function(x, y + 1e-30j).imag * 1e30], rtol=1e-11)


def test_a_stretched_exponential_is_flat_in_its_parameters_at_zero():
    formula = Expression("exp(-(b*D)^alpha) + sqrt(b*D)", ["b", "D", "alpha"])
    value, gradient = formula.differentiate({"b": 0.0, "D": 1.0, "alpha": 0.7}, ["D", "alpha"])
    assert (value, *gradient) == (1, 0, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "'_' at character 1"),
        ("system(x)", "'system' at character 1"),
        ("x.real", "'.' at character 2"),
        ("x**2", r"'\*' at character 3"),
        ("2 x", "needs an operator"),
        ("0,5*x", "not a comma"),
        ("exp x", r"needs '\('"),
        ("(x", "ends"),
        ("", "ends"),
        ("(" * 51 + "x" + ")" * 51, "limit of 50"),
        ("x+" * 2000 + "x", "limit of 4,000"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text, ["x"])


def test_fuzzed_formulas_give_bounds_or_a_refusal():
    random, outcomes = np.random.default_rng(0), set()
    operands = ["x", "t", "0", "2", "1e999", "exp(-t/x)", "log(t)", "erf(x", "(x", "t)", "²", "٣", "\0"]
    for _ in range(2000):
        pairs = zip(random.choice(operands, 3), random.choice([*"+-*/^.", ".^", "^-"], 3), strict=True)
        try:
            assert np.isfinite(bounds("".join(a + b for a, b in pairs) + "t", ("x",), [[1, 50.0]])).all()
            outcomes.add("bounds")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"bounds", "refused"}


def test_bounds_of_one_exponential_have_their_closed_form():
    weight, rate, noise = 3.0, 0.02, 0.1
    s0, s1, s2 = (math.fsum(TIMES**power * np.exp(-2 * rate * TIMES)) for power in range(3))
    expected = noise**2 * np.array([[s2, s0 / weight**2]]) / (s0 * s2 - s1**2)
    assert_allclose(bounds("exp(-t*R)", ("R",), [[weight, rate]], noise_std=noise), expected, rtol=1e-13)


def test_bounds_follow_a_change_of_unit_however_large():
    in_ms = bounds("exp(-t/T)", ("T",), [[1, 20.0], [2, 80.0]])
    assert_allclose(bounds("exp(-t/T)", ("T",), [[1, 2e16], [2, 8e16]], TIMES * 1e15), in_ms * [1, 1e30], rtol=1e-10)


@pytest.mark.parametrize(
    ("text", "compartments", "message"),
    [
        ("exp(-t/T)", [[1, 50.0], [2, 50.0]], "singular: the measurements cannot tell .* 1 from .* 2"),
        ("exp(-t/T)", [[0, 50.0]], "singular: the signal does not depend on T of component 1"),
        ("exp(-t/T)", [[1, 50.0]] * 11, "21 measurements cannot determine 22 unknowns"),
        ("exp(-t/T)", [[1, 50.0]] * 251, "limits are 500"),
        ("log(t-T)", [[1, 50.0]], "At measurement 1 .* not a finite real number"),
    ],
)
def test_an_impossible_experiment_is_explained(text, compartments, message):
    with pytest.raises(InputError, match=message):
        bounds(text, ("T",), compartments)
