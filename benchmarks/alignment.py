"""How well ``bids --register`` aligns scans of a moved head: ``python -m benchmarks.alignment FOLDER [HEADS]``.

The head is the ICBM 152 (2009a) template with its tissue maps, as nilearn ships them, with a scalp added.
nilearn must be installed. For each head there is a T2 slab and a diffusion scan, turned by 10° and moved by 10 mm.
"""

import csv
import json
import sys
import time
from importlib.resources import files
from pathlib import Path

import nibabel as nb
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mri_pipelines.cli.main import main
from mri_pipelines.io.transforms import read_matrix
from mri_pipelines.registration.volumes import Volume, voxel_centres

TIMES = 0.01 * np.arange(1, 25)
BVALS = np.array([0] + [1000] * 12)
#: Proton density, myelin water fraction, T2 (s) and diffusivity (mm²/s) of grey and white matter, fluid and scalp.
TISSUES = [(0.8, 0.04, 0.09, 0.85e-3), (0.7, 0.15, 0.07, 0.7e-3), (1.0, 0, 1.5, 3e-3), (0.8, 0, 0.05, 0.5e-3)]
#: Each scan's folder, shape, voxel sizes, and the map that is compared.
SCANS = {
    "MESE": ("anat", (112, 132, 5), (1.7, 1.7, 4), "desc-tissue_T2map"),
    "dwi": ("dwi", (78, 92, 64), (2.5, 2.5, 2.5), "model-tensor_param-md_dwimap"),
}


def load_head() -> tuple[Volume, list[NDArray], NDArray, NDArray]:
    """Return the T1w image, each tissue's share, the brain mask, and labels of both matters in four quadrants."""
    folder = files("nilearn") / "datasets" / "data"
    images = [nb.load(folder / f"mni_icbm152_{k}_tal_nlin_sym_09a_converted.nii.gz") for k in ("t1", "gm", "wm")]
    t1w, grey, white = (image.get_fdata(dtype="f4") / image.get_fdata(dtype="f4").max() for image in images)
    depth = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(t1w > 0.2))
    scalp = ndimage.gaussian_filter(((depth > 8) & (depth < 14)).astype("f4"), 0.7)
    x, y, _ = np.indices(t1w.shape, sparse=True)
    labels = ((grey > 0.8) + 5 * (white > 0.9)) + ((grey > 0.8) | (white > 0.9)) * ((x > 98) + 2 * (y > 116))
    tissues = [grey, white, np.clip((depth <= 2) - grey - white, 0, 1), scalp]
    return Volume(t1w + 1.1 * scalp, images[0].affine), tissues, depth <= 1, labels


def acquired(values: NDArray, noise: float, random: np.random.Generator) -> NDArray:
    """Return (x, y, z, volumes) under a coil that is 1.6 times as bright at one side, with Rician noise."""
    ramps = np.meshgrid(*(np.linspace(-1, 1, n) for n in values.shape[:3]), indexing="ij", sparse=True)
    shaded = values * np.exp(0.25 * sum(map(np.multiply, direction(random), ramps)))[..., None]
    return np.hypot(shaded + random.normal(0, noise, values.shape), random.normal(0, noise, values.shape))


def direction(random: np.random.Generator) -> NDArray:
    """Return a random unit vector."""
    return Rotation.random(rng=random).apply([1, 0, 0])


