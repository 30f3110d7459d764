"""Nipype's SLURM plugin, made to request each node's resources and to tell the truth about its jobs."""

import itertools
import json
import logging
import math
import os
import shlex
import shutil
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.pipeline.plugins import slurm
from nipype.utils.filemanip import savepkl

from mri_pipelines.errors import RunError
from mri_pipelines.execution.job import NODE_FILE, OUTCOME_FILE
from mri_pipelines.execution.scheduler import JobId, QueueLimitError, Scheduler
from mri_pipelines.signals import signals_held, stopping_on_signals

#: SLURM's manual asks programs not to call squeue in a tight loop. A job that ends well says so by a file.
QUEUE_SECONDS = 30.0
#: How long a job that has written its outcome may still count against the site's limit.
LEAVING_SECONDS = 30.0
_ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
_FORGOTTEN = "unknown"
_log = logging.getLogger("mri_pipelines")


@dataclass
class _Job:
    id: JobId
    folder: Path
    state: str = "PENDING"
    ended: float | None = None  #: when it was first seen to have ended


class SLURMPlugin(slurm.SLURMPlugin):
    """One job a node, with its ``n_procs`` and ``mem_gb`` as the request. Pass an instance to ``Workflow.run``.

    Parameters
    ----------
    plugin_args
        May give ``sbatch_args`` (which come last, and so win), a ``template`` for the start of each job's script,
        ``max_jobs`` to have in the queue at once, and ``busy_timeout``: the seconds (600) for which a controller may
        fail to answer.
    """

    def __init__(self, plugin_args: dict[str, Any] | None = None) -> None:
        super().__init__(plugin_args=plugin_args or {})
        self._scheduler = Scheduler(float(self.plugin_args.get("busy_timeout", 600)))
        self._jobs: dict[int, _Job] = {}
        self._task_numbers = itertools.count(1)
        self._batch_folder: Path | None = None
        self.max_jobs: float = self.plugin_args.get("max_jobs", math.inf)
        self._allowed_jobs = self.max_jobs
        self._queue_asked = time.monotonic()
        self._has_met_limit = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Be copied as a name: Nipype notes the plugin on each MapNode, which it then pickles."""
        return str, ("SLURM",)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph, and cancel its jobs if the run ends early, whether by an error or by a signal."""
        first = next(iter(graph))
        self._batch_folder = Path(first.base_dir or first.output_dir(), "slurm").absolute()
        shutil.rmtree(self._batch_folder, ignore_errors=True)  # a killed run's waiting jobs then find nothing to do
        self._batch_folder.mkdir(parents=True, exist_ok=True)
        with stopping_on_signals():
            try:
                super().run(graph, config, updatehash)
            finally:
                with signals_held():
                    self._scheduler.cancel(job.id for job in self._jobs.values())

    def _submit_mapnode(self, jobid: int) -> bool:
        self.procs[jobid].run_without_submitting = False  # its items inherit this
        expanded_before = super()._submit_mapnode(jobid)
        self.procs[jobid].run_without_submitting = expanded_before  # gathering their results needs no job
        return bool(expanded_before)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int | None:
        """Return the task's number, or None if the node must wait for one of this run's jobs to end."""
        if len(self._jobs) >= self.max_jobs:
            return None
        # Nipype's own script pastes paths into Python source, and takes an earlier run's result for a lost job's.
        folder = Path(tempfile.mkdtemp(prefix=f"{node.name}-", dir=self._batch_folder))
        savepkl(str(folder / NODE_FILE), {"node": node, "updatehash": updatehash})
        command = shlex.join([sys.executable, "-m", "mri_pipelines.execution.job", str(folder)])
        (folder / "job.sh").write_bytes(os.fsencode(f"{self._template.rstrip()}\nexec {command}\n"))
        started, pause = time.monotonic(), float(self._retry_timeout)
        while True:
            try:
                with signals_held():  # a job that is queued but not noted would never be cancelled
                    if job := self._scheduler.submit(self._sbatch_arguments(node, folder)):
                        self._jobs[taskid := next(self._task_numbers)] = _Job(job, folder)
                        _log.info("Submitted %s as SLURM job %d.", node.name.lstrip("_"), job.number)
                        return taskid
            except RunError as error:
                is_limit = isinstance(error, QueueLimitError)
                if is_limit and self._jobs:
                    self._wait_for_own_jobs()
                    return None
                if not is_limit or time.monotonic() - started > LEAVING_SECONDS:
                    raise RunError(f"SLURM did not take the job for {node.fullname}: {error}") from None
            time.sleep(pause)
            pause = min(2 * pause, QUEUE_SECONDS)

    def _wait_for_own_jobs(self) -> None:
        self.max_jobs = len(self._jobs)
        if not self._has_met_limit:
            _log.info("The site allows no more than these %d jobs now; the others wait for them.", self.max_jobs)
        self._has_met_limit = True

    def _sbatch_arguments(self, node: Any, folder: Path) -> list[str]:
        site = "" if node.plugin_args.get("overwrite") else self._sbatch_args or ""
        extra = [*shlex.split(site), *shlex.split(node.plugin_args.get("sbatch_args", ""))]
        request = [f"--cpus-per-task={node.n_procs}", "--nodes=1", "--ntasks=1"]
        if not any(word.startswith("--mem-per-cpu") for word in extra):  # sbatch refuses both at once
            request.append(f"--mem={math.ceil(node.mem_gb * 1024)}M")
        places = [f"--job-name={node.name.lstrip('_')}", f"--chdir={folder}", "--output=job.log"]
        return [*places, *request, *extra, str(folder / "job.sh")]

    def _update_states(self) -> None:
        """Ask about all jobs at once, if that is due. It finds those that have ended without an outcome."""
        if time.monotonic() - self._queue_asked < QUEUE_SECONDS:
            return
        self._queue_asked = time.monotonic()
        jobs = [job for job in self._jobs.values() if job.ended is None]
        if (states := self._scheduler.states(job.id for job in jobs)) is not None:
            for job in jobs:
                job.state = states.get(job.id, _FORGOTTEN)
                job.ended = time.monotonic() if job.state in (*_ENDED, _FORGOTTEN) else None

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        job = self._jobs[taskid]
        self._update_states()
        list(job.folder.iterdir())  # makes a network file system look again
        with suppress(FileNotFoundError):
            return {"result": None, "traceback": json.loads((job.folder / OUTCOME_FILE).read_text())}
        may_have_finished = job.state in ("COMPLETED", _FORGOTTEN)
        patience = float(self._config["execution"]["job_finished_timeout"]) if may_have_finished else 0
        if job.ended is None or time.monotonic() - job.ended < patience:
            return None
        log = job.folder / "job.log"
        last_words = log.read_text(errors="replace").strip().splitlines()[-1:] if log.exists() else []
        error = RunError(
            f"SLURM job {job.id.number} ended as {job.state} without a result. {''.join(last_words)} "
            f"Its files are in {job.folder}; the same command resumes the run."
        )
        return {"result": None, "traceback": traceback.format_exception(error)}

    def _clear_task(self, taskid: int) -> None:
        del self._jobs[taskid]
        self.max_jobs = self._allowed_jobs  # there may be room again
