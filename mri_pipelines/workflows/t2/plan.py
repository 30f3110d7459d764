"""From a multi-echo scan as the user gave it to a workflow that is ready to run."""

import dataclasses
from typing import Any

from mri_pipelines.errors import InputError, collect_warnings, warn
from mri_pipelines.io.acquisition.echoes import EchoTrain, read_echo_train
from mri_pipelines.io.acquisition.pulses import read_stated_pulses
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.acquisition.tables import XPS_ENDING
from mri_pipelines.io.images.b1 import read_flip_angles
from mri_pipelines.io.images.grid import Grid
from mri_pipelines.io.images.series import Series
from mri_pipelines.io.paths import found_beside
from mri_pipelines.io.results.derivatives import Destination
from mri_pipelines.options import Options, Settings, check_settings, describe, describe_all
from mri_pipelines.t2.echo_model.options import LEAST_ECHOES, EchoTrainOptions, fixed_angle
from mri_pipelines.t2.echo_model.pulse_options import is_selective
from mri_pipelines.t2.methods.distribution.options import T2MapOptions
from mri_pipelines.workflows.nodes import Resources
from mri_pipelines.workflows.plan import Plan, measure_scan, record, set_inputs
from mri_pipelines.workflows.preprocessing import check_preprocessing
from mri_pipelines.workflows.t2.methods import METHODS
from mri_pipelines.workflows.t2.options import T2_OPTIONS, T2WorkflowOptions
from mri_pipelines.workflows.t2.presets import with_preset
from mri_pipelines.workflows.t2.scan_options import T2ScanOptions
from mri_pipelines.workflows.t2.workflow import wire_methods


def plan_t2(scan: Scan, settings: Settings, destination: Destination, *, chunks: int = 1, threads: int = 1) -> Plan:
    """Check a scan and ``settings`` (the values of any of the T2 pipeline's options), and wire their workflow."""
    settings = check_settings(T2_OPTIONS, settings)
    with collect_warnings() as notes:
        given, settings = settings, with_preset(settings, describe_all(T2_OPTIONS))
        options, choice = T2WorkflowOptions.from_settings(settings), T2ScanOptions.from_settings(settings)
        train, facts = _read_echoes(scan, settings, options, choice)
        options, pulses = _settle_pulses(scan, train, EchoTrainOptions.from_settings(settings | facts), options)
        facts |= pulses
        chosen = _chosen_methods(settings | facts, given, train)
        _check_b1(scan, train.series.grid, EchoTrainOptions.from_settings(settings | facts), options)
        check_preprocessing(train.series, options)
        size = measure_scan(train.series, scan.mask, options, mask_volume=0)
    destination = record(destination, [*scan.files, *filter(None, [found_beside(scan.images[0], XPS_ENDING)])], notes)
    if settings.get("te") is None:
        destination = dataclasses.replace(destination, inferred=("te",))
    # The saved options must suit other scans, so they keep what was given, and not what this scan made of it.
    described = describe_all(T2_OPTIONS)
    stated = {name: settings.get(name, described[name].default) for name in (*facts, "slice_profile") if name != "te"}
    resources = Resources(chunks, threads, size)
    workflow = wire_methods(chosen, options, train.series.picks, resources, destination, stated=stated | vars(choice))
    set_inputs(workflow, in_files=scan.images, mask_file=scan.mask, b1_file=scan.b1)
    return Plan("t2", workflow, destination)


def _read_echoes(
    scan: Scan, settings: Settings, options: T2WorkflowOptions, choice: T2ScanOptions
) -> tuple[EchoTrain, dict[str, Any]]:
    """Return the echoes that are to be fitted, and the options that give their times."""
    single_times, dropped = settings.get("spin_echo_times", ()), settings.get("dropped_echoes", 0)
    if single_times and options.echo_times:
        raise InputError("`spin_echo_times` and `echo_times` both give the times. Drop one of them.")
    train = read_echo_train(
        scan,
        te=None if single_times else settings.get("te"),
        echo_times=single_times or options.echo_times,
        dropped_echoes=dropped,
        may_be_single=bool(single_times) or settings.get("flip_angle") == 180,
        last_echo=choice.last_echo,
    )
    count, kept = train.series.n_volumes, slice(choice.skip_echoes, choice.last_echo)
    if (choice.last_echo or 0) > count:
        raise InputError(f"{scan.images[0]}: `last_echo` is {choice.last_echo}, but there are only {count} echoes.")
    if len(picks := train.series.picks[kept]) < LEAST_ECHOES:
        raise InputError(
            f"{scan.images[0]}: `skip_echoes` and `last_echo` leave {len(picks)} of its {count} echoes, but a T2 fit "
            f"needs at least {LEAST_ECHOES}."
        )
    times = (train.single_times or tuple(sorted(single_times)))[kept]
    facts = {"spin_echo_times": times} if times else {"dropped_echoes": dropped + choice.skip_echoes}
    return EchoTrain(Series(train.series.images, picks), train.te, times), {"te": train.te, **facts}


def _settle_pulses(
    scan: Scan, train: EchoTrain, facts: EchoTrainOptions, options: T2WorkflowOptions
) -> tuple[T2WorkflowOptions, dict[str, Any]]:
    """Return ``options`` with the treatment of the slice profile that the files call for, and the angle they state."""
    kind, angle = read_stated_pulses(train.series.images, scan.read_sidecars())
    if options.slice_profile == "auto" and not (is_selective(facts) or facts.spin_echo_times):
        if kind == "3D":
            options = dataclasses.replace(options, slice_profile="ideal")
        elif kind == "2D" and fixed_angle(facts) != 180:  # which asks for plain exponentials, and is only checked
            options = dataclasses.replace(options, slice_profile="estimate")
    has_profile = is_selective(facts) or options.slice_profile == "estimate"
    has_angles = (
        facts.refocusing_angles or facts.control_angle != 180 or facts.flip_angle or options.b1_unit == "degrees"
    )
    return options, {"refocusing_angles": (angle,)} if angle and has_profile and not has_angles else {}


def _chosen_methods(settings: Settings, given: Settings, train: EchoTrain) -> dict[str, list[Options]]:
    """Return the options of each method that runs, by its name, once it has accepted the scan.

    ``given`` are those of the ``settings`` that come from the user.
    """
    chosen: dict[str, list[Options]] = {}
    for method in METHODS:
        if method.switch is None or settings.get(method.name):
            chosen[method.name] = [options_class.from_settings(settings) for options_class in method.options]
            if method.check_scan:
                method.check_scan(train, *chosen[method.name])
        elif method.name not in settings:  # saved options spell out every switch, and need no remark
            own = describe_all(method.options).keys() - describe(T2MapOptions).keys()
            if idle := sorted(own & given.keys()):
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
