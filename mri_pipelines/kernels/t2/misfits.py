"""The unregularised misfit of decays under each of several bases."""

import math

from mri_pipelines.kernels.linalg import nnls
from mri_pipelines.kernels.linalg.rows import multiply_rows
from mri_pipelines.kernels.runtime.jit import Floats, Integers, kernel


@kernel(allocates=False)
def tabulate_misfits(
    columns: Floats, grams: Floats, decays: Floats, spans: Integers, solver: nnls.Solver, projection: Floats,
    misfits: Floats, residuals: Floats,
) -> None:  # fmt: skip
    """Fit each decay with the bases in its row of ``spans``, (voxels, 2): a first one, and one past the last.

    Their least sums of squares go to ``misfits``, (voxels, bases), and the residuals of the best to ``residuals``.
    Arrays are padded as in `nnls.Problem`. Each solve starts from the one before it, so like bases belong together.
    """
    for voxel in range(len(decays)):
        solver.size[0], least = 0, math.inf
        for basis in range(spans[voxel, 0], spans[voxel, 1]):
            multiply_rows(projection, columns[basis], decays[voxel])
            problem = nnls.Problem(columns[basis], grams[basis], decays[voxel], projection)
            misfits[voxel, basis] = misfit = nnls.solve(problem, solver, 0.0)
            if misfit < least:
                least = misfit
                for echo in range(len(solver.residual)):
                    residuals[voxel, echo] = solver.residual[echo]
