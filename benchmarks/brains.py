"""Whole commands on volumes of real size, up to the report: ``python -m benchmarks.brains [PIPELINE...]``.

Each is run whole on two threads, and with a tenth of the slices and voxels on two threads and on one.
It needs Linux, 8 GB of memory to simulate the scans, and 15 GB in the temporary folder.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines import diffusion, spectrum, t2
from mri_pipelines.io.acquisition.xps import write_xps
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.nifti import write_nifti

#: The shape, the masked voxels (None for the phantom's own mask) and the memory allowed, in GB.
CASES = {
    "t2": ((240, 240, 113), 1_400_000, 3),
    "dwi": ((145, 174, 145), 700_000, 4),
    "spectrum": ((128, 128, 20), None, 3),
}


@dataclass(frozen=True)
class Run:
    """What one command took. ``nodes`` are the notes of `benchmarks.watched`."""

    voxels: int
    seconds: float
    fit_seconds: float
    fit_cpu_seconds: float
    peak_gb: float
    nodes: list[dict[str, Any]]


def write_scan(pipeline: str, folder: Path, share: float) -> tuple[list[Any], int]:
    """Simulate a scan, and return its command line and its number of masked voxels."""
    (width, height, depth), voxels, _ = CASES[pipeline]
    shape = (width, height, round(depth * share))
    if pipeline == "t2":
        head = t2.phantom(shape, te=7e-3, n_echoes=56)
        values, mask, words = head.signal, head.mask, ["--te", 7e-3, "--t2-range", 7e-3, 2]
    elif pipeline == "dwi":
        fibres = diffusion.phantom(shape, n_directions=90, snr=25)
        values, mask, words = fibres.dwi, fibres.mask, []
        write_xps(folder / "scan_xps.mat", fibres.xps)
    else:
        cord = spectrum.phantom(shape)
        values, mask, words = cord.data, cord.mask, ["--axis", "D:40", "T2:40"]
        write_xps(folder / "scan_xps.mat", cord.xps)
    mask = mask if voxels is None else _middle(mask, round(voxels * share))
    write_nifti(folder / "scan.nii.gz", values, Grid(shape))
    write_nifti(folder / "mask.nii.gz", mask, Grid(shape), dtype=np.uint8)
    return [pipeline, folder / "scan.nii.gz", "--mask", folder / "mask.nii.gz", *words], int(mask.sum())


def _middle(mask: NDArray[np.bool_], count: int) -> NDArray[np.bool_]:
    """Return ``count`` voxels of a mask: whole slices from the middle outwards, which hold every tissue."""
    positions = np.flatnonzero(mask)
    distances = np.abs(positions % mask.shape[2] - mask.shape[2] / 2 + 0.25)
    kept = np.zeros(mask.size, bool)
    kept[positions[np.argsort(distances, kind="stable")[:count]]] = True
    return kept.reshape(mask.shape)


def measure(words: list[Any], voxels: int, folder: Path, threads: int) -> Run:
    """Run a command, sampling the memory of all its processes together."""
    notes, start, peak = folder / "notes", time.monotonic(), 0.0
    words = [notes, *words, "-o", folder / "out", "--nprocs", threads, "--quiet"]
    process = subprocess.Popen([sys.executable, "-m", "benchmarks.watched", *map(str, words)])
    while process.poll() is None:
        peak = max(peak, _gigabytes_of(process.pid))
        time.sleep(0.2)
    seconds = time.monotonic() - start
    if process.returncode:
        sys.exit(f"{words[1]} ended with code {process.returncode}.")
    facts = [json.loads(line) for line in notes.read_text().splitlines()]
    notes.unlink()
    shutil.rmtree(folder / "out")
    nodes = [fact for fact in facts if "node" in fact]
    fit_times = (sum(fact[clock] for fact in facts if "fit" in fact) for clock in ("seconds", "cpu_seconds"))
    return Run(voxels, seconds, *fit_times, max(peak, *(node["peak_gb"] for node in nodes)), nodes)


def _gigabytes_of(pid: int) -> float:
    with suppress(OSError, IndexError):  # it may just have ended
        own = int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 2**20
        return own + sum(map(_gigabytes_of, map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())))
    return 0.0


def report(pipeline: str) -> None:
    """Measure one pipeline, and print its figures."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan = write_scan(pipeline, folder, 0.1)
        measure(*scan, folder, 2)  # compiles what is not yet cached
        small, single = measure(*scan, folder, 2), measure(*scan, folder, 1)
        whole = measure(*write_scan(pipeline, folder, 1.0), folder, 2)
    print(f"\n{pipeline}: {whole.voxels:,} voxels in {whole.seconds:.1f} s on two threads")
    print(f"  peak memory {whole.peak_gb:.2f} GB (at most {CASES[pipeline][2]})")
    print(f"  share of the time not spent fitting {1 - whole.fit_seconds / whole.seconds:.2f} (at most 0.33)")
    print(f"  two threads fit {single.fit_seconds / small.fit_seconds:.2f} times as fast as one (at least 1.8)")
    print(f"  the whole fit keeps {whole.fit_cpu_seconds / whole.fit_seconds:.2f} CPUs busy")
    ratios = whole.voxels / small.voxels, whole.seconds / small.seconds, whole.fit_seconds / small.fit_seconds
    print("  {:.1f} times the voxels take {:.1f} times as long (at most 11), and {:.1f} in the fits".format(*ratios))
    print(f"  {'node':<18}{'s':>7}{'peak GB':>9}{'mem_gb':>8}")
    for node in whole.nodes:
        verdict = "  too low" if node["mem_gb"] < node["peak_gb"] else ""
        verdict += "  too high" if node["mem_gb"] > 2 * node["peak_gb"] + 0.25 else ""
        print("  {node:<18}{seconds:>7.1f}{peak_gb:>9.2f}{mem_gb:>8.2f}".format(**node) + verdict, flush=True)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        report(chosen)
