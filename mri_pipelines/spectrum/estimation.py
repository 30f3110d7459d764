"""Spectra from arrays: a whole volume at once, or one slice after another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.smoothing import CostTrace
from mri_pipelines.spectrum.options import SpectrumOptions
from mri_pipelines.spectrum.solvers.slices import SliceSolver, SolvedSlice
from mri_pipelines.voxels import Status, checked_mask, progress, real_array

_DEFAULTS = SpectrumOptions()


@dataclass(frozen=True, eq=False)
class SpectrumFit:
    """Spectra (*voxels, *spectral axes) and offsets (*voxels), in the signal's unit.

    Both are zero outside the mask and NaN where the data are bad. A slice that did not converge keeps its last
    iterate, with that status. ``traces`` has one entry a slice; ``smoothing`` is the weight that was used.
    """

    spectra: NDArray[np.float64]
    offset: NDArray[np.float64]
    status: NDArray[np.uint8]
    traces: tuple[CostTrace, ...]
    smoothing: float

    @property
    def cost(self) -> float:
        """The cost of the result, summed over slices."""
        return math.fsum(trace.final_cost for trace in self.traces)

    @property
    def converged(self) -> bool:
        """Whether every slice met the solver's stopping rule."""
        return all(trace.converged for trace in self.traces)


def estimate(
    data: ArrayLike,
    dictionary: ArrayLike,
    options: SpectrumOptions = _DEFAULTS,
    *,
    mask: ArrayLike | None = None,
    threads: int = 1,
) -> SpectrumFit:
    """Estimate a non-negative spectrum in each voxel, smoothed between neighbours within each slice.

    ``data`` is (x, y, z, measurements), or has fewer spatial axes: a slice, a line or one voxel. ``dictionary``
    is (measurements, *spectral axes). The result holds every slice; `estimate_slices` needs far less memory.
    """
    data = real_array(data, "data")
    grid = data.shape[:-1]
    if len(grid) > 3:
        raise InputError(f"data has shape {data.shape}, but must be (x, y, z, measurements) or have fewer axes.")
    solver = SliceSolver(dictionary, options)
    solver.check_measurements(data.shape[-1])
    to_volume = (*[slice(None)] * len(grid), *[np.newaxis] * (3 - len(grid)))
    inside, volume = checked_mask(mask, grid)[to_volume], data[to_volume]
    solver.check_memory(inside.sum(axis=(0, 1)), threads, besides=8 * inside.size * math.prod(solver.shape))
    arrays = _blank(grid, solver.shape)
    traces = []
    for index, solved in enumerate(solve_slices(solver, np.moveaxis(volume, 2, 0), inside, threads)):
        _fill([array[to_volume][:, :, index] for array in arrays], solved)
        traces.append(solved.trace)
    return SpectrumFit(*arrays, tuple(traces), solver.smoothing)


def estimate_slices(
    slices: Iterable[ArrayLike],
    dictionary: ArrayLike,
    options: SpectrumOptions = _DEFAULTS,
    *,
    mask: ArrayLike,
    threads: int = 1,
) -> Iterator[SpectrumFit]:
    """Yield what `estimate` gives for each (x, y, measurements) slice, holding only the slices in hand.

    ``mask`` is (x, y, z). The dictionary, the options and the memory needed are checked at the call.
    """
    if np.ndim(mask) != 3:
        raise InputError(f"The mask has shape {np.shape(mask)}, but must be (x, y, z).")
    inside, solver = checked_mask(mask, np.shape(mask)), SliceSolver(dictionary, options)
    grid = inside.shape[:2]
    solver.check_memory(inside.sum(axis=(0, 1)), threads, besides=2 * 8 * math.prod(grid + solver.shape))

    def on_grid(solved: SolvedSlice) -> SpectrumFit:
        arrays = _blank(grid, solver.shape)
        _fill(arrays, solved)
        return SpectrumFit(*arrays, (solved.trace,), solver.smoothing)

    return (on_grid(solved) for solved in solve_slices(solver, slices, inside, threads))


def warn_of_unfinished(traces: Sequence[CostTrace], options: SpectrumOptions) -> None:
    """Tell the user of slices whose iterations ran out, unless the tolerance of 0 asked for that."""
    unfinished = sum(trace.still_falling if options.solver != "auto" else not trace.converged for trace in traces)
    if unfinished and options.tolerance != 0:
        remedy = "Allow more iterations." if options.solver == "auto" else "The solver AUTO reaches it, without beta."
        warn(
            f"The cost was still falling after {options.iterations} iterations in {unfinished} of {len(traces)} "
            f"slices, so their spectra are not at the optimum. {remedy}"
        )


def solve_slices(
    solver: SliceSolver, slices: Iterable[ArrayLike], mask: NDArray[np.bool_], threads: int
) -> Iterator[SolvedSlice]:
    """Yield the masked voxels' results for each (x, y, measurements) slice, with progress and warnings."""
    voxels = mask.sum(axis=(0, 1))
    traces, bad = [], 0
    with progress(int(voxels.sum()), "Spectra") as advance:
        for solved in solver.solve(_masked(solver, slices, mask), voxels, threads):
            traces.append(solved.trace)
            bad += int(np.count_nonzero(solved.status == Status.BAD_DATA))
            advance(len(solved.status))
            yield solved
    if bad:
        warn(f"{bad:,} of {int(voxels.sum()):,} voxels hold NaN, infinity or no signal, and were left out.")
    warn_of_unfinished(traces, solver.options)


def _masked(
    solver: SliceSolver, slices: Iterable[ArrayLike], mask: NDArray[np.bool_]
) -> Iterator[tuple[NDArray[Any], NDArray[np.bool_]]]:
    count = 0
    for count, given in enumerate(slices, 1):
        values = real_array(given, "A slice")
        if values.shape[:-1] != mask.shape[:2] or count > mask.shape[2]:
            raise InputError(f"Slice {count} has shape {values.shape}, which does not fit a mask of {mask.shape}.")
        solver.check_measurements(values.shape[-1])
        yield values[mask[..., count - 1]], mask[..., count - 1]
    if count < mask.shape[2]:
        raise InputError(f"There are {count} slices of data, but the mask has {mask.shape[2]}.")


def _blank(grid: tuple[int, ...], shape: tuple[int, ...]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    return np.zeros(grid + shape), np.zeros(grid), np.full(grid, Status.OUTSIDE_MASK, np.uint8)


def _fill(arrays: Sequence[NDArray[Any]], solved: SolvedSlice) -> None:
    results: list[NDArray[Any]] = [solved.spectra, solved.offset, solved.status]
    for array, values in zip(arrays, results, strict=True):
        array[solved.mask] = values.reshape(-1, *array.shape[2:])
