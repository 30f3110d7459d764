"""What to tell a user whose scan is in a format that is not read here."""

import itertools
import os
from pathlib import Path

from mri_pipelines.errors import InputError

_BRUKER_NAMES = ("acqp", "method", "visu_pars", "2dseq", "pdata")
_BRUKER_ADVICE = "Convert it to NIfTI, with its bval and bvec, by BrkRaw; or export DICOM from ParaVision."
_NRRD_ADVICE = (
    "is NRRD. Convert it to NIfTI by 3D Slicer; for diffusion, by its DWIConvert (--conversionMode NrrdToFSL), "
    "which also writes the bval and bvec."
)
_ADVICE = {
    (".nrrd", ".nhdr"): _NRRD_ADVICE,
    (".mih",): "is an MRtrix header without its values. Convert it to .mif by mrconvert.",
    (".hdr", ".img"): "is half of an Analyze or NIfTI pair. Convert it to .nii by mrconvert or nibabel's nib-convert.",
    (".pvdatasets",): f"is a Bruker archive. {_BRUKER_ADVICE}",
    (".zip", ".tar", ".tgz", ".tar.gz"): "is an archive. Unpack it, and give the scan within.",
}


def not_an_image(path: Path) -> InputError:
    """Return the error for a path that names no image that is read here. It names a converter where one is known."""
    for endings, advice in _ADVICE.items():
        if path.name.lower().endswith(endings):
            return InputError(f"{path} {advice}")
    if not os.path.lexists(path):
        return InputError(f"{path}: no such file, nor is it named as an image. Check the path.")
    if is_bruker(path):
        return InputError(f"{path} holds Bruker's ParaVision data. {_BRUKER_ADVICE}")
    return InputError(
        f"{path} is not named as an image. Give a .nii, .nii.gz, .mif, .mif.gz, .mat, .par, .xml or .rec file."
    )


def is_bruker(path: Path) -> bool:
    """Say whether a path is one of ParaVision's files, or the folder of a reconstruction, a scan or a study."""
    within = itertools.chain(path.glob("*"), path.glob("[0-9]*/*")) if path.is_dir() else [path]
    return any(file.name in _BRUKER_NAMES for file in within)
