"""``mri-pipelines dmrilab``, on scans of our own and on dMRI-Lab's reference outputs."""

import shlex
from dataclasses import replace
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mri_pipelines import diffusion
from mri_pipelines.diffusion.models.hydi.dmrilab import dmrilab_hydi_dsi
from mri_pipelines.io.acquisition.gradient_axes import odf_fields
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import write_nifti
from mri_pipelines.xps import Xps
from tests.diffusion.models.hydi.cases import gradients, load_case, noisy_scan, stacked_indices, worst_error
from tests.scans import AFFINE, run, save

SHAPE = (4, 3, 2)
BVALS, BVECS = gradients()
DWI = noisy_scan(24, BVALS, BVECS).reshape(*SHAPE, -1).astype(np.float32)
MASK = np.arange(24).reshape(SHAPE) % 5 > 0
OUTPUTS = ["eap", "dti", "lattice", "Qx", "Qy", "Qz", "res", "lapl", "lopt"]
NINE = " ".join(f"out/{name}.nii" for name in OUTPUTS)
FIT = f"atti2hydidsi dwi.nii.gz dwi.bvec dwi.bval {NINE}"
MOMENT = "micro2moments sh.nii lpar.nii lperp.nii f.nii out/mu.nii.gz"
LPAR, LPERP, FRACTION = (
    np.random.default_rng(0).uniform([1e-3, 1e-4, 0.5], [2e-3, 6e-4, 1], (*SHAPE, 3)).transpose(3, 0, 1, 2)
)


def dmrilab(line):
    return run("dmrilab", *shlex.split(line))


def read(name):
    (path,) = Path("out").glob(f"{name}.nii*")
    return nb.load(path).get_fdata()


def save_exactly(name, values):
    nb.Nifti1Image(np.asarray(values, np.float64), AFFINE).to_filename(name)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    (tmp_path / "étude 1").mkdir()
    monkeypatch.chdir(tmp_path / "étude 1")
    save(Path("dwi.nii.gz"), DWI)
    save(Path("mask.nii"), 255 * MASK)
    np.savetxt("dwi.bval", BVALS[None])
    np.savetxt("dwi.bvec", BVECS.T)
    along_z = diffusion.sh_basis([0, 0, 1], 4)
    for name, values in {"sh": np.tile(along_z, (*SHAPE, 1)), "lpar": LPAR, "lperp": LPERP, "f": FRACTION}.items():
        save_exactly(f"{name}.nii", values)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {}),
        ("-miters 1 -otol 1 -stol 1 -ctol 1 -usemex true -maxthreads Inf -lattice [] -verbose true", {}),
        (
            "-lambda 0.02 -tau 0.05 -Rth 0.05",
            {"laplacian_weight": 0.02, "diffusion_time": 0.05, "support_threshold": 0.05},
        ),
        ("-tl 0.1 -tu 0.4 -bcut Inf", {"attenuation_range": (0.1, 0.4), "tensor_max_b": np.inf}),
        ("-ADC0 1e-3 -signs upper -maxthreads 1", {"free_diffusivity": 1e-3, "frame_convention": "upper"}),
        *((f"-lambda {value}", {"gcv": True}) for value in ("-1", "Inf", "-Inf", "NaN")),
        *(
            (f"-lattice {radii}", {"lattice": (2, 1, 3)})
            for radii in ("[2,1,3]", "[2 1 3]", "'[2; 1; 3]'", "2,1,3", "2 1 3")
        ),
        ("-const false", {"constrained": False}),
        ("-const 0 -usemex 1", {}),
    ],
)
def test_the_nine_files_hold_the_fit(flags, settings):
    assert dmrilab(f"{FIT} -mask mask.nii {flags}") == 0
    options = replace(diffusion.HydiOptions(diffusion_time=0.035), **settings)
    fit = dmrilab_hydi_dsi(DWI, Xps.from_gradients(BVALS, BVECS), options, dtype=np.float32)
    assert sorted(path.stem for path in Path("out").iterdir()) == sorted(OUTPUTS)
    expected = [fit.eap, fit.tensor, np.reshape(fit.lattice, (3, 1, 1)), *np.moveaxis(fit.bandwidths, 3, 0)]
    expected += [fit.residual, fit.laplacian_energy, fit.laplacian_weight]
    for name, values in zip(OUTPUTS, expected, strict=True):
        inside = values if name == "lattice" else (values.T * MASK.T).T
        assert_array_equal(read(name), inside.astype(float), name, strict=True)
    assert_array_equal(nb.load("out/eap.nii").affine, AFFINE)


def test_bad_voxels_are_nan_and_counted_and_the_frame_follows_from_the_tensor(capsys):
    damaged = DWI.copy()
    damaged[0, 0, 1], damaged[0, 1, 0, 9] = 0, np.nan
    save(Path("dwi.nii.gz"), damaged)
    assert dmrilab(f"{FIT} -frame out/frame.nii.gz -status out/status.nii --quiet") == 0
    assert capsys.readouterr().err.startswith("warning: Of 24 voxels, 2 had unusable values")
    bad = read("status") == 2
    assert np.argwhere(bad).tolist() == [[0, 0, 1], [0, 1, 0]]
    assert np.isnan(read("eap")[bad]).all() and np.isfinite(read("eap")[~bad]).all()
    assert_array_equal(read("frame").reshape(*SHAPE, 3, 3).mT, diffusion.lattice_frame(read("dti")))


