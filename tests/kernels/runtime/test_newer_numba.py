"""A numba whose private interfaces have moved only makes the package slower."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numba, numba.core.caching, numba.core.codegen, numba.core.compiler
import numpy as np, scipy.optimize

numba.version_info = numba.version_info._replace(short=(0, 999))
del numba.core.codegen.JITCodeLibrary, {moved}

from mri_pipelines import t2

random = np.random.default_rng(0)
matrix, data = random.random((12, 6)), random.random(12)
np.testing.assert_allclose(t2.nnls(matrix, data), scipy.optimize.nnls(matrix, data)[0], atol=1e-10)
"""


@pytest.mark.parametrize("moved", ["numba.core.caching.NullCache", "numba.core.compiler.CompileResult._reduce"])
def test_kernels_still_compile_and_give_the_right_numbers(moved, tmp_path):
    environment = os.environ | {"MRI_PIPELINES_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", SCRIPT.format(moved=moved)], env=environment, check=True)
    assert not list(tmp_path.iterdir())
