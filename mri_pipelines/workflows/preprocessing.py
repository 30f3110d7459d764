"""The steps that any pipeline may take before its fits: denoising, and removing Gibbs ringing."""

from collections.abc import Sequence
from dataclasses import dataclass

from nipype import Workflow

from mri_pipelines import interfaces
from mri_pipelines.errors import blame
from mri_pipelines.io.images.series import Series
from mri_pipelines.workflows.nodes import Resources, Source
from mri_pipelines.workflows.options import PreprocessingOptions


@dataclass(frozen=True)
class Prepared:
    """Where the fits find the scan, which of its volumes they take (all if None), and the denoiser's noise map."""

    scan: Source
    volumes: Sequence[int] | None
    noise: Source | None = None


def check_preprocessing(series: Series, options: PreprocessingOptions) -> None:
    """Refuse a scan that is too small for the steps that were asked for."""
    with blame(series.images[0].path):
        if options.denoise:
            from mri_pipelines.preprocessing.denoising import patch_shape

            patch_shape(series.grid.shape, series.n_volumes)
        if options.degibbs:
            from mri_pipelines.preprocessing.gibbs import checked_slice_axis

            checked_slice_axis(series.grid.shape)


def connect_preprocessing(
    workflow: Workflow,
    given: Prepared,
    mask: Source,
    options: PreprocessingOptions,
    resources: Resources,
    *,
    suffix: str,
) -> Prepared:
    """Add the steps that ``options`` ask for. ``suffix`` ends the name of the noise map."""
    scan, volumes, noise = given.scan, given.volumes, None
    size, threads = resources.size, resources.threads

    def add(interface: type, name: str, grid_bytes: float, extra_bytes: float = 0, **inputs: str) -> Source:
        picks = {"volumes": list(volumes)} if volumes else {}
        node = resources.node(
            interface(**picks, **inputs),
            name,
            grid_bytes=grid_bytes,
            extra_bytes=size.held_bytes + extra_bytes,
            threads=threads,
        )
        workflow.connect(*scan, node, "in_files")
        return node, "out_file"

    if options.denoise:  # first, as it needs the noise of neighbouring voxels to be independent
        from mri_pipelines.preprocessing.denoising import denoising_bytes

        held = denoising_bytes(size.shape, size.volumes, size.value_bytes, threads)
        scan, volumes = add(interfaces.Denoise, "denoise", 8, held, suffix=suffix), None
        workflow.connect(*mask, scan[0], "mask_file")
        noise = scan[0], "noise"
    if options.degibbs:
        scan, volumes = add(interfaces.Degibbs, "degibbs", 8 + 6 * size.value_bytes * threads), None
    return Prepared(scan, volumes, noise)
