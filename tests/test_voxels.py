import numpy as np
import pytest

from mri_pipelines import InputError
from mri_pipelines.voxels import Output, available_cpus, map_threads, map_voxels, show_progress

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


def test_progress_is_drawn_only_on_request(capsys):
    map_voxels(fit, [np.ones((7, 3))], OUTPUTS, mask=None, threads=1, label="Sums")
    assert capsys.readouterr().err == ""
    with show_progress():
        map_voxels(fit, [np.ones((7, 3))], OUTPUTS, mask=None, threads=1, label="Sums")
    assert "7/7" in capsys.readouterr().err


def test_a_slurm_allocation_limits_the_cpus(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert available_cpus() == 1
