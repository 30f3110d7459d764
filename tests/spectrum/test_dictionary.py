"""Axes and dictionaries against closed forms and a stepwise simulation of the magnetisation."""

import numpy as np
import pytest
from scipy.special import erf

from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.spectrum import Axis, DictionaryOptions, make_axes, make_dictionary
from mri_pipelines.xps import Xps
from tests.spectrum.tissues import even_directions

pytestmark = pytest.mark.filterwarnings("ignore:The check spectrum-settings")  # these acquisitions are tiny
B, TE, TI = (grid.ravel() for grid in np.meshgrid([0, 1e9, 3e9], [0.04, 0.1], [0.1, 0.6, 2.0]))
DIFFUSION_T2 = Xps(b=B, te=TE)
SHAPES = Xps(b=B, b_delta=TI > 1)


def test_three_axes_in_any_order_and_unit():
    axes = [
        Axis("T_2", "s", [0.03, 0.2]),
        Axis("t1", "ms", [300, 900, 2000]),
        Axis("D", "mm^2/s", [0, 1e-3, 2e-3, 3e-3]),
    ]
    dictionary = make_dictionary(Xps(b=B, te=TE, ti=TI), axes)
    assert dictionary.shape == (18, 2, 3, 4)
    np.testing.assert_allclose(dictionary[:, 1, 0, 2], np.exp(-TE / 0.2 - B * 2e-9) * (1 - 2 * np.exp(-TI / 0.3)))


@pytest.mark.parametrize(
    "times",
    [
        {"ti": [0.1, 0.5, 2.0]},
        {"ti": [0.1, 0.5, 2.0], "tr": 2.5},
        {"ti": [0.1, 0.5, 2.0], "ts": 2.2, "tr": 4.0},
        {"ts": [0.1, 0.5, 2.0], "tr": 4.0},
        {"tr": [0.1, 0.5, 2.0]},
        {"tm": [0.1, 0.5, 2.0], "tr": 3.0},
    ],
)
def test_t1_weighting_follows_the_magnetisation(times):
    xps, t1, efficiency = Xps(3, **times), 0.8, 0.9
    axis, options = Axis("T1", "s", [t1]), DictionaryOptions(inversion_efficiency=efficiency)
    for volume, found in enumerate(make_dictionary(xps, [axis], options)[:, 0]):
        pulses = [(xps.get(name)[volume], -efficiency * (name == "ti")) for name in times if name != "tm"]
        now, magnetisation = 1e3, 1.0
        for before, factor in [*sorted(pulses, reverse=True), (0, 1)]:
            now, magnetisation = before, factor * (1 + (magnetisation - 1) * np.exp((before - now) / t1))
        assert found == pytest.approx(magnetisation * np.exp(-xps.get("tm", np.zeros(3))[volume] / t1))


def test_axes_from_text():
    d, t2 = make_axes(DIFFUSION_T2, ["D=0..0.003mm2/s:4:linear", "t2 = 0.01..1 s : 3"])
    np.testing.assert_allclose(d.samples, [0, 1, 2, 3])
    np.testing.assert_allclose(t2.samples, [10, 100, 1000])
    assert (d.label, t2.label, t2.spacing) == ("D (um2/ms)", "T2 (ms)", "log")
    assert [len(axis.samples) for axis in make_axes(DIFFUSION_T2, ["T2:7", "D"])] == [7, 30]


def test_default_axes_are_those_encoded_and_hold_tissue():
    d, t2 = make_axes(Xps(b=B, te=TE + 0.06, ti=0.5))
    assert d.samples[0] < 0.1 < 3 < d.samples[-1] and t2.samples[0] < 40 < 300 < t2.samples[-1]
    assert [axis.name for axis in make_axes(Xps(b=[995e6, 1005e6, 1e9], te=[0.05, 0.07, 0.1]))] == ["T2"]
    assert [axis.name for axis in make_axes(Xps(tr=[0.5, 1, 3], te=0.01))] == ["T1"]


@pytest.mark.parametrize(
    ("xps", "texts", "message"),
    [
        (DIFFUSION_T2, ["T2"], "b varies.*no axis D"),
        (DIFFUSION_T2, ["D", "T2", "T1"], "T1 needs ti or ts"),
        (DIFFUSION_T2, ["D", "T2", "T_2"], "each once"),
        (DIFFUSION_T2, ["D", "T3"], "no model.*T3"),
        (DIFFUSION_T2, ["D", "T2=10..300"], "unit is missing. Add one of ms"),
        (DIFFUSION_T2, ["D", "T2=10..300s"], "cannot tell apart.*check the units"),
        (DIFFUSION_T2, ["D", "T2=0.01..0.3ms"], "cannot tell apart"),
        (DIFFUSION_T2, ["D=0.1..3mm2/s", "T2"], "cannot tell apart"),
        (DIFFUSION_T2, ["D", "T2=0..300ms:5:linear"], "Start it above 0"),
        (DIFFUSION_T2, ["D", "T2=1..infms"], "finite ends"),
        (DIFFUSION_T2, ["D", "T2:5:cubic"], "log or linear"),
        (DIFFUSION_T2, ["D:9000", "T2:9000"], r"would take 10.9 GB"),
        (DIFFUSION_T2, ["D:100000000", "T2"], "100,000,000 samples, over the limit"),
        (DIFFUSION_T2, ["D", "T2", "shape"], "two or more shapes.*add spherical or planar"),
        (SHAPES, ["shape"], "needs the axis D"),
        (SHAPES, ["D", "shape=0..1.5"], "within -0.5"),
        (SHAPES, ["D", "shape=0..1ms"], "has no unit"),
        (Xps(4, te=0.1), [], "None of b, te"),
        (Xps(ti=[0.1, 1], tr=0.005), [], "RepetitionTimePreparation"),
    ],
)
def test_axes_that_do_not_suit_the_acquisition_are_refused(xps, texts, message):
    with pytest.raises(InputError, match=message):
        make_dictionary(xps, make_axes(xps, texts))


