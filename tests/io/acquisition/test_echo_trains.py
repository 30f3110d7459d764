import numpy as np
import pytest

from mri_pipelines import InputError, InputWarning
from mri_pipelines.io import write_xps
from mri_pipelines.io.acquisition.echoes import check_decay, read_echo_train
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.xps import Xps
from tests.scans import AFFINE, ECHO_TIMES, TE, echoes, save, save_echoes

SIGNAL = echoes((2, 2, 1))
COUNTS = np.arange(1, 17)


def train_of(paths, **settings):
    return read_echo_train(Scan(tuple(paths)), **settings)


def assert_in_order(train):
    volumes = dict(train.series.indexed_volumes())
    np.testing.assert_array_equal(np.stack([volumes[echo] for echo in range(16)], axis=3), SIGNAL)


def test_files_are_ordered_by_time_and_not_by_name(tmp_path):
    order = np.random.default_rng(0).permutation(16)
    train = train_of(save_echoes(tmp_path, SIGNAL[..., order], times=[ECHO_TIMES[echo] for echo in order]))
    assert train.te == TE
    assert_in_order(train)


@pytest.mark.parametrize(("te", "decimals"), [(0.0073, 3), (0.010637, 4), (0.0123456, 6), (0.08, 3)])
def test_rounded_times_count_as_even(te, decimals, tmp_path):
    scan = save(tmp_path / "a.nii", SIGNAL, EchoTime=np.round(te * COUNTS, decimals).tolist())
    assert train_of([scan]).te == pytest.approx(te, abs=0.05 * 10.0**-decimals)


@pytest.mark.parametrize(
    ("times", "message", "te_replaces_them"),
    [
        (10.0 * COUNTS, "look like ms", True),
        (np.full(16, TE), "every echo is stated to be at 0.01 s", True),
        (np.array(TE), "no echo time is stated", True),
        (TE * np.arange(1, 18), "16 volumes.*17 echo times", True),
        (TE * np.maximum(COUNTS, 2), r"repeat \(0.02, 0.02, 0.03", False),
        (TE * (COUNTS + (COUNTS > 5)), "missing between 0.05 and 0.07", False),
        (TE * (COUNTS + (COUNTS > 15)), "missing between 0.15 and 0.17", False),
        (10.0 * (COUNTS + (COUNTS > 2)), "look like ms", False),
        (0.010 + 0.005 * COUNTS, "dropped_echoes=2", False),
        (0.002 + TE * COUNTS, "first echo is at 0.012 s.*not modelled", False),
    ],
)
def test_faulty_times_are_refused_and_te_hides_no_gap_or_first_interval(times, message, te_replaces_them, tmp_path):
    scan = save(tmp_path / "a.nii", SIGNAL, EchoTime=times.tolist())
    with pytest.raises(InputError, match=rf"a\.nii.*{message}") as refusal:
        train_of([scan])
    assert_in_order(train_of([scan], echo_times=ECHO_TIMES))
    if te_replaces_them:
        assert_in_order(train_of([scan], te=TE))
    else:
        assert "`te`" not in str(refusal.value) and "echo_times" not in str(refusal.value)
        with pytest.raises(InputError):
            train_of([scan], te=TE)


@pytest.mark.parametrize("settings", [{}, {"te": TE}, {"echo_times": ECHO_TIMES}], ids=["stated", "te", "times"])
@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("e17.nii", {"ImageType": ["ORIGINAL", "PRIMARY", "T2 MAP", "T2", "UNSPECIFIED"]}),
        ("e17.nii", {"ImageType": ["DERIVED", "PRIMARY", "R2_MAP"], "EchoTime": 0.17}),
        ("e0.nii", {"ImageType": ["DERIVED", "SECONDARY", "PROCESSED"], "EchoTime": TE}),
        ("e_T2map.nii", {}),
    ],
)
def test_a_derived_image_is_left_out(name, sidecar, settings, tmp_path):
    paths = save_echoes(tmp_path, SIGNAL, "e{}.nii", ImageType=["ORIGINAL", "PRIMARY", "M"])
    with pytest.warns(InputWarning, match=f"{name}.*derived"):
        assert_in_order(
            train_of(sorted([*paths, save(tmp_path / name, 0 * SIGNAL[..., 0] + 70, **sidecar)]), **settings)
        )


def test_echoes_that_are_all_labelled_derived_are_kept(tmp_path):
    assert_in_order(train_of(save_echoes(tmp_path, SIGNAL, ImageType=["DERIVED", "PRIMARY", "M", "DIS2D"])))
    assert_in_order(
        train_of([save(tmp_path / "a_T2map.nii", SIGNAL, ImageType=["DERIVED", "PRIMARY", "T2 MAP"])], te=TE)
    )


@pytest.mark.parametrize("last", [0, None])
def test_a_volume_without_a_time_after_the_last_echo_is_left_out(last, tmp_path):
    scan = save(tmp_path / "a.nii", np.concatenate([SIGNAL, SIGNAL[..., 5:6]], axis=3), EchoTime=[*ECHO_TIMES, last])
    with pytest.warns(InputWarning, match="may be derived"):
        assert train_of([scan], te=TE).series.picks == list(range(16))


@pytest.mark.parametrize("lost", [1, 3])
def test_an_echo_whose_sidecar_is_lost_fills_its_hole_but_no_other(lost, tmp_path):
    paths = save_echoes(tmp_path, SIGNAL, "e{}.nii")
    (tmp_path / f"e{lost}.json").unlink()
    assert_in_order(train_of(paths, te=TE))
    with pytest.raises(InputError, match="not evenly spaced"):
        train_of([path for path in paths if path.name != "e7.nii"], te=TE)


