"""The myelin water workflow."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from nipype import Node, Workflow

from mri_pipelines.errors import InputError
from mri_pipelines.interfaces.t2.report import T2Report
from mri_pipelines.io.results.derivatives import Destination
from mri_pipelines.options import Options, Settings, describe, settings_of
from mri_pipelines.t2.echo_model.options import EchoTrainOptions
from mri_pipelines.t2.methods.distribution.options import LuminalOptions, T2MapOptions, T2PartOptions
from mri_pipelines.t2.methods.posterior.options import PosteriorOptions
from mri_pipelines.t2.methods.single_t2.options import SingleT2Options
from mri_pipelines.t2.methods.spatial.options import SpatialOptions
from mri_pipelines.workflows.nodes import (
    Resources,
    ScanSize,
    Source,
    connect_destination,
    connect_merge,
    connect_outputs,
)
from mri_pipelines.workflows.t2.methods import METHODS
from mri_pipelines.workflows.t2.methods.declaration import T2Method
from mri_pipelines.workflows.t2.options import T2WorkflowOptions
from mri_pipelines.workflows.t2.wiring import Chunks, MethodResults, Wiring


def init_t2_wf(
    *,
    t2map: T2MapOptions,
    t2part: T2PartOptions = T2PartOptions(),
    posterior: PosteriorOptions | None = None,
    spatial: SpatialOptions | None = None,
    single_t2: SingleT2Options | None = None,
    luminal: LuminalOptions | None = None,
    options: T2WorkflowOptions = T2WorkflowOptions(),
    volumes: Sequence[int] | None = None,
    chunks: int = 1,
    threads: int = 1,
    size: ScanSize = ScanSize(),
    destination: Destination | None = None,
    name: str = "t2_wf",
) -> Workflow:
    """Build the workflow from a multi-echo spin-echo scan to myelin water maps and their report.

    Parameters
    ----------
    t2map, t2part
        The acquisition and the fit of `T2Map`, and the windows of `T2Part`.
    posterior
        Adds `T2Posterior`, whose outputs' names start with ``posterior_``. It must state the same acquisition.
    spatial
        Adds `SpatialT2Map` and its parts, whose outputs' names start with ``spatial_``.
    single_t2
        Adds `SingleT2Map`, whose outputs' names start with ``single_t2_``. It must state the same acquisition.
    luminal
        Gives the prostate's ``luminal_fraction`` and ``luminal_t2`` in place of the outputs of `T2Part`.
    options
        Where the mask comes from, the unit of the B1 map, whether to estimate the slice profile, and what is saved.
    volumes
        The echoes among the input's volumes, in order and counted from 0. By default all.
    chunks, threads
        The parts into which the masked voxels are divided, and the threads on which each is fitted. Neither changes
        any result.
    size
        The scan's size, from which each node's ``mem_gb`` follows.
    destination
        Where to write the results with their sidecars. Without it they stay in the working folder.
    name
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        Its ``inputnode`` takes ``in_files`` (one 4D image, or the echoes in order), perhaps a ``mask_file``, and a
        ``b1_file`` if ``options.b1_unit`` is set. Its ``outputnode`` has the outputs of the interfaces on the scan's
        grid, the ``noise`` if ``options.denoise``, and the ``report``.
    """
    further = {"posterior": posterior, "spatial": spatial, "single_t2": single_t2, "luminal": luminal}
    chosen: dict[str, list[Options]] = {"distribution": [t2map, t2part]}
    chosen |= {method: [given] for method, given in further.items() if given}
    return wire_methods(chosen, options, volumes, Resources(chunks, threads, size), destination, name)


def wire_methods(
    chosen: Mapping[str, Sequence[Options]],
    options: T2WorkflowOptions,
    volumes: Sequence[int] | None,
    resources: Resources,
    destination: Destination | None,
    name: str = "t2_wf",
    stated: Settings | None = None,
) -> Workflow:
    """Build the workflow of the ``chosen`` methods, given by name with an instance of each of their options classes.

    ``stated`` are settings as the user gave them, to be saved in place of what a plan made of them for this scan.
    """
    _check_same_train(chosen)
    all_options = [given for method_options in chosen.values() for given in method_options]
    wiring = Wiring(Workflow(name=name), resources, options, all_options, volumes)
    results = {method: method.connect(wiring, *chosen[method.name]) for method in METHODS if method.name in chosen}
    report = _connect_report(wiring, results)

    saved: dict[Chunks, dict[str, Source]] = defaultdict(dict)
    for method, made in results.items():
        saved[made.chunks] |= {method.output_name(output): made.outputs[output] for output in made.saved}
    outputs: dict[str, Source] = {}
    files = list(wiring.made_masks)
    for chunks, sources in saved.items():
        merge = connect_merge(wiring.workflow, chunks.split, sources, resources, chunks.merge_name)
        outputs |= {field: (merge, field) for field in sources}
        files.append((merge, "out_files"))
    if noise := wiring.maps.get("noise_file"):
        outputs["noise"] = noise
        files.append(noise)
    connect_outputs(wiring.workflow, outputs | {"report": (report, "out_file")})
    if destination is not None:
        switches = {method.name: method.name in chosen for method in METHODS if method.switch}
        settings = settings_of(*all_options, options) | switches | dict(stated or {})
        connect_destination(wiring.workflow, destination, report, files, settings)
    return wiring.workflow


def _connect_report(wiring: Wiring, results: Mapping[T2Method, MethodResults]) -> Node:
    """Add the report. It reads the chunks, so that it need not wait for the merge."""
    drawn = {method.name: [name for name in method.drawn if name in made.outputs] for method, made in results.items()}
    report = wiring.resources.node(
        T2Report(drawn),
        "report",
        grid_bytes=sum(method.report_bytes for method in results),
        extra_bytes=16 * wiring.size.masked_voxels,
    )
    wiring.workflow.connect([(wiring.voxels.split, report, [("layout_file", "layout_file"), ("out_files", "echoes")])])
    if wiring.profile:
        wiring.workflow.connect(wiring.profile, "out_file", report, "profile_file")
    if "noise_file" in wiring.maps:
        wiring.workflow.connect(*wiring.maps["noise_file"], report, "noise_file")
    for method, made in results.items():
        wiring.workflow.connect(made.chunks.split, "layout_file", report, f"{method.name}_layout")
        for output in drawn[method.name]:
            wiring.workflow.connect(*made.outputs[output], report, f"{method.name}_{output}")
    return report


def _check_same_train(chosen: Mapping[str, Sequence[Options]]) -> None:
    t2map = chosen["distribution"][0]
    for method, (own, *_) in chosen.items():
        for name in describe(EchoTrainOptions) if isinstance(own, EchoTrainOptions) else ():
            if (first := getattr(t2map, name)) != (second := getattr(own, name)):
                raise InputError(
                    f"`{name}` is {first} in t2map but {second} in {method}. Both fit one scan: give one value."
                )
