"""The maps that follow from the variances of a voxel's diffusion tensors."""

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]


def variance_maps(md: _Floats, isotropic: _Floats, microscopic: _Floats) -> dict[str, _Floats]:
    """Return µFA and the kurtoses, in any consistent units.

    ``isotropic`` is Vi, the variance of the pools' mean diffusivities. ``microscopic`` is Vµ = 2.5·Va, the mean over
    the pools of the variance of their eigenvalues. Where it is negative, as a fit without constraints allows, µFA is 0.
    """
    mki, mka = 3 * isotropic / md**2, 1.2 * microscopic / md**2
    ufa = np.sqrt(np.maximum(1.5 * microscopic / (microscopic + isotropic + md**2), 0))
    return {"ufa": ufa, "mki": mki, "mka": mka, "mkt": mki + mka}
