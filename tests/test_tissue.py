"""Telling tissue from air, and sampling a scan."""

import numpy as np
import pytest

from mri_pipelines.tissue import is_tissue, sampled, sampled_voxels


@pytest.mark.parametrize("share", [0.01, 0.05, 0.5, 1])
def test_tissue_is_found_however_much_air_there_is(share):
    truth = np.arange(20_000) < share * 20_000
    real, imaginary = np.random.default_rng(0).normal(size=(2, len(truth)))
    np.testing.assert_array_equal(is_tissue(np.hypot(20 * truth + real, imaginary)), truth)


def test_neither_bright_fluid_nor_spikes_hide_the_tissue():
    assert is_tissue(np.repeat([1.0, 1.4, 5.0, 1e30], [400, 400, 200, 3])).all()


@pytest.mark.parametrize("values", [[], [0.0], [np.nan, np.inf, -1.0]])
def test_unusable_values_are_no_tissue(values):
    assert not is_tissue(np.array(values)).any()


def test_a_sample_is_fixed_and_does_not_follow_the_rows():
    assert np.array_equal(sampled(64_000, 1000), sampled(64_000, 1000)) and sampled(3).tolist() == [0, 1, 2]
    x, _, _ = sampled_voxels(np.ones((64, 100, 10), bool), 1000)
    assert len(x) == 1000 and len(set(x)) == 64
