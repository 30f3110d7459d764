"""What must hold of every command that reads an image: awkward files, and outputs that cannot be written."""

import gzip

import nibabel as nb
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mri_pipelines import diffusion, spectrum
from mri_pipelines.io import write_xps
from mri_pipelines.io.acquisition.gradients import write_gradients
from mri_pipelines.io.mat.files import read_mat
from tests.scans import TE, echoes, run, snapshot

FIBRES, CORD = diffusion.phantom((6, 5, 1), n_directions=16), spectrum.phantom((6, 5, 1))
OBLIQUE = nb.affines.from_matvec(Rotation.from_rotvec([0.2, -0.3, 0.1]).as_matrix() * [-2, 2, 3], [9, -20, 4])
MASK = np.arange(30).reshape(6, 5, 1) % 7 > 0
LINEAR = "--plugin Linear"
DMRILAB_OUTPUTS = " ".join(f"OUT/{name}.nii" for name in "eap dti lattice qx qy qz res lapl lopt".split())  # noqa: SIM905
#: Each command's scan, and its line.
COMMANDS = {
    "t2": (echoes((6, 5, 1)), f"t2 SCAN -o OUT --mask MASK --te {TE} {LINEAR}"),
    "dwi": (FIBRES.dwi, f"dwi SCAN -o OUT --mask MASK --models dti {LINEAR}"),
    "spectrum": (CORD.data, f"spectrum SCAN -o OUT --mask MASK --axis D:6 T2:6 {LINEAR}"),
    "decaes": (echoes((6, 5, 1)), f"decaes SCAN -o OUT -m MASK --T2map --TE {TE} --nT2 9 --T2Range .01 2 --Reg none"),
    "dmrilab": (FIBRES.dwi, f"dmrilab atti2hydidsi SCAN BVEC BVAL {DMRILAB_OUTPUTS} -mask MASK"),
    "xps": (CORD.data, "xps subsample SCAN --volumes 1-4 -o OUT/few.nii"),
}
each_command = pytest.mark.parametrize("command", COMMANDS)


def prepare(command, folder, *, awkward=False, output="out"):
    """Write the scan, whose values scaled integers hold exactly, and return the command's words."""
    folder.mkdir(exist_ok=True)
    values, line = COMMANDS[command]
    stored = np.rint(8 * values).astype(np.int16) - 80
    paths = {
        "SCAN": "scan.NII.GZ" if awkward else "scan.nii",
        "MASK": "mask.nii",
        "BVAL": "scan.bval",
        "BVEC": "scan.bvec",
    }
    if awkward:
        header = nb.Nifti2Header(endianness=">")
        header.set_data_dtype(">i2")
        image = nb.Nifti2Image(stored, OBLIQUE, header)
        image.header.set_slope_inter(0.125, 10)
        (folder / paths["SCAN"]).write_bytes(gzip.compress(image.to_bytes()))
        inside = 1 if command == "decaes" else 255  # DECAES multiplies by the mask
        mask = nb.Nifti1Image(inside * MASK[..., None].astype(np.uint8), OBLIQUE).as_reoriented(
            [[1, -1], [0, 1], [2, 1]]
        )
    else:
        nb.Nifti1Image((stored / 8 + 10).astype(np.float32), OBLIQUE).to_filename(folder / paths["SCAN"])
        mask = nb.Nifti1Image(MASK.astype(np.uint8), OBLIQUE)
    mask.to_filename(folder / "mask.nii")
    if values is CORD.data:
        write_xps(folder / "scan_xps.mat", CORD.xps)
    elif values is FIBRES.dwi:
        write_gradients(folder / "scan.bval", folder / "scan.bvec", FIBRES.xps)
    words = [folder / paths[word] if word in paths else word for word in line.split()]
    return [str(word).replace("OUT", str(folder / output)) for word in words]


def results(folder):
    images = {path.name: nb.load(path) for path in folder.glob("*.nii*")}
    for name, image in images.items():
        if image.shape[:2] == MASK.shape[:2]:
            np.testing.assert_allclose(image.affine, OBLIQUE, atol=1e-5)
            assert image.shape[2] == 1 and (image.get_data_dtype().kind == "f" or "status" in name or "samples" in name)
    found = {name: image.get_fdata() for name, image in images.items()}
    return found | {name: value for path in folder.glob("*.t2*.mat") for name, value in read_mat(path).items()}


@each_command
def test_scaled_big_endian_nifti_2_with_a_turned_mask_reads_like_a_plain_file(command, tmp_path):
    plain, awkward = tmp_path / "plain", tmp_path / "Zoë's scans (2) $HOME"
    assert run(*prepare(command, plain)) == run(*prepare(command, awkward, awkward=True)) == 0
    expected, found = results(plain / "out"), results(awkward / "out")
    assert expected and expected.keys() == found.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-5, atol=1e-6, err_msg=name)


@each_command
@pytest.mark.parametrize("fault", ["output within a file", "cut off", "absent"])
def test_faults_get_one_message_that_names_the_file(command, fault, tmp_path, capsys):
    words, scan = (
        prepare(command, tmp_path, output="scan.nii/out" if "output" in fault else "out"),
        tmp_path / "scan.nii",
    )
    if fault == "cut off":
        scan.write_bytes(scan.read_bytes()[:-9])
    elif fault == "absent":
        scan.unlink()
    before = snapshot(tmp_path)
    assert run(*words) == 2
    (error,) = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("warning")]
    assert str(scan) in error and snapshot(tmp_path) == before
