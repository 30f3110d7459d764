"""Every source of gradients gives the directions in scanner space that MRtrix gives, however the image is stored."""

import json
import re
import subprocess
import warnings

import nibabel as nb
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mri_pipelines import InputError, InputWarning
from mri_pipelines.interfaces import DTI
from mri_pipelines.io.acquisition.gradient_axes import rotation_to
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.xps import read_scan_xps, write_xps
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.xps import Xps, btensor
from mri_pipelines.xps.options import GradientOptions
from tests.philips import SAMPLES
from tests.scans import run, save

TILT = Rotation.from_euler("xyz", [17, -24, 31], degrees=True).as_matrix()
AXES = {
    "LAS": np.diag([-1, 1, 1]),
    "RAS": np.eye(3),
    "LPS": np.diag([-1, -1, 1]),
    "ASL": np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]]),
    "PSL": np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]]),
    "oblique LAS": TILT @ np.diag([-1, 1, 1]),
    "oblique SRA": TILT @ np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
}
BVALS = np.array([0.0] + [1000] * 12)
#: The gradients and a fibre, in the scanner's axes.
DIRECTIONS = np.vstack([np.zeros(3), Rotation.random(12, 0).apply([0, 0, 1])])
FIBRE = np.array([4, 8, 1]) / 9
SIGNAL = 1000 * np.exp(-BVALS * (3e-4 + 1.4e-3 * (DIRECTIONS @ FIBRE) ** 2))
QSIPREP_NAME = "sub-01/ses-a/dwi/sub-01_ses-a_space-ACPC_desc-preproc_dwi"


def call(*words):
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout


def write_scan(folder, axes, name="dwi"):
    affine = nb.affines.from_matvec(AXES[axes] * [1.5, 2, 3], [10, -20, 5])
    image = save(folder / f"{name}.nii.gz", np.broadcast_to(SIGNAL, (3, 4, 2, len(BVALS))), affine)
    np.savetxt(folder / f"{name}.bval", BVALS[None])
    return image


def in_scanner(image, options=GradientOptions(), **files):
    """Return the b-tensors that are read for an image, in the scanner's axes and in s/mm²."""
    xps, matrix = (
        read_scan_xps(Scan((image,), **files), options, needs_gradients=True),
        rotation_to("xyz", open_image(image).grid),
    )
    np.testing.assert_allclose(xps.bt, xps.b[:, None] * btensor.outer(xps.bvecs, xps.bvecs), atol=1)
    return matrix @ btensor.to_matrices(xps.bt) @ matrix.T / 1e6


def assert_directions(found, directions=DIRECTIONS, bvals=BVALS, atol=0.01):
    np.testing.assert_allclose(found, np.einsum("n,ni,nj->nij", bvals, directions, directions), atol=atol)


@pytest.fixture(scope="module", params=AXES)
def stored(request, tmp_path_factory, program):
    """The name of a way to store an image, and the bvec that MRtrix writes for it."""
    folder = tmp_path_factory.mktemp("axes")
    np.savetxt(folder / "grad.b", np.column_stack([DIRECTIONS, BVALS]))
    exported = ("-export_grad_fsl", folder / "bvec", folder / "bval", "-export_grad_mrtrix", folder / "grad.txt")
    call(program("mrinfo"), write_scan(folder, request.param), "-grad", folder / "grad.b", *exported)
    return request.param, np.loadtxt(folder / "bvec"), folder


def test_fsl_tables_and_gdir_files(stored, tmp_path):
    axes, bvec, _ = stored
    image = write_scan(tmp_path, axes)
    np.savetxt(tmp_path / "dwi.bvec", bvec)
    assert_directions(in_scanner(image))
    np.savetxt(tmp_path / "dwi.b", np.column_stack([DIRECTIONS, BVALS]))
    assert_directions(in_scanner(image))
    np.savetxt(tmp_path / "dwi_gdir.txt", np.column_stack([bvec.T, BVALS]))
    assert_directions(in_scanner(image))


@pytest.mark.parametrize("convention", ["voxel", "scanner"])
def test_a_named_convention(convention, stored, tmp_path):
    image = write_scan(tmp_path, stored[0])
    np.savetxt(tmp_path / "dwi.bvec", (DIRECTIONS @ AXES[stored[0]] if convention == "voxel" else DIRECTIONS).T)
    assert_directions(in_scanner(image, GradientOptions(bvec_convention=convention)))
    assert run("xps", "make", image, "--bvec-convention", convention) == 0
    assert_directions(in_scanner(image))


