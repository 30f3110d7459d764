import time

import numpy as np
import pytest

from mri_pipelines import InputError
from mri_pipelines.voxels import Output, map_threads, map_voxels, progress, show_progress

OUTPUTS = {"sum": Output(), "double": Output((3,), outside=0)}


def fit(rows):
    assert rows.dtype == np.float64 and rows.flags.c_contiguous
    return {"sum": rows.sum(axis=1), "double": 2 * rows}


@pytest.mark.parametrize("grid", [(), (0,), (11,), (4, 5), (3, 4, 2)])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("threads", [1, 3])
def test_results_land_on_their_voxels(grid, order, threads):
    rng = np.random.default_rng(1)
    data = np.asarray(rng.integers(0, 99, (*grid, 3)), np.int16, order=order)
    mask = rng.random(grid) < 0.7
    results = map_voxels(fit, [data], OUTPUTS, mask=mask, threads=threads, label="", block_size=2)
    np.testing.assert_array_equal(results["sum"], np.where(mask, data.sum(axis=-1), np.nan))
    np.testing.assert_array_equal(results["double"], 2 * data * np.expand_dims(mask, -1))


def test_a_mask_is_never_broadcast():
    with pytest.raises(InputError, match=r"\(4, 1\).*\(4, 5\)"):
        map_voxels(fit, [np.ones((4, 5, 3))], OUTPUTS, mask=np.ones((4, 1)), threads=1, label="")


def test_an_error_in_a_thread_stops_the_rest():
    started = []

    def work(item):
        started.append(item)
        return 1 / item

    with pytest.raises(ZeroDivisionError):
        list(map_threads(work, range(1000), 2))
    assert len(started) <= 4


def test_a_log_gets_plain_lines_of_progress_and_only_on_request(capsys, monkeypatch):
    monkeypatch.setattr("mri_pipelines.voxels._SECONDS_BETWEEN_LINES", 0)
    map_voxels(fit, [np.ones((7, 3))], OUTPUTS, mask=None, threads=1, label="Sums")
    assert capsys.readouterr().err == ""
    with show_progress():
        map_voxels(fit, [np.ones((7, 3))], OUTPUTS, mask=None, threads=1, label="Sums", block_size=4)
    assert capsys.readouterr().err == "Sums: 4 of 7 voxels\nSums: 7 of 7 voxels\n"


def test_a_terminal_gets_a_bar_for_a_slow_step_that_leaves_no_line(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with show_progress(), progress(7, "Slow") as advance:
        time.sleep(0.7)
        advance(7)
    drawn = capsys.readouterr().err
    assert "Slow" in drawn and "7/7" in drawn and "\n" not in drawn
