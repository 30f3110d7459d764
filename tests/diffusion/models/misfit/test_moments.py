import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

from mri_pipelines import diffusion
from mri_pipelines.diffusion.moment_types import KINDS
from mri_pipelines.diffusion.sh import UNIT_MASS
from mri_pipelines.errors import InputError, InputWarning

TIME = 0.05
OPTIONS = diffusion.MicroMomentOptions(diffusion_time=TIME)
AXIS = np.array([2.0, -1.0, 2.0]) / 3
ODF = np.r_[UNIT_MASS, np.random.default_rng(0).normal(0, 0.04, 44)]


def fibres(parallel=1.8e-3, perpendicular=4e-4, fraction=None):
    fraction = None if fraction is None else np.asarray(fraction)
    return diffusion.Microstructure(
        parallel=np.asarray(parallel), perpendicular=np.asarray(perpendicular), fraction=fraction
    )


def sphere_rule(count):
    z, weights = np.polynomial.legendre.leggauss(count)
    turns = np.exp(1j * np.pi * np.arange(2 * count) / count)
    ring = np.outer(np.sqrt(1 - z**2), turns).ravel()
    return np.c_[ring.real, ring.imag, np.repeat(z, 2 * count)], np.repeat(weights, 2 * count) * np.pi / count


def by_definition(kind, order, parallel, perpendicular, odf):
    """Sum over fibres and over rays, along each of which a Gaussian's moment is a gamma function."""
    directions, areas = sphere_rule(30)
    across = np.linalg.svd(AXIS[None])[2][1:]
    turns = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    dimensions, rays, measures = {
        "f": (3, *sphere_rule(12)),
        "p": (2, np.c_[np.cos(turns), np.sin(turns)] @ across, np.full(60, np.pi / 30)),
        "a": (1, AXIS[None], np.array([2.0])),
    }[kind[1]]
    cosines, power = (rays @ directions.T) ** 2, (order + dimensions) / 2
    peak, decays = 1, 4 * np.pi**2 * TIME * (parallel * cosines + perpendicular * (1 - cosines))
    if kind[0] == "P":
        peak = ((4 * np.pi * TIME) ** 3 * parallel * perpendicular**2) ** -0.5
        decays = (cosines / parallel + (1 - cosines) / perpendicular) / (4 * TIME)
    return (
        peak * math.gamma(power) / 2 * measures @ decays**-power @ (areas * (diffusion.sh_basis(directions, 8) @ odf))
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", [-0.8, 0, 1, 2.6])
def test_moments_are_their_definitions(kind, order):
    found = diffusion.micro_moment(fibres(fraction=0.7), ODF, kind, order, OPTIONS, axis=5 * AXIS)
    expected = 0.7 * by_definition(kind, order, 1.8e-3, 4e-4, ODF) + 0.3 * by_definition(kind, order, 3e-3, 3e-3, ODF)
    assert found == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("ratio", [1e-6, 1e-3, 0.3, 1 - 1e-9, 1.0, 1.5])
@pytest.mark.parametrize(("kind", "order"), [("Ea", -0.99), ("Ea", 3.3), ("Ea", 40), ("Pa", -0.5), ("Pa", 40)])
def test_sharp_fibres_and_high_degrees(ratio, kind, order):
    """A zonal ODF about the axis picks out one Legendre coefficient."""
    options = diffusion.MicroMomentOptions(diffusion_time=TIME, limit_diffusivities=False)
    power, end = (order + 1) / 2, 1 / ratio if kind == "Ea" else ratio
    breaks = np.r_[np.geomspace(1e-9, 0.5, 30), 1 - np.geomspace(1e-9, 0.4, 30)]

    def integral(degree):
        def integrand(t):
            return eval_legendre(degree, t) * ((1 - t) * (1 + t) + end * t * t) ** -power

        return quad(integrand, 0, 1, points=breaks, limit=500, epsabs=0, epsrel=1e-9, full_output=True)[0]

    def moment(degree):
        odf = np.eye(325)[degree * (degree + 1) // 2] / math.sqrt(2 * degree + 1)
        return diffusion.micro_moment(fibres(2e-3, 2e-3 * ratio), odf, kind, order, options, axis=[0, 0, 1])

    for degree in (2, 24):
        assert moment(degree) / moment(0) == pytest.approx(integral(degree) / integral(0), abs=1e-8)


@pytest.mark.parametrize("perpendicular", [2e-6, 4e-4, 1.79e-3])
def test_closed_forms_and_duality(perpendicular):
    micro = fibres(1.8e-3, perpendicular)
    indices = diffusion.micro_indices(micro, ODF, OPTIONS)
    rtop = ((4 * np.pi * TIME) ** 3 * 1.8e-3 * perpendicular**2) ** -0.5
    expected = {
        "Pf": 1,
        "Ef": rtop,
        "Pf:2": 2 * TIME * (1.8e-3 + 2 * perpendicular),
        "Ef:2": rtop * (1 / 1.8e-3 + 2 / perpendicular) / (8 * np.pi**2 * TIME),
        "Pa": indices.rtap,
        "Pp": indices.rtpp,
    }
    for name, value in expected.items():
        assert diffusion.micro_moment(micro, ODF, name, options=OPTIONS) == pytest.approx(value, rel=1e-10, abs=0), name


def test_turning_the_odf_changes_no_index():
    turned = diffusion.convert_sh(ODF, "descoteaux07", rotation=Rotation.random(rng=1).as_matrix())
    before, after = (diffusion.micro_indices(fibres(), odf, OPTIONS) for odf in (ODF, turned))
    np.testing.assert_allclose([after.rtap, after.rtpp], [before.rtap, before.rtpp], rtol=1e-11)


def test_an_unknown_diffusion_time_is_assumed_aloud():
    with pytest.warns(InputWarning, match="35 ms is assumed"):
        assert diffusion.micro_moment(fibres(), None, "msd") == pytest.approx(2 * 0.035 * 2.6e-3)


def test_unusable_voxels_are_nan_and_masked_ones_zero():
    micro = fibres([2e-3] * 6, [3e-4, np.nan, 3e-4, 3e-4, 3e-4, 3e-4], [1, 1, -0.2, 1, 1, 1])
    odf, axes = np.tile(ODF, (6, 1)), np.tile(AXIS, (6, 1))
    odf[3, 20], axes[4] = np.inf, 0
    found = diffusion.micro_moment(micro, odf, "rtap", options=OPTIONS, axis=axes, mask=np.arange(6) < 5)
    assert found[0] > 0 and np.isnan(found[1:5]).all() and found[5] == 0


def test_clean_caps_only_the_outliers():
    perpendicular = np.r_[np.linspace(3e-4, 6e-4, 999), 2e-6]
    micro = fibres(np.full(1000, 2e-3), perpendicular)
    plain = diffusion.micro_moment(micro, None, "qmsd", options=OPTIONS)
    cleaned = diffusion.micro_moment(
        micro, None, "qmsd", options=diffusion.MicroMomentOptions(diffusion_time=TIME, clean=50)
    )
    assert plain.max() > 1e4 * cleaned.max() and np.count_nonzero(cleaned != plain) <= 5


@pytest.mark.parametrize(
    ("micro", "odf", "axis", "said"),
    [
        (fibres(1.8, 0.4), ODF, None, "µm²/ms"),
        (fibres(1.8e-9, 4e-10), ODF, None, "m²/s"),
        (fibres(fraction=70), ODF, None, "percent"),
        (fibres([2e-3] * 2), ODF, None, "one shape"),
        (fibres(), None, None, "need an ODF"),
        (fibres(), ODF[:1], None, "order 2 or more"),
        (fibres(), ODF[:44], None, "44 values"),
        (fibres(), np.tile(ODF, (2, 1)), None, "has shape"),
        (fibres(), ODF, [0, 0, 0], "no direction"),
    ],
)
def test_bad_input_is_refused(micro, odf, axis, said):
    with pytest.raises(InputError, match=said):
        diffusion.micro_moment(micro, odf, "rtpp", options=OPTIONS, axis=axis)