@pytest.mark.parametrize("table", ["grad.b", "grad.txt"])
def test_mrtrix_tables_with_and_without_the_image(table, stored, tmp_path):
    image, xps = write_scan(tmp_path, stored[0]), tmp_path / "alone_xps.mat"
    assert run("xps", "make", "--gdir", stored[2] / table, "-o", xps) == 0
    assert_directions(in_scanner(image, xps=xps))
    assert run("xps", "make", image, "--gdir", stored[2] / table) == 0
    assert_directions(in_scanner(image))
    xps.replace(tmp_path / "dwi_xps.mat")
    assert run("xps", "merge", image, image, "-o", tmp_path / "twice.nii") == 0
    assert_directions(in_scanner(tmp_path / "twice.nii")[len(BVALS) :])


@pytest.mark.parametrize("sign", ["GeneratedBy", "PipelineDescription", ".b"])
def test_qsiprep_vectors(sign, stored, tmp_path):
    image = write_scan(tmp_path, stored[0], QSIPREP_NAME)
    np.savetxt(tmp_path / f"{QSIPREP_NAME}.bvec", (DIRECTIONS @ AXES[stored[0]]).T)
    if sign == ".b":
        np.savetxt(tmp_path / f"{QSIPREP_NAME}.b", np.column_stack([DIRECTIONS, BVALS]))
    else:
        maker = [{"Name": "QSIPrep"}] if sign == "GeneratedBy" else {"Name": "qsiprep"}
        (tmp_path / "dataset_description.json").write_text(json.dumps({sign: maker}))
    assert_directions(in_scanner(image))


def test_tables_with_a_row_for_each_volume(stored, tmp_path):
    axes, bvec, folder = stored
    image = write_scan(tmp_path, axes)
    (tmp_path / "dwi.bval").unlink()
    assert_directions(in_scanner(image, grads=(folder / "grad.txt",)))
    # G in T/m, Δ, δ and TE for b = 1000 s/mm².
    pulses = np.column_stack(
        [np.sqrt(BVALS * 1e6 / 0.03) / (2.67513e8 * 0.015), np.tile([0.035, 0.015, 0.08], (13, 1))]
    )
    for version, columns in (("BVECTOR", BVALS), ("BVECTOR", BVALS * 1e6), ("STEJSKALTANNER", pulses), ("1", pulses)):
        np.savetxt(
            tmp_path / "dwi.scheme", np.column_stack([bvec.T, columns]), header=f"VERSION: {version}", comments=""
        )
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            assert_directions(in_scanner(image))
        assert bool(said) == (np.linalg.det(AXES[axes]) > 0)
    xps = read_scan_xps(Scan((image,)), GradientOptions(bvec_convention="fsl"))
    np.testing.assert_allclose([xps.te, xps.mde_td1], [[0.08] * 13, [0.03] * 13])
    (tmp_path / "dwi.b").write_bytes((folder / "grad.b").read_bytes())
    assert_directions(in_scanner(image))