def test_a_lattice_file_can_be_given_back():
    assert dmrilab(f"{FIT} -lattice [1,2,3]") == 0
    Path("out/lattice.nii").rename("three.nii")
    save(Path("each.nii"), MASK[..., None] * [1, 2, 3])
    for name in ("three.nii", "each.nii"):
        assert dmrilab(f"{FIT} -lattice {name}") == 0
        assert read("lattice").ravel().tolist() == [1, 2, 3]


def test_tables_and_images_in_other_forms_give_the_same_tensor():
    assert dmrilab(FIT) == 0
    expected = read("dti")
    np.savetxt("dwi.bval", np.maximum(BVALS, 60))
    np.savetxt("dwi.bvec", BVECS / 2, delimiter=",", newline="\r\n")
    assert dmrilab(f"{FIT} -b0th 60 --no-scale-b") == 0
    assert_allclose(read("dti"), expected, atol=1e-12)
    np.savetxt("dwi.bval", BVALS[2:])
    np.savetxt("dwi.bvec", BVECS[2:])
    save(Path("dwi.nii.gz"), DWI[..., 2:] / DWI[..., :2].mean(axis=3, keepdims=True))
    assert dmrilab(f"{FIT} -isatti true") == 0
    assert_allclose(read("dti"), expected, atol=1e-9)


def test_a_real_scan_gives_the_exact_optimum(reference):
    stem, case = shlex.quote(str(reference / "diffusion" / "brain3shell")), load_case(reference, "brain3shell_hydi")
    assert dmrilab(f"atti2hydidsi {stem}.nii.gz {stem}.bvec {stem}.bval {NINE} -mask {stem}_mask.nii.gz") == 0
    at = tuple(case.voxels.T)
    bandwidths = np.stack([read(name)[at] for name in ("Qx", "Qy", "Qz")], axis=1)
    saved = diffusion.Propagator(eap=read("eap")[at], bandwidths=bandwidths, lattice=read("lattice").ravel())
    assert_allclose(stacked_indices(saved), case.exact_index, rtol=1e-5)
    for name, expected in {"dti": case.exact_dti, "res": case.exact_res, "lapl": case.exact_lapl}.items():
        assert worst_error(read(name)[at], expected) < 1e-5


def test_the_default_moment_is_rtop_at_70_ms_with_free_water():
    assert dmrilab(f"{MOMENT} -mask mask.nii -nu 3 -chunksz 256") == 0
    rtop = (FRACTION / np.sqrt(LPAR * LPERP**2) + (1 - FRACTION) / 3e-3**1.5) / (4 * np.pi * 0.07) ** 1.5
    assert_allclose(read("mu"), MASK * rtop, rtol=1e-10)


@pytest.mark.parametrize("flags", ["-type MSD -nu []", "-type pf -nu 2"])
def test_msd_without_free_water(flags):
    assert dmrilab(f"{MOMENT.replace('f.nii', '[]')} {flags} -tau 0.02") == 0
    assert_allclose(read("mu"), 2 * 0.02 * (LPAR + 2 * LPERP), rtol=1e-10)


@pytest.mark.parametrize(
    ("flags", "ratio"), [("-flperp 0.7", 0.7), ("-Flperp 0.04", 0.04), ("-Flperp 0.04 -chkmod false", None)]
)
def test_the_two_limits_that_differ_only_in_case(flags, ratio):
    assert dmrilab(f"{MOMENT} -type msd -ADC0 2.5e-3 {flags}") == 0
    trace = FRACTION * (LPAR + 2 * (LPERP if ratio is None else ratio * LPAR)) + (1 - FRACTION) * 7.5e-3
    assert_allclose(read("mu"), 2 * 0.07 * trace, rtol=1e-10)


def test_an_axis_a_negative_order_and_cleaning():
    axes = np.random.default_rng(1).normal(size=(*SHAPE, 3))
    save_exactly("u0.nii", axes)
    assert dmrilab(f"{MOMENT} -type Ea -nu -0.5 -u0 u0.nii -clean 60 -mask mask.nii") == 0
    micro = diffusion.Microstructure(parallel=LPAR, perpendicular=LPERP, fraction=FRACTION)
    options = diffusion.MicroMomentOptions(diffusion_time=0.07, clean=60)
    odf = nb.load("sh.nii").get_fdata()
    assert_array_equal(read("mu"), diffusion.micro_moment(micro, odf, "Ea", -0.5, options, axis=axes, mask=MASK))


