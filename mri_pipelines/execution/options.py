"""How a workflow is run. None of it changes a result."""

from dataclasses import dataclass
from typing import Literal

from mri_pipelines.grants import available_cpus
from mri_pipelines.options import Options, option

_SLURM_THREADS = 8
_MOST_CPUS = 4096  # beyond any one machine


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """The plugin, and the CPUs and memory that it may use. Give it to `run_workflow`."""

    plugin: Literal["MultiProc", "Linear", "SLURM"] = option(
        "worker processes, this process alone, or one cluster job a node", default="MultiProc"
    )
    nprocs: int | None = option(
        "CPUs to use; by default all that this process was granted", default=None, at_least=1, at_most=_MOST_CPUS
    )
    omp_nthreads: int | None = option(
        f"threads of each fit; by default nprocs, or up to {_SLURM_THREADS} under SLURM",
        default=None,
        at_least=1,
        at_most=_MOST_CPUS,
    )
    mem: float | None = option("memory to use; by default all that was granted", default=None, unit="GB", above=0)
    chunks: int = option("parts to cut the scan into, each fitted and resumed on its own", default=1, at_least=1)
    work_dir: str | None = option(
        "folder for intermediate results, which are kept; by default a hidden one that is removed on success",
        default=None,
    )
    sbatch_args: str = option("further arguments for sbatch, such as '--partition=short --time=30'", default="")
    max_jobs: int | None = option("the most SLURM jobs to have queued or running at once", default=None, at_least=1)
    quiet: bool = option("show only warnings and errors", default=False)

    @property
    def cpus(self) -> int:
        """The CPUs to use at once."""
        return self.nprocs or available_cpus()

    @property
    def threads(self) -> int:
        """The threads of each fit."""
        if self.plugin == "SLURM":
            return self.omp_nthreads or self.nprocs or min(self.cpus, _SLURM_THREADS)
        return min(self.omp_nthreads or self.cpus, self.cpus)
