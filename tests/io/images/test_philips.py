import functools
import re
import shutil

import nibabel as nb
import numpy as np
import pytest

from mri_pipelines import InputError
from mri_pipelines.io.acquisition.echoes import read_echo_train
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.images.reading import open_image
from tests.philips import SAMPLES, save_par, save_xml

VALUES = np.random.default_rng(0).integers(0, 9000, (5, 4, 3, 6)) / 16
WRITERS = {"a.PAR": save_par, "v3.par": functools.partial(save_par, version=3), "a.XML": save_xml}
each_format = pytest.mark.parametrize("name", WRITERS)


@each_format
def test_slices_are_placed_by_their_keys_and_scaled_each_on_its_own(name, tmp_path):
    path = WRITERS[name](tmp_path / name, {3: VALUES[::-1], 0: VALUES})
    for named in (path, path.with_suffix(".REC")):
        image = open_image(named)
        np.testing.assert_array_equal(image.read(), np.concatenate([VALUES, VALUES[::-1]], axis=3))
        np.testing.assert_allclose(image.grid.voxel_sizes, [2, 2.5, 4])
    with pytest.warns(UserWarning, match="6 volumes are phase"):
        train = read_echo_train(Scan((path,)))
    assert (train.te, train.series.picks) == (0.01, list(range(6)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.glob("*.PAR")))
def test_real_headers_give_nibabels_volumes_and_affine(name, tmp_path):
    path, rec = shutil.copy(SAMPLES / name, tmp_path / name), (tmp_path / name).with_suffix(".REC")
    with path.open() as file:
        header = nb.parrec.PARRECHeader.from_fileobj(file, permit_truncated=True, strict_sort=True)
    with rec.open("wb") as file:
        file.truncate(2**30)
    refusals = {"phantom_truncated.PAR": "3 dynamics, but 4 are expected", "NA.PAR": "not one stack"}
    if name in refusals:
        with pytest.raises(InputError, match=refusals[name]):
            open_image(path)
        return
    image = open_image(path)
    assert image.shape == ((80, 80, 10, 7) if name == "DTI.PAR" else (*header.get_data_shape(), 1)[:4])  # less a trace
    np.testing.assert_allclose(image.grid.affine, header.get_affine(), atol=1e-9)


@pytest.mark.parametrize("name", ["phantom_EPI_asc_CLEAR_2_1.PAR", "phantom_varscale.PAR"])
def test_real_pairs_give_nibabels_floating_point_values(name):
    theirs = nb.parrec.load(SAMPLES / name, scaling="fp", strict_sort=True).get_fdata()
    np.testing.assert_allclose(open_image(SAMPLES / name).read(), theirs, rtol=2e-7)


@each_format
def test_an_incomplete_pair_is_refused(name, tmp_path):
    path = WRITERS[name](tmp_path / name, {0: VALUES})
    rec, text = path.with_suffix(".REC"), path.read_text("utf-8")
    rec.write_bytes(rec.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"REC is cut off: it has 719 bytes, but needs 720"):
        open_image(path)
    if name == "a.XML":
        path.write_text(text[: text.rindex("<Image_Info>")] + "</Image_Array></PRIDE_V5>", "utf-8")
    else:
        path.write_text("\n".join(text.splitlines()[:-3]))
    with pytest.raises(InputError, match="has 2 slices, but 3 are expected"):
        open_image(path)
    rec.unlink()
    with pytest.raises(InputError, match=r"no \.REC file"):
        open_image(path)


def test_gradient_echoes_are_not_fitted_as_spin_echoes(tmp_path):
    with pytest.raises(InputError, match="gradient-echo"):
        read_echo_train(Scan((save_par(tmp_path / "a.PAR", {0: VALUES}, sequence=2),)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><PRIDE_V5>&b;</PRIDE_V5>', "DOCTYPE"),
        ('<!DOCTYPE x [<!ENTITY a SYSTEM "a.REC">]><PRIDE_V5>&a;</PRIDE_V5>', "DOCTYPE"),
        ("<PRIDE_V5>" + "<a>" * 100_000, "nested deeper"),
        ("<html/>", "not a Philips header"),
        ("<PRIDE_V5/>", "lists no image"),
    ],
)
def test_other_xml_is_refused(text, message, tmp_path):
    save_xml(tmp_path / "a.XML", {0: VALUES}).write_text(text)
    with pytest.raises(InputError, match=message):
        open_image(tmp_path / "a.XML")


@each_format
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_header_is_read_or_refused(name, tmp_path):
    path = WRITERS[name](tmp_path / name, {0: VALUES[..., :2]})
    whole, random, refused = path.read_bytes(), np.random.default_rng(1), 0
    pieces = [b"", b"0", b"-", b"9" * 9, b"9" * 30, b"nan", b"1e999", b" ", b"\n", b"<", b"&", b"\xff", b":", b"."]
    for _ in range(400):
        start = random.integers(len(whole))
        path.write_bytes(whole[:start] + pieces[random.integers(len(pieces))] + whole[start + random.integers(4) :])
        try:
            assert open_image(path).read().size <= VALUES[..., :2].size
        except InputError as error:
            refused += path.stem in str(error)
    assert refused > 50


@pytest.mark.parametrize("name", ["a.PAR", "v3.par"])
def test_general_information_that_is_new_or_blank_is_passed_over(name, tmp_path):
    path = WRITERS[name](tmp_path / name, {0: VALUES})
    affine, extra = open_image(path).grid.affine, ".  Field strength [T] : 3\n.  Scan Duration [sec] :\n"
    path.write_text("My scan\n" + path.read_text().replace(".    Max.", f"{extra}.    MAX.", 1))
    np.testing.assert_array_equal(open_image(path).read(), VALUES)
    np.testing.assert_array_equal(open_image(path).grid.affine, affine)
    path.write_text(path.read_text().replace(":   1 2 3", ":"))
    assert open_image(path).grid.space == 0
    np.testing.assert_allclose(open_image(path).grid.voxel_sizes, [2, 2.5, 4])


def test_the_scan_mode_tells_slices_from_a_slab(tmp_path):
    text = (SAMPLES / "phantom_varscale.PAR").read_text()
    (tmp_path / "a.REC").write_bytes((SAMPLES / "phantom_varscale.REC").read_bytes())
    for mode, expected in {"MS": "2D", "M2D": "2D", "3D": "3D", "": None}.items():
        (tmp_path / "a.PAR").write_text(re.sub(r"(Scan mode +:).*", rf"\1 {mode}", text))
        assert open_image(tmp_path / "a.PAR").acquisition_type == expected
