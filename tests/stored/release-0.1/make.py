"""Make ``files.tar.xz`` and ``printed.json``. Run it with release 0.1 installed, in an empty folder.

The archive holds scans of the package's phantoms, and what 0.1 made of them. To keep it small, the figures in the
reports are cut down to one pixel; and the link to the dataset is to a folder that is no longer there.
"""

import json
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import nibabel as nb
import numpy as np

from mri_pipelines import diffusion, io, spectrum, t2
from mri_pipelines.cli.main import main

HERE = Path(__file__).parent
PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGNgAAAAAgABSK+kcQAAAABJRU5ErkJggg=="
AXES = ["D=0.03..6um2/ms:8", "T2=15..1000ms:8"]


def save(stem, values, sidecar=None, xps=None):
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    nb.Nifti1Image(np.float32(values), np.diag([-2.0, 2, 2, 1])).to_filename(f"{stem}.nii.gz")
    if sidecar:
        Path(f"{stem}.json").write_text(json.dumps(sidecar))
    if xps is not None:
        np.savetxt(f"{stem}.bval", xps.bvals[None], "%g")
        np.savetxt(f"{stem}.bvec", xps.bvecs.T, "%.6f")


def run(*words):
    assert main([*words, "--plugin", "Linear", "--nprocs", "1"]) == 0


head = t2.phantom((12, 14, 1), n_echoes=16)
for echo in range(1, 17):
    volume = head.signal[..., echo - 1] * head.mask
    save(f"study/sub-01/anat/sub-01_echo-{echo:02}_MESE", volume, {"EchoTime": echo / 100})
fibres = diffusion.phantom((8, 8, 1), n_directions=22)
timings = {"SmallDelta": fibres.xps.mde_delta1[0], "BigDelta": fibres.xps.mde_capital_delta1[0]}
for label in ("01", "02"):
    dwi = fibres.dwi * (fibres.tissues > 1)[..., None]
    save(f"study/sub-{label}/dwi/sub-{label}_dwi", dwi, timings, fibres.xps)
io.write_xps("fibres_xps.mat", fibres.xps)
cord = spectrum.phantom((8, 6, 1))
for te in np.unique(cord.xps.te):
    chosen = cord.xps.te == te
    stem = f"study/sub-03/dwi/sub-03_acq-te{1000 * te:03.0f}_dwi"
    save(stem, cord.data[..., chosen] * cord.mask[..., None], {"EchoTime": te}, cord.xps.subsample(chosen))
Path("study/dataset_description.json").write_text(json.dumps({"Name": "phantoms", "BIDSVersion": "1.11.1"}))
save("cord", cord.data)
save("cord_mask", cord.mask)
io.write_xps("cord_xps.mat", cord.xps)

run(
    "bids",
    "study",
    "derivatives",
    "participant",
    "--spectrum-axis",
    *AXES,
    "--dwi-save-eap",
    "--dwi-odf-format",
    "dmrilab",
)
assert main(["bids", "study", "derivatives", "group"]) == 0
run("spectrum", "cord.nii.gz", "-m", "cord_mask.nii.gz", "-o", "cord", "--axis", *AXES, "--n-components", "2")

for page in Path().rglob("*.html"):
    page.write_text(re.sub(r"(?<=base64,)[\w+/=]+", PIXEL, page.read_text()))
description = Path("derivatives/dataset_description.json")
description.write_text(description.read_text().replace(Path.cwd().as_uri(), "file:///moved"))
with tarfile.open(HERE / "files.tar.xz", "w:xz") as archive:
    for path in sorted(filter(Path.is_file, Path().rglob("*"))):
        member = tarfile.TarInfo(path.as_posix())  # without an owner or a time
        member.size = path.stat().st_size
        with path.open("rb") as file:
            archive.addfile(member, file)

printed = subprocess.run([sys.executable, HERE / "program.py"], stdout=subprocess.PIPE, text=True, check=True).stdout
(HERE / "printed.json").write_text(printed[printed.rindex("{") :])
