"""The workflows that come before and after a fit whose scan is related to an anatomical image."""

from nipype import Node, Workflow

from mri_pipelines.flags import current_flags
from mri_pipelines.interfaces.derivatives import WriteDerivatives
from mri_pipelines.interfaces.registration import AlignToAnatomy, ResampleMaps
from mri_pipelines.io.results.derivatives import Destination
from mri_pipelines.workflows.nodes import INTERPRETER_GB, Resources, ScanSize

#: For each voxel of the scan and the anatomy, or of the scan and the new space.
_ALIGN_BYTES, _RESAMPLE_BYTES = 70, 85


def init_step_wf(
    interface: AlignToAnatomy | ResampleMaps, name: str, voxels: int, destination: Destination
) -> Workflow:
    """Build a workflow that runs an interface on grids of ``voxels`` in all, and writes its results as ``name``'s."""
    grid_bytes = _ALIGN_BYTES if isinstance(interface, AlignToAnatomy) else _RESAMPLE_BYTES
    step = Resources(1, 1, ScanSize(voxels)).node(interface, type(interface).__name__, grid_bytes=grid_bytes)
    writer = WriteDerivatives(destination=destination, pipeline=name, settings="", flags=current_flags())
    write = Node(writer, name="write", run_without_submitting=True, mem_gb=INTERPRETER_GB)
    workflow = Workflow(name="registration_wf")
    workflow.connect(step, "out_files", write, "in_files")
    if isinstance(interface, AlignToAnatomy):
        workflow.connect(step, "findings_file", write, "findings_file")
    return workflow
