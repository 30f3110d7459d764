"""The efficiency of an inversion, estimated from scans in which it is known."""

import numpy as np
import pytest

from mri_pipelines import spectrum
from mri_pipelines.errors import InputError
from mri_pipelines.xps import Xps
from tests.spectrum.tissues import magnitudes

PROTOCOLS = {
    "twelve": Xps(ti=np.geomspace(0.05, 5, 12)),
    "four": Xps(ti=[0.05, 0.4, 1.1, 2.5], tr=2.55),
    "six": Xps(ti=[0.1, 0.2, 0.4, 0.8, 1.6, 3.2], tr=6),
    "rock": Xps(ti=np.geomspace(0.001, 8, 32)),
}


def recoveries(xps, t1, efficiency):
    return 1 - (1 + efficiency) * np.exp(-xps.ti / t1) + efficiency * np.exp(-xps.get("tr", np.inf) / t1)


def scan(xps, efficiency, short=0.0):
    """Return magnitudes of tissue with T1 from 0.7 to 1.5 s and a share at 0.15 s, and of as much air."""
    t1 = np.linspace(0.7, 1.5, 300)[:, None]
    tissue = (1 - short) * recoveries(xps, t1, efficiency) + short * recoveries(xps, 0.15, efficiency)
    return magnitudes(np.vstack([tissue, 0 * tissue]), snr=150)


@pytest.mark.parametrize("short", [0, 0.12])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_the_efficiency_is_found_and_a_complete_inversion_is_left_alone(name, short):
    xps = PROTOCOLS[name]
    assert spectrum.estimate_inversion_efficiency(scan(xps, 1, short), xps, magnitudes=True) == 1
    for efficiency in (0.85, 0.6):
        found = spectrum.estimate_inversion_efficiency(scan(xps, efficiency, short), xps, magnitudes=True)
        assert found == pytest.approx(efficiency, abs=0.03)


def test_water_that_still_recovers_at_the_first_times_is_not_taken_for_a_poor_inversion():
    xps = PROTOCOLS["twelve"]
    signed = 0.85 * recoveries(xps, 1.0, 1) + 0.15 * recoveries(xps, 0.04, 1)
    assert spectrum.estimate_inversion_efficiency(signed, xps) > 0.97


def test_the_curve_with_most_signal_decides_and_nothing_to_go_by_gives_1():
    ti, te = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.05, 5, 8), [0.3, 0.02]))
    xps = Xps(ti=ti, te=te)
    signed = np.where(te < 0.1, recoveries(xps, 1.0, 0.8), 0.02)
    assert spectrum.estimate_inversion_efficiency([signed, np.nan * signed], xps) == pytest.approx(0.8, abs=0.011)
    for nothing in (0, np.nan):
        assert spectrum.estimate_inversion_efficiency(np.full((3, 16), nothing), xps, magnitudes=True) == 1
    assert spectrum.estimate_inversion_efficiency([-0.5, 0.7], Xps(ti=[0.1, 2])) == 1


def test_the_options_come_before_the_xps():
    xps, axes = PROTOCOLS["four"].with_fields(inversion_efficiency=0.8), [spectrum.Axis("T1", "s", [0.9])]
    for given, used in ((None, 0.8), (0.9, 0.9)):
        dictionary = spectrum.make_dictionary(xps, axes, spectrum.DictionaryOptions(inversion_efficiency=given))
        np.testing.assert_allclose(dictionary[:, 0], recoveries(xps, 0.9, used))
    with pytest.raises(InputError, match="above 0 and at most 1"):
        spectrum.make_dictionary(xps.with_fields(inversion_efficiency=85), axes)