@pytest.mark.parametrize("by_xps", [False, True])
@pytest.mark.parametrize("name", ["e{}.nii", "e{}/image.nii", "te{}.5.nii"])
@pytest.mark.parametrize("sidecars", [True, False])
def test_rising_times_are_not_paired_with_a_shells_order(sidecars, name, by_xps, tmp_path):
    paths = save_echoes(tmp_path, SIGNAL, name)
    for sidecar in [] if sidecars else list(tmp_path.rglob("*.json")):
        sidecar.unlink()
    if by_xps:
        write_xps(tmp_path / "xps.mat", Xps(te=ECHO_TIMES))
    scan = Scan(tuple(paths), xps=tmp_path / "xps.mat" if by_xps else None)
    with pytest.warns(InputWarning, match="not listed in echo order"):
        assert_in_order(read_echo_train(scan, echo_times=() if by_xps else ECHO_TIMES))


def test_times_in_an_order_of_their_own_must_agree_with_the_files(tmp_path):
    paths = save_echoes(tmp_path, SIGNAL, "e{}.nii")
    own = [TE * int(path.stem[1:]) for path in paths]
    assert_in_order(train_of(paths, echo_times=own))
    with pytest.raises(InputError, match="against the echo times that they state"):
        train_of(paths, echo_times=own[::-1])


def test_a_first_echo_without_a_number_and_echo_numbers_give_the_order(tmp_path):
    paths = [save(tmp_path / f"s2{f'_e{echo}' * int(echo > 1)}.nii", SIGNAL[..., echo - 1]) for echo in COUNTS]
    assert_in_order(train_of(sorted(paths), te=TE))
    paths = [save(tmp_path / f"x{17 - echo}.nii", SIGNAL[..., echo - 1], EchoNumber=int(echo)) for echo in COUNTS]
    assert_in_order(train_of(sorted(paths), te=TE))


def test_dropped_echoes_are_accepted_once_declared(tmp_path):
    scan = save(tmp_path / "a.nii", SIGNAL, EchoTime=(0.010 + 0.005 * COUNTS).tolist())
    assert train_of([scan], dropped_echoes=2).te == 0.005
    assert train_of([scan], te=0.005, dropped_echoes=2).te == 0.005
    with pytest.raises(InputError, match="dropped_echoes=2"):
        train_of([scan], te=0.005)


def test_times_rounded_to_significant_digits_count_as_even(tmp_path):
    scan = save(tmp_path / "a.nii", SIGNAL, EchoTime=[float(f"{time:.3g}") for time in 0.01068 * COUNTS])
    assert train_of([scan]).te == pytest.approx(0.01068, abs=2e-5)


def test_overruling_the_stated_times_is_recorded(tmp_path):
    with pytest.warns(InputWarning, match="replaced by `te=0.012`"):
        assert train_of(save_echoes(tmp_path, SIGNAL), te=0.012).te == 0.012


def test_without_times_numbered_files_are_not_taken_in_a_shell_s_order(tmp_path):
    paths = sorted(save(tmp_path / f"e{echo}.nii", SIGNAL[..., echo - 1]) for echo in COUNTS)
    with pytest.warns(InputWarning, match="order of the numbers"):
        assert_in_order(train_of(paths, te=TE))


def test_phase_images_are_known_by_their_sidecars(tmp_path):
    magnitudes = save_echoes(tmp_path, SIGNAL, "a{}.nii", ImageType=["ORIGINAL", "PRIMARY", "M", "ND"])
    phases = save_echoes(tmp_path, -SIGNAL, "b{}.nii", ImageType=["ORIGINAL", "PRIMARY", "P", "ND"])
    with pytest.warns(InputWarning, match="phase"):
        assert_in_order(train_of([*phases, *magnitudes]))
    with pytest.raises(InputError, match="there are 0, beside phase"):
        train_of(phases)


def test_gradient_echoes_are_refused_but_grase_is_not(tmp_path):
    assert train_of(save_echoes(tmp_path, SIGNAL, ScanningSequence="GR\\SE")).te == TE
    for paths in (save_echoes(tmp_path, SIGNAL, ScanningSequence="GR"), save_echoes(tmp_path, SIGNAL, "e{}_MEGRE.nii")):
        with pytest.raises(InputError, match="gradient-echo"):
            train_of(paths)


def test_echoes_on_different_grids_are_refused(tmp_path):
    paths = save_echoes(tmp_path, SIGNAL)
    save(paths[3], SIGNAL[..., 0], AFFINE + np.eye(4, k=3))
    with pytest.raises(InputError, match=f"{paths[3].name}.*one grid"):
        train_of(paths)


def test_uncorrected_philips_scales_warn(tmp_path):
    paths = save_echoes(tmp_path, SIGNAL, UsePhilipsFloatNotDisplayScaling=0, PhilipsScaleSlope=1.0)
    save(paths[0], SIGNAL[..., 9], EchoTime=0.1, UsePhilipsFloatNotDisplayScaling=0, PhilipsScaleSlope=2.0)
    with pytest.warns(InputWarning, match="display values"):
        train_of(paths)


def test_unlabelled_volumes_that_are_no_decay_are_refused():
    rng = np.random.default_rng(0)
    decay = echoes((200,))
    phase = rng.uniform(-np.pi, np.pi, decay.shape)
    for fine in (decay, decay - 140, np.abs(phase), 0 * decay, decay * np.r_[0.55, np.ones(15)]):
        check_decay(fine, "scan")
    stacked = (np.hstack([decay, other]) for other in (phase, 650 * (phase + np.pi), decay))
    for wrong in (*stacked, np.stack([decay, phase], 2).reshape(200, -1), decay * np.cos(phase), decay[:, ::-1]):
        with pytest.raises(InputError, match="not one decay"):
            check_decay(wrong, "scan")
