"""Cramér-Rao lower bounds of a sum of compartments in white Gaussian noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.spectrum.crlb.expression import Expression

MAX_UNKNOWNS = 500
MAX_DERIVATIVES = 2_000_000
#: Of the Jacobian with unit columns. Beyond it, rounding leaves the bounds fewer than four digits.
_LARGEST_CONDITION = 1e12


@dataclass(frozen=True, eq=False)
class Experiment:
    """A signal model, where it is measured, and the tissue for which bounds are wanted.

    ``signal`` is one compartment's, in the names of ``parameters`` and ``encodings``. ``measurements`` is
    (measurements, encodings), and ``compartments`` is (compartments, 1 + parameters) with the weight first.
    """

    signal: Expression
    parameters: tuple[str, ...]
    encodings: tuple[str, ...]
    measurements: NDArray[np.float64]
    compartments: NDArray[np.float64]
    noise_std: float


def variance_bounds(experiment: Experiment) -> NDArray[np.float64]:
    """Return the least variance that an unbiased estimate of each entry of ``compartments`` can have."""
    count, unknowns = len(experiment.measurements), experiment.compartments.size
    if unknowns > MAX_UNKNOWNS or count * unknowns > MAX_DERIVATIVES:
        raise InputError(
            f"There are {unknowns:,} unknowns and {count:,} measurements. The limits are {MAX_UNKNOWNS} unknowns "
            f"and {MAX_DERIVATIVES:,} for the product."
        )
    if count < unknowns:
        raise _singular(f"{count} measurements cannot determine {unknowns} unknowns")
    jacobian = _jacobian(experiment)
    scales = np.abs(jacobian).max(axis=0)
    if not scales.all():
        raise _singular(f"the signal does not depend on {_unknown(experiment, scales.argmin())}")
    # The Fisher information would square the condition number, so it is never formed.
    _, strengths, directions = np.linalg.svd(jacobian / scales, full_matrices=False)
    if strengths[0] > _LARGEST_CONDITION * strengths[-1]:
        tangled = [_unknown(experiment, index) for index in sorted(np.argsort(-np.abs(directions[-1]))[:2])]
        raise _singular(f"the measurements cannot tell {' from '.join(tangled)}")
    with np.errstate(over="ignore"):
        deviations = experiment.noise_std * np.linalg.norm(directions.T / strengths, axis=1) / scales
        variances = np.asarray(deviations**2)
    if not np.isfinite(variances).all():
        raise _singular(f"the signal hardly depends on {_unknown(experiment, variances.argmax())}")
    return variances.reshape(experiment.compartments.shape)


def _jacobian(experiment: Experiment) -> NDArray[np.float64]:
    """Return the derivatives of the summed signal, (measurements, unknowns)."""
    weights, *parameters = experiment.compartments.T
    values = dict(zip(experiment.encodings, experiment.measurements.T[..., np.newaxis], strict=True))
    values |= dict(zip(experiment.parameters, parameters, strict=True))
    signal, gradient = experiment.signal.differentiate(values, experiment.parameters)
    with np.errstate(all="ignore"):
        jacobian = np.dstack([signal, weights[:, np.newaxis] * gradient]).reshape(len(signal), -1)
    if not np.isfinite(jacobian).all():
        measurement, index = np.argwhere(~np.isfinite(jacobian))[0]
        raise InputError(
            f"At measurement {measurement + 1} the derivative with respect to {_unknown(experiment, index)} is not "
            "a finite real number. Check the formula and the values."
        )
    return jacobian


def _unknown(experiment: Experiment, index: int | np.integer) -> str:
    compartment, column = divmod(int(index), experiment.compartments.shape[1])
    return f"{('the weight', *experiment.parameters)[column]} of component {compartment + 1}"


def _singular(cause: str) -> InputError:
    return InputError(f"The Fisher information is singular: {cause}. Add measurements or simplify the model.")
