"""Kernels of AMURA, which works on the apparent diffusivities D(u) = −ln E(u)/b of one shell."""

import math

import numpy as np

from mri_pipelines.kernels.linalg.symmetric3 import decompose
from mri_pipelines.kernels.linalg.vectors import dot
from mri_pipelines.kernels.runtime.jit import Flags, Floats, Integers, kernel

# A diffusivity is too low below this multiple of what the other directions predict. The moments of E are negative
# powers of D, so one such value can outweigh all the others.
_LOWEST_RATIO = 0.4
# It is too high above this multiple of the voxel's median. No tensor exceeds 4; a sample of zero does.
_HIGHEST_RATIO = 5.0
#: No diffusivity stays below this share of the voxel's mean.
_FLOOR = 0.05
_SWEEPS = 5


@kernel
def repair(diffusivities: Floats, medians: Floats, hat: Floats, most: int, counts: Floats) -> None:
    """Replace the outliers in ``diffusivities`` (voxels, n) by the values of a tensor fitted to the other directions.

    ``medians`` is (voxels,), and ``hat`` (n, n) takes diffusivities to those of their least-squares tensor.
    ``counts`` (voxels,) gets how many were changed; the search ends once that is over ``most``.
    """
    n = len(hat)
    errors, is_replaced = np.zeros(n), np.zeros(n, np.bool_)
    # A sample's error over 1 − its leverage is its distance from the fit to the others alone.
    inflation = np.zeros(n)
    for i in range(n):
        inflation[i] = 1 / (1 - hat[i, i]) if hat[i, i] < 0.99 else 0.0
    for voxel in range(len(diffusivities)):
        values, count = diffusivities[voxel], 0
        for i in range(n):
            is_replaced[i] = values[i] > _HIGHEST_RATIO * medians[voxel]
            if is_replaced[i]:
                values[i], count = medians[voxel], count + 1
        for i in range(n):
            errors[i] = values[i] - dot(hat[i], values)
        while count <= most:
            if count:
                _predict_replaced(values, errors, hat, inflation, is_replaced)
            worst = _worst_low_value(values, errors, inflation, is_replaced)
            if worst < 0:
                break
            is_replaced[worst], count = True, count + 1

        floor = _FLOOR * _mean(values)
        for i in range(n):
            if values[i] < floor and not is_replaced[i]:
                count += 1
            values[i] = max(values[i], floor)
        counts[voxel] = count


@kernel(allocates=False)
def _predict_replaced(values: Floats, errors: Floats, hat: Floats, inflation: Floats, is_replaced: Flags) -> None:
    """Set each replaced value to the fit of all the others, and update ``errors``. As they interact, it is repeated."""
    for _ in range(_SWEEPS):
        for i in range(len(values)):
            if is_replaced[i]:
                change = -errors[i] * inflation[i]
                values[i] += change
                errors[i] += change
                for j in range(len(values)):
                    errors[j] -= change * hat[i, j]


@kernel(allocates=False)
def _worst_low_value(values: Floats, errors: Floats, inflation: Floats, is_replaced: Flags) -> int:
    """Return the value that is too low and whose removal helps the tensor's fit most, or −1 if there is none."""
    worst, largest = -1, 0.0
    for i in range(len(values)):
        if values[i] < _LOWEST_RATIO * (values[i] - errors[i] * inflation[i]) and not is_replaced[i]:
            gain = errors[i] ** 2 * inflation[i]
            if gain > largest:
                worst, largest = i, gain
    return worst


@kernel
def main_axes(diffusivities: Floats, to_tensor: Floats, axes: Floats) -> None:
    """Set ``axes`` (voxels, 3) to the main eigenvector, with z ≥ 0, of each tensor ``to_tensor`` (6, n) @ D."""
    tensor, matrix, vectors = np.zeros(6), np.zeros((3, 3)), np.zeros((3, 3))
    for voxel in range(len(diffusivities)):
        for k in range(6):
            tensor[k] = dot(to_tensor[k], diffusivities[voxel])
        decompose(tensor, matrix, vectors)
        main = 0 if matrix[0, 0] > matrix[1, 1] else 1
        main = main if matrix[main, main] > matrix[2, 2] else 2
        for k in range(3):
            axes[voxel, k] = vectors[k, main] * math.copysign(1.0, vectors[2, main])


@kernel
def integrate(
    diffusivities: Floats,
    to_harmonics: Floats,
    at_axes: Floats,
    half_degrees: Integers,
    powers: Floats,
    gains: Floats,
    moments: Floats,
    anisotropies: Floats,
) -> None:
    """Set each of ``moments`` (voxels, m) to Σ gain_l·c_lm[D^power]·Y_lm(axis), and APA and DiA (voxels, 2).

    ``to_harmonics`` (coefficients, n) takes samples to their coefficients c, and ``at_axes`` (voxels, coefficients)
    holds the harmonics Y along each voxel's axis. ``half_degrees`` (coefficients,) is l/2, by which ``gains``
    (m, degrees) is indexed. ``powers`` is (m,).
    """
    n = diffusivities.shape[1]
    # What each sample adds to each degree's part of a function's value along the axis. Degree 0 is the mean.
    weights, raised = np.zeros((gains.shape[1], n)), np.zeros(n)
    for voxel in range(len(diffusivities)):
        values = diffusivities[voxel]
        weights.fill(0.0)
        for k in range(len(half_degrees)):
            of_degree, harmonic = weights[half_degrees[k]], at_axes[voxel, k]
            for i in range(n):
                of_degree[i] += harmonic * to_harmonics[k, i]
        for m in range(len(powers)):
            _raise(values, 0.0, powers[m], raised)
            moments[voxel, m] = 0.0
            for degree in range(len(weights)):
                if gains[m, degree] != 0:
                    moments[voxel, m] += gains[m, degree] * dot(weights[degree], raised)

        # Each is the sine of an angle to the isotropic counterpart: between propagators, and between the D(u).
        mean = dot(weights[0], values)
        _raise(values, mean, -1.5, raised)
        overlap = dot(weights[0], raised)
        _raise(values, 0.0, -1.5, raised)
        anisotropies[voxel, 0] = _sine(8 * mean * math.sqrt(mean) * overlap**2 / dot(weights[0], raised))
        _raise(values, 0.0, 2.0, raised)
        anisotropies[voxel, 1] = _sine(mean**2 / dot(weights[0], raised))


@kernel(allocates=False)
def _raise(values: Floats, shift: float, power: float, raised: Floats) -> None:
    """Set ``raised`` to (values + shift)^power. Whole and half powers, the usual ones, are many times quicker."""
    whole = math.floor(power)
    if power != whole and power != whole + 0.5:
        for i in range(len(values)):
            raised[i] = (values[i] + shift) ** power
        return
    for i in range(len(values)):
        raised[i] = 1.0 if power == whole else math.sqrt(values[i] + shift)
    for _ in range(whole):
        for i in range(len(values)):
            raised[i] *= values[i] + shift
    for _ in range(-whole):
        for i in range(len(values)):
            raised[i] /= values[i] + shift


@kernel(inline=True, allocates=False)
def _sine(squared_cosine: float) -> float:
    return math.sqrt(min(max(1 - squared_cosine, 0.0), 1.0))


@kernel(reassociate=True, allocates=False)
def _mean(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total / len(values)
