"""What tables and sidecars say of a scan's series: their shapes, their trace images and their origin."""

import warnings

import numpy as np
import pytest

from mri_pipelines import InputError, InputWarning
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.xps import read_scan_xps, write_xps
from mri_pipelines.xps.options import GradientOptions
from tests.scans import run, save

BVALS = np.array([0, 1000, 1000, 2000.0])
BVECS = np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8], [0, 0, 1]])


@pytest.fixture
def series(tmp_path):
    def write(name, bvals=BVALS, bvecs=BVECS, **sidecar):
        np.savetxt(tmp_path / f"{name}.bval", [bvals])
        if bvecs is not None:
            np.savetxt(tmp_path / f"{name}.bvec", np.transpose(bvecs))
        return save(tmp_path / f"{name}.nii", np.ones((2, 2, 2, len(bvals))), **sidecar)

    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        yield write


def read(*images, needs_gradients=True, **options):
    return read_scan_xps(Scan(images), GradientOptions(**options), needs_gradients=needs_gradients)


def test_shapes_come_from_the_option_or_the_sidecars(series):
    given = read(series("a"), series("b"), series("c", bvecs=None), b_delta=(1, -0.5, 0))
    expected = np.array([[1, 0, 0], [0, 0.5, 0.5], [1 / 3, 1 / 3, 1 / 3]]) * 1e9
    np.testing.assert_allclose(given.bt[1::4, :3], expected, atol=1e-3)
    assert given.s_ind.tolist() == [1] * 4 + [2] * 4 + [3] * 4
    assert read(series("d"), series("e", BDelta=-0.5), series("f", bvecs=None, b_delta=0)) == given
    assert read(series("g", BDelta=[0, 1, 0, -0.5])) == read(series("h"), b_delta=(0, 1, 0, -0.5))


@pytest.mark.parametrize("names", ["x_lte_2 x_pte_1 x_ste", "LTE1 PTE1 STE1", "acq-fweLTE acq-PTEb2 acq-Ste"])
def test_names_that_leave_no_doubt_give_the_shapes_aloud(names, series):
    with pytest.warns(InputWarning, match="taken from the names"):
        assert read(*map(series, names.split())).b_delta[1::4].tolist() == [1, -0.5, 0]


def test_shapes_in_doubt_are_told(series):
    assert read(series("registered_step1"), series("ALTERED_HASTE")).b_delta[1::4].tolist() == [1, 1]
    for image in (series("x_pte"), series("x", SeriesDescription="ep2d_diff_STE")):
        with pytest.warns(InputWarning, match="read as linear"):
            assert read(image).b_delta[1] == 1
    with pytest.warns(InputWarning, match="order of the images"):
        read(series("lte"), series("pte"), b_delta=(-0.5, 1))
    with pytest.raises(InputError, match="another BDelta"):
        read(series("a", BDelta=1), series("b", BDelta=0), b_delta=(0, 1))
    with pytest.raises(InputError, match="2 images, but `b_delta` has 1"):
        read(series("c"), series("d"), b_delta=(0,))
    with pytest.raises(InputError, match="BDelta as 'planar'"):
        read(series("e", BDelta="planar"))


def test_the_option_passes_over_an_xps_but_never_contradicts_a_named_one(series, tmp_path):
    image, xps = series("a"), tmp_path / "a_xps.mat"
    write_xps(xps, read(image))
    assert read(image, b_delta=(-0.5,)).b_delta[1] == -0.5
    with pytest.raises(InputError, match="other shapes"):
        read_scan_xps(Scan((image,), xps=xps), GradientOptions(b_delta=(-0.5,)))


def test_trace_images_serve_where_no_direction_is_needed(series):
    bvals = [0, 10, 50, 200, 800]
    trace = series("trace", bvals, np.zeros((5, 3)))
    found = read(trace, needs_gradients=False)
    assert found.bvals.tolist() == bvals and found.b_delta.tolist() == [0, 1, 1, 1, 1] and "bt" not in found
    joined = read(trace, series("directed"), series("bare", bvecs=None), needs_gradients=False)
    assert joined.bvals.tolist() == [*bvals, *BVALS, *BVALS] and set(joined.b_delta[joined.b > 0]) == {1}
    with pytest.raises(InputError, match=r"volume 4 and is wrong in 1 more.*trace image"):
        read(trace)


def test_a_trace_image_can_be_taken_out_of_a_scan(series, tmp_path):
    image = series("a", [*BVALS, 1000], [*BVECS, [0, 0, 0]])
    assert run("xps", "make", image) == 0
    with pytest.raises(InputError, match=r"volume 5: .*trace image"):
        read(image)
    assert run("xps", "subsample", image, "--volumes", "0-3", "-o", tmp_path / "b.nii") == 0
    np.testing.assert_allclose(read(tmp_path / "b.nii").bt, read(series("c")).bt, atol=1e-3)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"EchoTime": 0.06}, {"EchoTime": 0.12}, r"EchoTime \(0.06 in a.nii, 0.12 in b.nii\).*--separate-all-dwis"),
        ({"InversionTime": 0.2}, {"InversionTime": 2}, "InversionTime"),
        ({}, {"BDelta": 0}, "b-tensor shape"),
    ],
)
def test_an_image_that_was_joined_from_unlike_series_is_refused(first, second, message, series):
    with pytest.raises(InputError, match=message):
        read(series("merged", SourceMetadata={"a.nii": first, "b.nii": second}))


def test_joined_series_pass_if_alike_or_described_volume_by_volume(series):
    read(series("a", SourceMetadata={"a": {"EchoTime": 0.0892}, "b": {"EchoTime": 0.0896}}))
    sources = {"a": {"EchoTime": 0.06}, "b": {"EchoTime": 0.12}}
    assert read(series("b", SourceMetadata=sources, EchoTime=[0.06, 0.06, 0.12, 0.12])).te[-1] == 0.12


@pytest.mark.parametrize("ending", [".nii", ".bval", ".bvec", ".json"])
@pytest.mark.parametrize("how", ["locked", "unlocked", "lfs"])
def test_content_that_was_not_fetched_is_named(how, ending, series):
    image = series("a", EchoTime=0.1)
    (path := image.with_suffix(ending)).unlink()
    if how == "locked":
        path.symlink_to(f"../.git/annex/objects/Xk/7p/MD5E-s1--0{ending}/MD5E-s1--0{ending}")
    else:
        path.write_text(
            "/annex/objects/MD5E-s1--0\n" if how == "unlocked" else "version https://git-lfs.github.com/spec/v1"
        )
    with pytest.raises(InputError, match=f"a{ending} .*Run {'git lfs pull' if how == 'lfs' else 'datalad get'}"):
        read(image)


def test_the_crystals_five_series_are_read_as_md_dmri_reads_them(reference):
    images = sorted((reference / "btensor").glob("crystal_*.nii.gz"))
    xps, theirs = read(*images, b_delta=(1, -0.5, -0.5, -0.5, -0.5)), np.load(reference / "btensor/crystal_gamma.npz")
    weighted = theirs["b"] > 0
    np.testing.assert_allclose(xps.bvals, theirs["b"], atol=0.01)
    np.testing.assert_allclose(xps.b_delta[weighted], theirs["b_delta"][weighted], atol=1e-5)
