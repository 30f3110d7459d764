"""The diffusion workflow."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from nipype import IdentityInterface, MapNode, Node, Workflow

from mri_pipelines.diffusion.models.hydi.lattice import automatic_lattice
from mri_pipelines.diffusion.options import node_count
from mri_pipelines.diffusion.scheme import checked_scheme
from mri_pipelines.diffusion.sh import sh_count
from mri_pipelines.errors import collect_warnings
from mri_pipelines.interfaces.diffusion.hydi import EapMoments, EapOdf, EapSignal, HydiDsi
from mri_pipelines.interfaces.diffusion.inputs import ReadAcquisition, SplitDiffusion
from mri_pipelines.interfaces.diffusion.misfit import MicroMoments, Misfit, MisfitOdf
from mri_pipelines.interfaces.diffusion.odf import ConvertOdf
from mri_pipelines.interfaces.diffusion.report import DiffusionReport
from mri_pipelines.interfaces.diffusion.tensor import DTI
from mri_pipelines.interfaces.preprocessing.denoising import Denoise
from mri_pipelines.io.acquisition.gradient_axes import NATIVE_ODF
from mri_pipelines.io.results.derivatives import Destination
from mri_pipelines.options import settings_of
from mri_pipelines.preprocessing.denoising import TILE_VALUES
from mri_pipelines.workflows.diffusion.options import DiffusionWorkflowOptions
from mri_pipelines.workflows.diffusion.selection import chosen_models, moments_by_model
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
from mri_pipelines.xps import Xps

_TABLES = ("xps_file", "bval_files", "bvec_files")


def init_diffusion_wf(
    *,
    options: DiffusionWorkflowOptions = DiffusionWorkflowOptions(),
    xps: Xps | None = None,
    chunks: int = 1,
    threads: int = 1,
    size: ScanSize = ScanSize(),
    destination: Destination | None = None,
    name: str = "diffusion_wf",
) -> Workflow:
    """Build DTI → HydiDsi → EapMoments and Misfit → MisfitOdf → MicroMoments over ``chunks`` parts of the mask.

    ``inputnode`` takes ``in_files`` and perhaps a ``mask_file``. Given ``xps``, the acquisition is checked now, and a
    model that it does not support is skipped with a warning. Otherwise it is read when the workflow runs, from
    ``inputnode``'s ``xps_file`` or ``bval_files`` and ``bvec_files``, or from beside the images, and must then support
    all of ``options.models``.

    ``outputnode`` has the interfaces' outputs on the scan's grid, named as ``dti_fa``, ``hydi_rtop`` or
    ``misfit_odf``, and the ``report``. With a ``destination`` they are also written there, with sidecars.
    """
    with collect_warnings() as notes:
        moments = moments_by_model(chosen_models(xps, options), options)
    if xps is not None:
        size = dataclasses.replace(size, volumes=xps.n)
    workflow, resources = Workflow(name=name), Resources(chunks, threads, size)
    acquisition, split, on_grid = _connect_scan(workflow, xps, notes, options, resources)
    acquisition.inputs.needs_shells = "misfit" in moments

    fits = _Fits(workflow, resources, options, acquisition, split)
    results = {"dti": fits.tensor()}
    if "hydi" in moments:
        weighted = size.volumes if xps is None else len(checked_scheme(xps, options, "HYDI-DSI").b)
        lattice = options.lattice or automatic_lattice(max(weighted, node_count((1, 1, 1))))
        results["hydi"] = fits.hydi(results["dti"]["tensor"], node_count(lattice), moments["hydi"])
    if "misfit" in moments:
        results["misfit"] = fits.misfit(moments["misfit"])
    fields = {f"{model}_{name}": source for model, outputs in results.items() for name, source in outputs.items()}

    report = resources.node(DiffusionReport(), "report", grid_bytes=70, extra_bytes=16 * size.masked_voxels)
    workflow.connect([
        (acquisition, report, [("xps_file", "xps_file")]),
        (split, report, [("layout_file", "layout_file"), ("out_files", "dwi")]),
        *((node, report, [(output, field)]) for field, (node, output) in fields.items() if report.inputs.trait(field)),
    ])  # fmt: skip

    saved = {field: source for field, source in fields.items() if _is_saved(field, options, moments)}
    saved |= {field: fits.converted(field, source) for field, source in saved.items() if field.endswith("_odf")}
    merge = connect_merge(workflow, split, saved, resources)
    connect_outputs(workflow, {field: (merge, field) for field in saved} | on_grid | {"report": (report, "out_file")})
    if destination is not None:
        files = [(merge, "out_files"), *on_grid.values()]
        connect_destination(workflow, destination, report, files, settings_of(options))
    return workflow


def _connect_scan(
    workflow: Workflow, xps: Xps | None, notes: list[str], options: DiffusionWorkflowOptions, resources: Resources
) -> tuple[Node, Node, dict[str, Source]]:
    """Add all that comes before the fits. Return the acquisition's node, the split, and the maps made on the way."""
    inputnode = Node(IdentityInterface(["in_files", "mask_file", *_TABLES], mandatory_inputs=False), name="inputnode")
    acquisition = resources.node(ReadAcquisition.from_options(options, notes=notes), "acquisition", grid_bytes=0)
    acquisition.run_without_submitting = True
    if xps is not None:
        acquisition.inputs.xps = xps
    mask, made_mask = connect_mask(workflow, inputnode, options, resources, volumes=[])
    split = resources.reader(SplitDiffusion(chunks=resources.chunks), "split")
    workflow.connect([
        (inputnode, acquisition, [(field, field) for field in ("in_files", *_TABLES)]),
        (acquisition, split, [("notes", "notes")]),
        (mask[0], split, [(mask[1], "mask_file")]),
    ])  # fmt: skip
    on_grid, scan = {}, (inputnode, "in_files")
    if made_mask:
        workflow.connect(acquisition, "baselines", mask[0], "volumes")
        on_grid["mask"] = mask
    if options.denoise:
        size = resources.size
        values = min(size.grid_voxels * size.volumes, TILE_VALUES * resources.threads)
        held = size.held_bytes + 7 * size.value_bytes * values
        denoise = resources.node(Denoise(), "denoise", grid_bytes=20, extra_bytes=held, threads=resources.threads)
        workflow.connect([
            (inputnode, denoise, [("in_files", "in_files")]),
            (acquisition, denoise, [("baselines", "baselines")]),
            (mask[0], denoise, [(mask[1], "mask_file")]),
        ])  # fmt: skip
        on_grid["noise"], scan = (denoise, "noise"), (denoise, "out_file")
    workflow.connect(*scan, split, "in_files")
    return acquisition, split, on_grid


