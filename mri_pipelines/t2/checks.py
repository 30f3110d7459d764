"""Checks of a multi-echo scan, whichever method fits it. Each method's own checks are in its folder.

They need the whole scan, so a workflow makes them in its report, where all chunks meet.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.checks import Check
from mri_pipelines.errors import InputError, warn
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.t2.decays import checked_inputs, checked_map
from mri_pipelines.t2.echo_model.options import LARGEST_RADIANS, EchoTrainOptions
from mri_pipelines.t2.sample import TissueSample
from mri_pipelines.voxels import Status, check_fitted, checked_mask

_CHECK_TE = "Check `te`, which is in seconds."

ECHO_SPACING = Check(
    name="t2-echo-spacing",
    measure="the spacing of the echoes",
    limit=2,
    fails_below=True,
    unit="ms",
    cause="No imaging sequence refocuses so fast, so the times may have been divided by 1000 twice.",
    remedy=_CHECK_TE,
)
RESIDUAL_SIZE = Check(
    name="t2-residuals",
    measure="the size of the residuals over that of the noise",
    limit=4,
    cause="The volumes are not one decay: echoes may be out of order, or slices and echoes mixed up in a conversion.",
    remedy="Page through the volumes, each of which should be a dimmer copy of the last, and convert the scan again.",
)
RESIDUAL_PATTERN = Check(
    name="t2-residual-pattern",
    measure="the residual that the voxels share at several echoes, relative to their largest echo,",
    limit=0.006,
    unit="%",
    cause=(
        "The model does not describe this train, which biases the myelin water fraction. An echo may be missing or out "
        "of order, the refocusing angles may not be those stated, or a 2D scan's slice profile may show."
    ),
    remedy=(
        "Compare the echoes, the angles and any B1 map with the protocol. A 2D scan that was fitted with ideal pulses "
        "needs `slice_profile=estimate`."
    ),
)
ODD_ECHO = Check(
    name="t2-odd-echo",
    measure="the excess of one echo's residual over every other's, relative to the largest echo,",
    limit=0.008,
    unit="%",
    cause="A volume is unlike its neighbours: it may be a map that the scanner derived, or be scaled differently.",
    remedy=(
        "Look at it. Leave it out if it is no echo, as `skip_echoes` and `last_echo` do at either end of the train; "
        "otherwise convert the scan again, with its scale factors."
    ),
)
LOWEST_ANGLE = Check(
    name="t2-flip-angle",
    measure="the share of the tissue whose refocusing angle is the lowest that was searched",
    limit=0.2,
    cause="The true angles may be lower still, or the volumes are not a spin-echo train in order.",
    remedy="Look at the map of the angle. If the protocol has such low angles, lower `min_flip_angle`.",
)
ECHO_COUNT = Check(
    name="t2-few-echoes",
    measure="the number of echoes",
    limit=20,
    fails_below=True,
    cause="So few echoes cannot support a myelin water fraction.",
    remedy="Do not read one from this scan. Use the T2 that `single_t2` maps.",
)
FIRST_ECHO = Check(
    name="t2-first-echo",
    measure="the time of the first echo",
    limit=20.5,
    unit="ms",
    cause="By then most of the signal of myelin water has gone.",
    remedy=f"{_CHECK_TE} If it is right, do not read a myelin water fraction from this scan.",
)
TRAIN_LENGTH = Check(
    name="t2-short-train",
    measure="the signal that is left at the last echo, in the quarter of the tissue that decays fastest,",
    limit=0.4,
    unit="%",
    cause="The train ends too early to tell the pools of water apart, or the volumes are not echoes.",
    remedy="Give all the echoes of the train. If these are all, they support only `single_t2`, and no fraction.",
)
SIGNAL_TO_NOISE = Check(
    name="t2-snr",
    measure="the tissue's median signal-to-noise ratio",
    limit=35,
    fails_below=True,
    cause="The scan is noisy, or its volumes are not one decay. A voxel's myelin water fraction is then mostly bias.",
    remedy="Average the decays of a region before fitting them, or use the spatial fit.",
)

_LEAST_NOISE = 0.005  # relative to the largest echo: a denoised scan shows less, but follows the model no more closely
_EARLY_ECHOES = 4


def inspect_scan(
    signal: ArrayLike,
    options: EchoTrainOptions,
    b1: ArrayLike | None,
    mask: ArrayLike | None,
    noise: ArrayLike | None = None,
) -> TissueSample:
    """Refuse or judge a whole scan, given as to `t2map`, and return the sample by which to judge its maps."""
    sample = sample_of_scan(signal, options, b1, mask, noise)
    judge_echoes(sample)
    return sample


def sample_of_scan(
    signal: ArrayLike,
    options: EchoTrainOptions,
    b1: ArrayLike | None,
    mask: ArrayLike | None,
    noise: ArrayLike | None = None,
) -> TissueSample:
    """Do the same without judging the scan."""
    echoes, *angles = checked_inputs(signal, b1, options)
    inside = checked_mask(mask, echoes.shape[:-1])
    read_angles = np.atleast_1d(angles[0]).__getitem__ if angles else None
    levels = None if noise is None else checked_map(noise, "noise", inside.shape)
    sample = TissueSample(inside, np.atleast_2d(echoes).__getitem__, read_angles, options, levels)
    _refuse_radians(sample)
    return sample


def _refuse_radians(sample: TissueSample) -> None:
    if sample.given_angles is None or sample.train.flip_angle is not None:  # the options have judged their own
        return
    angles = sample.given_angles[sample.given_angles > 0]
    if angles.size and (median := np.median(angles)) <= LARGEST_RADIANS:
        raise InputError(
            f"The refocusing angles of the B1 map have a median of {median:.3g}, which looks like radians or a ratio. "
            "Give them in degrees: a ratio of 1 is 180."
        )


def judge_fitted(model: str, sample: TissueSample, status: NDArray[Any]) -> None:
    """Judge how much of the tissue a method, named as in "t2-posterior", could not fit."""
    if not (status == Status.FITTED).any():
        warn(f"No voxel was fitted: none in the mask is finite with a first echo above {sample.train.threshold:g}.")
    statuses = sample.values_of(status)
    check_fitted(model, statuses, np.ones(len(statuses), bool))


def judge_echoes(sample: TissueSample) -> None:
    """Judge whether the volumes are the train that the options describe."""
    if not sample.train.spin_echo_times:
        ECHO_SPACING.judge(1000 * sample.train.te)
    if sample.is_too_small:
        return
    shared = _shared_residuals(sample.fit.decays - sample.fit.curves)
    second, worst = np.argsort(shared)[-2:]
    if RESIDUAL_SIZE.judge(_residuals_over_noise(sample)).failed and shared[worst] <= 2 * shared[second]:
        return  # no one echo is to blame, and the finer checks would only add wrong guesses
    which = f"It is echo {worst + 1} of {len(shared)}."
    if worst < _EARLY_ECHOES:  # the angle and the shortest T2 adapt to the first echoes, and pass their fault on
        which = f"It shows at echo {worst + 1}, but may lie in an earlier one, as from a 2D scan's slice profile."
    ODD_ECHO.judge(shared[worst] - shared[second], which)
    RESIDUAL_PATTERN.judge(shared[second], f"It is largest at echoes {worst + 1} and {second + 1}.")
    if sample.given_angles is None:
        LOWEST_ANGLE.judge_share(sample.fit.flip_angle < sample.train.min_flip_angle + 0.01)


def judge_myelin_support(sample: TissueSample) -> None:
    """Judge whether the scan holds enough to read a myelin water fraction from."""
    if ECHO_COUNT.judge(sample.echoes.shape[1]).failed:
        return  # further reasons would only bury this one
    FIRST_ECHO.judge(1000 * sample.train.times_of(1)[0])
    if sample.is_too_small:
        return
    if not _residuals_over_noise(sample) > RESIDUAL_SIZE.limit:  # otherwise the fit says nothing of decay or noise
        TRAIN_LENGTH.judge(np.percentile(sample.fit.curves[:, -2:].mean(axis=1), 25))
        SIGNAL_TO_NOISE.judge(1 / np.median(sample.fit.noise_level))


def _residuals_over_noise(sample: TissueSample) -> float:
    """Compare the fit's noise level with one that assumes no model, or return NaN if there are too few voxels.

    Whatever n decays of m echoes hold, their least singular value is about σ(√n − √m) unless it fills all m directions.
    """
    fit = sample.fit
    n, m = fit.decays.shape
    if n < 2 * m:
        return np.nan
    # Each decay in one unit, so that all have the same noise; but no spike may overflow.
    scales = np.minimum(fit.scale / np.median(fit.scale), 10)
    decays = sample.echoes[fit.voxels] / fit.scale[:, np.newaxis] * scales[:, np.newaxis]
    noise = np.linalg.svd(decays, compute_uv=False)[-1] / (np.sqrt(n) - np.sqrt(m))
    return float(np.median(fit.residual_level * scales) / max(noise, _LEAST_NOISE))


def _shared_residuals(residuals: Floats) -> Floats:
    """Return the size of each echo's median over (voxels, echoes), less what noise alone could make it."""
    medians = np.median(residuals, axis=0)
    noise = np.median(np.std(residuals - medians, axis=1))
    # A quarter of the noise for the bias of a non-negative fit to magnitudes, and three standard errors of a median.
    allowance = noise * (0.25 + 3 * 1.25 / np.sqrt(len(residuals)))
    return np.asarray(np.maximum(np.abs(medians) - allowance, 0))