@pytest.mark.parametrize("strides", ["0,0,0,1", "-3,1,-2,-4"])
def test_tables_within_mrtrix_images(strides, stored, tmp_path, program):
    image, bval, bvec = (tmp_path / f"dwi.{ending}" for ending in ("mif", "bval", "bvec"))
    options = ("-grad", stored[2] / "grad.b", "-strides", strides, "-export_grad_fsl", bvec, bval)
    call(program("mrconvert"), stored[2] / "dwi.nii.gz", image, *options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_directions(in_scanner(image, bvals=(bval,), bvecs=(bvec,)))
        np.savetxt(bvec, np.loadtxt(bvec) * [[1], [-1], [1]])
        assert_directions(in_scanner(image))
    with pytest.warns(InputWarning, match="overruled"):
        assert not np.allclose(in_scanner(image, bvecs=(bvec,)), in_scanner(image))


def test_the_command_and_the_interface_find_the_fibre_in_an_mrtrix_image(tmp_path, program):
    np.savetxt(tmp_path / "grad.b", np.column_stack([DIRECTIONS, BVALS]))
    options = ("-grad", tmp_path / "grad.b", "-strides", "-2,4,3,1")
    call(program("mrconvert"), write_scan(tmp_path, "oblique LAS"), tmp_path / "scan.mif.gz", *options)
    assert run("dwi", tmp_path / "scan.mif.gz", "-o", tmp_path / "out", "--models", "dti", "--plugin", "Linear") == 0
    (path,) = (tmp_path / "out").glob("scan*_model-tensor_param-direction_dwimap.nii.gz")
    assert abs(rotation_to("xyz", open_image(path).grid) @ nb.load(path).dataobj[0, 0, 0] @ FIBRE) > 0.99999
    alone = DTI(in_file=tmp_path / "scan.mif.gz").run(cwd=tmp_path).outputs.direction
    np.testing.assert_array_equal(nb.load(alone).dataobj, nb.load(path).dataobj)


def test_qsiprep_vectors_that_were_corrected_or_copied_out(tmp_path):
    image, in_voxels = write_scan(tmp_path, "LPS", QSIPREP_NAME), (DIRECTIONS @ AXES["LPS"]).T
    bvec, description = tmp_path / f"{QSIPREP_NAME}.bvec", tmp_path / "dataset_description.json"
    np.savetxt(bvec, in_voxels * [[-1], [1], [1]])
    with pytest.warns(InputWarning, match="bvec_convention=voxel"):
        assert_directions(in_scanner(image))
    description.write_text('{"GeneratedBy": [{"Name": "another tool"}]}')
    assert_directions(in_scanner(image))
    description.write_text('{"GeneratedBy": [{"Name": "qsiprep"}]}')
    assert_directions(in_scanner(image, GradientOptions(bvec_convention="fsl")))
    np.savetxt(bvec.with_suffix(".b"), np.column_stack([DIRECTIONS, BVALS]))
    assert_directions(in_scanner(image))
    np.savetxt(bvec, in_voxels)
    np.savetxt(bvec.with_suffix(".b"), np.column_stack([np.roll(DIRECTIONS, 1, axis=1), BVALS]))
    with pytest.warns(InputWarning, match="in any convention"):
        assert_directions(in_scanner(image))


def test_an_interface_finds_the_fibre_that_mrtrix_finds(tmp_path, program):
    image = write_scan(tmp_path, "oblique SRA")
    np.savetxt(tmp_path / "dwi.bvec", (DIRECTIONS @ AXES["oblique SRA"]).T)
    np.savetxt(tmp_path / "dwi.b", np.column_stack([DIRECTIONS, BVALS]))
    call(program("dwi2tensor"), image, "-grad", tmp_path / "dwi.b", tmp_path / "tensor.nii", "-nthreads", 0)
    call(program("tensor2metric"), tmp_path / "tensor.nii", "-vector", tmp_path / "v.nii", "-modulate", "none")
    tables = {"bval_file": tmp_path / "dwi.bval", "bvec_file": tmp_path / "dwi.bvec"}
    found = nb.load(DTI(in_file=image, **tables).run(cwd=tmp_path).outputs.direction).dataobj[0, 0, 0]
    found = rotation_to("xyz", open_image(image).grid) @ found
    assert np.abs([found @ FIBRE, found @ nb.load(tmp_path / "v.nii").dataobj[0, 0, 0]]).min() > 0.99999


def write_par(folder, angles="-20.0 12.0 31.0", orientation=1, sample="DTI.PAR"):
    """Write nibabel's sample with another geometry. Its volumes: six directions, b = 0, and a trace image."""
    text = (SAMPLES / sample).read_text().replace("-1.979  0.546  0.019", angles).replace("-1.98   0.55   0.02", angles)
    (folder / "scan.PAR").write_text(text.replace("2.330 0 1 0 2", f"2.330 0 {orientation} 0 2"))
    np.repeat(np.arange(1, 9, dtype="<u2"), 80 * 80 * 10).tofile(folder / "scan.REC")
    return folder / "scan.PAR"


def as_xml(par):
    """Write the XML header that says what a PAR header says."""
    images = []
    for row in nb.parrec.parse_PAR_header(par.open())[1]:
        values = {"Slice": row["slice number"], "Index": row["index in REC file"], "Pixel Size": 16, "Type": "M"}
        values |= {"BValue": row["diffusion b value number"], "Grad Orient": row["gradient orientation number"]}
        values |= {"Resolution X": 80, "Resolution Y": 80, "Rescale Intercept": 0, "Rescale Slope": 1, "Scale Slope": 1}
        values |= {"Diffusion B Factor": row["diffusion_b_factor"]}
        values |= {"Slice Orientation": ("Transversal", "Sagital", "Coronal")[row["slice orientation"] - 1]}
        for name, column in (("Diffusion", "diffusion"), ("Angulation", "image angulation")):
            values |= {f"{name} {axis}": value for axis, value in zip(("AP", "FH", "RL"), row[column], strict=True)}
        images.append("".join(f'<Attribute Name="{name}">{value}</Attribute>' for name, value in values.items()))
    xml = par.with_suffix(".XML")
    xml.write_text(f"<PRIDE_V5>{''.join(f'<Image_Info>{image}</Image_Info>' for image in images)}</PRIDE_V5>")
    return xml


@pytest.mark.filterwarnings("ignore:.*derived by the scanner")
@pytest.mark.parametrize("orientation", [1, 2, 3], ids=["transverse", "sagittal", "coronal"])
def test_philips_headers(orientation, tmp_path, program):
    par = write_par(tmp_path, orientation=orientation)
    call(program("dcm2niix"), "-g", "i", "-f", "converted", par)
    bval, bvec, converted = (tmp_path / f"converted.{ending}" for ending in ("bval", "bvec", "nii"))
    table = np.loadtxt(call(program("mrinfo"), converted, "-fslgrad", bvec, bval, "-dwgrad").splitlines())
    # Each volume is known by its value, as the converter puts them in another order.
    ours, theirs = open_image(par).read()[0, 0, 0], nb.load(converted).dataobj[0, 0, 0]
    np.testing.assert_allclose(np.sort(ours), np.sort(theirs), rtol=1e-4)
    table = table[np.argsort(theirs)]
    assert_directions(in_scanner(par)[np.argsort(ours)], table[:, :3], table[:, 3], atol=1)
    np.testing.assert_allclose(open_image(as_xml(par)).gradients(), open_image(par).gradients(), atol=1e-9)


def test_tables_must_agree_with_a_philips_header(tmp_path):
    par = write_par(tmp_path)
    with pytest.warns(InputWarning, match="1 of its 8 volumes were derived"):
        own = read_scan_xps(Scan((par,)))

    def read(bvals, bvecs):
        np.savetxt(tmp_path / "scan.bval", bvals[None])
        np.savetxt(tmp_path / "scan.bvec", bvecs.T)
        with pytest.warns(InputWarning, match="derived"):
            return read_scan_xps(Scan((par,)), needs_gradients=True)

    np.testing.assert_allclose(read(own.bvals, -own.bvecs).bt, own.bt, atol=1)
    with pytest.raises(InputError, match=r"header contradicts scan\.bval.*b differs in volumes 1, 7"):
        read(np.roll(own.bvals, 1), np.roll(own.bvecs, 1, axis=0))
    with pytest.raises(InputError, match="the directions differ"):
        read(own.bvals, own.bvecs * [1, -1, 1])


@pytest.mark.filterwarnings("ignore:.*derived by the scanner")
@pytest.mark.parametrize("kind", ["bval", "bvec", "xps"])
def test_tables_may_have_a_row_for_a_philips_trace_image(kind, tmp_path):
    par = write_par(tmp_path)
    own = read_scan_xps(Scan((par,)))
    bvals, bvecs = np.append(own.bvals, 1000), np.vstack([own.bvecs, np.zeros(3)])
    if kind == "xps":
        write_xps(tmp_path / "scan_xps.mat", Xps(b=bvals * 1e6))
    else:
        np.savetxt(tmp_path / "scan.bval", bvals[None])
    if kind == "bvec":
        np.savetxt(tmp_path / "scan.bvec", bvecs.T)
    found = read_scan_xps(Scan((par,)))
    np.testing.assert_allclose(found.b if kind == "xps" else found.bt, own.b if kind == "xps" else own.bt, atol=1)


def test_an_old_philips_header_has_only_b_values(tmp_path):
    par = write_par(tmp_path, sample="DTIv40.PAR")
    assert read_scan_xps(Scan((par,))).bvals.tolist() == [1000] * 6 + [0, 1000]
    with pytest.raises(InputError, match=re.escape("no .bvec")):
        read_scan_xps(Scan((par,)), needs_gradients=True)