@pytest.mark.parametrize(
    ("field", "message"), [({"tr": 3 + 10 * TE}, "not modelled"), ({"b_delta": TI > 1}, "isotropic.*Add shape")]
)
def test_encodings_beyond_the_model_are_told(field, message):
    xps = DIFFUSION_T2.with_fields(**field)
    with pytest.warns(InputWarning, match=message):
        make_dictionary(xps, make_axes(xps, ["D", "T2"]))


def test_an_inversion_time_of_zero_throughout_or_of_tr_means_no_inversion():
    tr = np.array([0.2, 1, 4])
    axes = make_axes(Xps(tr=tr))
    for ti in (0, tr):
        dictionary = make_dictionary(Xps(tr=tr, ti=ti), axes)
        np.testing.assert_allclose(dictionary, 1 - np.exp(-1e3 * tr[:, None] / axes[0].samples), atol=1e-14)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"b": [0, 5e8, 3e9]}, {"D": (0.033, 5, 100)}),
        ({"b": [0, 5e7, 8e8]}, {"D": (0.12, 40, 100)}),
        ({"b": [0, 1.5e7, 8e8]}, {"D": (0.12, 100, 100)}),
        ({"b": [1e9, 2e9, 4e9]}, {"D": (0.025, 3, 100)}),
        ({"te": [0.01, 0.32]}, {"T2": (7.5, 1600, 100)}),
        ({"te": [0.06, 0.16]}, {"T2": (20, 800, 100)}),
        ({"te": [0.15, 0.3], "ti": [0.05, 3]}, {"T2": (30, 1500, 30), "T1": (25, 9000, 30)}),
        ({"b": [0, 1e9], "te": [0.06, 0.1], "ts": [1, 2]},
         {"D": (0.1, 5, 12), "T2": (20, 500, 12), "T1": (500, 6e3, 12)}),
        ({"b": [1e8, 2e9, 2e9], "b_delta": [1, 1, 0]}, {"D": (0.05, 3.5, 30), "shape": (0, 1, 11)}),
        ({"b": [0, 5e7, 2e9, 2e9], "b_delta": [0, 0, 1, 0.95]}, {"D": (0.05, 40, 100)}),
    ],
)  # fmt: skip
def test_default_axes_are_those_of_the_manual(fields, expected):
    found = {axis.name: (axis.samples[0], axis.samples[-1], len(axis.samples)) for axis in make_axes(Xps(**fields))}
    assert found == expected


def test_the_shape_axis_is_the_mean_over_orientations_for_any_b_tensor():
    random = np.random.default_rng(0)
    roots = random.normal(size=(5, 3, 3))
    tensors = np.array([np.diag([2.0, 0, 0]), np.diag([1.0, 1, 0]), np.eye(3), *(roots @ roots.transpose(0, 2, 1) / 3)])
    te, sizes, shapes, t2 = np.linspace(0.05, 0.1, 8), [0.2, 1.1], [-0.5, 0, 0.4, 1], [0.03, 0.2]
    axes = [Axis("shape", "", shapes), Axis("T2", "s", t2), Axis("D", "um2/ms", sizes)]
    dictionary = make_dictionary(Xps.from_btensors(1e9 * tensors, te=te), axes)
    along = np.einsum("ni,vij,nj->vn", *(even_directions(20_000), tensors, even_directions(20_000)))
    b = np.trace(tensors, axis1=1, axis2=2)[:, None]
    for i, shape in enumerate(shapes):
        for k, size in enumerate(sizes):
            mean = np.exp(-size * ((1 - shape) * b + 3 * shape * along)).mean(axis=1)
            np.testing.assert_allclose(dictionary[:, i, 1, k], mean * np.exp(-te / 0.2), rtol=3e-4)


def test_sticks_follow_their_closed_form_up_to_a_very_high_b():
    b = np.array([1, 10, 30, 100, 100])
    axes = [Axis("D", "um2/ms", [0.01, 1]), Axis("shape", "", [1])]
    dictionary = make_dictionary(Xps(b=1e9 * b, b_delta=[1, 1, 1, 1, 0]), axes)[:, 1, 0]
    np.testing.assert_allclose(dictionary[:4], np.sqrt(np.pi / (12 * b[:4])) * erf(np.sqrt(3 * b[:4])), atol=1e-12)


@pytest.mark.parametrize(("top", "fastest"), [(3.5, 4), (9, 9)])
def test_no_tensor_is_faster_than_water_and_the_top_of_its_axis(top, fastest):
    size, shape = axes = make_axes(SHAPES, [f"D=0.1..{top}um2/ms", "shape=-0.5..1:7"])
    largest = np.maximum(np.outer(size.samples, 1 + 2 * shape.samples), np.outer(size.samples, 1 - shape.samples))
    np.testing.assert_array_equal(make_dictionary(SHAPES, axes).any(axis=0), largest <= fastest)
