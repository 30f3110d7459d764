"""The covariance fit, and its maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mri_pipelines.diffusion.arrays import without_failures
from mri_pipelines.diffusion.checks.variances import VarianceChecks
from mri_pipelines.diffusion.models.qti.checks import GAINS, RISING, gain_difference
from mri_pipelines.diffusion.models.qti.design import BULK, SHEAR, QtiDesign
from mri_pipelines.diffusion.models.qti.options import QtiOptions
from mri_pipelines.diffusion.variances import variance_maps
from mri_pipelines.kernels.diffusion.qti.blocks import COVARIANCES, FACTORS, UNKNOWNS, WIDTH
from mri_pipelines.kernels.diffusion.qti.fit import fit_covariances
from mri_pipelines.kernels.runtime.jit import Floats
from mri_pipelines.voxels import STATUS_OUTPUT, Output, Status, checked_mask, map_voxels
from mri_pipelines.xps import Xps

_SCALARS = ("s0", "md", "fa", "ufa", "mki", "mka", "mkt", "mk", "op", "residual")
_SHAPES = {**dict.fromkeys(_SCALARS, ()), "tensor": (6,), "covariance": (COVARIANCES,)}
_TENSOR_ORDER = [0, 3, 4, 1, 5, 2]  # from xx, yy, zz, xy, xz, yz to the order of `dti`
# Below this product of MD and the highest b nothing has decayed, and ratios to MD mean nothing.
_LEAST_DECAY = 1e-3
_BLOCK_SIZE = 256


@dataclass(frozen=True)
class QtiFit:
    """The maps of `qti`: 0 outside the mask, and NaN where the fit failed.

    Those that the acquisition does not determine are None: ``ufa``, ``mki``, ``mka`` and ``op`` with linear encoding
    alone, and ``covariance`` unless there is planar encoding too.
    """

    s0: NDArray[np.float64]  #: the signal at b = 0, in the first series
    tensor: NDArray[np.float64]  #: (..., 6) the mean tensor in mm²/s: xx, xy, xz, yy, yz, zz
    md: NDArray[np.float64]  #: its mean diffusivity, in mm²/s
    fa: NDArray[np.float64]  #: its fractional anisotropy
    mk: NDArray[np.float64]  #: mean kurtosis, 3·Vi/MD² + 1.2·Vs/MD²: the mean of the kurtosis tensor
    mkt: NDArray[np.float64]  #: total kurtosis, MKi + MKa: that of the powder average
    residual: NDArray[np.float64]  #: root mean square error of the signal, over S₀
    status: NDArray[np.uint8]
    ufa: NDArray[np.float64] | None = None  #: microscopic FA
    mki: NDArray[np.float64] | None = None  #: isotropic kurtosis, 3·Vi/MD²
    mka: NDArray[np.float64] | None = None  #: anisotropic kurtosis, 1.2·Vµ/MD²
    op: NDArray[np.float64] | None = None  #: order parameter: 1 for parallel pools, 0 for random ones
    #: (..., 21) in mm⁴/s²: row by row, the upper triangle of the covariance of xx, yy, zz, √2·xy, √2·xz and √2·yz
    covariance: NDArray[np.float64] | None = None


def qti(
    dwi: ArrayLike, xps: Xps, options: QtiOptions = QtiOptions(), *, mask: ArrayLike | None = None, threads: int = 1
) -> QtiFit:
    """Fit the mean D and the covariance C of each voxel's diffusion tensors: q-space trajectory imaging.

    The model is ln S = ln S₀ − B·D + ½·BᵀCB, and its squared errors are weighted by the measured S². By default the
    result is the exact optimum over positive semi-definite D and C. Where that has a µFA over 1, which no mixture of
    tensors can have, C is fitted again with D held and µFA at most 1.

    Parameters
    ----------
    dwi
        The signal, (..., volumes), in any unit. Samples that are not positive are left out.
    xps
        The acquisition, with each volume's b-tensor. Linear encoding alone gives fewer maps.
    options
        Whether to constrain the fit, and whether each series has its own S₀.
    mask
        The voxels to fit, (...). By default all.
    threads
        How many to run. They change no result.

    Returns
    -------
    QtiFit
        Maps of shape (...). A voxel has the status of bad data if its signal is not finite, does not decay, or has
        too few positive samples.

    Raises
    ------
    InputError
        If the scan has too few shapes, shells or directions. The message says what to acquire.

    References
    ----------
    Westin C-F, Knutsson H, Pasternak O, et al. Q-space trajectory imaging for multidimensional diffusion MRI of the
    human brain. NeuroImage 135 (2016) 345-362.

    Herberthson M, Boito D, Dela Haije T, Feragen A, Westin C-F, Özarslan E. Q-space trajectory imaging with
    positivity constraints (QTI+). NeuroImage 238 (2021) 118198.

    Examples
    --------
    >>> from mri_pipelines import diffusion
    >>> scan = diffusion.btensor_phantom()
    >>> bool(qti(scan.dwi, scan.xps, mask=scan.mask).ufa.max() <= 1)
    True
    """
    design = QtiDesign(xps, options)
    encoding, is_constrained = design.encoding, options.qti_fit == "constrained"
    signal, checks = encoding.checked_signal(dwi), VarianceChecks("qti", encoding, design.series)
    model = (design.matrix, design.series, design.undetermined, is_constrained, design.separates_variances)

    def fit_block(block: Floats) -> dict[str, ArrayLike]:
        count = len(block)
        unknowns, s0, errors = np.zeros((count, WIDTH)), np.ones((count, design.series.max() + 1)), np.zeros(count)
        fit_covariances(block, *model, unknowns, s0, errors, status := np.zeros(count, np.uint8))
        with np.errstate(all="ignore"):
            maps = _maps(unknowns, encoding.b.max(), is_constrained)
            maps |= {"s0": s0[:, 0], "residual": errors / s0.mean(axis=1)}
        status[~(maps["md"] * encoding.b.max() > _LEAST_DECAY)] = Status.BAD_DATA
        return without_failures(maps, status) | checks.flags(block, encoding.averages(block))

    outputs = {name: Output(shape, outside=0) for name, shape in _SHAPES.items() if name not in design.absent}
    outputs |= {"status": STATUS_OUTPUT, **checks.OUTPUTS}
    maps: dict[str, Any] = map_voxels(
        fit_block, [signal], outputs, mask=mask, threads=threads, label="QTI", block_size=_BLOCK_SIZE
    )
    tissue = checks.judge(maps)
    # The mean of ln S over directions, −b·MD + b²·MD²·MK/6 for linear encoding, has its minimum at b = 3/(MD·MK).
    RISING.judge_share(encoding.b.max() * maps["md"][tissue] * maps["mk"][tissue] > 3)
    if options.qti_series_gains is None and encoding.series.any() and not design.series.any():
        inside = checked_mask(mask, signal.shape[:-1])
        GAINS.judge(gain_difference((volume[inside] for volume in np.moveaxis(signal, -1, 0)), encoding))
    return QtiFit(**maps)


def _maps(unknowns: Floats, highest_b: float, is_constrained: bool) -> dict[str, Floats]:
    """Return every map of a block, from the entries of C and D with b in units of ``highest_b``."""
    covariance, tensor = unknowns[:, :COVARIANCES], unknowns[:, COVARIANCES:UNKNOWNS]
    md = tensor[:, :3].mean(axis=1)
    bulk, shear = (covariance * BULK).sum(axis=1), (covariance * SHEAR).sum(axis=1)
    # The variance of the mean tensor's eigenvalues
    macroscopic = (((tensor[:, :3] - md[:, None]) ** 2).sum(axis=1) + (tensor[:, 3:] ** 2).sum(axis=1)) / 3
    if is_constrained:  # only rounding lies beyond these bounds, and those below
        bulk, shear = np.maximum(bulk, 0), np.maximum(shear, 0)
    microscopic = shear + macroscopic
    maps = variance_maps(md, bulk, microscopic) | {
        "fa": np.sqrt(1.5 * macroscopic / (macroscopic + md**2)),
        "mk": (3 * bulk + 1.2 * shear) / md**2,
        "op": np.sqrt(np.where(microscopic > 0, macroscopic / microscopic, 0)),
        "md": md / highest_b,
        "tensor": (tensor / FACTORS[COVARIANCES:])[:, _TENSOR_ORDER] / highest_b,
        "covariance": covariance / FACTORS[:COVARIANCES] / highest_b**2,
    }
    return maps | {name: np.minimum(maps[name], 1) for name in ("fa", "ufa") if is_constrained}
