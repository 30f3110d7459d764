"""The tool that writes the phantom."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.atomic import check_outputs, staged_files
from mri_pipelines.io.drsuite import mat_files as files
from mri_pipelines.io.drsuite.config import write_configfile
from mri_pipelines.io.drsuite.text_files import read_acqfile, read_spectfile
from mri_pipelines.io.drsuite.variables import Geometry, finite
from mri_pipelines.io.mat.files import read_mat
from mri_pipelines.io.mat.values import size_text
from mri_pipelines.spectrum import SpectrumOptions
from mri_pipelines.spectrum.phantoms import drsuite as phantom

_NAMES = ("data.mat", "spectrm_info.mat", "mask.mat", "mask_beta_calc.mat")  # DRSuite's spelling
_EXTRA_NAMES = ("spectrm_mask.mat", "color.mat", "auto.ini")


def create_phantom(
    acqfile: Path | None, spectfile: Path | None, outfolder: Path, multislice: bool, weights: Path | None, extras: bool
) -> list[Path]:
    """Write the phantom's images, dictionary and masks, and return their paths."""
    if spectfile and not acqfile:
        raise InputError("spectfile needs acqfile, which decides the axes of the spectrum. Give both.")
    acquisition = read_acqfile(acqfile) if acqfile else phantom.default_acquisition()
    with blame(acqfile):
        axes = phantom.default_axes(acquisition)
    axes = read_spectfile(spectfile, axes) if spectfile else axes
    dictionary = phantom.dictionary(acquisition, axes)
    amounts, beta_mask = _read_weights(weights) if weights else phantom.weights(), phantom.beta_mask()
    if not multislice:
        amounts, beta_mask = amounts[:, :, [phantom.MIDDLE_SLICE]], beta_mask[:, :, :1]
    geometry = Geometry(amounts.shape[: 3 if multislice else 2], np.array(phantom.RESOLUTION), np.eye(4))
    outputs = [outfolder / f"Phantom_{name}" for name in _NAMES + _EXTRA_NAMES * extras]
    check_outputs(outputs, filter(None, [acqfile, spectfile, weights]))
    with staged_files() as staging:
        paths = map(staging.path_for, outputs)
        files.write_imgfile(next(paths), amounts @ phantom.signals(acquisition), geometry)
        files.write_spect_infofile(next(paths), dictionary, list(axes.values()))
        files.write_spatmaskfile(next(paths), amounts.sum(axis=-1) != 0)
        files.write_spatmaskfile(next(paths), beta_mask)
        if extras:
            files.write_spectmaskfile(next(paths), phantom.component_masks(axes))
            files.write_colorfile(next(paths), np.eye(3))
            write_configfile(next(paths), SpectrumOptions(smoothing=0.01))
    return outputs


def _read_weights(path: Path) -> NDArray[np.float64]:
    with blame(path):
        weights = finite(read_mat(path, ["wei_roi"]), "wei_roi")
        if weights.shape != phantom.WEIGHTS_SHAPE:
            raise InputError(f"wei_roi is {size_text(weights.shape)}, but must be {size_text(phantom.WEIGHTS_SHAPE)}.")
    return weights
