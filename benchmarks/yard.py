"""The yard, the unit of every speed figure, and the table in which costs are printed.

A yard is the CPU time of one ``scipy.optimize.nnls`` solve of a 56-echo, 40-bin T2 problem. It is measured
next to each cost, so that the ratio holds from machine to machine and under some load.
"""

import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from mri_pipelines.voxels import single_threaded_blas

_LEAST_SECONDS = 2.0


@dataclass(frozen=True)
class Cost:
    """One row of the table: the measured cost and a peer's, both in yards."""

    work: str
    yards: float
    peer: float | None = None
    note: str = ""


def reference_folder() -> Path | None:
    """Return the folder of reference data, or None where the benchmarks must use their own phantoms."""
    folder = os.environ.get("MRI_PIPELINES_REFERENCE")
    return Path(folder) if folder else None


def cpu_seconds(work: Callable[[], object], rounds: int) -> float:
    """Return the least CPU time that ``work`` takes, with BLAS on one thread."""
    times = []
    with single_threaded_blas():
        for _ in range(rounds):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return min(times)


def yard_seconds(rounds: int = 5) -> float:
    """Measure the yard."""
    times = np.arange(1, 57) * 7e-3
    basis = np.exp(-np.outer(times, 1 / np.geomspace(7e-3, 2.0, 40)))
    clean = np.exp(-np.outer(times, [1 / 0.015, 1 / 0.07])) @ [0.15, 0.85]
    decays = clean + np.random.default_rng(0).normal(scale=0.003, size=(1000, 56))
    return cpu_seconds(lambda: [nnls(basis, decay) for decay in decays], rounds) / len(decays)


def yards(work: Callable[[], object], *, per: int = 1, rounds: int = 3) -> float:
    """Return the median cost of ``work`` divided by ``per``, in at least ``rounds`` rounds after one that may compile.

    Each round lies between two measurements of the yard, since a shared machine's speed changes from second to second.
    """
    cpu_seconds(work, 1)
    costs: list[float] = []
    before, end = yard_seconds(1), time.process_time() + _LEAST_SECONDS
    while len(costs) < rounds or time.process_time() < end:
        seconds, after = cpu_seconds(work, 1), yard_seconds(1)
        costs.append(2 * seconds / per / (before + after))
        before = after
    return statistics.median(costs)


def print_costs(costs: list[Cost]) -> None:
    """Print costs as a Markdown table."""
    print("| work | yards | peer | times faster | note |\n|---|---|---|---|---|")
    for cost in costs:
        ratio = None if cost.peer is None else cost.peer / cost.yards
        figures = [_figure(value) for value in (cost.yards, cost.peer, ratio)]
        print(f"| {cost.work} | {' | '.join(figures)} | {cost.note} |")


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
