"""From a multi-echo scan as the user gave it to a workflow that is ready to run."""

import dataclasses

from mri_pipelines.errors import InputError, collect_warnings, warn
from mri_pipelines.io.acquisition.echoes import EchoTrain, read_echo_train
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.images.b1 import read_flip_angles
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.results.derivatives import Destination
from mri_pipelines.options import Options, Settings, check_settings, describe, describe_all
from mri_pipelines.t2.echo_model.options import EchoTrainOptions
from mri_pipelines.workflows.nodes import Resources
from mri_pipelines.workflows.plan import Plan, measure_scan, record, set_inputs
from mri_pipelines.workflows.t2.methods import METHODS
from mri_pipelines.workflows.t2.options import T2_OPTIONS, T2WorkflowOptions
from mri_pipelines.workflows.t2.workflow import wire_methods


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
        chosen = _chosen_methods(settings | {"te": train.te}, train)
        facts = EchoTrainOptions.from_settings(settings | {"te": train.te})
        _check_b1(scan, train.series.grid, facts, options)
        size = measure_scan(train.series, scan.mask, options, mask_volume=0)
    destination = record(destination, scan.files, notes)
    if settings.get("te") is None:
        destination = dataclasses.replace(destination, inferred=("te",))
    workflow = wire_methods(chosen, options, train.series.picks, Resources(chunks, threads, size), destination)
    set_inputs(workflow, in_files=scan.images, mask_file=scan.mask, b1_file=scan.b1)
    return Plan("t2", workflow, destination)


def _chosen_methods(settings: Settings, train: EchoTrain) -> dict[str, list[Options]]:
    """Return the options of each method that runs, by its name, once it has accepted the scan."""
    chosen: dict[str, list[Options]] = {}
    for method in METHODS:
        if method.switch is None or settings.get(method.name):
            chosen[method.name] = [options_class.from_settings(settings) for options_class in method.options]
            if method.check_scan:
                method.check_scan(train, *chosen[method.name])
        elif method.name not in settings:  # saved options spell out every switch, and need no remark
            own = describe_all(method.options).keys() - describe(EchoTrainOptions).keys()
            if idle := sorted(own & settings.keys()):
                named = ", ".join(f"`{name}`" for name in idle)
                warn(f"Without `{method.name}`, these options have no effect: {named}.")
    return chosen


def _check_b1(scan: Scan, grid: Grid, facts: EchoTrainOptions, options: T2WorkflowOptions) -> None:
    if scan.b1 is None:
        if options.b1_unit:
            raise InputError("`b1_unit` is set, but there is no B1 map. Give one with `b1`, or drop the option.")
    elif options.b1_unit is None:
        raise InputError(
            f"{scan.b1}: the unit of a B1 map cannot be guessed. Give `b1_unit` as degrees, percent or ratio."
        )
    elif facts.flip_angle is not None:
        raise InputError(f"{scan.b1} and `flip_angle` both give the refocusing angle. Drop one of them.")
    else:
        read_flip_angles(scan.b1, grid, options.b1_unit, resample=options.resample_b1)
