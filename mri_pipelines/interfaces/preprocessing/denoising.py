"""Denoising a diffusion scan."""

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines.errors import blame
from mri_pipelines.interfaces.base import Interface
from mri_pipelines.interfaces.chunks import SeriesInputSpec
from mri_pipelines.interfaces.specs import MaskedInputSpec, map_file
from mri_pipelines.io.images.nifti import NiftiWriter, write_nifti
from mri_pipelines.io.images.reading import read_mask
from mri_pipelines.io.images.series import Series
from mri_pipelines.preprocessing.denoising import Tile, denoise_tile, tiles
from mri_pipelines.voxels import map_threads, progress


class _DenoiseInputSpec(SeriesInputSpec, MaskedInputSpec):
    baselines = traits.List(traits.Range(low=0), desc="volumes in which a usable voxel has signal; by default all")


class _DenoiseOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the scan, denoised within the mask")
    noise = map_file("model-mppca_param-sigma_dwimap", "standard deviation of the noise that MP-PCA found", "arbitrary")


class Denoise(Interface):
    """Denoise a scan by DIPY's Marchenko–Pastur PCA. It assumes that the images have not been interpolated."""

    input_spec = _DenoiseInputSpec
    output_spec = _DenoiseOutputSpec

    def _run(self) -> None:
        series = Series([self._open(path) for path in self.inputs.in_files], self._given("volumes"))
        grid, count = series.grid, series.n_volumes
        mask = read_mask(self._given("mask_file"), grid)
        with blame(self.inputs.in_files[0]):
            parts = tiles(mask, count)
        self._used_options["denoise"] = True
        noisy, result = (
            NiftiWriter(self._folder / name, grid, count, dtype=series.dtype, metadata=self._metadata())
            for name in ("noisy.nii", "denoised.nii")
        )
        for index, volume in series.indexed_volumes():
            for writer in (noisy, result):
                writer.write(volume.reshape(-1, 1, order="F"), first_volume=index)
        noise, baselines = np.zeros(grid.shape, np.float32), self._given("baselines") or slice(None)

        def denoise(tile: Tile) -> int:
            # Only one volume is mapped at a time, as mapped pages count towards a job's memory.
            values = np.stack([noisy.mapped(index)[tile.outer].copy() for index in range(count)], axis=3)
            values, levels = denoise_tile(values, mask, tile, baselines)
            for index in range(count):
                result.mapped(index)[tile.inner] = values[..., index]
            noise[tile.inner] = np.where(mask[tile.inner], levels, 0)
            return int(mask[tile.inner].sum())

        with progress(int(mask.sum()), "MP-PCA") as advance:
            for voxels in map_threads(denoise, parts, self.inputs.num_threads):
                advance(voxels)
        noisy.path.unlink()
        trait = self.output_spec.class_traits()["noise"]
        self._results = {"out_file": str(result.path), "noise": str(self._folder / f"{trait.image_name}.nii.gz")}
        metadata = self._metadata(Description=trait.meaning, Units=trait.units, OutsideMask=trait.outside)
        write_nifti(self._results["noise"], noise, grid, metadata=metadata)
