"""Writing the demo's BIDS dataset."""

import dataclasses
import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import __version__, diffusion, spectrum, t2
from mri_pipelines.errors import InputError
from mri_pipelines.io.acquisition.gradients import write_gradients
from mri_pipelines.io.atomic import check_writable, staged_files
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import write_nifti
from mri_pipelines.io.text.reading import read_json
from mri_pipelines.t2.brain_phantom import GREY_MATTER, WHITE_MATTER
from mri_pipelines.xps import Xps

#: Within the dataset.
MASKS, OPTIONS = Path("derivatives/masks"), Path("code/options.toml")
_NAME = "mri-pipelines demo"
_README = """# The demo dataset of mri-pipelines

- `sub-brain`: a simulated head scanned with 48 spin echoes, and simulated crossing fibres on three shells.
- `sub-01` to `sub-05`: small simulated heads with the same echoes, to make a group. `sub-05` has lost myelin.
- `sub-cord`: a simulated spinal cord at 8 b-values, in one series for each of 7 echo times.
- `sub-pools`: simulated tissues of known microscopic anisotropy, in one series of linear and one of spherical encoding.
- `sub-dipy`: a few voxels of a real diffusion spectrum scan, which DIPY ships as `small_101D` under its BSD licence.

`derivatives/masks` holds the phantoms' masks and the heads' tissue labels,
and `code/options.toml` the options that the demo uses.
"""
_OPTIONS = """# Give this file as --config. Any method option of `t2`, `dwi` and `spectrum` can stand here.
format_version = 1

[t2]
t2_range = [0.008, 2.0]
posterior = true
spatial = true

[dwi]
moments = ["Pf:4"]

[spectrum]
axis = ["D=0.03..6um2/ms:24", "T2=15..1000ms:24"]
n_components = 3
"""
_REGIONS = f"index\tname\n{GREY_MATTER}\tgrey matter\n{WHITE_MATTER}\twhite matter\n"
#: How far each small head's white matter has gone towards grey matter.
_MYELIN_LOSSES = (0.0, 0.08, 0.03, 0.12, 0.6)
_SMALL_SHAPE = (32, 38, 1)
#: Gives the path at which to write a file of the dataset.
_Stage = Callable[[str | Path], Path]


@dataclass(frozen=True)
class Phantoms:
    """The simulated scans, with their truth."""

    head: t2.T2Phantom = field(default_factory=t2.phantom)
    fibres: diffusion.DiffusionPhantom = field(default_factory=diffusion.phantom)
    cord: spectrum.SpectrumPhantom = field(default_factory=spectrum.phantom)
    pools: diffusion.BtensorPhantom = field(default_factory=diffusion.btensor_phantom)


def write_dataset(root: Path, phantoms: Phantoms) -> None:
    """Write the dataset, or write it again; any other folder's content is left alone."""
    check_writable(root)
    description = root / "dataset_description.json"
    is_empty = not root.exists() or not any(root.glob("[!.]*"))
    if not is_empty and not (description.exists() and read_json(description).get("Name") == _NAME):
        raise InputError(f"{root} holds files that the demo did not make. Choose another folder.")
    root.mkdir(parents=True, exist_ok=True)
    with staged_files() as staging:  # first, so that a run which is cut short can be repeated
        _write_json(staging.path_for(description), _description(_NAME, "raw"))
    with staged_files(owner="demo") as staging:

        def stage(name: str | Path) -> Path:
            return staging.path_for(root / name)

        stage("README.md").write_text(_README)
        stage(OPTIONS).write_text(_OPTIONS)
        _write_json(stage(MASKS / description.name), _description(f"{_NAME} masks", "derivative"))
        stage(MASKS / "dseg.tsv").write_text(_REGIONS)
        _write_head(stage, "sub-brain/anat/sub-brain", phantoms.head, 2.5)
        for number, loss in enumerate(_MYELIN_LOSSES, 1):
            start = f"sub-{number:02}/anat/sub-{number:02}_acq-quick"
            _write_head(stage, start, _small_head(loss, seed=number), 5.0)
        _write_fibres(stage, phantoms.fibres)
        _write_cord(stage, phantoms.cord)
        _write_pools(stage, phantoms.pools)
        _copy_real_scan(stage)


def _description(name: str, kind: str) -> dict[str, Any]:
    made_by = [{"Name": "mri-pipelines", "Version": __version__}]
    return {"Name": name, "BIDSVersion": "1.11.1", "DatasetType": kind, "GeneratedBy": made_by}


