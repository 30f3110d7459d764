"""Non-negative least squares for voxels that have no neighbours to be smoothed with."""

from mri_pipelines.kernels.linalg.wide_nnls import solve_wide_nnls
from mri_pipelines.kernels.runtime.jit import Floats, Integers
from mri_pipelines.smoothing.problem import Problem
from mri_pipelines.smoothing.team import Team
from mri_pipelines.voxels import spans


def fit_alone(problem: Problem, voxels: Integers, spectra: Floats, team: Team) -> bool:
    """Write the spectra that best fit the signals of ``voxels``, and return whether every fit converged."""
    columns, longest = problem.dictionaries.columns, problem.dictionaries.lengths.max()
    outcomes: list[bool] = []

    def fit_block(block: slice) -> None:
        outcomes.extend(
            [
                solve_wide_nnls(columns[problem.index[voxel]], longest, problem.signals[voxel], spectra[voxel])
                for voxel in voxels[block]
            ]
        )

    team.share(fit_block, spans(len(voxels), 32))
    return all(outcomes)
