"""Rigid alignment of a scan to an anatomical image of another contrast, by SimpleITK's mutual information.

The scan is ITK's fixed image, so its own voxels are the samples and only the finer anatomy is interpolated. That is
what lets a slab of a few thick slices be aligned. No sample is drawn at random, and one thread adds them up, so the
result is the same on every run.
"""

from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine, from_matvec
from numpy.typing import NDArray
from scipy import ndimage

from mri_pipelines.registration.volumes import Volume, voxel_centres


class _Resolution(NamedTuple):
    """In mm, the Gaussian that smooths both images and the optimiser's steps; and the most voxels to sample."""

    sigma: float
    first_step: float
    last_step: float
    samples: int


_COARSE = _Resolution(2.5, 4.0, 0.1, 9_000)
_MIDDLE = _Resolution(1.2, 1.0, 0.02, 45_000)
_FINE = _Resolution(0.0, 0.4, 0.005, 180_000)
_BINS = 32
_MOST_STEPS = 80
#: A turn by one radian moves a typical voxel about this far, which weighs angles against shifts.
_RADIUS_MM = 50.0
_START_SHIFT_MM = 10.0
_MASK_MARGIN_MM = 3.0
_HUMAN_WIDTH_MM, _LEAST_HUMAN_WIDTH_MM = 200.0, 60.0


def align_rigidly(scan: Volume, anatomy: Volume, brain: Volume | None = None) -> NDArray[np.float64]:
    """Return the (4, 4) matrix that takes a point of the scan to the same point of the anatomy, in RAS+ mm.

    With ``brain``, a mask in the anatomy's space, the last level looks at the brain alone: the neck and jaw move on
    their own, and fat is displaced by its chemical shift.
    """
    factor = magnification(anatomy)
    scan, anatomy = (unshaded(volume.magnified(factor)) for volume in (scan, anatomy))
    head = foreground(scan)
    centre = _centre(scan, head)
    coarse = _Level(scan, head, anatomy, centre, _COARSE)
    # Where the headers put the head, and where its bulk lies, in case that the two come from different sessions.
    shifts = [np.zeros(3), _centre(anatomy, foreground(anatomy)) - centre]
    shifts += [sign * _START_SHIFT_MM * axis for axis in np.eye(3) for sign in (1, -1)]
    found = sorted((coarse.optimise(from_matvec(np.eye(3), shift)) for shift in shifts), key=lambda result: result[0])
    middle = _Level(scan, head, anatomy, centre, _MIDDLE)
    matrix = min((middle.optimise(start) for _, start in found[:3]), key=lambda result: result[0])[1]
    if brain is not None:
        inside = brain.nearest(voxel_centres(head.shape, matrix @ scan.affine) / factor).reshape(head.shape) > 0
        if inside.any():
            head = ndimage.distance_transform_edt(~inside, scan.voxel_sizes) <= _MASK_MARGIN_MM
    matrix = _Level(scan, head, anatomy, centre, _FINE).optimise(matrix)[1]
    return np.asarray(from_matvec(matrix[:3, :3], matrix[:3, 3] / factor))


def magnification(volume: Volume) -> float:
    """Return the factor that makes a small animal's image as wide as a human's, whom the lengths here suit; else 1."""
    width = float(np.max(volume.voxel_sizes * volume.values.shape))
    return _HUMAN_WIDTH_MM / width if width < _LEAST_HUMAN_WIDTH_MM else 1.0


def foreground(volume: Volume) -> NDArray[np.bool_]:
    """Return the voxels of the head with a rim of air, since its outline places it too."""
    smooth = volume.smoothed(3.0).values
    return np.asarray(smooth > 0.25 * smooth[smooth >= 0.99 * smooth.mean()].mean())


