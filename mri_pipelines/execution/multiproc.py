"""Nipype's MultiProc plugin, made to end when a worker or the parent is killed."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from nipype.pipeline.plugins import multiproc

from mri_pipelines.errors import InputWarning, RunError
from mri_pipelines.grants import available_cpus, schedulable_cpus
from mri_pipelines.interfaces.report import ReportInterface
from mri_pipelines.signals import STOP_SIGNALS, signals_held, stopping_on_signals

NIPYPE_LOGGERS = ("nipype.workflow", "nipype.interface", "nipype.utils")
_LEAST_WORKERS = 4
#: Steps overlap only while they need less memory than this together, so that a whole brain takes no more for it.
_OVERLAP_GB = 3.0
_KILLED = (
    "a worker process was killed, most often for want of memory. "
    "Allow more, or use more chunks; the same command keeps the finished ones."
)


class MultiProcPlugin(multiproc.MultiProcPlugin):
    """MultiProc that defaults to the CPUs granted, fails when a worker dies, and leaves no worker behind.

    Pass an instance to ``Workflow.run``.

    Parameters
    ----------
    plugin_args
        Those of Nipype's MultiProc, such as ``n_procs``, ``memory_gb`` and ``mp_context``.
    """

    def __init__(self, plugin_args: dict[str, Any] | None = None) -> None:
        super().__init__({"n_procs": available_cpus(), **(plugin_args or {})})
        # No kernel keeps a thread between calls, so forking is safe; it starts seconds sooner than spawning.
        self._start_method = self.plugin_args.get("mp_context", "fork" if sys.platform == "linux" else None)

    def __reduce__(self) -> tuple[Any, ...]:
        """Be copied as a name: Nipype notes the plugin on each MapNode, which it then pickles."""
        return str, ("MultiProc",)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph, and stop the workers at once if the run is interrupted."""
        # All workers start at once, so they are not to be many more than can run.
        workers = min(self.processors, max(available_cpus(), _LEAST_WORKERS))
        levels = {name: logging.getLogger(name).level for name in NIPYPE_LOGGERS}
        context = multiprocessing.get_context(self._start_method)
        self._workers, self._drawer = (
            ProcessPoolExecutor(count, context, _start_worker, (levels,)) for count in (workers, 1)
        )
        gc.freeze()  # Nipype collects garbage before each submission, which over all loaded modules is slow
        with stopping_on_signals():
            try:
                # Spare CPUs load or compile what later steps need, while the first steps read the scan.
                for node in graph if self.processors > 1 else ():
                    if hasattr(node.interface, "_rehearse"):
                        self._pool_of(node).submit(node.interface._rehearse)
                super().run(graph, config, updatehash)
            finally:
                with signals_held():
                    gc.unfreeze()
                    for pool in (self._workers, self._drawer):
                        for worker in (pool._processes or {}).values():
                            worker.kill()
                        pool.shutdown(cancel_futures=True)

    def _pool_of(self, node: Any) -> ProcessPoolExecutor:
        """Reports have a worker of their own, so that it is the one that has loaded matplotlib."""
        return self._drawer if self.processors > 1 and isinstance(node.interface, ReportInterface) else self._workers

    def _check_resources(self, running_tasks: Sequence[tuple[int, int]]) -> tuple[float, int, int]:
        """Return the free memory, CPUs and GPUs, with room for one step more than the CPUs would allow.

        A step uses one CPU while it reads, writes, or loads or compiles its kernels, and another step can use the rest.
        That is safe only where the system itself holds the run to its CPUs.
        """
        memory_gb, cpus, gpus = super()._check_resources(running_tasks)
        running, widest = [self.procs[job] for _, job in running_tasks], max(node.n_procs for node in self.procs)
        if running and cpus < widest and self.processors >= schedulable_cpus():
            memory_gb = min(memory_gb, _OVERLAP_GB - sum(node.mem_gb for node in running))
            cpus = max(self.processors + widest - sum(node.n_procs for node in running), 0)
        return memory_gb, cpus, gpus

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Start what can start. If nothing can, sleep until a node ends: polling would take CPU from the fits."""
        before = self.proc_done.tolist()
        super()._send_procs_to_workers(updatehash, graph)
        if self.proc_done.tolist() == before:
            wait([self._task_obj[taskid] for taskid, _ in self.pending_tasks], return_when=FIRST_COMPLETED)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        self.pool = self._pool_of(node)
        try:
            return int(super()._submit_job(node, updatehash))
        except BrokenProcessPool as error:
            self._task_obj[self._taskid] = failed = Future[Any]()
            failed.set_exception(error)
            return int(self._taskid)

    def _async_callback(self, future: Future[Any]) -> None:
        """Do nothing: `_get_result` reads the future itself, where an exception cannot be lost."""

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if not future.done():
            return None
        error = future.exception()
        if error is None:
            return future.result()
        lines = traceback.format_exception(RunError(_KILLED) if isinstance(error, BrokenProcessPool) else error)
        return {"result": None, "traceback": lines, "taskid": taskid}


def _start_worker(log_levels: dict[str, int]) -> None:
    for name, level in log_levels.items():  # a spawned worker inherits none
        logging.getLogger(name).setLevel(level)
    for number in STOP_SIGNALS:
        if callable(signal.getsignal(number)):  # a forked one inherits the parent's handlers
            signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    show = warnings.showwarning

    def show_others(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, InputWarning):  # those travel with the results, and the parent shows them once
            show(message, category, *place)

    warnings.showwarning = show_others  # type: ignore[assignment]
    threading.Thread(target=_follow_parent, args=(os.getppid(),), daemon=True).start()


def _follow_parent(parent: int) -> None:
    """End this worker when its parent is killed, or it would write into the work folder of the next run."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)
