"""The myelin water workflow."""

from collections.abc import Mapping, Sequence

from nipype import IdentityInterface, Node, Workflow

from mri_pipelines.errors import InputError
from mri_pipelines.interfaces.t2.distribution import T2Map, T2Part
from mri_pipelines.interfaces.t2.inputs import FlipAngleMap, SplitEchoes
from mri_pipelines.interfaces.t2.posterior import T2Posterior
from mri_pipelines.interfaces.t2.report import DRAWN_MAPS, POSTERIOR_MAPS, SPATIAL_MAPS, T2Report
from mri_pipelines.interfaces.t2.spatial import SpatialT2Map, SpatialT2Part
from mri_pipelines.io.results.derivatives import Destination
from mri_pipelines.options import describe, settings_of
from mri_pipelines.t2.myelin_options import PosteriorOptions, SpatialOptions
from mri_pipelines.t2.options import EchoTrainOptions, T2MapOptions, T2PartOptions
from mri_pipelines.workflows.nodes import (
    Resources,
    ScanSize,
    Source,
    connect_destination,
    connect_mask,
    connect_merge,
    connect_outputs,
    outputs_of,
)
from mri_pipelines.workflows.t2.options import T2MethodOptions, T2WorkflowOptions

_TABLE_BYTES = 2**27  # the posterior's curves at every flip angle


def init_t2_wf(
    *,
    t2map: T2MapOptions,
    t2part: T2PartOptions = T2PartOptions(),
    posterior: PosteriorOptions | None = None,
    spatial: SpatialOptions | None = None,
    options: T2WorkflowOptions = T2WorkflowOptions(),
    volumes: Sequence[int] | None = None,
    chunks: int = 1,
    threads: int = 1,
    size: ScanSize = ScanSize(),
    destination: Destination | None = None,
    name: str = "t2_wf",
) -> Workflow:
    """Build T2Map → T2Part over ``chunks`` parts of the masked voxels, each fitted on ``threads``.

    ``inputnode`` takes ``in_files`` (one 4D image, or the echoes in order; ``volumes`` picks among them), perhaps a
    ``mask_file``, and a ``b1_file`` if ``options.b1_unit`` is set. ``outputnode`` has the outputs of both interfaces on
    the scan's grid, and the ``report``. With a ``destination`` they are also written there, with sidecars.

    ``posterior`` adds `T2Posterior`, and ``spatial`` adds `SpatialT2Map` and its parts. Their outputs' names start with
    ``posterior_`` and ``spatial_``.
    """
    if posterior:
        _check_same_train(t2map, posterior)
    workflow, resources = Workflow(name=name), Resources(chunks, threads, size)
    inputnode = Node(IdentityInterface(["in_files", "mask_file", "b1_file"], mandatory_inputs=False), name="inputnode")
    mask, files = connect_mask(workflow, inputnode, options, resources, volumes=(volumes or [0])[:1])
    split = resources.reader(SplitEchoes(chunks=chunks), "split")
    if volumes:
        split.inputs.volumes = list(volumes)

    fit_bytes = size.volumes * (size.value_bytes + 8 * t2map.save_curves) + 8 * (t2map.n_t2 + 14)
    iterfield = ["in_file", "b1_file"] if options.b1_unit else ["in_file"]
    fit = resources.fit(T2Map.from_options(t2map), "t2map", iterfield, voxel_bytes=fit_bytes)
    parts = resources.fit(T2Part.from_options(t2part), "t2part", ["in_file"], voxel_bytes=4 * t2map.n_t2 + 60)
    report = resources.node(
        T2Report(),
        "report",
        grid_bytes=75 + 35 * bool(posterior) + 20 * bool(spatial),
        extra_bytes=16 * size.masked_voxels,
    )

    results = outputs_of(fit) | outputs_of(parts)
    workflow.connect([
        (inputnode, split, [("in_files", "in_files")]),
        (mask[0], split, [(mask[1], "mask_file")]),
        (split, fit, [("out_files", "in_file")]),
        (fit, parts, [("distribution", "in_file")]),
        (split, report, [("layout_file", "layout_file"), ("out_files", "echoes")]),
        *((results[field][0], report, [(field, field)]) for field in ("distribution", *DRAWN_MAPS)),
    ])  # fmt: skip
    angles = _connect_angles(workflow, inputnode, split, options, resources) if options.b1_unit else None
    fits = [fit]
    if posterior:
        voxel_bytes = size.volumes * size.value_bytes + 90
        interface = T2Posterior.from_options(posterior)
        fits.append(resources.fit(interface, "posterior", iterfield, voxel_bytes=voxel_bytes, extra_bytes=_TABLE_BYTES))
        workflow.connect(split, "out_files", fits[-1], "in_file")
        results |= _prefixed("posterior", outputs_of(fits[-1]))
    if angles:
        _connect_b1(workflow, angles, split, fits, resources)

    wanted = dict.fromkeys(("distribution", "spatial_distribution"), options.save_distribution)
    wanted["curves"] = t2map.save_curves
    groups = [("merge", split, results)]
    if spatial:
        # Neighbours must stay together, so this fit has chunks of its own.
        slabs = resources.split("split_slices", whole_slices=True, **({"volumes": list(volumes)} if volumes else {}))
        workflow.connect([(inputnode, slabs, [("in_files", "in_files")]), (mask[0], slabs, [(mask[1], "mask_file")])])
        smoothed = _connect_spatial(workflow, slabs, angles, (t2map, t2part, spatial), resources)
        groups.append(("merge_slices", slabs, _prefixed("spatial", smoothed)))
    outputs: dict[str, Source] = {}
    for merge_name, chunker, sources in groups:
        kept = {field: source for field, source in sources.items() if wanted.get(field, True)}
        merge = connect_merge(workflow, chunker, kept, resources, merge_name)
        outputs |= {field: (merge, field) for field in kept}
        files.append((merge, "out_files"))
    for field in POSTERIOR_MAPS * bool(posterior) + SPATIAL_MAPS * bool(spatial):
        workflow.connect(*outputs[field], report, field)
    connect_outputs(workflow, outputs | {"report": (report, "out_file")})
    if destination is not None:
        methods = T2MethodOptions(posterior=bool(posterior), spatial=bool(spatial))
        settings = settings_of(t2map, t2part, options, methods, posterior, spatial)
        connect_destination(workflow, destination, report, files, settings)
    return workflow


