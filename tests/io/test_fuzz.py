"""Damaged text in each format that the package parses itself: it is read, or refused by name, and nothing else."""

import random
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from mri_pipelines import InputError, InputWarning
from mri_pipelines.bids.layout import BidsFile, Dataset
from mri_pipelines.io.acquisition.gradients import read_row_table
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.xps import read_scan_xps
from mri_pipelines.io.images.reading import open_image
from mri_pipelines.io.results.settings import read_settings
from mri_pipelines.io.text.label_tables import read_label_names
from mri_pipelines.io.text.reading import read_table
from mri_pipelines.t2 import T2MapOptions

ROUNDS = 300
PIECES = [
    *"0-+.,;:#%\"'[]{}!*\\/= \t\n\r\0é−",
    "nan",
    "inf",
    "1e999",
    "1e200",
    "1e-320",
    "9" * 400,
    "-1",
    "n/a",
    "true",
    "",
]
MRTRIX_HEADER = """mrtrix image
dim: 2,2,2,2
vox: 1.5,2,2.5,1
layout: -0,+1,+2,+3
datatype: Float32LE
scaling: 0,2
transform: 1,0,0,-10.5
transform: 0,1,0,2
transform: 0,0,1,3
EchoTime: 0.08
dw_scheme: 0,0,0,0
dw_scheme: 0.6,0.8,0,1000
file: . 2048
END
"""
PULSES = """[t2]
te = 0.01
excitation_shape = [0.1, 0.5, 1.0, 0.5, 0.1]
refocusing_shape = [0.2, 1.0, 1.0, 0.2]
pulse_durations = [2.5, 3.0]
slice_gradients = [4.0, 3.0]
refocusing_angles = [160, 150]
"""


def read_gradients(path):
    xps = read_row_table(path).to_xps()
    assert np.isfinite(xps.bt).all()


def read_mrtrix(path):
    path.write_bytes(path.read_bytes().ljust(2048, b"\0") + np.arange(16, dtype="<f4").tobytes())
    image = open_image(path)
    assert image.read().size <= 16 and np.isfinite(image.grid.affine).all()
    read_scan_xps(Scan((path,)))


def read_pulses(path):
    settings = read_settings(path, {"t2": [T2MapOptions]})["t2"]
    with suppress(InputError):  # options that do not fit together may come from flags too, and name no file
        T2MapOptions.from_settings(settings)


def read_ignored(path):
    Dataset(path.parent).ignores(BidsFile.parse(path.parent, path.parent / "sub-01/dwi/sub-01_dwi.nii"))


def read_plain_numbers(path):
    """Whatever NumPy reads as plain numbers is read as the same ones."""
    table = read_table(path)
    if not re.search(rb"[^-+.\deinfa \t\n]", path.read_bytes()):
        with suppress(ValueError):
            np.testing.assert_array_equal(table, np.loadtxt(path, ndmin=2))


FORMATS = {
    "a.txt": (read_plain_numbers, "0 1000 2500.5\n-0.5 1e-3 7\n.25 +3 4.\n"),
    "a.b": (read_gradients, "# command_history: mrinfo\n0 0 0 0\n0.6 -0.8 0 1000\n0 0.28 0.96 2000.5\n"),
    "a.scheme": (read_gradients, "VERSION: STEJSKALTANNER\n0 0 0 0 0.03 0.01 0.08\n0.6 -0.8 0 0.04 0.03 0.01 0.08\n"),
    "b.scheme": (read_gradients, "VERSION: BVECTOR\n0 0 0 0\n0.6 -0.8 0 1.0E9\n"),
    "a.mif": (read_mrtrix, MRTRIX_HEADER),
    "pulses.toml": (read_pulses, PULSES),
    "dseg.tsv": (read_label_names, 'index\tname\tcolor\n1\t"Left caudate"\t#ff0000\n1001\tcortex\t#0000ff\n'),
    "a.ctab": (read_label_names, "# colours\n0 Unknown 0 0 0 0\n2 Left-Caudate 245 245 245 0\n"),
    ".bidsignore": (read_ignored, "dwi_old/\n*_acq-[a-c]_*\n!sub-02/**\n"),
}


def damaged(text, rng):
    words = re.findall(r"[\w.]+|.", text, re.DOTALL)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(words))
        words[start : start + rng.choice([0, 1, 1, 1, 4])] = [rng.choice(PIECES if rng.random() < 0.8 else words)]
    return "".join(words)


@pytest.mark.parametrize("name", FORMATS)
def test_damaged_text_is_read_or_refused_by_name(name, tmp_path):
    (read, text), path, rng = FORMATS[name], Path(tmp_path, name), random.Random(name)
    path.write_text(text)
    read(path)
    for _ in range(ROUNDS):
        path.write_text(changed := damaged(text, rng), "utf-8")
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", InputWarning)
            try:
                read(path)
            except InputError as error:
                assert name in str(error) and len(str(error)) < 1000, changed
            except Exception as error:
                error.add_note(repr(changed))
                raise