def unshaded(volume: Volume) -> Volume:
    """Return a volume without non-finite or extreme values, and without its coil's ramp of brightness."""
    values = np.abs(np.nan_to_num(volume.values, nan=0, posinf=0, neginf=0)).astype(np.float32)
    values /= values.max()
    small = Volume(values, volume.affine).thinned(4 * volume.voxel_sizes.min() if values.size > 10**5 else 0)
    tissue = small.values > 0.5 * small.values.mean()
    # Only a ramp is removed: anything more supple would follow the anatomy, and differently in each contrast.
    points = voxel_centres(small.values.shape, small.affine)[tissue.ravel()]
    middle = points.mean(axis=0)
    design = np.column_stack([np.ones(len(points)), points - middle])
    slope = np.linalg.lstsq(design, np.log(small.values[tissue]), rcond=1e-6)[0][1:] @ volume.affine[:3, :3]
    for axis, length in enumerate(values.shape):
        ramp = np.exp(-slope[axis] * (np.arange(length) - length / 2)).astype(np.float32)
        values *= ramp.reshape([-1 if other == axis else 1 for other in range(3)])
    return Volume(np.minimum(values, np.percentile(values[values >= 0.99 * values.mean()], 99.5)), volume.affine)


def at_resolution_of(anatomy: Volume, scan: Volume, sigma: float = 0.0) -> Volume:
    """Return the anatomy about as blurred as the scan is by its voxels, and by a Gaussian of ``sigma`` mm more."""
    # The variance of a box is a twelfth of its squared width.
    along_anatomy = (anatomy.affine[:3, :3] / anatomy.voxel_sizes).T @ scan.affine[:3, :3]
    variance = np.maximum((along_anatomy**2).sum(axis=1) - anatomy.voxel_sizes**2, 0) / 12
    return anatomy.smoothed(np.sqrt(variance + sigma**2))


def _centre(volume: Volume, inside: NDArray[np.bool_]) -> NDArray[np.float64]:
    return np.asarray(apply_affine(volume.affine, ndimage.center_of_mass(inside)))


class _Level:
    """Both images at one resolution. ITK is given RAS+ positions as they are, since it never sees their files."""

    def __init__(
        self, scan: Volume, sampled: NDArray[np.bool_], anatomy: Volume, centre: NDArray[np.float64], at: _Resolution
    ) -> None:
        sigma, self._first_step, self._last_step, samples = at
        spacing = scan.voxel_sizes.min()
        while Volume(sampled, scan.affine).thinned(spacing).values.sum() > samples:
            spacing += 0.5
        self._fixed = _itk_image(scan.smoothed(sigma).thinned(spacing))
        self._mask = _itk_image(Volume(sampled, scan.affine).thinned(spacing))
        self._moving = _itk_image(at_resolution_of(anatomy, scan, max(sigma, 0.5)).thinned(sigma))
        self._centre = centre

    def optimise(self, start: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        """Return the least cost that is found from a matrix, and the matrix that has it."""
        transform = sitk.Euler3DTransform()
        transform.SetCenter(self._centre.tolist())
        transform.SetMatrix(start[:3, :3].ravel().tolist(), 1e-6)
        transform.SetTranslation((apply_affine(start, self._centre) - self._centre).tolist())
        method = sitk.ImageRegistrationMethod()
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.SetMetricAsMattesMutualInformation(_BINS)
        method.SetMetricFixedMask(self._mask)
        method.MetricUseFixedImageGradientFilterOff()
        method.MetricUseMovingImageGradientFilterOff()
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(self._first_step, self._last_step, _MOST_STEPS, 0.7, 1e-12)
        method.SetOptimizerScales([_RADIUS_MM**2] * 3 + [1] * 3)
        method.SetInitialTransform(transform)
        try:
            method.Execute(self._fixed, self._moving)
        except RuntimeError:  # the images do not overlap from here, which the check of the result will tell
            return np.inf, start
        rotation = np.reshape(transform.GetMatrix(), (3, 3))
        return method.GetMetricValue(), from_matvec(rotation, np.array(transform.TransformPoint((0.0, 0.0, 0.0))))


def _itk_image(volume: Volume) -> sitk.Image:
    image = sitk.GetImageFromArray(volume.values.T.astype(np.float32))
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetSpacing(volume.voxel_sizes.tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.voxel_sizes).ravel().tolist())
    return image
