"""Which volumes are averaged, and the signs of inversion recoveries."""

import numpy as np
import pytest

from mri_pipelines.errors import InputError
from mri_pipelines.spectrum import restore_polarity
from mri_pipelines.spectrum.inversion import lacks_signs
from mri_pipelines.spectrum.preparation import direction_groups
from mri_pipelines.xps import Xps


def test_only_directions_are_averaged():
    close = Xps.from_gradients([0, 20, 40, 60], [[1, 0, 0]] * 4)
    assert direction_groups(close, 51).group.tolist() == [0, 1, 2, 3]
    shells = Xps.from_gradients([995, 1000, 1005] * 2, np.tile(np.eye(3), (2, 1)), te=np.repeat([0.1, 0.06], 3))
    assert direction_groups(shells, 51).group.tolist() == [1, 1, 1, 0, 0, 0]
    assert direction_groups(shells, 1).xps.n == 6
    with pytest.raises(InputError, match="a_ind would average volumes of different te"):
        direction_groups(shells.with_fields(a_ind=1), 51)


def test_low_b_values_stay_apart_but_their_jitter_does_not():
    bvals = [0, 5, 0, 15, 15, 15, 30, 30, 30, 45, 50, 55, 100, 100, 100, 150, 150, 150, 980, 1000, 1020]
    groups = direction_groups(Xps.from_gradients(bvals, np.tile(np.eye(3), (7, 1))), 51)
    assert groups.group.tolist() == np.repeat(range(7), 3).tolist()
    np.testing.assert_allclose(groups.xps.bvals, [5 / 3, 15, 30, 50, 100, 150, 1000])


def test_signs_come_back_at_each_echo_time_in_any_order():
    random = np.random.default_rng(0)
    ti, te = random.permutation([(ti, te) for ti in np.geomspace(0.05, 4, 9) for te in (0.01, 0.1)]).T
    xps, t1, t2 = Xps(ti=ti, te=te), np.array([[0.3], [1.8]]), np.array([[0.03], [0.2]])
    signed = random.random((300, 2)) @ ((1 - 2 * np.exp(-ti / t1)) * np.exp(-te / t2))
    np.testing.assert_allclose(restore_polarity(np.abs(signed), xps, threads=2), signed, atol=1e-3)
    assert lacks_signs(np.abs(signed), xps) and not lacks_signs(signed, xps)


def test_wild_voxels_keep_their_magnitudes():
    data = np.array([[0, 0, 0], [np.nan, 1, 2], [np.inf, 1, 2], [1e300, 1e-300, 1], [5e-324, 0, 0]])
    np.testing.assert_array_equal(np.abs(restore_polarity(data, Xps(ti=[0.1, 1, 3]))), data)


def test_too_few_inversion_times_are_refused():
    with pytest.raises(InputError, match="one has 2"):
        restore_polarity(np.ones(4), Xps(ti=[0.1, 1, 2, 3], te=[0.01, 0.01, 0.1, 0.1]))
