"""From a multi-echo scan as the user gave it to a workflow that is ready to run."""

import dataclasses
import math
from typing import TypeVar

from mri_pipelines.errors import InputError, blame, collect_warnings, warn
from mri_pipelines.io.acquisition.echoes import read_echo_train
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.images.b1 import read_flip_angles
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.results.derivatives import Destination
from mri_pipelines.options import Options, Settings, check_settings, describe
from mri_pipelines.t2.myelin_options import PosteriorOptions, SpatialOptions
from mri_pipelines.t2.options import T2MapOptions, T2PartOptions
from mri_pipelines.workflows.plan import Plan, measure_scan, record, set_inputs
from mri_pipelines.workflows.t2.options import T2_OPTIONS, T2MethodOptions, T2WorkflowOptions
from mri_pipelines.workflows.t2.workflow import init_t2_wf

_Method = TypeVar("_Method", bound=Options)


def plan_t2(scan: Scan, settings: Settings, destination: Destination, *, chunks: int = 1, threads: int = 1) -> Plan:
    """Check a scan and ``settings`` (the values of any of the T2 pipeline's options), and wire their workflow."""
    settings = check_settings(T2_OPTIONS, settings)
    options = T2WorkflowOptions.from_settings(settings)
    with collect_warnings() as notes:
        train = read_echo_train(
            scan,
            te=settings.get("te"),
            echo_times=options.echo_times,
            dropped_echoes=settings.get("dropped_echoes", 0),
        )
        t2map = T2MapOptions.from_settings(settings | {"te": train.te})
        t2part = T2PartOptions.from_settings(settings)
        t2part.check_windows(t2map.t2_times)
        posterior = _method("posterior", PosteriorOptions, settings | {"te": train.te})
        spatial = _method("spatial", SpatialOptions, settings)
        if posterior:
            with blame(scan.images[0]):
                posterior.check_echoes(train.series.n_volumes)
        _check_degrees(t2map)
        _check_b1(scan, train.series.grid, t2map, options)
        size = measure_scan(train.series, scan.mask, options, mask_volume=0)
    destination = record(destination, scan.files, notes)
    if settings.get("te") is None:
        destination = dataclasses.replace(destination, inferred=("te",))
    workflow = init_t2_wf(
        t2map=t2map,
        t2part=t2part,
        posterior=posterior,
        spatial=spatial,
        options=options,
        volumes=train.series.picks,
        chunks=chunks,
        threads=threads,
        size=size,
        destination=destination,
    )
    set_inputs(workflow, in_files=scan.images, mask_file=scan.mask, b1_file=scan.b1)
    return Plan("t2", workflow, destination)


def _method(switch: str, options_class: type[_Method], settings: Settings) -> _Method | None:
    """Return the options of a further method if it is turned on."""
    if getattr(T2MethodOptions.from_settings(settings), switch):
        return options_class.from_settings(settings)
    idle = sorted(settings.keys() & describe(options_class).keys() - describe(T2MapOptions).keys())
    if idle and switch not in settings:
        warn(f"Without --{switch}, these options have no effect: {', '.join(idle)}.")
    return None


def _check_degrees(t2map: T2MapOptions) -> None:
    """The model allows any angle, but no scan refocuses by a few degrees."""
    for name in ("flip_angle", "control_angle"):
        if (angle := getattr(t2map, name)) is not None and angle <= 2 * math.pi:
            raise InputError(f"{name} is {angle:g}, which looks like radians or a ratio. Give it in degrees.")


def _check_b1(scan: Scan, grid: Grid, t2map: T2MapOptions, options: T2WorkflowOptions) -> None:
    if scan.b1 is None:
        if options.b1_unit:
            raise InputError("b1_unit is set, but there is no B1 map. Give one with --b1, or drop the option.")
    elif options.b1_unit is None:
        raise InputError(
            f"{scan.b1}: the unit of a B1 map cannot be guessed. Give --b1-unit degrees, percent or ratio."
        )
    elif t2map.flip_angle is not None:
        raise InputError(f"{scan.b1} and flip_angle both give the refocusing angle. Drop one of them.")
    else:
        read_flip_angles(scan.b1, grid, options.b1_unit, resample=options.resample_b1)