def _check_same_train(t2map: T2MapOptions, posterior: PosteriorOptions) -> None:
    for name in describe(EchoTrainOptions):
        if (first := getattr(t2map, name)) != (second := getattr(posterior, name)):
            raise InputError(
                f"{name} is {first} in t2map but {second} in posterior. Both fit one scan: give one value."
            )


def _prefixed(method: str, results: Mapping[str, Source]) -> dict[str, Source]:
    return {f"{method}_{field}": source for field, source in results.items()}


def _connect_spatial(
    workflow: Workflow,
    slabs: Node,
    angles: Node | None,
    options: tuple[T2MapOptions, T2PartOptions, SpatialOptions],
    resources: Resources,
) -> dict[str, Source]:
    """Add SpatialT2Map → T2Part over the chunks of ``slabs``, and return their results."""
    size, n_t2, iterfield = resources.size, options[0].n_t2, ["in_file", "mask_file"]
    # Slices in hand are held several times over. A slice has about as many voxels as a face of a cube.
    slice_bytes = 8 * (10 * size.volumes + 3 * n_t2) * min(2 * size.grid_voxels ** (2 / 3), size.grid_voxels)
    fit = resources.fit(
        SpatialT2Map.from_options(*options),
        "spatial_t2map",
        iterfield + ["b1_file"] * bool(angles),
        voxel_bytes=size.volumes * size.value_bytes + 8 * n_t2 + 40,
        extra_bytes=resources.threads * slice_bytes + 20 * size.grid_voxels / resources.chunks,
    )
    parts = resources.fit(
        SpatialT2Part.from_options(options[1]), "spatial_t2part", iterfield, voxel_bytes=4 * n_t2 + 80
    )
    workflow.connect([
        (slabs, fit, [("out_files", "in_file"), ("mask_files", "mask_file")]),
        (slabs, parts, [("mask_files", "mask_file")]),
        (fit, parts, [("distribution", "in_file")]),
    ])  # fmt: skip
    if angles:
        _connect_b1(workflow, angles, slabs, [fit], resources)
    return outputs_of(fit) | outputs_of(parts)


def _connect_angles(
    workflow: Workflow, inputnode: Node, split: Node, options: T2WorkflowOptions, resources: Resources
) -> Node:
    """Add the node that turns the B1 map into flip angles on the scan's grid."""
    angles = resources.node(FlipAngleMap.from_options(options), "flip_angles", grid_bytes=60)
    workflow.connect(inputnode, "b1_file", angles, "in_file")
    workflow.connect(split, "layout_file", angles, "reference_file")
    return angles


def _connect_b1(workflow: Workflow, angles: Node, split: Node, fits: Sequence[Node], resources: Resources) -> None:
    """Give ``fits`` the flip angles, in the chunks of ``split``."""
    split_angles = resources.split(f"{split.name}_flip_angles")
    workflow.connect([
        (angles, split_angles, [("out_file", "in_files")]),
        (split, split_angles, [("layout_file", "layout_file")]),
        *((split_angles, fit, [("out_files", "b1_file")]) for fit in fits),
    ])  # fmt: skip
