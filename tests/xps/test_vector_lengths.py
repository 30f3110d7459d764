import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mri_pipelines import InputError, InputWarning
from mri_pipelines.xps import Xps

TRUE_B = np.repeat([0.0, 500, 1000, 4000], 4)
UNIT = Rotation.random(16, 0).apply([0, 0, 1]) * (TRUE_B > 0)[:, None]
PLAYED = UNIT * np.sqrt(TRUE_B / 4000)[:, None]
NOMINAL = np.where(TRUE_B > 0, 4000.0, 0)
either_way = pytest.mark.parametrize("scale_b", [None, True])


def bvals_read(bvals, bvecs, told, **options):
    with pytest.warns(InputWarning) as said:
        xps = Xps.from_gradients(bvals, bvecs, **options)
    assert told in " ".join(str(warning.message) for warning in said)
    np.testing.assert_allclose(np.linalg.norm(xps.bvecs[xps.b > 0], axis=1), 1)
    return xps.bvals


@either_way
def test_one_b_with_several_lengths_is_scaled(scale_b):
    np.testing.assert_allclose(bvals_read(NOMINAL, PLAYED, "volumes 5 to 12 are not of unit", scale_b=scale_b), TRUE_B)
    jittered = NOMINAL + np.resize([0, 5, -5], 16) * (NOMINAL > 0)
    np.testing.assert_allclose(bvals_read(jittered, PLAYED, "multiplied", scale_b=scale_b), TRUE_B, rtol=2e-3)


@either_way
@pytest.mark.parametrize("factor", [1, 0.834, 40])
def test_b_that_follows_the_lengths_is_kept(factor, scale_b):
    rounded = TRUE_B + np.resize([0, 5, -10], 16) * (TRUE_B > 0)
    for bvals in (TRUE_B, rounded):
        assert bvals_read(bvals, (factor * PLAYED).round(3), "b was kept", scale_b=scale_b).tolist() == bvals.tolist()


@either_way
@pytest.mark.parametrize("bvals", [TRUE_B, NOMINAL])
@pytest.mark.parametrize("length", [0.834, 2**0.5, 35])
def test_one_length_throughout_means_nothing(length, bvals, scale_b):
    assert bvals_read(bvals, length * UNIT, "volumes 5 to 16", scale_b=scale_b).tolist() == bvals.tolist()


def test_only_the_shell_with_several_lengths_is_scaled_unless_asked():
    bvals, lengths = np.repeat([0.0, 500, 2000, 2000], 4), np.repeat([0, 0.8, 0.5, 1], 4)[:, None]
    assert bvals_read(bvals, lengths * UNIT, "volumes 9 to 12")[::4] == pytest.approx([0, 500, 500, 2000])
    assert bvals_read(bvals, lengths * UNIT, "volumes 5 to 12", scale_b=True)[::4] == pytest.approx([0, 320, 500, 2000])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Xps.from_gradients(bvals, lengths * UNIT, scale_b=False).bvals.tolist() == bvals.tolist()


@either_way
def test_a_zero_vector_at_the_nominal_b_is_a_b0_volume(scale_b):
    np.testing.assert_allclose(bvals_read([4000] * 16, PLAYED, "zero in volumes 1 to 4", scale_b=scale_b), TRUE_B)


@pytest.mark.filterwarnings("ignore:.*multiplied")
def test_a_zero_vector_that_could_be_a_trace_image_needs_the_users_word():
    for bvals, bvecs, true in (([4000] * 16, UNIT, NOMINAL), ([0] + [4000] * 15, PLAYED, TRUE_B)):
        with pytest.raises(InputError, match=r"trace image.*use `scale_b`"):
            Xps.from_gradients(bvals, bvecs)
        np.testing.assert_allclose(bvals_read(bvals, bvecs, "b was taken to be 0", scale_b=True), true)
    with pytest.raises(InputError, match=r"volume 17: .*set its b to 0\.$"):
        Xps.from_gradients([*TRUE_B, 1000], [*UNIT, [0, 0, 0]], scale_b=True)
