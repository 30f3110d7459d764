"""Running a workflow, and turning whatever stops it into one true message."""

import errno
import functools
import logging
import math
import os
import re
import shlex
import shutil
import textwrap
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.pipeline.plugins import LinearPlugin

from mri_pipelines.errors import InputError, RunError
from mri_pipelines.execution.multiproc import NIPYPE_LOGGERS, MultiProcPlugin
from mri_pipelines.execution.options import RunOptions
from mri_pipelines.execution.slurm import SLURMPlugin
from mri_pipelines.execution.work_folder import work_folder
from mri_pipelines.grants import available_memory
from mri_pipelines.interfaces.derivatives import WriteDerivatives
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.signals import stop_if_signalled, stopping_on_signals

_OUR_ERROR = re.compile(r"mri_pipelines\.errors\.(InputError|RunError): (.*?)\n(?:\s*\n|\s*\Z)", re.DOTALL)
_NIPYPE_SETTINGS = {
    "crashfile_format": "txt",
    "remove_unnecessary_outputs": False,  # or asking for one more output would repeat the fit
    "create_report": False,
    "job_finished_timeout": 60,  # a shared disk may show a job's files late
}


def run_workflow(
    workflow: Workflow, options: RunOptions | None = None, *, name: str = "", beside: PathLike = "."
) -> list[Path]:
    """Run a workflow, resuming what an earlier run finished, and return the files written to its destinations.

    Parameters
    ----------
    workflow
        From an ``init_*_wf`` factory, or one of your own around it.
    options
        The plugin, CPUs and memory; by default MultiProc on all that this process was granted.
    name
        The folder of intermediate results is called after it; by default after the workflow.
    beside
        Without ``options.work_dir``, that folder is hidden in here until the results have reached their destination.

    Returns
    -------
    list of Path
        The maps, sidecars, options and reports.

    Raises
    ------
    InputError
        For bad input. Any other failure is a `RuntimeError` that names the step.
    KeyboardInterrupt
        After Ctrl-C, SIGTERM or SIGHUP, once workers are ended and cluster jobs cancelled.
    """
    options = options or RunOptions()
    label = re.sub(r"[^\w.-]", "_", name or workflow.name)
    folder = Path(options.work_dir, label) if options.work_dir else Path(beside, f".work-{label}")
    folder = folder.absolute()
    workflow.base_dir = str(folder)
    # Our MultiProc sleeps until a node ends, so it needs no pause between its rounds.
    workflow.config["execution"].update(
        _NIPYPE_SETTINGS, crashdump_dir=str(folder), poll_sleep_duration=1 if options.plugin == "SLURM" else 0
    )
    nodes = [workflow.get_node(node) for node in workflow.list_node_names()]
    for node in nodes:
        if "progress" in node.inputs.trait_names():
            node.inputs.progress = not options.quiet
    failed: list[str] = []
    plugin = _plugin(options, nodes, functools.partial(_note_failure, failed))
    with _nipype_silenced(), work_folder(folder, keep=bool(options.work_dir) or not _writers(nodes)):
        try:
            with stopping_on_signals():
                graph = workflow.run(plugin=plugin)
            if failed:  # Nipype forgets the failure of a node that it ran in this process
                raise RuntimeError(max(folder.glob("crash-*.txt"), key=os.path.getmtime).read_text())
        except (InputError, RunError):
            raise
        except Exception as error:
            raise _explained(error, failed, folder) from error
        return [Path(path) for node in _writers(graph.nodes) for path in node.result.outputs.out_files]


def _note_failure(failed: list[str], node: Any, event: str) -> None:
    stop_if_signalled()
    if event == "exception":
        failed.append(node.name)


def _writers(nodes: Iterable[Any]) -> list[Any]:
    return [node for node in nodes if isinstance(node.interface, WriteDerivatives)]


def _plugin(options: RunOptions, nodes: list[Any], callback: Callable[[Any, str], None]) -> Any:
    memory_gb = options.mem or available_memory() / 2**30
    largest = max(nodes, key=lambda node: node.mem_gb)
    if largest.mem_gb > memory_gb and (options.mem or options.plugin != "SLURM"):
        raise InputError(
            f"The step {largest.name} needs {largest.mem_gb:.3g} GB, but the limit is {memory_gb:.3g} GB. "
            "Allow more memory (`mem`), give a mask, or use more `chunks`."
        )
    arguments: dict[str, Any] = {"status_callback": callback}
    if options.plugin == "Linear":
        return LinearPlugin(arguments)
    if options.plugin == "MultiProc":
        return MultiProcPlugin(arguments | {"n_procs": options.cpus, "memory_gb": memory_gb})
    if not shutil.which("sbatch"):
        raise InputError("The SLURM plugin needs sbatch, which was not found. Run on a login node, or use MultiProc.")
    try:
        shlex.split(options.sbatch_args)
    except ValueError as error:
        raise InputError(f"`sbatch_args` {options.sbatch_args!r} cannot be split into words: {error}.") from None
    return SLURMPlugin(arguments | {"sbatch_args": options.sbatch_args, "max_jobs": options.max_jobs or math.inf})


def _explained(error: Exception, failed: list[str], folder: Path) -> Exception:
    """Return the error to show for one from Nipype, which keeps a node's exception only as text."""
    text = "".join(traceback.format_exception(error))
    step = f"The step {failed[0].lstrip('_')} failed" if failed else "The run failed"
    if ours := _OUR_ERROR.search(text):
        message = " ".join(textwrap.dedent(ours[2]).split("\n\t"))
        return InputError(message) if ours[1] == "InputError" else RunError(f"{step}: {message}")
    for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        if os.strerror(code) in text:
            return RunError(
                f"{step}: {os.strerror(code)}. Make room for the results and for {folder}, then run the command again."
            )
    cause = str(error.__cause__ or error).strip().splitlines() or [type(error).__name__]
    return RunError(f"{step}: {cause[-1].strip()} (the details are in {folder}, in files named crash-*.txt)")


@contextmanager
def _nipype_silenced() -> Iterator[None]:
    """Keep Nipype's running commentary and tracebacks off the console; crash files hold the latter."""
    loggers = [logging.getLogger(name) for name in NIPYPE_LOGGERS]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
