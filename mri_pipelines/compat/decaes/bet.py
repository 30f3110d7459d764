"""A brain mask from FSL's BET."""

import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from mri_pipelines.compat.decaes.inputs import read_weights
from mri_pipelines.errors import InputError, RunError
from mri_pipelines.io.images.base import Image
from mri_pipelines.io.images.nifti import write_nifti


@dataclass(frozen=True)
class Bet:
    """The program, and its arguments as one text that commas or spaces divide. No shell sees them."""

    program: str
    arguments: str

    def __post_init__(self) -> None:
        if shutil.which(self.program) is None:
            raise InputError(f"--bet needs FSL's BET, but {self.program} is not a program. Set --betpath, or --mask.")

    def mask_of(self, image: Image) -> NDArray[Any]:
        """Return the mask, (x, y, z), that BET makes from the first volume."""
        words = re.findall(r"[^,\s]+", self.arguments)
        with tempfile.TemporaryDirectory(prefix="mri-pipelines-bet-") as folder:
            source, target = Path(folder, "echo.nii.gz"), Path(folder, "brain")
            write_nifti(source, next(image.volumes()), image.grid)
            command = [self.program, str(source), str(target), *words, *["-m"] * ("-m" not in words)]
            ended = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
            masks = sorted(Path(folder).glob("brain_mask.nii*"))
            if ended.returncode or not masks:
                said = (ended.stderr or ended.stdout).strip()[-500:] or "nothing"
                raise RunError(
                    f"{image.path}: {self.program} ended with code {ended.returncode} and "
                    f"{'a' if masks else 'no'} NIfTI mask, and said {said}. Check --betargs, or give --mask."
                )
            try:
                return read_weights(masks[0], image.grid)
            except InputError as error:
                raise RunError(f"{image.path}: BET's mask cannot be used. {error}") from None
