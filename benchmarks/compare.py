"""This tree against any commit, timed in alternating rounds: ``python -m benchmarks.compare COMMIT [WORK...]``.

Costs in yards shift by half between CPUs, but the ratio of two trees in one run holds. Kernels are compared by CPU
time on one thread, and commands by wall time, so those need a quiet machine. Each figure is the median of the rounds.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

from benchmarks.compared_work import KERNELS, SCANS, diffusion_scan, t2_scan

ROOT = Path(__file__).parents[1]
#: The scan, and whether the kernel cache starts empty.
COMMANDS = {
    "t2-command": ("t2", False),
    "t2-command-unstated": ("t2-unstated", False),
    "dwi-command": ("dwi", False),
    "t2-first-run": ("t2", True),
    "dwi-first-run": ("dwi", True),
}
LARGE = "dwi-large"
_LARGE_VOXELS = 223_000
Timer = Callable[[], float]


def check_out(commit: str, folder: Path) -> Path:
    """Unpack a commit's package into ``folder``."""
    archive = subprocess.run(["git", "archive", commit, "mri_pipelines"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def write_scans(folder: Path) -> dict[str, list[str]]:
    """Write the commands' scans, and return their command lines."""

    def save(name: str, values: np.ndarray) -> str:
        nb.Nifti1Image(values.astype(np.float32), np.diag([-2.0, 2, 2, 1])).to_filename(folder / f"{name}.nii.gz")
        return str(folder / f"{name}.nii.gz")

    echoes, head = t2_scan()
    # A scan that does not say that it is 3D is also tested for a slice profile.
    (folder / "t2.json").write_text('{"MRAcquisitionType": "3D"}')
    words = ["--mask", save("head", head), "--te", "0.007"]
    lines = {name: ["t2", save(name, echoes), *words] for name in ("t2", "t2-unstated")}
    dwi, xps, mask = diffusion_scan(SCANS[0])
    copies = (5, 5, round(_LARGE_VOXELS / mask.sum() / 25))
    for name, tiles in (("dwi", (1, 1, 1)), (LARGE, copies)):
        np.savetxt(folder / f"{name}.bval", xps.bvals[np.newaxis])
        np.savetxt(folder / f"{name}.bvec", xps.bvecs.T)
        scan = save(name, np.tile(dwi, (*tiles, 1)))
        lines[name] = ["dwi", scan, "--mask", save(f"{name}_mask", np.tile(mask, tiles))]
    return lines


def command_seconds(tree: Path, words: list[str], *, cold: bool = False, cores: int = 2) -> float:
    """Return the wall time of a command of ``tree``, held to some cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryDirectory() as folder:
        cache = {"MRI_PIPELINES_CACHE": f"{folder}/cache"} if cold else {}
        start = time.monotonic()
        subprocess.run(
            [sys.executable, "-m", "mri_pipelines", *words, "-o", f"{folder}/out", "--quiet"],
            cwd=tree,
            env=os.environ | cache | {"PYTHONPATH": str(tree)},
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
            capture_output=True,
            check=True,
        )
        return time.monotonic() - start


def kernel_timer(tree: Path, work: str, stack: ExitStack) -> Timer:
    """Start a process that does ``work`` by the package of ``tree`` whenever asked, and gives its CPU time."""
    process = subprocess.Popen(
        [sys.executable, "-P", ROOT / "benchmarks/compared_work.py", work],
        env=os.environ | {"PYTHONPATH": str(tree)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    stack.enter_context(process)

    def seconds() -> float:
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return seconds


def print_row(work: str, first: Timer, second: Timer, rounds: int, *, warm_up: bool = True) -> None:
    """Time two things in turn, and print their times and how many times faster the second is."""
    times = [(first(), second()) for _ in range(rounds + warm_up)][warm_up:]
    before, after = (statistics.median(column) for column in zip(*times, strict=True))
    ratios = sorted(one / other for one, other in times)
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
    print(f"| {work} | {before:.3g} | {after:.3g} | {statistics.median(ratios):.2f} | {spread} |", flush=True)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("work", nargs="*", help=f"any of {', '.join([*KERNELS, *COMMANDS, LARGE])}; by default all")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(f"| work | {arguments.commit} (s) | this tree (s) | times faster | in the rounds |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        trees, lines = (check_out(arguments.commit, Path(scratch)), ROOT), write_scans(Path(scratch))
        for work in arguments.work or [*KERNELS, *COMMANDS, LARGE]:
            if work in KERNELS:
                with ExitStack() as stack:
                    print_row(work, *(kernel_timer(tree, work, stack) for tree in trees), arguments.rounds)
            elif work in COMMANDS:
                scan, cold = COMMANDS[work]
                timers = (partial(command_seconds, tree, lines[scan], cold=cold) for tree in trees)
                print_row(work, *timers, arguments.rounds, warm_up=not cold)
            else:
                for tree in trees:
                    command_seconds(tree, lines["dwi"])  # compiles
                    one, two = (partial(command_seconds, tree, lines[work], cores=cores) for cores in (1, 2))
                    name = "this tree" if tree == ROOT else arguments.commit
                    print_row(f"{work}, {name}: one core, then two", one, two, arguments.rounds, warm_up=False)


if __name__ == "__main__":
    main()
