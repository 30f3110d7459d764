"""How far the noise floor of magnitudes raises MiSFIT's RTOP. It needs the noise level, and so the whole scan."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.checks import LEAST_VOXELS, Check, collect_verdicts
from mri_pipelines.diffusion.checks.sample import TissueSample
from mri_pipelines.diffusion.models.misfit.diffusivities import misfit
from mri_pipelines.diffusion.models.misfit.moments import micro_moment
from mri_pipelines.diffusion.models.misfit.options import MicroMomentOptions, MisfitOptions
from mri_pipelines.diffusion.models.misfit.shells import checked_shells
from mri_pipelines.tissue import sampled
from mri_pipelines.voxels import show_progress, single_threaded_blas
from mri_pipelines.xps import Xps

NOISE_BIAS = Check(
    name="misfit-noise-bias",
    measure="the estimated rise of MiSFIT's RTOP by the noise floor, in the median voxel,",
    limit=0.3,
    unit="%",
    cause="The fit takes the floor under the outer shell for slow diffusion. RTAP and QMSD are too high as well.",
    remedy="Compare them only between scans of like noise. If two other shells remain, leave out the highest, with "
    "mri-pipelines xps subsample.",
)

_MOST_FITTED = 500  # voxels
# The square of a mean magnitude exceeds that of its signal by σ² far above the floor, and by π/2 times that at it.
_FLOOR = np.pi / 2
_ANY_TIME = MicroMomentOptions(diffusion_time=1.0)  # it cancels in a ratio


def judge_noise_bias(signal: NDArray[Any], xps: Xps, options: MisfitOptions, noise: float | None = None) -> None:
    """Fit some (voxels, volumes) of a scan with and without the floor, and judge the ratio of their RTOPs.

    ``noise`` is the level before denoising, if the scan was denoised: that removes the scatter, but not the floor.
    """
    if len(signal) < LEAST_VOXELS:
        return
    with single_threaded_blas():
        sample = TissueSample(signal, checked_shells(xps, options)[0])
        if len(sample) < LEAST_VOXELS or not np.isfinite(level := noise or sample.noise):
            return
    measured = sample.signal[sampled(len(sample), _MOST_FITTED)]
    lowered = np.sign(measured) * np.sqrt((measured**2 - _FLOOR * level**2).clip(min=0))
    with collect_verdicts(), show_progress(False):  # the fit of the whole scan has given its own verdicts
        fit = misfit(np.stack([measured, lowered]), xps, options)
        with_floor, without_floor = micro_moment(fit, None, "rtop", options=_ANY_TIME)
    ratios = with_floor / without_floor
    if (ratios := ratios[np.isfinite(ratios)]).size:
        NOISE_BIAS.judge(np.median(ratios) - 1)
