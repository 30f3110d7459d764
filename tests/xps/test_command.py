import nibabel as nb
import numpy as np
import pytest
import scipy.io

from mri_pipelines.errors import InputError
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.xps import read_scan_xps, read_xps
from tests.scans import AFFINE, ECHO_TIMES, echoes, load, run, save, snapshot

BVALS = np.array([0, 1000, 995, 2000, 1005, 2000.0])
BVECS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0.6, 0.8], [0, 0, 1], [0.8, 0.6, 0]])
VALUES = np.random.default_rng(0).normal(size=(3, 2, 2, 6)).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, te in (("a", 0.06), ("b", 0.09)):
        save(tmp_path / f"{name}.nii.gz", VALUES * te, EchoTime=te)
        np.savetxt(f"{name}.bval", BVALS[None])
        np.savetxt(f"{name}.bvec", BVECS.T)
    return tmp_path


def xps(words):
    return run("xps", *words.split())


def test_make_takes_tables_and_times_from_beside_the_image_and_writes_md_dmris_layout():
    assert xps("make a.nii.gz --b-delta -0.5 --field TR=3 --field intention=PTE") == 0
    struct = scipy.io.loadmat("a_xps.mat")["xps"][0, 0]
    np.testing.assert_allclose(struct["b"], 1e6 * BVALS[:, None])
    np.testing.assert_allclose(struct["bt"][1], [0, 5e8, 5e8, 0, 0, 0], atol=1e-3)
    assert (struct["te"] == 0.06).all() and (struct["tr"] == 3).all() and struct["intent"] == "PTE"


def test_make_adds_to_an_images_xps_and_loses_nothing_unannounced(capsys):
    assert xps("make a.nii.gz --b-delta -0.5") == xps("merge a.nii.gz b.nii.gz -o both.nii") == 0
    before = read_xps("both_xps.mat")
    assert xps("make both.nii --field ti=0.3") == xps("make a.nii.gz --field ti=0.3") == 0
    assert read_xps("both_xps.mat") == before.with_fields(ti=0.3)
    assert read_xps("a_xps.mat").b_delta[1] == -0.5
    assert xps("make a_xps.mat --field tr=3") == 2
    assert xps("make a.nii.gz --bval a.bval") == 0
    assert read_xps("a_xps.mat").b_delta[1] == 1 and "lacks its ti" in capsys.readouterr().err


def test_make_finds_the_tables_that_the_pipelines_find(folder):
    save(folder / "c.nii", VALUES)
    np.savetxt("c_gdir.txt", np.column_stack([BVECS, BVALS]))
    assert xps("make c.nii --b-delta 0") == 0
    np.testing.assert_allclose(read_xps("c_xps.mat").bt[1], [1e9 / 3] * 3 + [0] * 3)


def test_a_time_that_varies_must_be_stated_for_every_image(folder):
    save(folder / "c.nii", VALUES)
    for ending in ("bval", "bvec"):
        (folder / f"c.{ending}").write_bytes((folder / f"a.{ending}").read_bytes())
    with pytest.raises(InputError, match=r"EchoTime varies .* not stated for c\.nii"):
        read_scan_xps(Scan((folder / "a.nii.gz", folder / "b.nii.gz", folder / "c.nii")))


def test_averaging_unlike_b_values_is_announced(capsys):
    np.savetxt("a.bval", [[0, 20, 20, 50, 50, 1000]])
    assert xps("powder a.nii.gz") == 0
    assert "b from 20 to 50 s/mm²" in capsys.readouterr().err
    assert xps("powder a.nii.gz --b-tolerance 5") == xps("powder b.nii.gz") == 0
    assert read_xps("a_pa_xps.mat").bvals.tolist() == [0, 20, 50, 1000] and "warning" not in capsys.readouterr().err


def test_make_from_fields_tensors_and_waveforms(folder):
    (folder / "times.txt").write_text("0.01\n0.02\n")
    (folder / "bt.txt").write_text("1 0 0 0 0 0\n1 1 1 0 0 0\n")
    assert xps("make --btensors bt.txt --field te=times.txt -o t_xps.mat") == 0
    assert xps("make t_xps.mat --field ti=0.1,0.2 -o u_xps.mat") == 0
    made = read_xps("u_xps.mat")
    np.testing.assert_allclose([made.b, made.b_delta, made.te, made.ti], [[1e9, 3e9], [1, 0], [0.01, 0.02], [0.1, 0.2]])
    np.savetxt("wave.txt", [[0.04, 0, 0, 1]] * 10 + [[0, 0, 0, 1]] * 20 + [[0.04, 0, 0, -1]] * 10)
    assert xps("make --waveforms wave.txt wave.txt --dt 0.001 -o w_xps.mat") == 0
    np.testing.assert_allclose(read_xps("w_xps.mat").b, (2 * np.pi * 42.576e6 * 0.04 * 0.01) ** 2 * (0.03 - 0.01 / 3))


