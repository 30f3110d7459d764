"""What a shaped pulse does at each position across a slice, and the echoes of a train of such pulses.

A rotation is given by its Cayley-Klein parameters a and b (Pauly et al., IEEE Trans Med Imaging 10, 1991). It turns
M₊ = Mx + iMy and Mz into

    M₊ ← a*²·M₊ − b²·M₊* + 2a*b·Mz
    Mz ← −a*b*·M₊ − ab·M₊* + (|a|² − |b|²)·Mz

A hard pulse of angle α about x has a = cos(α/2) and b = i·sin(α/2).
"""

import math

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.kernels.runtime.jit import Floats, kernel

Complexes = NDArray[np.complex128]


@kernel
def rotate(tips: Floats, dephasings: Floats) -> Floats:
    """Return (4, positions): Re a, Im a, Re b and Im b of the rotation that a pulse makes.

    ``tips`` is the angle about x in each step of the pulse, and ``dephasings`` the angle about z that the slice
    gradient adds at each position over the whole pulse, both in radians. Each step is a hard pulse between two halves
    of its precession.
    """
    count, steps = len(dephasings), len(tips)
    parts = np.zeros((4, count))
    a_real, a_imag, b_real, b_imag = parts[0], parts[1], parts[2], parts[3]
    cosines, sines = np.empty(count), np.empty(count)
    for z in range(count):
        a_real[z] = 1.0
        cosines[z], sines[z] = math.cos(dephasings[z] / (4 * steps)), math.sin(dephasings[z] / (4 * steps))
    for tip in tips:
        kept, tipped = math.cos(tip / 2), 1j * math.sin(tip / 2)
        for z in range(count):
            half = complex(cosines[z], sines[z])
            a, b = complex(a_real[z], a_imag[z]) * half, complex(b_real[z], b_imag[z]) * half.conjugate()
            a, b = (kept * a + tipped * b) * half, (kept * b + tipped * a) * half.conjugate()
            a_real[z], a_imag[z], b_real[z], b_imag[z] = a.real, a.imag, b.real, b.imag
    return parts


@kernel
def summed_echoes(excited: Complexes, a: Complexes, b: Complexes, te: float, t1: float, t2_times: Floats) -> Floats:
    """Return (echoes, n_t2): the echoes' part along x, summed over positions, by the extended phase graph.

    ``excited`` is M₊ at each position after the excitation, and ``a`` and ``b`` are (echoes, positions), of each
    refocusing pulse. The states are laid out as in `epg.signed_echoes`, but are complex: off the slice's centre,
    pulses of different angles also differ in phase.
    """
    n_echoes, n_t2 = len(a), len(t2_times)
    echoes = np.zeros((n_echoes, n_t2))
    transverse = np.empty((2 * n_echoes + 1, n_t2), np.complex128)
    longitudinal = np.empty((n_echoes, n_t2), np.complex128)
    decays, t1_decay = np.exp(-te / t2_times), math.exp(-te / t1)
    for z in range(len(excited)):
        transverse[:], longitudinal[:] = 0.0, 0.0
        # The echo comes half a spacing before the next pulse, so the first half spacing's decay is left out here.
        transverse[n_echoes] = excited[z]
        for echo in range(n_echoes):
            a_star, b_star = a[echo, z].conjugate(), b[echo, z].conjugate()
            kept, swapped, recalled = a_star * a_star, -b[echo, z] * b[echo, z], 2 * a_star * b[echo, z]
            storing, staying = -a_star * b_star * t1_decay, (1 - 2 * (b[echo, z] * b_star).real) * t1_decay
            origin = n_echoes - echo
            for order in range(min(echo + 1, n_echoes - echo)):
                dephasing, rephasing = transverse[origin + order], transverse[origin - 1 - order]
                stored = longitudinal[order]
                for j in range(n_t2):
                    plus, minus, m_z, decay = dephasing[j], rephasing[j], stored[j], decays[j]
                    dephasing[j] = (kept * plus + swapped * minus.conjugate() + recalled * m_z) * decay
                    rephasing[j] = (kept * minus + swapped * plus.conjugate() + recalled * m_z.conjugate()) * decay
                    stored[j] = storing * plus + (storing * minus).conjugate() + staying * m_z
            for j in range(n_t2):
                echoes[echo, j] += transverse[origin - 1, j].real
    return echoes
