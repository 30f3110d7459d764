"""The cache is tried on a copy of the kernel machinery with two small kernels, each time in a new process."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import mri_pipelines

JIT = "from mri_pipelines.kernels.runtime.jit import kernel\n"
CALLEE = JIT + "@kernel\ndef inner(x):\n    return x + {}\n"
CALLER = JIT + "{}\n@kernel\ndef outer(x):\n    return 2 * inner(x)\n"
IMPORTS = {
    "name": "from mri_pipelines.kernels.deep.er.callee import inner",
    "module": "from mri_pipelines.kernels.deep.er import (\n    callee as other,\n)\ninner = other.inner",
    "dotted": "import mri_pipelines.kernels.deep.er.callee as other\ninner = other.inner",
    "through a package": "from mri_pipelines.kernels.deep import inner",
}
SLOW_SAVING = """
import time
save = outer._cache.save_overload
outer._cache.save_overload = lambda *given: (open({notes!r}, "a").write("once"), time.sleep(3), save(*given))
"""
SCRIPT = (
    "import logging; logging.basicConfig(); logging.getLogger('mri_pipelines').setLevel('INFO')\n"
    "from mri_pipelines.kernels.caller import outer; print(outer(1.0))"
)


@pytest.fixture
def kernels(tmp_path):
    source, kernels = Path(mri_pipelines.__file__).parent, tmp_path / "mri_pipelines" / "kernels"
    shutil.copytree(source / "kernels/runtime", kernels / "runtime")
    for name in ("__init__.py", "kernels/__init__.py"):
        (kernels.parent / name).touch()
    (kernels / "deep/er").mkdir(parents=True)
    (kernels / "deep/__init__.py").write_text(IMPORTS["name"])
    (kernels / "deep/er/callee.py").write_text(CALLEE.format(1))
    (kernels / "caller.py").write_text(CALLER.format(IMPORTS["name"]))
    return kernels


@pytest.fixture
def run(kernels, tmp_path):
    def result_and_whether_compiled(**variables):
        environment = os.environ | {"MRI_PIPELINES_CACHE": str(tmp_path / "cache")} | variables
        done = subprocess.run(
            [sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return float(done.stdout), "Compiling" in done.stderr

    return result_and_whether_compiled


@pytest.mark.parametrize("statement", IMPORTS.values(), ids=IMPORTS)
def test_the_cache_is_used_until_a_callee_in_another_folder_changes(run, kernels, statement):
    (kernels / "caller.py").write_text(CALLER.format(statement))
    assert run() == (4, True)
    assert run() == (4, False)
    (kernels / "deep/er/callee.py").write_text(CALLEE.format(2))
    assert run() == (6, True)


def test_of_two_first_runs_at_once_only_one_compiles(run, kernels, tmp_path):
    notes = tmp_path / "compiled"
    with (kernels / "caller.py").open("a") as caller:
        caller.write(SLOW_SAVING.format(notes=str(notes)))
    with ThreadPoolExecutor() as pool:
        assert [result for result, _ in pool.map(lambda _: run(), range(2))] == [4, 4]
    assert notes.read_text() == "once" and not list(tmp_path.glob("cache/*.lock"))


def test_a_damaged_entry_is_compiled_again(run, tmp_path):
    assert run() == (4, True)
    for entry in (tmp_path / "cache").iterdir():
        damaged = bytearray(entry.read_bytes())
        damaged[1000] ^= 1
        entry.write_bytes(damaged)
    assert run() == (4, True)
    assert run() == (4, False)


def test_without_a_writable_home_a_temporary_folder_serves(run, tmp_path):
    nowhere = dict.fromkeys(("MRI_PIPELINES_CACHE", "XDG_CACHE_HOME", "HOME"), "/dev/null/none")
    assert run(**nowhere, TMPDIR=str(tmp_path)) == (4, True)
    assert run(**nowhere, TMPDIR=str(tmp_path)) == (4, False)
    (tmp_path / f"mri-pipelines-{os.getuid()}").chmod(0o777)  # now others could plant code there
    assert run(**nowhere, TMPDIR=str(tmp_path)) == (4, True)