def test_merge_then_powder_keeps_echo_times_apart(capsys):
    assert xps("merge a.nii.gz b.nii.gz -o both.nii") == xps("powder both.nii") == 0
    average, image = read_xps("both_pa_xps.mat"), nb.load("both_pa.nii.gz")
    assert average.n == 6 and np.array_equal(image.affine, AFFINE)
    for place, (b, te) in enumerate(zip(average.bvals, average.te, strict=True)):
        mean = (te * VALUES)[..., np.abs(BVALS - b) < 50].mean(axis=-1)
        np.testing.assert_allclose(image.dataobj[..., place], mean, atol=1e-7)
    capsys.readouterr()
    assert xps("show both.nii") == 0
    assert ["3", "2", "1000", "1", "0", "90"] in [line.split() for line in capsys.readouterr().out.splitlines()]
    assert xps("show both_xps.mat --fields bvals u") == 0
    assert capsys.readouterr().out.splitlines()[4] == "2000\t0\t0.6\t0.8"


@pytest.mark.parametrize(
    ("how", "kept"),
    [
        ("--volumes 5 0-2,5", [5, 0, 1, 2, 5]),
        ("--volumes 0 1 1 0 0 1", [0, 1, 1, 0, 0, 1]),
        ("--keep keep.txt", [1, 5]),
        ("--range bvals 0 1100", [0, 1, 2, 4]),
    ],
)
def test_subsample(how, kept, folder):
    (folder / "keep.txt").write_text("0 1 0 0 0 1")
    assert xps(f"subsample a.nii.gz {how} -o few.nii.gz") == 0
    np.testing.assert_array_equal(load(folder, "few.nii.gz"), (VALUES * 0.06)[..., kept])
    np.testing.assert_allclose(read_xps("few_xps.mat").bvals, BVALS[kept])


def test_the_t2_pipeline_takes_its_echo_times_from_an_xps(folder, capsys):
    save(folder / "train.nii", echoes()[..., ::-1])
    assert xps(f"make train.nii --field te={','.join(map(str, ECHO_TIMES[::-1]))}") == 0
    assert run("t2", "train.nii", "-o", "out", "--plugin", "Linear", "--reg", "chi2") == 0
    assert np.median(load(folder, "*MWFmap.nii.gz")) == pytest.approx(15, abs=2)
    assert xps("make a.nii.gz --field te=.01,.02,.03,.04,.05,.06") == 0
    assert run("t2", "a.nii.gz", "--xps", "a_xps.mat", "-o", "other") == 2
    assert "differ in more than te" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("make --bval a.bval --bvec a.bvec", "--output"),
        ("make a.nii.gz --field te=1,2", "6 volumes"),
        ("make a.nii.gz --field te", "has no value"),
        ("make a.nii.gz --dt 1", "--dt needs --waveforms"),
        ("make a.nii.gz --b-delta 2", "b_delta"),
        ("make a.nii.gz -o a.txt", "neither as an image nor as an xps"),
        ("subsample a.nii.gz --volumes 6 -o c.nii", "from 0 to 5"),
        ("subsample a.nii.gz --volumes 1 -o a.nii.gz", "is an input"),
        ("subsample a.nii.gz --range ti 0 1 -o c.nii", "needs ti"),
        ("subsample a.nii.gz --range te 1 2 -o c.nii", "No volume"),
        ("subsample a.nii.gz --range b 0 1100 -o c.nii", "use --range bvals"),
        ("merge a.nii.gz moved.nii -o c.nii", "one grid"),
        ("show bare.nii", "xps make"),
    ],
)
def test_bad_input(words, message, folder, capsys):
    save(folder / "bare.nii", VALUES)
    save(folder / "moved.nii", VALUES, np.eye(4), EchoTime=0.1)
    for ending in ("bval", "bvec"):
        (folder / f"moved.{ending}").write_bytes((folder / f"a.{ending}").read_bytes())
    before = snapshot(folder)
    assert xps(words) == 2
    assert message in capsys.readouterr().err and snapshot(folder) == before
