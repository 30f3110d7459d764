"""The nodes that feed every T2 method: the scan in chunks, and the refocusing angles in the same chunks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from nipype import IdentityInterface, MapNode, Node, Workflow

from mri_pipelines.interfaces.t2.inputs import FlipAngleMap, SplitEchoes
from mri_pipelines.options import Options
from mri_pipelines.t2.echo_model.options import EchoTrainOptions
from mri_pipelines.workflows.nodes import Resources, Source, connect_mask, outputs_of
from mri_pipelines.workflows.t2.options import T2WorkflowOptions

_Options = TypeVar("_Options", bound=Options)


@dataclass(frozen=True)
class Chunks:
    """One way to divide the scan."""

    split: Node
    merge_name: str
    whole_slices: bool
    angles: Node | None  #: splits the refocusing angles alike, if there is a B1 map

    def results(self, *fits: Node, saved: Mapping[str, bool] | None = None) -> "MethodResults":
        """Return the outputs of ``fits`` over these chunks. All are saved, unless ``saved`` says otherwise."""
        outputs = {name: source for fit in fits for name, source in outputs_of(fit).items()}
        return MethodResults(self, outputs, [name for name in outputs if (saved or {}).get(name, True)])


@dataclass(frozen=True)
class MethodResults:
    """The outputs of a method's nodes by name, one file a chunk, and the names of those to merge and write."""

    chunks: Chunks
    outputs: Mapping[str, Source]
    saved: Sequence[str]


class Wiring:
    """A T2 workflow to which the methods add their fits. ``chosen`` are the options of all methods that run."""

    def __init__(
        self,
        workflow: Workflow,
        resources: Resources,
        options: T2WorkflowOptions,
        chosen: Sequence[Options],
        volumes: Sequence[int] | None,
    ) -> None:
        self.workflow, self.resources, self.size, self.options = workflow, resources, resources.size, options
        self._chosen, self._picks = chosen, {"volumes": list(volumes)} if volumes else {}
        fields = ["in_files", "mask_file", "b1_file"]
        self._inputnode = Node(IdentityInterface(fields, mandatory_inputs=False), name="inputnode")
        #: ``made_masks`` holds the mask if it is made here, and so is a result to write.
        self._mask, self.made_masks = connect_mask(
            workflow, self._inputnode, options, resources, volumes=(volumes or [0])[:1]
        )
        train = self.options_of(EchoTrainOptions)
        split = resources.reader(SplitEchoes.from_options(train, chunks=resources.chunks, **self._picks), "split")
        self._angles = self._connect_angles(split) if options.b1_unit else None
        #: Even shares of the masked voxels, for fits of one voxel at a time.
        self.voxels = self._connect_chunks(split, "merge", whole_slices=False)

    @cached_property
    def slices(self) -> Chunks:
        """Slabs of whole slices with their masks, for fits that couple neighbours."""
        split = self.resources.split("split_slices", whole_slices=True, **self._picks)
        return self._connect_chunks(split, "merge_slices", whole_slices=True)

    def options_of(self, options_class: type[_Options]) -> _Options:
        """Return the options of another method, which must run."""
        return next(options for options in self._chosen if isinstance(options, options_class))

    def fit_echoes(
        self, interface: Any, name: str, chunks: Chunks, *, voxel_bytes: float, extra_bytes: float = 0
    ) -> MapNode:
        """Add an `EchoTrainInterface` over ``chunks``. It holds ``voxel_bytes`` for each voxel, beside the echoes."""
        inputs = {"in_file": (chunks.split, "out_files")}
        if chunks.angles:
            inputs["b1_file"] = (chunks.angles, "out_files")
        voxel_bytes += self.size.volumes * self.size.value_bytes
        return self._fit(interface, name, chunks, inputs, voxel_bytes=voxel_bytes, extra_bytes=extra_bytes)

    def fit_output(self, interface: Any, name: str, chunks: Chunks, source: Source, *, voxel_bytes: float) -> MapNode:
        """Add an interface whose ``in_file`` is the output of an earlier fit over the same ``chunks``."""
        return self._fit(interface, name, chunks, {"in_file": source}, voxel_bytes=voxel_bytes)

    def _fit(self, interface: Any, name: str, chunks: Chunks, inputs: dict[str, Source], **memory: float) -> MapNode:
        if chunks.whole_slices:
            inputs = inputs | {"mask_file": (chunks.split, "mask_files")}
        fit = self.resources.fit(interface, name, list(inputs), **memory)
        for field, source in inputs.items():
            self.workflow.connect(*source, fit, field)
        return fit

    def _connect_chunks(self, split: Node, merge_name: str, *, whole_slices: bool) -> Chunks:
        self.workflow.connect(self._inputnode, "in_files", split, "in_files")
        self.workflow.connect(*self._mask, split, "mask_file")
        angles = None
        if self._angles:
            angles = self.resources.split(f"{split.name}_flip_angles")
            self.workflow.connect(self._angles, "out_file", angles, "in_files")
            self.workflow.connect(split, "layout_file", angles, "layout_file")
        return Chunks(split, merge_name, whole_slices, angles)

    def _connect_angles(self, split: Node) -> Node:
        """Add the node that turns the B1 map into refocusing angles on the scan's grid."""
        angles = self.resources.node(FlipAngleMap.from_options(self.options), "flip_angles", grid_bytes=60)
        self.workflow.connect(self._inputnode, "b1_file", angles, "in_file")
        self.workflow.connect(split, "layout_file", angles, "reference_file")
        return angles
