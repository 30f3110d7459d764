"""``mri-pipelines drsuite`` on a phantom of our own."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from mri_pipelines.cli.main import main
from mri_pipelines.io.mat.files import read_mat, write_mat
from mri_pipelines.spectrum.phantoms import drsuite as drsuite_phantom
from mri_pipelines.voxels import Status

EXAMPLES = Path(__file__).parents[2] / "data" / "drsuite"
PROBLEM = "-i img.mat -m mask.mat -s info.mat"
TIMES = np.linspace(10, 200, 9)
SHAPE = (4, 5, 3)


def drsuite(line, *more):
    return main(["drsuite", *line.split(), *map(str, more)])


def axis(name, samples):
    return {"sample": samples[:, None], "name": name, "unit": "$ms^{$", "spacing": "log"}


def write_problem(spectral_dim):
    """Write small inputs whose middle slice is empty, and return the data, the mask and the flat dictionary."""
    random = np.random.default_rng(0)
    samples = [np.geomspace(20, 200, size) for size in spectral_dim]
    dictionary = np.exp(-np.multiply.outer(TIMES, sum(np.ix_(*(1 / each for each in samples)))))
    data = np.tensordot(dictionary, random.random(spectral_dim + SHAPE), len(spectral_dim))
    data += random.normal(0.5, 0.01, data.shape)
    mask = (random.random(SHAPE) < 0.8) * np.array([255, 0, 1])
    write_mat("img.mat", {"data": data, "spatial_dim": SHAPE, "resolution": (2, 1, 3), "transform": np.eye(4)})
    write_mat("mask.mat", {"im_mask": mask})
    axes = [axis(f"$T_{index}", each) for index, each in enumerate(samples)]
    write_mat("info.mat", {"K": dictionary, "spectral_dim": spectral_dim, "axes": axes})
    write_mat("parts.mat", {"spec_mask": 2.0 * (random.random((*spectral_dim, 2)) < 0.6), "num_comp": 2})
    Path("auto.ini").write_text("lambda=0.3\n[solver]\nname=AUTO")
    Path("ladmm.ini").write_text("lambda=0.3\n[solver]\nname=LADMM\nnum_iter=25\nbeta=1")
    return data, mask != 0, dictionary.reshape(len(TIMES), -1)


@pytest.fixture(autouse=True)
def in_a_folder_with_an_awkward_name(tmp_path, monkeypatch):
    (tmp_path / "étude 1").mkdir()
    monkeypatch.chdir(tmp_path / "étude 1")


@pytest.fixture
def spectra(request):
    write_problem(getattr(request, "param", (6,)))
    assert drsuite(f"estimate_spectra {PROBLEM} -c auto.ini -o spectra --cost_calc 0") == 0
    return read_mat("spectra.mat")["spectral_image"]


def written():
    return sorted(path.name for path in Path("out").glob("*"))


@pytest.mark.parametrize("spectral_dim", [(6,), (3, 4), (2, 3, 4)])
@pytest.mark.parametrize("config", ["auto.ini", "ladmm.ini"])
def test_the_cost_can_be_recomputed_from_the_output(spectral_dim, config):
    data, mask, dictionary = write_problem(spectral_dim)
    assert drsuite(f"estimate_spectra {PROBLEM} -c {config} -o out/s.mat") == 0
    assert written() == ["s.mat", "s_costVsiter_single_beta.png"]
    result = read_mat("out/s.mat")
    assert result["spectral_image"].shape == spectral_dim + SHAPE
    unknowns = np.concatenate([result["spectral_image"].reshape(-1, *SHAPE), result["dc_offset"][None]])
    assert unknowns.min() == 0 and not unknowns[:, ~mask].any()
    residual = np.tensordot(np.c_[dictionary, np.ones(len(TIMES))], unknowns, 1) - data
    down, across = np.diff(unknowns, axis=1), np.diff(unknowns, axis=2)
    roughness = np.sum(down[:, mask[1:] & mask[:-1]] ** 2) + np.sum(across[:, mask[:, 1:] & mask[:, :-1]] ** 2)
    assert_allclose(result["cost"], (np.sum(residual[:, mask] ** 2) + 0.3 * roughness) / 2, rtol=1e-10)


@pytest.mark.parametrize("solver", ["AUTO", "LADMM", "ADMM", "NNLS"])
def test_one_column_of_voxels_needs_no_mask(solver):
    data, *_ = write_problem((6,))
    write_mat("img.mat", read_mat("img.mat") | {"data": data[:, :, 0, 0], "spatial_dim": (4, 1)}, "5")
    Path("a.ini").write_text(Path("ladmm.ini").read_text().replace("LADMM", solver))
    assert drsuite("estimate_spectra --img img -d info --config a.ini --outprefix out/s") == 0
    assert written() == ["s.mat", "s_costVsiter_single_beta.png"][: 1 if solver == "NNLS" else 2]
    assert read_mat("out/s.mat")["spectral_image"].any(axis=0).tolist() == [[True]] * 4


def test_a_bad_voxel_is_flagged_and_every_tool_carries_on(capsys):
    data, mask, _ = write_problem((3, 4))
    data[(2, *(voxel := tuple(np.argwhere(mask)[3])))] = np.nan
    write_mat("img.mat", read_mat("img.mat") | {"data": data})
    assert drsuite(f"estimate_spectra {PROBLEM} -c auto.ini -o s") == 0
    assert drsuite("plot_comp_maps -i s.mat -m parts.mat -o maps") == 0
    assert drsuite("plot_spect_im s.mat img.mat 3 mask.mat mosaic") == 0
    assert drsuite("plot_avg_spectra -i s.mat -m mask.mat -o mean") == 0
    assert "1 masked voxels have no finite spectrum" in capsys.readouterr().err
    assert read_mat("s.mat")["status"][voxel] == Status.BAD_DATA
    assert np.argwhere(np.isnan(read_mat("maps.mat")["data"][0])).tolist() == [list(voxel)]


@pytest.mark.parametrize("spectra", [(6,), (3, 4)], indirect=True)
def test_maps_are_plain_sums_whatever_the_weights(spectra):
    assert drsuite("plot_comp_maps -i spectra.mat -m parts.mat -o out/m --cbar 1 --weights", "[1 3]") == 0
    assert written() == ["m.mat", "m_1.png", "m_2.png", "m_3.png"]
    masks, result = read_mat("parts.mat")["spec_mask"] != 0, read_mat("out/m.mat")
    assert_allclose(result["data"], [spectra[masks[..., index]].sum(axis=0) for index in range(2)], rtol=1e-13)
    assert set(result) == {"data", "resolution", "transform", "spatial_dim", "num_comp"}


@pytest.mark.parametrize("spectra", [(6,), (3, 4)], indirect=True)
def test_a_mosaic_is_drawn_for_each_slice_in_the_voxels_aspect(spectra):
    flags = "--spect_imfile spectra.mat --imgfile img.mat --spatmaskfile mask.mat --outprefix out/a --enc_idx 9"
    assert drsuite(f"plot_spect_im {flags}") == 0
    assert drsuite("plot_spect_im spectra.mat img.mat 9 mask.mat out/b png") == 0
    assert written() == [f"{prefix}_{number}.png" for prefix in "ab" for number in (1, 2, 3)]
    with Image.open("out/a_3.png") as flagged, Image.open("out/b_3.png") as positional:
        assert flagged.height / flagged.width == pytest.approx(2 * 4 / 5, rel=0.01)
        assert_array_equal(flagged, positional)


@pytest.mark.parametrize("types", [["-t", "png pdf"], ["-t", "png", "pdf"], ["-t", "png", "-t", "{'pdf','fig'}"]])
def test_lists_come_in_any_form(spectra, types):
    assert drsuite("plot_avg_spectra -i spectra.mat -o out/a --color g --ax_lim 30 100", *types) == 0
    assert written() == ["a.pdf", "a.png"]


@pytest.mark.parametrize("spectra", [(3, 4)], indirect=True)
def test_each_file_type_is_what_its_name_says(spectra):
    starts = {"jpg": b"\xff\xd8", "tif": b"II*", "bmp": b"BM", "epsc": b"%!PS", "svg": b"<?xml", "pdf": b"%PDF"}
    assert drsuite("plot_avg_spectra -i spectra.mat -o a --color parula --cbar --ax_scale linear log -t", *starts) == 0
    assert all(Path(f"a.{ending}").read_bytes().startswith(start) for ending, start in starts.items())


def test_the_sweep_runs_every_iteration_of_every_beta(capsys):
    write_problem((6,))
    assert drsuite(f"estimate_spectra {PROBLEM} -c ladmm.ini -o s --cost_calc 0") == 0
    Path("a.ini").write_text(Path("ladmm.ini").read_text() + "\ntol=100\ncheck_tol=0")
    assert drsuite(f"plot_beta_sweep {PROBLEM} -c a.ini -o out/b") == 0
    assert written() == ["b_costVSiter_multi_beta.png"]
    costs = {
        line.split(":")[0]: line.split()[3] for line in capsys.readouterr().err.splitlines() if "beta " in line[:5]
    }
    assert list(costs) == ["beta 0.01", "beta 0.1", "beta 1", "beta 10", "beta 100"]
    assert float(costs["beta 1"]) == pytest.approx(read_mat("s.mat")["cost"].item(), rel=1e-9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"estimate_spectra {PROBLEM} -c rank.ini", "rank is 8"),
        (f"estimate_spectra {PROBLEM} -c auto.ini -m absent.mat", "absent.mat: cannot be read"),
        (f"estimate_spectra {PROBLEM} -c auto.ini -s short.mat", "has 8 rows, but img.mat has 9"),
        (f"estimate_spectra {PROBLEM} -c auto.ini -s mask.mat", "no variable 'K'"),
        (f"estimate_spectra {PROBLEM} -c auto.ini -o img", "img.mat is an input"),
        (f"estimate_spectra {PROBLEM} -c auto.ini -o out/", "a folder"),
        (f"estimate_spectra {PROBLEM} -c auto.ini --threads 0", "threads is 0"),
        (f"estimate_spectra {PROBLEM}", "required: -c/--configfile"),
        (f"plot_beta_sweep {PROBLEM} -c auto.ini", "AUTO has no beta"),
        ("plot_avg_spectra -i spectra.mat -t gif", "choose from png"),
        ("plot_avg_spectra -i spectra.mat --color jet", "take a line colour"),
        ("plot_avg_spectra -i spectra.mat --ax_lims 1 2 3 4", "1-D spectra take 2"),
        ("plot_avg_spectra -i spectra.mat --ax_lims 90 30", "low, then high"),
        ("plot_avg_spectra -i spectra.mat --ax_lims a b", "must list numbers"),
        ("plot_spect_im spectra.mat img.mat 10 mask.mat out/a", "only 9 images"),
        ("plot_comp_maps -i spectra.mat -m parts.mat --weights 1", "has 2 components"),
        ("plot_comp_maps -i spectra.mat -m parts.mat -o spectra", "spectra.mat is an input"),
        ("create_phantom -i grid.txt", "needs acqfile"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(spectra, capsys, line, message):
    Path("rank.ini").write_text(Path("ladmm.ini").read_text() + "\n[low_rank]\nflag=1\nrank=8")
    write_mat("short.mat", read_mat("info.mat") | {"K": np.ones((8, 6))})
    assert drsuite(line if " -o " in line else f"{line} -o out/a") == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize("spectra", [(2, 3, 4)], indirect=True)
def test_three_spectral_axes_cannot_be_drawn(spectra, capsys):
    assert drsuite("plot_avg_spectra -i spectra.mat -o a") == 2
    assert "3-D spectra" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "names", "shape"),
    [
        ("0,20\n0,40\n0,20", ["T_2"], (3, 300)),
        ("0,20\n1,20\n0,20", ["D"], (3, 300)),
        ("0,20\n1,40\n0,20", ["D", "T_2"], (3, 70, 70)),
    ],
)
def test_the_phantom_has_an_axis_for_whatever_varies_in_any_row(table, names, shape):
    Path("acq.txt").write_text(table)
    assert drsuite("create_phantom -a acq.txt") == 0
    info = read_mat("Phantom/Phantom_spectrm_info.mat")
    assert [entry["name"] for entry in np.ravel(info["axes"])] == names
    assert info["K"].shape == shape
    assert (info["K"][0] == 1).all() == (names == ["D"])


@pytest.mark.parametrize("multislice", [0, 1])
def test_the_beta_mask_lies_inside_the_phantom(multislice):
    assert drsuite(f"create_phantom -o out --multislice {multislice}") == 0
    assert len(written()) == 4
    mask, small = (read_mat(f"out/Phantom_{name}.mat")["im_mask"] for name in ("mask", "mask_beta_calc"))
    assert mask.shape == small.shape == (28, 38, 5)[: 2 + multislice]
    assert mask[small].all() and np.all(small.sum(axis=(0, 1)) == 18)


def test_the_examples_recover_the_phantoms_weights():
    assert drsuite("create_phantom -o . --extras -a", EXAMPLES / "acquisition.txt", "-i", EXAMPLES / "grid.txt") == 0
    problem = "-i Phantom_data -m Phantom_mask -s Phantom_spectrm_info"
    assert drsuite(f"estimate_spectra {problem} -o s --cost_calc 0 -c", EXAMPLES / "auto.ini") == 0
    assert drsuite("plot_comp_maps -i s -m Phantom_spectrm_mask -c Phantom_color -o maps") == 0
    amounts = drsuite_phantom.weights()[:, :, 2] * drsuite_phantom.signals(np.zeros((1, 2))).T
    for found, true in zip(read_mat("maps.mat")["data"], np.moveaxis(amounts, -1, 0), strict=True):
        assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true)


def test_the_phantoms_signals_are_the_plain_sums_of_drsuites_peaks():
    acquisition = drsuite_phantom.default_acquisition()
    assert acquisition[[0, 1, 48]].tolist() == [[0, 99], [0, 120], [5, 400]]
    d, t2 = np.meshgrid(np.geomspace(0.01, 5, 100), np.geomspace(3, 300, 100))
    peaks = [(60, 10, 1, 0.01), (70, 15, 0.1, 0.0003), (20, 10, 0.5, 0.005)]
    expected = [
        [np.exp(-((t2 - t) ** 2) / u - (d - centre) ** 2 / v - b * d - te / t2).sum() for b, te in acquisition]
        for t, u, centre, v in peaks
    ]
    np.testing.assert_allclose(drsuite_phantom.signals(acquisition), expected, rtol=1e-12)
