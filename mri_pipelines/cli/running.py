"""What the workflow commands do once their arguments are parsed."""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

from mri_pipelines.cli.arguments import given_settings
from mri_pipelines.cli.dicom import readable_scan
from mri_pipelines.cli.main import quieten
from mri_pipelines.errors import InputError
from mri_pipelines.execution import RunOptions, run_workflow
from mri_pipelines.io.acquisition.scan import Scan
from mri_pipelines.io.results.derivatives import Destination, prefix_for
from mri_pipelines.io.results.settings import read_settings
from mri_pipelines.workflows.pipelines import PIPELINE_OPTIONS
from mri_pipelines.workflows.plan import Plan

_log = logging.getLogger("mri_pipelines")


def run_options(arguments: argparse.Namespace) -> RunOptions:
    """Return how to run, and quieten the console if that was asked."""
    options = RunOptions.from_settings(given_settings(arguments, "run"))
    if options.quiet:
        quieten()
    return options


def pipeline_settings(arguments: argparse.Namespace, pipeline: str, prefix: str = "") -> dict[str, Any]:
    """Return a pipeline's settings: those of ``--config``, overridden by flags."""
    saved = read_settings(arguments.config, PIPELINE_OPTIONS)[pipeline] if arguments.config else {}
    return saved | given_settings(arguments, prefix)


def run_scan(arguments: argparse.Namespace, pipeline: str, planner: Callable[..., Plan], scan: Scan) -> int:
    """Plan and run one pipeline on one scan, print the path of its report, and return the exit code."""
    start = time.monotonic()
    run = run_options(arguments)
    if arguments.prefix is not None and (not arguments.prefix or "/" in arguments.prefix):
        raise InputError(f"--prefix {arguments.prefix!r} is not the start of a file name. Give folders by --output.")
    settings = pipeline_settings(arguments, pipeline)
    with readable_scan(scan, arguments, run, pipeline) as (scan, notes):
        destination = Destination(arguments.output, arguments.prefix or prefix_for(scan.images), notes=notes)
        plan = planner(scan, settings, destination, chunks=run.chunks, threads=run.threads)
        run_workflow(plan.workflow, run, name=f"{destination.prefix}_{pipeline}", beside=destination.folder)
    _log.info("Done in %.1f s. The maps are in %s.", time.monotonic() - start, destination.folder)
    if not run.quiet:
        print(f"Report: {plan.report}")
    return 0
