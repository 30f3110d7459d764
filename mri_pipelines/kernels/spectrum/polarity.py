"""The signs of an inversion recovery that was stored as magnitudes."""

import numpy as np

from mri_pipelines.kernels.linalg.vectors import dot
from mri_pipelines.kernels.linalg.wide_nnls import solve_wide_nnls
from mri_pipelines.kernels.runtime.jit import Floats, kernel


@kernel
def restore_signs(columns: Floats, longest: float, times: Floats, signals: Floats) -> None:
    """Negate the early samples of each row of (voxels, samples) magnitudes. ``columns`` is (T1 values, samples).

    Any mixture of recoveries rises with time, so it crosses zero beside its smallest magnitude. Only the sign of
    that sample is in doubt, and it takes the one that a non-negative spectrum fits better.
    """
    spectrum, residual, misfits = np.empty(len(columns)), np.empty(len(times)), np.empty(2)
    for voxel in range(len(signals)):
        signal = signals[voxel]
        if not np.isfinite(dot(signal, signal)):
            continue
        null = times[np.argmin(signal)]
        for sample in range(len(times)):
            signal[sample] *= -1.0 if times[sample] < null else 1.0
        for choice in range(2):
            solve_wide_nnls(columns, longest, signal, spectrum)
            for sample in range(len(times)):
                residual[sample] = signal[sample]
                for column in range(len(columns)):
                    residual[sample] -= spectrum[column] * columns[column, sample]
                signal[sample] *= -1.0 if times[sample] == null else 1.0
            misfits[choice] = dot(residual, residual)
        for sample in range(len(times)):
            signal[sample] *= -1.0 if times[sample] == null and misfits[1] < misfits[0] else 1.0
