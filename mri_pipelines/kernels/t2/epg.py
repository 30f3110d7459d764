"""Echo amplitudes of a CPMG train by the extended phase graph, and their interpolation over the flip angle."""

import math

import numpy as np

from mri_pipelines.kernels.linalg.intrinsics import short_loop
from mri_pipelines.kernels.runtime.jit import Floats, kernel
from mri_pipelines.kernels.runtime.simd import LANES, absolute, load, multiply_add, splat, store

#: Terms of the polynomial that stands for the echoes within one narrow cell of angles.
TERMS = 10


def signed_echoes(n_echoes: int, angle: float, control_angle: float, te: float, t1: float, t2_times: Floats) -> Floats:
    """Return (n_echoes, n_t2) echoes for pulses of α/2, α, αβ/180, αβ/180 …; a scanner sees their absolute value.

    α is ``angle`` and β is ``control_angle``, in degrees; the times share any unit.
    """
    echoes, longitudinal = np.zeros((n_echoes, len(t2_times))), np.zeros((n_echoes, len(t2_times)))
    transverse, half_decay = np.zeros((2 * n_echoes + 1, len(t2_times))), np.zeros(len(t2_times))
    _follow_states(angle, control_angle, te, t1, t2_times, half_decay, transverse, longitudinal, echoes)
    return echoes


@kernel(allocates=False)
def _follow_states(
    angle: float, control_angle: float, te: float, t1: float, t2_times: Floats, half_decay: Floats, transverse: Floats,
    longitudinal: Floats, echoes: Floats,
) -> None:  # fmt: skip
    """Fill ``echoes``, from states that are zero. The caller allocates, which would take a second to compile."""
    n_echoes, n_t2 = echoes.shape
    # Row origin + k of `transverse` holds the dephasing state of order k, and origin − 1 − k the rephasing one.
    # All states move up an order between two pulses, so only the origin need move.
    for j in range(n_t2):
        half_decay[j] = math.exp(-0.5 * te / t2_times[j])
        transverse[n_echoes, j] = math.sin(math.radians(angle) / 2) * half_decay[j]
    t1_decay = math.exp(-te / t1)
    for echo in range(n_echoes):
        pulse = math.radians(angle if echo == 0 else angle * control_angle / 180)
        kept, swapped = math.cos(pulse / 2) ** 2, math.sin(pulse / 2) ** 2
        sine, cosine = math.sin(pulse), math.cos(pulse)
        origin = n_echoes - echo
        for order in range(echo + 1 if echo < origin else origin):  # higher ones are empty, or cannot refocus in time
            dephasing, rephasing = transverse[origin + order], transverse[origin - 1 - order]
            stored = longitudinal[order]
            for j in range(n_t2):
                plus, minus, z = dephasing[j], rephasing[j], stored[j]
                decay = half_decay[j] * half_decay[j]
                dephasing[j] = (kept * plus + swapped * minus + sine * z) * decay
                rephasing[j] = (swapped * plus + kept * minus - sine * z) * decay
                stored[j] = (0.5 * sine * (minus - plus) + cosine * z) * t1_decay
        for j in range(n_t2):  # the echo comes halfway to the next pulse
            echoes[echo, j] = transverse[origin - 1, j] / half_decay[j] if half_decay[j] > 0 else 0.0


@kernel(allocates=False)
def interpolate_echoes(polynomials: Floats, position: float, echoes: Floats) -> None:
    """Fill ``echoes``, (n_t2, padded echoes), with the absolute value of polynomials at ``position`` in [−1, 1].

    ``polynomials`` is (n_t2, padded echoes / LANES, TERMS, LANES), the highest power first.
    """
    x = splat(position)
    square = x * x
    for j in range(polynomials.shape[0]):
        for part in range(polynomials.shape[1]):
            short_loop()
            # Two chains of Horner's rule, each half as long as one.
            odd, even = load(polynomials, (j, part, 0, 0)), load(polynomials, (j, part, 1, 0))
            for term in range(2, TERMS, 2):
                odd = multiply_add(odd, square, load(polynomials, (j, part, term, 0)))
                even = multiply_add(even, square, load(polynomials, (j, part, term + 1, 0)))
            store(echoes, (j, part * LANES), absolute(multiply_add(odd, x, even)))
