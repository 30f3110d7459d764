"""What every release keeps: its public names, the files that users saved, a whole wheel and a quick start."""

import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from mri_pipelines.cli.main import COMMANDS
from mri_pipelines.io.results.settings import format_settings, read_settings
from mri_pipelines.workflows.pipelines import PIPELINE_OPTIONS
from tests import surface

ROOT = Path(__file__).parents[2]


def test_the_public_surface_is_as_recorded():
    present, recorded = set(surface.surface()), surface.recorded()
    assert not recorded - present, "users' programs rely on these: bring them back"
    assert not present - recorded, "if these are to stay for good, record them: python -m tests.surface"


def test_saved_options_of_format_1_are_read_whole():
    path = ROOT / "tests/stored/options-1.toml"
    saved = tomllib.loads(path.read_text("utf-8"))
    read = tomllib.loads(format_settings(read_settings(path, PIPELINE_OPTIONS)))
    assert saved.keys() == {"format_version", "t2", "dwi", "spectrum"}
    assert read == saved


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "mri_pipelines", source / "mri_pipelines", ignore=shutil.ignore_patterns("__pycache__", ".*")
    )
    files = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "setup.cfg", "README.md"):
        shutil.copy(ROOT / name, source)
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == files


@pytest.mark.parametrize("command", ["--version", *COMMANDS])
def test_help_loads_no_heavy_library(command):
    words = [sys.executable, "-X", "importtime", "-m", "mri_pipelines", command, "--help"]
    log = subprocess.run(words, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "mri_pipelines" in loaded
    assert not loaded & {"nipype", "numba", "matplotlib", "dipy", "h5py", "scipy", "nibabel"}
