"""Cutting a scan's masked voxels into chunks, and putting the chunks' results back on its grid."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import DynamicTraitedSpec, File, InputMultiObject, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from mri_pipelines.interfaces.base import Interface
from mri_pipelines.interfaces.specs import InputSpec, MaskedInputSpec
from mri_pipelines.io.images.chunks import MAX_CHUNKS, ChunkedImage, Layout
from mri_pipelines.io.images.reading import read_mask
from mri_pipelines.io.images.series import Series
from mri_pipelines.voxels import map_threads


class SeriesInputSpec(InputSpec):
    """Inputs of an interface that reads a scan as users bring it."""

    in_files = InputMultiObject(File(exists=True), mandatory=True, desc="images on one grid, read as one series")
    volumes = traits.List(traits.Range(low=0), desc="the volumes to use and their order, from 0; by default all")


class SplitVoxelsInputSpec(SeriesInputSpec, MaskedInputSpec):
    """Inputs of `SplitVoxels`."""

    layout_file = File(exists=True, xor=["mask_file"], desc="split as another image was split")
    chunks = traits.Range(1, MAX_CHUNKS, usedefault=True, desc="the most chunks to make")
    whole_slices = traits.Bool(False, usedefault=True, desc="keep slices whole, for fits that couple neighbours")


class _SplitVoxelsOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="one image a chunk")
    mask_files = traits.List(File(exists=True), desc="with whole_slices, each chunk's mask")
    layout_file = File(exists=True, desc="each voxel's chunk")


class SplitVoxels(Interface):
    """Read a scan once, and write its masked voxels as uncompressed chunks that any fit can take as an image."""

    input_spec = SplitVoxelsInputSpec
    output_spec = _SplitVoxelsOutputSpec

    def _run(self) -> None:
        series = Series([self._open(path) for path in self.inputs.in_files], self._given("volumes"))
        if self._given("layout_file"):
            layout = Layout.load(self.inputs.layout_file)
            series.require_grid(layout.grid, "the image that was split first")
        else:
            mask = read_mask(self._given("mask_file"), series.grid)
            layout = Layout.divide(series.grid, mask, self.inputs.chunks, whole_slices=self.inputs.whole_slices)
            if layout.whole_slices:
                masks = layout.split([(0, mask)], 1, self._folder / "mask", dtype=np.uint8)
                self._results["mask_files"] = list(map(str, masks))
        metadata = series.metadata | self._metadata()
        chunks = layout.split(
            series.indexed_volumes(), series.n_volumes, self._folder / "chunk", dtype=series.dtype, metadata=metadata
        )
        self._results["out_files"] = list(map(str, chunks))
        self._results["layout_file"] = str(self._folder / "layout.nii")
        self._judge(ChunkedImage(layout, chunks))
        judged = self._metadata()
        layout.metadata = {key: judged[key] for key in ("Warnings", "Checks")}
        layout.save(self._results["layout_file"])

    def _judge(self, scan: ChunkedImage) -> None:
        """Check or refuse the whole scan before any fit. Warnings and verdicts from here reach every result."""


class _MergeVoxelsInputSpec(InputSpec, DynamicTraitedSpec):
    # Nipype's class comes last, or names that any other dynamic spec was once asked for would hide our traits.
    _ = traits.Python()  # takes the fields that are added later
    layout_file = File(exists=True, mandatory=True, desc="each voxel's chunk, from SplitVoxels")


class _MergeVoxelsOutputSpec(DynamicTraitedSpec):
    out_files = traits.List(File(exists=True), desc="all the merged images")


class MergeVoxels(Interface):
    """Put results back on the scan's grid, compressed, under the names that they had in the chunks.

    Each of ``fields`` is an input that takes a file (or a list of files) for each chunk, and an output that gives the
    merged file (or list).
    """

    input_spec = _MergeVoxelsInputSpec
    output_spec = _MergeVoxelsOutputSpec

    def __init__(self, fields: Sequence[str], **inputs: Any) -> None:
        super().__init__()
        self._fields = list(fields)
        add_traits(self.inputs, self._fields)
        self.inputs.trait_set(**inputs)

    def _outputs(self) -> Any:
        return add_traits(self.output_spec(), self._fields)

    def _run(self) -> None:
        layout = Layout.load(self.inputs.layout_file)
        images: list[Sequence[str]] = []
        for field in self._fields:
            chunks = getattr(self.inputs, field)
            if isinstance(chunks[0], str):
                images.append(chunks)
                self._results[field] = self._merged_path(chunks[0])
            else:
                images += zip(*chunks, strict=True)
                self._results[field] = [self._merged_path(path) for path in chunks[0]]
        self._results["out_files"] = [self._merged_path(paths[0]) for paths in images]

        def merge(paths: Sequence[str]) -> None:
            ChunkedImage(layout, paths).save(self._merged_path(paths[0]))

        largest_first = sorted(images, key=lambda paths: -Path(paths[0]).stat().st_size)
        list(map_threads(merge, largest_first, self.inputs.num_threads))

    def _merged_path(self, chunk: str) -> str:
        return str(self._folder / f"{Path(chunk).name}.gz")