@dataclass(frozen=True)
class _Fits:
    """Adds each model's nodes, and returns their outputs by name. Sizes are in bytes a voxel."""

    workflow: Workflow
    resources: Resources
    options: DiffusionWorkflowOptions
    acquisition: Node
    split: Node

    def tensor(self) -> dict[str, Source]:
        dti = self._of_scan(DTI.from_options(self.options), "dti", 270)
        self.workflow.connect(self.split, "layout_file", dti, "reference_file")
        return outputs_of(dti)

    def hydi(self, tensor: Source, nodes: int, moments: list[str]) -> dict[str, Source]:
        options, eap_bytes = self.options, 4 * nodes
        # Each thread holds a square matrix in float64 and one in float32, or for GCV two in float64.
        matrices = self.resources.threads * (16 if options.gcv else 12) * nodes**2
        fit = self._of_scan(HydiDsi.from_options(options), "hydi", eap_bytes + 250, matrices, tensor_file=tensor)
        eap = {"in_file": (fit, "eap"), "bandwidths_file": (fit, "bandwidths")}
        measures = self._add(EapMoments(moments=moments), "eap_moments", eap_bytes + 80 + 8 * len(moments), **eap)
        eap["frame_file"] = (fit, "frame")
        odf_bytes = eap_bytes + 100 + 8 * sh_count(options.sh_order)
        steps = [fit, measures, self._add(EapOdf(sh_order=options.sh_order), "eap_odf", odf_bytes, **eap)]
        if options.save_prediction:
            signal_bytes = eap_bytes + 100 + 8 * self.resources.size.volumes
            steps.append(self._add(EapSignal(b0_threshold=options.b0_threshold), "eap_signal", signal_bytes, **eap))
            self.workflow.connect(self.acquisition, "xps_file", steps[-1], "xps_file")
        return {name: source for step in steps for name, source in outputs_of(step).items()}

    def misfit(self, moments: list[str]) -> dict[str, Source]:
        options, odf_bytes = self.options, 4 * sh_count(self.options.sh_order)
        fit = self._of_scan(Misfit.from_options(options), "misfit", 100)
        response = {f"{name}_file": (fit, name) for name in ("parallel", "perpendicular", "fraction")}
        odf = self._of_scan(MisfitOdf.from_options(options), "misfit_odf", odf_bytes + 80, **response)
        interface, moment_bytes = MicroMoments.from_options(options), odf_bytes + 120 + 8 * len(moments)
        interface.inputs.moments = moments
        measures = self._add(interface, "micro_moments", moment_bytes, in_file=(odf, "odf"), **response)
        self.workflow.connect(self.acquisition, "xps_file", measures, "xps_file")
        return outputs_of(fit) | outputs_of(odf) | outputs_of(measures)  # the ODF's status covers both fits

    def converted(self, field: str, odf: Source) -> Source:
        if self.options.odf_format == NATIVE_ODF:
            return odf
        interface = ConvertOdf(odf_format=self.options.odf_format)
        convert = self._add(interface, f"convert_{field}", 8 * sh_count(self.options.sh_order) + 20, in_file=odf)
        convert.n_procs = 1
        self.workflow.connect(self.split, "layout_file", convert, "reference_file")
        return convert, "odf"

    def _of_scan(
        self, interface: Any, name: str, voxel_bytes: int, extra_bytes: int = 0, /, **chunked: Source
    ) -> MapNode:
        voxel_bytes += self.resources.size.volumes * self.resources.size.value_bytes
        node = self._add(interface, name, voxel_bytes, extra_bytes, in_file=(self.split, "out_files"), **chunked)
        self.workflow.connect(self.acquisition, "xps_file", node, "xps_file")
        return node

    def _add(self, interface: Any, name: str, voxel_bytes: int, extra_bytes: int = 0, /, **chunked: Source) -> MapNode:
        node = self.resources.fit(interface, name, list(chunked), voxel_bytes=voxel_bytes, extra_bytes=extra_bytes)
        for field, source in chunked.items():
            self.workflow.connect(*source, node, field)
        return node


def _is_saved(field: str, options: DiffusionWorkflowOptions, moments: dict[str, list[str]]) -> bool:
    optional = dict.fromkeys(["hydi_eap", "hydi_bandwidths", "hydi_frame"], options.save_eap)
    optional |= dict.fromkeys(["hydi_odf", "misfit_odf"], options.save_odf)
    optional |= {"hydi_laplacian_weight": options.gcv, "misfit_fraction": options.free_water}
    optional |= {f"{model}_moment_files": bool(names) for model, names in moments.items()}
    return optional.get(field, True)
