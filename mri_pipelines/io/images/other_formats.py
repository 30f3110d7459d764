"""What to tell a user whose scan is in a format that must first be converted."""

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
    if _is_bruker(path):
        return no_dicom(path)
    if is_dicom(path):
        return InputError(
            f"{path} is a folder or a DICOM file, which is taken only as the scan of t2, dwi, spectrum and xps. "
            "Convert it first, by dcm2niix or by mri_pipelines.io.convert_dicom."
        )
    return InputError(
        f"{path} is not named as an image. Give a .nii, .nii.gz, .mif, .mif.gz, .mat, .par, .xml or .rec file."
    )


def no_dicom(path: Path) -> InputError:
    """Return the error for a folder or file in which no DICOM image was found."""
    if _is_bruker(path):
        return InputError(f"{path} holds Bruker's ParaVision data. {_BRUKER_ADVICE}")
    return InputError(f"{path} holds no DICOM image. Give a folder of DICOM files, or name the image files themselves.")


def is_dicom(path: Path) -> bool:
    """Say whether a path that is given as a scan is to be converted from DICOM."""
    return path.is_dir() or is_dicom_file(path)


def is_dicom_file(path: Path) -> bool:
    """Say whether a file starts as DICOM does: with its preamble, or without one at an element of group 8."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return False
    return start[128:] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\x00" and len(start) == 132)


def _is_bruker(path: Path) -> bool:
    """Say whether a path is one of ParaVision's files, or the folder of a reconstruction, a scan or a study."""
    within = itertools.chain(path.glob("*"), path.glob("[0-9]*/*")) if path.is_dir() else [path]
    return any(file.name in _BRUKER_NAMES for file in within)
