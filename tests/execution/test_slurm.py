"""The workflows on a real SLURM."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mri_pipelines import diffusion, spectrum
from mri_pipelines.io.acquisition.xps import write_xps
from tests.execution.cluster import cluster
from tests.scans import TE, assert_same_maps, echoes, load, run, save, save_echoes, start, wait_until

SCRIPTS = Path(__file__).parents[2] / "workflows"
ON_SLURM = ("--plugin", "SLURM", "--omp-nthreads", 2)


@pytest.fixture(scope="module", autouse=True)
def slurm(program):
    with cluster(program) as configuration, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(configuration))
        patch.delenv("LOGNAME", raising=False)
        yield


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a cluster's földer")
    fibres, cord = diffusion.phantom((8, 8, 2), n_directions=16), spectrum.phantom((10, 8, 3))
    write_xps(folder / "fibres_xps.mat", fibres.xps)
    write_xps(folder / "cord_xps.mat", cord.xps)
    axes = ("--axis", "D=0.05..5um2/ms:8", "T2=20..800ms:8")
    return {
        "t2": ("t2", save(folder / "echoes.nii", echoes()), "--te", TE),
        "dwi": ("dwi", save(folder / "fibres.nii", fibres.dwi), "--mask", save(folder / "mask.nii", fibres.mask)),
        "spectrum": ("spectrum", save(folder / "cord.nii", cord.data), *axes),
    }


def ask(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("pipeline", ["t2", "dwi", "spectrum"])
def test_chunks_run_as_jobs_and_give_the_bits_of_the_other_plugins(pipeline, commands, tmp_path, capsys):
    assert run(*commands[pipeline], "-o", tmp_path / "linear", "--plugin", "Linear", "--nprocs", 1) == 0
    assert run(*commands[pipeline], "-o", tmp_path / "processes", "--chunks", 3) == 0
    assert (
        run(*commands[pipeline], "-o", tmp_path / "the jobs", "--chunks", 2, *ON_SLURM, "--sbatch-args=--time=9") == 0
    )
    assert_same_maps(tmp_path / "linear", tmp_path / "processes")
    assert_same_maps(tmp_path / "linear", tmp_path / "the jobs")
    jobs = dict(re.findall(r"Submitted (\w+) as SLURM job (\d+)", capsys.readouterr().err))
    fit = {"t2": "t2map", "dwi": "dti", "spectrum": "spectrum"}[pipeline]
    assert jobs[f"{fit}0"] != jobs[f"{fit}1"]
    cpus, memory, limit = ask("squeue", "-h", "--states=all", "--format=%C %m %l", "-j", jobs[f"{fit}0"]).split()
    assert (cpus, limit) == ("2", "9:00") and 500 < int(memory.removesuffix("M")) < 1500


def test_a_refused_submission_gives_slurms_own_words(commands, tmp_path, capsys):
    assert run(*commands["t2"], "-o", tmp_path, *ON_SLURM, "--sbatch-args=--partition=absent") == 1
    assert "invalid partition specified: absent" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.nii.gz"))


def test_a_cancelled_job_is_named_and_a_rerun_resumes(commands, tmp_path, capsys):
    command = (*commands["t2"], "-o", tmp_path / "out", "--chunks", 2, *ON_SLURM)
    process = start(*command)
    job = wait_until(lambda: ask("squeue", "-h", "--name=t2map1", "--format=%i").strip())
    ask("scancel", job)
    error = process.communicate(timeout=240)[1]
    assert process.returncode == 1 and f"job {job} ended as CANCELLED" in error and "Traceback" not in error
    assert not list(tmp_path.glob("out/*.nii.gz"))
    assert run(*command) == 0
    submitted = re.findall(r"Submitted (\w+)", capsys.readouterr().err)
    assert "t2map1" in submitted and not {"split", "t2map0"} & set(submitted)
    assert np.median(load(tmp_path / "out", "*_MWFmap.nii.gz")) == pytest.approx(15, abs=3)


def test_a_busy_controller_and_a_banner_are_outlasted(commands, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("mri_pipelines.execution.slurm.QUEUE_SECONDS", 1)
    for name in ("sbatch", "squeue"):
        calls, wrapper = shlex.quote(str(tmp_path / f"{name}.calls")), tmp_path / name
        wrapper.write_text(f"""#!/bin/sh
echo >> {calls}
if [ $(wc -l < {calls}) -le 2 ]; then echo "error: Socket timed out on send/recv operation" >&2; exit 1; fi
echo "Welcome to cluster 7"
exec {shutil.which(name)} "$@"
""")
        wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert run(*commands["t2"], "-o", tmp_path / "out", *ON_SLURM) == 0
    assert "does not answer" in capsys.readouterr().err
    assert np.isfinite(load(tmp_path / "out", "*_MWFmap.nii.gz")).all()


def test_the_script_for_one_brain(commands, tmp_path):
    ask(sys.executable, SCRIPTS / "run_on_slurm.py", commands["t2"][1], tmp_path)
    assert np.median(load(tmp_path, "*_MWFmap.nii.gz")) == pytest.approx(15, abs=3)


def test_the_array_template(tmp_path, monkeypatch, program):
    for label in ("01", "02"):
        save_echoes(tmp_path / f"raw/sub-{label}/anat", echoes(), f"sub-{label}_echo-{{}}_MESE.nii")
    monkeypatch.setenv("PATH", f"{Path(program('mri-pipelines')).parent}:{os.environ['PATH']}")
    requests = ("--wait", "--array=0-1", "--cpus-per-task=2", "--mem=2G", f"--chdir={tmp_path}")
    ask("sbatch", *requests, SCRIPTS / "participant_array.sbatch", "raw", "out", "--t2-reg", "chi2")
    for label in ("01", "02"):
        assert np.median(load(tmp_path / f"out/sub-{label}", "*_MWFmap.nii.gz")) == pytest.approx(15, abs=3)
