"""Making a mask, and bringing one to a scan's grid."""

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.interfaces.base import Interface
from mri_pipelines.interfaces.chunks import SeriesInputSpec
from mri_pipelines.interfaces.specs import InputSpec
from mri_pipelines.io.images.nifti import write_nifti
from mri_pipelines.io.images.reading import read_mask
from mri_pipelines.io.images.series import Series
from mri_pipelines.voxels import brighter_values


def bright_object(volume: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return the mask that `BrainMask` makes from finite values (x, y, z)."""
    from dipy.segment.mask import multi_median
    from dipy.segment.threshold import otsu
    from scipy.ndimage import binary_fill_holes

    # Unclipped, bright fluid draws the threshold up into the tissue.
    clipped = np.clip(volume, 0, np.percentile(brighter_values(volume), 75))
    smooth = multi_median(clipped, 1, 2)
    mask = smooth > 0
    if smooth.max() > smooth.min():
        # Where no value lies between the two classes, Otsu's threshold touches the darker one.
        bright = smooth > otsu(smooth)
        mask = smooth > (smooth[bright].mean() + smooth[~bright].mean()) / 2
    return np.asarray(binary_fill_holes(mask, structure=np.ones((3, 3, 1))))


class _MaskOutputSpec(TraitedSpec):
    mask_file = File(exists=True, desc="the mask, on the scan's grid")


class BrainMask(Interface):
    """Make a mask from the mean of the chosen volumes by DIPY's median filter and Otsu threshold, with holes filled.

    It finds the bright object, so it keeps whatever scalp is as bright as brain.
    """

    input_spec = SeriesInputSpec
    output_spec = _MaskOutputSpec

    def _run(self) -> None:
        series = Series([self._open(path) for path in self.inputs.in_files], self._given("volumes"))
        total = np.zeros(series.grid.shape)
        for _, volume in series.indexed_volumes():
            total += np.nan_to_num(volume, nan=0, posinf=0, neginf=0)
        mask = bright_object(total)
        if not mask.any():
            raise InputError(f"{self.inputs.in_files[0]}: nothing stands out to make a mask from. Give a mask.")
        self._results["mask_file"] = path = str(self._folder / "desc-brain_mask.nii.gz")
        metadata = self._metadata(Description="mask by median filter and Otsu threshold", Units="label", Type="Brain")
        write_nifti(path, mask, series.grid, dtype=np.uint8, metadata=metadata)


class _ResampleMaskInputSpec(InputSpec):
    in_file = File(exists=True, mandatory=True, desc="a mask in the scan's space, on any grid")
    reference_files = InputMultiObject(File(exists=True), mandatory=True, desc="the scan")
    mask_by_index = traits.Bool(False, usedefault=True, desc="match a mask of the scan's shape by voxel index instead")


class ResampleMask(Interface):
    """Bring a mask to a scan's grid by nearest neighbours. It trusts both affines, and registers nothing."""

    input_spec = _ResampleMaskInputSpec
    output_spec = _MaskOutputSpec

    def _run(self) -> None:
        grid = self._open(self.inputs.reference_files[0]).grid
        self._results["mask_file"] = path = str(self._folder / "mask.nii")
        by_index = self.inputs.mask_by_index
        mask = read_mask(self.inputs.in_file, grid, resample=not by_index, by_index=by_index)
        write_nifti(path, mask, grid, dtype=np.uint8, metadata=self._metadata())
