"""How long a user waits: for help, for ``decaes`` on one slice, and for a study's plan."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np

from benchmarks.yard import cpu_seconds, reference_folder
from mri_pipelines import t2

_PROGRAM = ("-m", "mri_pipelines")


def seconds(*words: Any, rounds: int = 3, **environment: str) -> float:
    """Return the least wall time of Python with these arguments."""
    times = []
    for _ in range(rounds):
        start = time.monotonic()
        subprocess.run(
            [sys.executable, *map(str, words)], check=True, capture_output=True, env=os.environ | environment
        )
        times.append(time.monotonic() - start)
    return min(times)


def help_times() -> None:
    """Print the time of each ``--help`` beside that of importing NumPy."""
    print(f"import numpy: {seconds('-c', 'import numpy', rounds=5):.2f} s")
    for command in ([], ["t2"], ["dwi"], ["spectrum"], ["bids"], ["decaes"], ["xps"], ["dmrilab"], ["drsuite"]):
        print(f"{' '.join([*command, '--help'])}: {seconds(*_PROGRAM, *command, '--help', rounds=5):.2f} s")


def decaes_time(folder: Path, reference: Path) -> None:
    """Print the time of the whole command on the real slice, beside that of its fit."""
    image = reference / "t2/data/images/image-194x110x1x56.nii.gz"
    signal, options = nb.load(image).get_fdata(), t2.T2MapOptions(te=7e-3, t2_range=(7e-3, 2))
    fit = cpu_seconds(lambda: t2.t2map(signal, options), 3)
    flags = "--T2map --T2part --TE 7e-3 --nT2 40 --T2Range 7e-3 2 --SPWin 7e-3 25e-3 --MPWin 25e-3 0.2 --Reg lcurve"
    command = seconds(*_PROGRAM, "decaes", image, "-o", folder, *flags.split())
    print(f"decaes on the real slice: {command:.2f} s, {command / fit:.1f} times its one-thread fit")


def planning_times(folder: Path) -> None:
    """Print the time of a dry run for one participant of a small and of a large study."""
    echo = nb.Nifti1Image(np.ones((2, 2, 2), np.float32), np.eye(4)).to_bytes()
    for participants in (10, 1000):
        study = folder / f"study{participants}"
        for label in range(participants):
            (anat := study / f"sub-{label}/anat").mkdir(parents=True)
            for number in range(1, 9):
                (anat / f"sub-{label}_echo-{number}_MESE.nii").write_bytes(echo)
                (anat / f"sub-{label}_echo-{number}_MESE.json").write_text(json.dumps({"EchoTime": number / 100}))
        words = ("bids", study, folder / "out", "participant", "--participant-label", 7, "--dry-run")
        print(f"planning one of {participants} participants: {seconds(*_PROGRAM, *words):.2f} s")


if __name__ == "__main__":
    help_times()
    with tempfile.TemporaryDirectory() as scratch:
        planning_times(Path(scratch))
        if data := reference_folder():
            decaes_time(Path(scratch), data)