def test_moments_are_the_reference_ones(reference):
    data = np.load(reference / "diffusion" / "moments.npz")
    for name in ("sh", "lpar", "lperp", "f", "u0"):
        save_exactly(f"{name}.nii", data[name][:, None, None])
    for case, (kind, order) in enumerate(zip(data["types"], data["nu"], strict=True)):
        has_f, has_axis = case % 2, case // 2 % 2
        line = MOMENT if has_f else MOMENT.replace("f.nii", "[]")
        assert dmrilab(f"{line} -type {kind} -nu {order} -u0 {'u0.nii' if has_axis else '[]'}") == 0
        assert_allclose(read("mu").ravel(), data["right"][case, has_f, has_axis], rtol=1e-8)


def test_doubtful_diffusivities_get_a_warning(capsys):
    save_exactly("lperp.nii", LPERP * MASK)
    assert dmrilab("micro2moments sh.nii lperp.nii lpar.nii [] mu.nii") == 0
    messages = capsys.readouterr().err
    assert "swapped" in messages and "is 0 in 5 voxels" in messages


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT.removesuffix("out/lopt.nii"), "takes 12 files"),
        (FIT.replace("dwi.bvec dwi.bval", "dwi.bval dwi.bvec"), "Swap them"),
        (FIT.replace("dwi.bval", "short.bval"), "the image has 68, short.bval has 67, dwi.bvec has 68"),
        (FIT.replace("dwi.bvec dwi.bval", "whole.bvec high.bval"), "the lowest b is 60 s/mm², and -b0th is 50"),
        (FIT.replace("dwi.nii.gz", "absent.nii"), "absent.nii cannot be read"),
        (FIT.replace("dwi.nii.gz", "zeros.nii"), "zeros.nii: no voxel gave a result"),
        (FIT.replace("out/res.nii", "out/lapl.nii"), "written twice"),
        (FIT.replace("out/eap.nii", "dwi.nii.gz"), "would be overwritten"),
        (FIT.replace("out/eap.nii", "out/eap"), "End it with .nii"),
        (f"{FIT} -rth 0.05", "Did you mean -Rth?"),
        (f"{FIT} -wlsit 5", "no option -wlsit"),
        (f"{FIT} -tau 35", "-tau is 35, but must be at least 1e-05 and at most 2 s. Is it in milliseconds?"),
        (f"{FIT} -tl 0.5 -tu 0.2", "from -tl to -tu"),
        (f"{FIT} -tu 1-1e-7", "must be a number"),
        (f"{FIT} -bcut 500", "Raise -bcut"),
        (f"{FIT} -const maybe", "true or false"),
        (f"{FIT} -lattice [2,2]", "three whole numbers"),
        (f"{FIT} -lattice [0,2,2]", "at least 1"),
        (f"{FIT} -lattice sh.nii", "one triple"),
        (f"{FIT} -maxthreads 0", "at least 1"),
        (f"{FIT} -mask -tau 0.03", "-mask needs a value"),
        (f"{FIT} -mask ''", "-mask needs a value"),
        (f"{FIT} -mask support_threshold.nii", "support_threshold.nii cannot be read"),
        (f"{FIT} -mask small.nii", "small.nii has 2 × 3 × 2 voxels"),
        (f"{MOMENT} -type odf", "'odf' is unknown"),
        (f"{MOMENT} -type Ea -nu -1", "above -1"),
        (f"{MOMENT} -tau 70", "milliseconds"),
        (f"{MOMENT} -flperp 0.5 -Flperp 0.1", "from -flperp to -Flperp"),
        (f"{MOMENT} -type rtap -u0 f.nii", "-u0 needs three"),
        (f"{MOMENT.replace('sh.nii', 'f.nii')} -type rtap", "f.nii: Axial and planar moments need an ODF"),
        (f"{MOMENT.replace('sh.nii', 'dipy.nii')} -type rtap", "basis and axes of dipy"),
        (MOMENT.replace("sh.nii", "dwi.nii.gz"), "dwi.nii.gz: The ODF has 68 values"),
        (MOMENT.replace("lpar.nii", "f.nii"), "f.nii: The median λ∥"),
        (MOMENT.replace("f.nii", "mask.nii"), "mask.nii: The median fraction is 255"),
        (MOMENT.replace("lperp.nii", "small.nii"), "small.nii has 2 × 3 × 2 voxels"),
        (MOMENT.replace("out/mu.nii.gz", "f.nii"), "would be overwritten"),
    ],
)
def test_bad_input_gets_one_message_and_nothing_is_written(line, message, capsys):
    np.savetxt("short.bval", BVALS[1:])
    np.savetxt("high.bval", np.maximum(BVALS, 60))
    np.savetxt("whole.bvec", np.where(BVALS[:, None] > 0, BVECS, [1, 0, 0]))
    save(Path("zeros.nii"), 0 * DWI)
    save(Path("small.nii"), MASK[:2])
    write_nifti("dipy.nii", DWI[..., :15], Grid(SHAPE, AFFINE), metadata=odf_fields("dipy"))
    assert dmrilab(f"{line} --quiet") == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("line", "expected"),
    [("--help", "micro2moments"), ("atti2hydidsi -h", "[0.035]"), ("micro2moments --help", "[0.07]")],
)
def test_help(line, expected, capsys):
    assert dmrilab(line) == 0
    assert expected in capsys.readouterr().out