def voxel_shares(tissue: Volume, affine: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return a tissue's mean within each voxel of a grid."""
    parts = np.rint(np.linalg.norm(affine[:3, :3], axis=0) / 1.2).astype(int)
    mapping = np.linalg.inv(tissue.affine) @ affine @ from_matvec(np.diag(1 / parts), (1 - parts) / (2 * parts))
    fine = ndimage.affine_transform(tissue.values, mapping, output_shape=tuple(shape * parts), order=1)
    return fine.reshape(np.column_stack([shape, parts]).ravel()).mean((1, 3, 5))


def signals(suffix: str) -> NDArray:
    """Return each tissue's signal, (tissues, volumes)."""
    if suffix == "dwi":
        return np.array([pd * np.exp(-0.08 / t2 - BVALS * md) for pd, _, t2, md in TISSUES])
    return np.array([pd * (f * np.exp(-TIMES / 0.012) + (1 - f) * np.exp(-TIMES / t2)) for pd, f, t2, _ in TISSUES])


def true_medians(suffix: str, tissues: list[NDArray], labels: NDArray) -> list[float]:
    """Return each region's median of the compared map, in closed form from the head's own voxels of 1 mm."""
    shares = np.column_stack([tissue[labels > 0] for tissue in tissues])
    if suffix == "dwi":
        signal = shares @ signals(suffix)
        values = np.log(signal[:, 0] / signal[:, 1]) / BVALS[1]
    else:
        water = shares[:, :2] * [pd * (1 - myelin) for pd, myelin, _, _ in TISSUES[:2]]
        values = np.exp(water @ np.log([tissue[2] for tissue in TISSUES[:2]]) / water.sum(axis=1))
    return [np.median(values[labels[labels > 0] == label]) for label in range(1, 9)]


def save(path: Path, values: NDArray, affine: NDArray) -> None:
    """Write an image."""
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.Nifti1Image(values.astype("f4"), affine).to_filename(path)


def measure(folder: Path, heads: int) -> None:
    """Simulate, run both levels, and print each scan's errors."""
    t1w, tissues, brain, labels = load_head()
    raw, anatomy, out, truth = folder / "raw", folder / "anatomy", folder / "out", {}
    for head in range(heads):
        random, sub = np.random.default_rng(head), f"sub-{head}"
        images = {"desc-preproc_T1w": acquired(t1w.values[..., None], 0.02, random)[..., 0], "dseg": labels}
        for name, values in (images | {"desc-brain_mask": brain}).items():
            save(anatomy / sub / "anat" / f"{sub}_{name}.nii", values, t1w.affine)
        for suffix, (kind, shape, sizes, _) in SCANS.items():
            turn = Rotation.from_rotvec(10 * direction(random), degrees=True).as_matrix()
            motion = from_matvec(turn, 10 * direction(random))
            affine = from_matvec(np.diag(sizes), (0, -18, 15) - np.multiply(sizes, np.subtract(shape, 1)) / 2)
            shares = [voxel_shares(Volume(tissue, t1w.affine), motion @ affine, shape) for tissue in tissues]
            values = acquired(np.stack(shares, -1) @ signals(suffix), 0.004, random)
            save(raw / sub / kind / f"{sub}_{suffix}.nii", values, affine)
            truth[sub, suffix] = motion, affine
    (raw / "MESE.json").write_text(json.dumps({"EchoTime": TIMES.tolist()}))
    np.savetxt(raw / "dwi.bval", BVALS[None], "%d")
    np.savetxt(raw / "dwi.bvec", np.transpose([direction(random) * (b > 0) for b in BVALS]))
    command = ["bids", str(raw), str(out)]
    start = time.process_time()
    main([*command, "participant", "--register", "--derivatives", str(anatomy), "--plugin", "Linear", "--nprocs", "1"])
    print(f"CPU seconds a scan, with its fit: {(time.process_time() - start) / len(truth):.0f}")
    main([*command, "group", "--labels", str(anatomy)])

    for (sub, suffix), (motion, affine) in truth.items():
        kind, shape, _, name = SCANS[suffix]
        found = np.linalg.inv(read_matrix(next((out / sub / kind).glob("*_xfm.txt"))))
        true_labels = Volume(labels, t1w.affine).nearest(voxel_centres(shape, motion @ affine)).reshape(shape)
        voxels = np.argwhere(true_labels)
        error = np.linalg.norm(apply_affine(np.linalg.solve(motion @ affine, found @ affine), voxels) - voxels, axis=1)
        values = nb.load(out / sub / kind / f"{sub}_{name}.nii.gz").get_fdata()
        table = csv.DictReader((out / f"group_tables/{kind}_{name}.tsv").read_text().splitlines(), delimiter="\t")
        row = next(row for row in table if row["participant_id"] == sub)
        medians = np.array([float(row[str(label)]) for label in range(1, 9)])
        placed = [np.nanmedian(values[true_labels == label]) for label in range(1, 9)]
        true = true_medians(suffix, tissues, labels)
        grey, white = abs(medians / true - 1).reshape(2, 4).max(axis=1)
        print(
            f"{sub} {suffix}: worst error {error.max():.2f} voxels; medians within "
            f"{abs(medians / placed - 1).max():.2%} of those in perfectly placed regions, and within {white:.1%} "
            f"(white matter) and {grey:.1%} (grey) of the head's own"
        )


if __name__ == "__main__":
    measure(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 4)
