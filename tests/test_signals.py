import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from mri_pipelines import InputWarning
from mri_pipelines.io.atomic import staged_files
from mri_pipelines.signals import STOP_SIGNALS, stop_if_signalled, stopping_on_signals


@pytest.fixture(autouse=True)
def default_handlers():
    earlier = {number: signal.signal(number, signal.SIG_DFL) for number in STOP_SIGNALS}
    yield
    assert all(signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN) for number in STOP_SIGNALS)
    for number, handler in earlier.items():
        signal.signal(number, handler)


def test_a_swallowed_signal_still_stops_its_own_run_but_not_the_next():
    with pytest.raises(KeyboardInterrupt), stopping_on_signals():
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        raise RuntimeError("a step failed")
    with stopping_on_signals():
        stop_if_signalled()


def test_an_ignored_signal_stays_ignored():
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with stopping_on_signals():
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN != signal.getsignal(signal.SIGTERM)


def test_a_signal_waits_until_llvm_has_returned():
    steps, binding = [], {"__name__": "llvmlite.binding.ffi", "signal": signal}
    exec("def call(steps): signal.raise_signal(signal.SIGINT); steps.append('returned')", binding)
    with pytest.raises(KeyboardInterrupt), stopping_on_signals():
        binding["call"](steps)
        time.sleep(60)
        steps.append("slept")
    assert steps == ["returned"]


def write_all(folder, text):
    with staged_files(owner="scan") as staging:
        for name in "abc":
            staging.path_for(folder / name).write_text(text)


@pytest.mark.parametrize("number", STOP_SIGNALS)
def test_a_move_into_place_finishes_before_a_signal_acts(number, tmp_path, monkeypatch):
    write_all(tmp_path, "old")
    monkeypatch.setattr(Path, "replace", lambda *paths: (os.replace(*paths), signal.raise_signal(number)))  # noqa: PTH105
    with pytest.raises(KeyboardInterrupt):
        write_all(tmp_path, "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys("abc", "new")


def test_a_kill_during_the_move_leaves_a_note_until_the_next_run(tmp_path):
    write_all(tmp_path, "old")
    script = (
        "import os, pathlib, sys; from tests.test_signals import write_all\n"
        "pathlib.Path.replace = lambda *paths: (os.replace(*paths), os._exit(9))\n"
        "write_all(pathlib.Path(sys.argv[1]), 'new')"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[1]).returncode == 9
    assert [(tmp_path / name).read_text() for name in "abc"] == ["new", "old", "old"]
    assert "Some may be old" in next(tmp_path.glob("INCOMPLETE-*.txt")).read_text()
    with pytest.warns(InputWarning, match="left a mixture"):
        write_all(tmp_path, "newer")
    assert sorted(path.name for path in tmp_path.iterdir()) == list("abc")


def test_two_signals_at_once_do_not_break_off_the_cleaning_up():
    both, steps = {signal.SIGTERM, signal.SIGHUP}, []
    with pytest.raises(KeyboardInterrupt), stopping_on_signals():
        try:
            signal.raise_signal(both.pop())
        finally:
            signal.raise_signal(both.pop())
            steps.append("jobs cancelled")
    assert steps == ["jobs cancelled"]


def test_a_signal_that_waits_for_llvm_does_not_outlive_its_run():
    binding = {"__name__": "llvmlite.binding.ffi", "signal": signal}
    exec("def call(): signal.raise_signal(signal.SIGTERM)", binding)
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt), stopping_on_signals():
        binding["call"]()
    assert threading.active_count() <= threads
