"""Runs a command line, and notes each node's time and peak memory in a file. Linux only.

``python -m benchmarks.watched NOTES WORDS...``
"""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import mri_pipelines  # noqa: F401 (before Nipype, which would otherwise call out for news)

_NOTES = Path(sys.argv[1])


def _note(**facts: Any) -> None:
    with _NOTES.open("a") as notes:
        notes.write(json.dumps(facts) + "\n")


def _watch_nodes() -> None:
    from nipype import Node

    run = Node._run_command

    def measured(node: Any, *arguments: Any, **settings: Any) -> Any:
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak of the worker's earlier nodes
        start, cpu_start = time.monotonic(), time.process_time()
        result = run(node, *arguments, **settings)
        times = {"seconds": time.monotonic() - start, "cpu_seconds": time.process_time() - cpu_start}
        peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
        if not node.run_without_submitting:
            _note(node=node.name.lstrip("_"), **times, peak_gb=peak, mem_gb=node.mem_gb)
        return result

    Node._run_command = measured


if __name__ == "__main__":
    _watch_nodes()
    from mri_pipelines.cli.main import main

    del sys.argv[1]
    sys.exit(main())