def _small_head(loss: float, seed: int) -> t2.T2Phantom:
    """Return a head whose white matter has the share ``loss`` of the signal of grey matter at the same flip angle."""
    head, clean = t2.phantom(_SMALL_SHAPE, seed=seed), t2.phantom(_SMALL_SHAPE, snr=np.inf).signal
    white, grey = head.tissues == WHITE_MATTER, head.tissues == GREY_MATTER
    twins = np.abs(head.flip_angle[white, np.newaxis] - head.flip_angle[grey]).argmin(axis=1)
    signal = head.signal.copy()
    signal[white] += loss * (clean[grey][twins] - clean[white])
    return dataclasses.replace(head, signal=signal)


def _write_head(stage: _Stage, start: str, head: t2.T2Phantom, voxel_size: float) -> None:
    grid = Grid(head.mask.shape, np.diag([voxel_size, voxel_size, 5.0, 1.0]))
    for echo, volume in enumerate(np.moveaxis(head.signal, 3, 0), 1):
        write_nifti(stage(f"{start}_echo-{echo:02}_MESE.nii.gz"), volume, grid)
        _write_json(stage(f"{start}_echo-{echo:02}_MESE.json"), {"EchoTime": round(echo * head.te, 6)})
    _write_mask(stage, start, head.mask, grid)
    labels = head.tissues * np.isin(head.tissues, (GREY_MATTER, WHITE_MATTER))
    write_nifti(stage(MASKS / f"{start}_dseg.nii.gz"), labels, grid, dtype=np.uint8)


def _write_fibres(stage: _Stage, fibres: diffusion.DiffusionPhantom) -> None:
    grid, xps = Grid(fibres.mask.shape, fibres.affine), fibres.xps
    timings = {"SmallDelta": xps.mde_delta1[0], "BigDelta": xps.mde_capital_delta1[0]}
    _write_series(stage, "sub-brain/dwi/sub-brain_dwi", fibres.dwi, grid, xps, timings)
    _write_mask(stage, "sub-brain/dwi/sub-brain", fibres.mask, grid)


def _write_cord(stage: _Stage, cord: spectrum.SpectrumPhantom) -> None:
    grid = Grid(cord.mask.shape, np.diag([0.3, 0.3, 3.0, 1.0]))
    for te in np.unique(cord.xps.te):
        chosen, stem = cord.xps.te == te, f"sub-cord/dwi/sub-cord_acq-te{1000 * te:03.0f}_dwi"
        _write_series(stage, stem, cord.data[..., chosen], grid, cord.xps.subsample(chosen), {"EchoTime": te})
    _write_mask(stage, "sub-cord/dwi/sub-cord", cord.mask, grid)


def _write_pools(stage: _Stage, pools: diffusion.BtensorPhantom) -> None:
    grid = Grid(pools.mask.shape, pools.affine)
    for series, (label, b_delta) in enumerate({"lte": 1.0, "ste": 0.0}.items(), 1):
        chosen, stem = pools.xps.s_ind == series, f"sub-pools/dwi/sub-pools_acq-{label}_rec-btensor_dwi"
        _write_series(stage, stem, pools.dwi[..., chosen], grid, pools.xps.subsample(chosen), {"BDelta": b_delta})
    _write_mask(stage, "sub-pools/dwi/sub-pools", pools.mask, grid)


def _copy_real_scan(stage: _Stage) -> None:
    from dipy.data import get_fnames

    for source, ending in zip(get_fnames(name="small_101D"), ("nii.gz", "bval", "bvec"), strict=True):
        shutil.copyfile(source, stage(f"sub-dipy/dwi/sub-dipy_acq-dsi_dwi.{ending}"))


def _write_series(stage: _Stage, stem: str, dwi: NDArray[Any], grid: Grid, xps: Xps, sidecar: dict[str, Any]) -> None:
    write_nifti(stage(f"{stem}.nii.gz"), dwi, grid)
    write_gradients(stage(f"{stem}.bval"), stage(f"{stem}.bvec"), xps)
    _write_json(stage(f"{stem}.json"), sidecar)


def _write_mask(stage: _Stage, stem: str, mask: NDArray[np.bool_], grid: Grid) -> None:
    write_nifti(stage(MASKS / f"{stem}_desc-brain_mask.nii.gz"), mask, grid, dtype=np.uint8)
    _write_json(stage(MASKS / f"{stem}_desc-brain_mask.json"), {"Type": "Brain"})


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n")
