"""Whatever goes wrong, the message is true, earlier results stay whole, and a rerun gives the clean result."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from tests.scans import TE, assert_same_maps, echoes, load, run, save, save_echoes, snapshot, start, wait_until

CHUNKS = 12
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc or /dev/full")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A scan, and its results in ``out``."""
    folder = tmp_path_factory.mktemp("clean")
    save(folder / "scan.nii", echoes((40, 40, 6)))
    assert run("t2", folder / "scan.nii", "--te", TE, "-o", folder / "out", "-q") == 0
    return folder


@pytest.fixture
def command(clean, tmp_path):
    return ("t2", clean / "scan.nii", "--te", TE, "-o", tmp_path / "out", "--chunks", CHUNKS, "-q")


def finished_chunks(folder):
    done = [path for path in folder.glob("**/t2map/mapflow/*/_0x*.json") if "unfinished" not in path.name]
    return {path: path.stat().st_mtime_ns for path in done}


def workers_of(process):
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@needs_linux
@pytest.mark.parametrize("fault", ["parent killed", "worker killed", "interrupted"])
def test_a_stopped_run_resumes_without_redoing_chunks(fault, command, clean, tmp_path):
    command = (*command, "--work-dir", tmp_path / "work")
    process = start(*command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    done = wait_until(lambda: finished_chunks(tmp_path))
    workers = workers_of(process)
    if fault == "interrupted":
        os.killpg(process.pid, signal.SIGINT)
    else:
        os.kill(process.pid if fault == "parent killed" else workers[0], signal.SIGKILL)
    error = process.communicate(timeout=120)[1]
    wait_until(lambda: not any(map(is_running, workers)))
    code, message = {
        "parent killed": (-signal.SIGKILL, ""),
        "worker killed": (1, "failed: a worker process was killed"),
        "interrupted": (1, "Interrupted"),
    }[fault]
    assert process.returncode == code and message in error and "Traceback" not in error
    assert not (tmp_path / "out").exists()
    assert run(*command) == 0
    assert done.items() <= finished_chunks(tmp_path).items()
    assert_same_maps(clean / "out", tmp_path / "out")


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_within_a_step_stops_a_study_at_once(threads, tmp_path):
    for label in ("01", "02"):
        save_echoes(tmp_path / f"raw/sub-{label}/anat", echoes((60, 60, 20)), f"sub-{label}_echo-{{}}_MESE.nii")
    words = ("participant", "--plugin", "Linear", "--chunks", 4, "--nprocs", threads)
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    process = start("bids", tmp_path / "raw", tmp_path / "out", *words, preexec_fn=restore)
    wait_until(lambda: list(tmp_path.glob("out/.work*/**/t2map/mapflow/*/_inputs.pklz")))
    process.send_signal(signal.SIGINT)
    error = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "Interrupted" in error
    assert not any(word in error for word in ("Traceback", "failed", "sub-02"))
    assert len(finished_chunks(tmp_path)) < 4


def test_workers_that_are_spawned_are_as_quiet_as_forked_ones(command):
    script = (
        "import sys; from mri_pipelines.execution import MultiProcPlugin as Plugin, run\n"
        "run.MultiProcPlugin = lambda arguments: Plugin(arguments | {'mp_context': 'spawn'})\n"
        "from mri_pipelines.cli.main import main; sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", script, *map(str, command), "--chunks", "1"], capture_output=True)
    assert done.returncode == 0 and b"nipype" not in done.stdout + done.stderr


def test_two_runs_do_not_share_a_work_folder(command, tmp_path, capsys):
    process = start(*command)
    wait_until(lambda: finished_chunks(tmp_path))
    os.killpg(process.pid, signal.SIGSTOP)
    try:
        assert run(*command) == 1
    finally:
        os.killpg(process.pid, signal.SIGCONT)
    assert "Another run is using" in capsys.readouterr().err
    process.communicate(timeout=120)
    assert process.returncode == 0 and not list((tmp_path / "out").glob(".*"))


def test_a_disk_that_fills_keeps_the_earlier_results(command, clean, tmp_path):
    earlier = snapshot(shutil.copytree(clean / "out", tmp_path / "out"))
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))  # noqa: E731
    process = start(*command, "--reg", "none", "--work-dir", tmp_path / "work", preexec_fn=limit)
    error = process.communicate(timeout=240)[1]
    assert process.returncode == 1 and "Make room" in error and "Traceback" not in error
    assert snapshot(tmp_path / "out") == earlier
    assert run(*command, "--work-dir", tmp_path / "work") == 0
    assert_same_maps(clean / "out", tmp_path / "out")


@needs_linux
def test_results_are_replaced_all_or_none(command, clean, tmp_path, monkeypatch, capsys):
    earlier = snapshot(shutil.copytree(clean / "out", tmp_path / "out"))
    copy = shutil.copyfile

    def fills_up(source, target):
        return copy(source, "/dev/full" if str(target).endswith("report.html") else target)

    monkeypatch.setattr("mri_pipelines.io.results.derivatives.shutil.copyfile", fills_up)
    assert run(*command, "--chunks", 1, "--reg", "none", "--work-dir", tmp_path / "work") == 1
    assert "No space left on device" in capsys.readouterr().err
    assert snapshot(tmp_path / "out") == earlier


@pytest.mark.parametrize(
    ("victim", "damage"),
    [
        ("t2map/mapflow/*1/desc-dist_T2map.nii", lambda data: data[:-4] + b"\0\0\x80\x44"),
        ("split/chunk-1.nii", None),
        ("merge/MWFmap.nii.gz", lambda data: data[:100]),
        ("t2part/result_*.pklz", lambda data: b"junk"),
        ("t2map/mapflow/*0/result_*.pklz", lambda data: data[:50]),
    ],
)
def test_a_damaged_work_folder_is_repaired(victim, damage, command, clean, tmp_path):
    command = (*command, "--chunks", 2, "--work-dir", tmp_path / "work", "--plugin", "Linear")
    assert run(*command) == 0
    (path,) = (tmp_path / "work").glob(f"*/t2_wf/{victim}")
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    assert run(*command) == 0
    assert_same_maps(clean / "out", tmp_path / "out")


def test_new_data_of_the_same_size_and_date_are_noticed(tmp_path):
    scan = save(tmp_path / "scan.nii", echoes(myelin=0.05))
    command = ("t2", scan, "--te", TE, "-o", tmp_path / "out", "--work-dir", tmp_path / "work", "--plugin", "Linear")
    assert run(*command) == 0
    dates = (scan.stat().st_atime_ns, scan.stat().st_mtime_ns)
    nb.Nifti1Image(echoes(myelin=0.3), np.eye(4)).to_filename(scan)
    os.utime(scan, ns=dates)
    assert run(*command) == 0
    assert np.median(load(tmp_path / "out", "*_MWFmap.nii.gz")) == pytest.approx(30, abs=3)
