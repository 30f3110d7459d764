"""The slice profile estimated from a scan."""

import warnings

import nibabel as nb
import numpy as np
import pytest

from mri_pipelines import t2
from mri_pipelines.checks import collect_verdicts
from mri_pipelines.errors import InputError, InputWarning
from mri_pipelines.t2.checks import sample_of_scan
from mri_pipelines.t2.slice_profile.checks import judge_ideal_pulses
from mri_pipelines.t2.slice_profile.estimate import draw_sample
from mri_pipelines.t2.slice_profile.study import profile_notice
from tests.t2.isochromats import simulate
from tests.t2.selective_scans import HAMMING, PULSES, WIDE_WINDOW, fraction_of, selective_scan, waveform_options

pytestmark = pytest.mark.filterwarnings("ignore::mri_pipelines.errors.CheckWarning")
OPTIONS = t2.T2MapOptions(te=0.01, reg="chi2")


def estimated(signal, options=OPTIONS, **maps):
    with pytest.warns(InputWarning, match="Profiles that fit about as well change"):
        return t2.estimate_profile(signal, options, WIDE_WINDOW, **maps)


def test_pulses_outside_the_family_are_imitated_amid_air_and_bad_voxels():
    scan, random = selective_scan(HAMMING, count=150), np.random.default_rng(1)
    air, flow = random.rayleigh(2, (2000, 32)), scan.signal[:15] * random.uniform(0.7, 1, (15, 32))
    flow[0, 3] = np.nan
    estimate = estimated(np.concatenate([air, flow, scan.signal]))
    found = fraction_of(scan.signal, estimate.apply(OPTIONS))
    assert np.abs(found - scan.fraction).mean() < 0.04 and not estimate.ideal_fits
    stated = fraction_of(scan.signal, t2.T2MapOptions(te=0.01, reg="chi2", **waveform_options(HAMMING)))
    assert estimate.fraction_shift[0] < np.mean(stated - found) < estimate.fraction_shift[1] < 0.06


@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_short_train_of_one_pool_gives_its_t2_and_no_myelin(is_mapped):
    scan = selective_scan(HAMMING, count=80, fractions=(0, 0))
    signal, b1 = scan.signal[:, :12], 180 * scan.b1 if is_mapped else None
    with pytest.warns(InputWarning, match="about as well change a single T2 by"):
        estimate = t2.estimate_profile(signal, OPTIONS, b1=b1)
    fit = t2.single_t2(signal, estimate.apply(t2.SingleT2Options(te=0.01)), b1=b1)
    assert np.median(np.abs(fit.t2 / scan.tissue_t2 - 1)) < 0.03


def test_ideal_pulses_are_found_and_pass_the_check_that_a_profile_fails():
    head = t2.phantom((10, 12, 1), te=0.01, n_echoes=32)
    estimate = estimated(head.signal, mask=head.mask)
    assert estimate.ideal_fits and estimate.apply(OPTIONS) == OPTIONS
    for signal, fails in ((head.signal, False), (selective_scan(HAMMING, count=40, snr=100).signal, True)):
        with collect_verdicts() as verdicts:
            judge_ideal_pulses(draw_sample(sample_of_scan(signal, OPTIONS, None, None), for_check=True))
        assert [verdict.failed for verdict in verdicts] == [fails]


def test_a_bath_of_water_does_not_outvote_the_tissue():
    tissue = selective_scan(HAMMING, count=40).signal
    water = 1000 * simulate(*PULSES[HAMMING], [180] * 32, 1.0, 0.01, [2.5], t1=3.0).real.T
    bath = water + np.random.default_rng(0).normal(0, 2, (600, 32))
    alone, bathed = estimated(tissue), estimated(np.concatenate([tissue, bath]))
    assert (bathed.time_bandwidth, bathed.refocusing_width) == (alone.time_bandwidth, alone.refocusing_width)


def test_too_little_and_stated_pulses_are_refused():
    signal = selective_scan(HAMMING, count=20).signal
    for little in (signal[:3], signal[:, :5], 0 * signal):
        with pytest.raises(InputError, match="cannot be estimated"):
            t2.estimate_profile(little, OPTIONS)
    with pytest.raises(InputError, match="pulses are stated"):
        t2.estimate_profile(signal, t2.T2MapOptions(te=0.01, time_bandwidth=2, refocusing_width=1))


def test_a_study_is_given_one_profile():
    def study(*profiles, how="estimate"):
        names = ("time_bandwidth", "refocusing_width", "slice_profile")
        return {f"sub-{k}": dict(zip(names, (*profile, how), strict=True)) for k, profile in enumerate(profiles)}

    notice = profile_notice(study((4, 1.41), (2, 1.8), (4, 1.29), (None, None), (4, 1.33)))
    assert "4 and 1.41 for sub-0" in notice and notice.endswith("`time_bandwidth=4` `refocusing_width=1.33`.")
    assert profile_notice(study((None, None), (None, None), (4, 3.0))).endswith("`slice_profile=ideal`.")
    assert profile_notice(study((4, 1.41), (4, 1.41))) is None
    assert profile_notice(study((4, 1.41), (4, 1.2), how=None)) is None


@pytest.mark.parametrize(("vendor", "te"), [("siemens", 0.0127), ("philips", 0.005)])
def test_mixtures_of_measured_decays(reference, vendor, te):
    signal = nb.load(reference / f"t2_real/mixtures_{vendor}.nii.gz").get_fdata()
    options = t2.T2MapOptions(te=te, reg="chi2")
    estimate = estimated(signal, options)
    none, tenth, _ = fraction_of(signal, estimate.apply(options)).mean(axis=(1, 2))
    assert none < 0.03 and 0.05 < tenth < 0.15
    assert tenth + estimate.fraction_shift[0] < 0.1 < tenth + estimate.fraction_shift[1]


def test_a_2d_series_that_follows_ideal_pulses_keeps_them(reference):
    spheres = np.load(reference / "t2_real/spheres.npz")
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        estimate = t2.estimate_profile(spheres["ge_decays"], t2.T2MapOptions(te=float(spheres["ge_te"][0])))
    assert estimate.time_bandwidth is None
