"""A slice-selective CPMG train by brute force: vectors turned by rotation matrices, with no phase graph.

It shares no code with the package. Spins fill the whole slice, and at each position a ring of them is spread evenly
by the crushers.
"""

import numpy as np
from scipy.spatial.transform import Rotation


def windowed_sinc(time_bandwidth, window="hann", steps=96):
    """Return a sinc's samples under a Hann, Hamming or no window."""
    times = (np.arange(steps) + 0.5) / steps - 0.5
    constant = {"hann": 0.5, "hamming": 0.54, "none": 1.0}[window]
    return np.sinc(time_bandwidth * times) * (constant + (1 - constant) * np.cos(2 * np.pi * times))


def gaussian(deviations=2.5, steps=96):
    """Return a Gaussian that is cut off at so many standard deviations."""
    return np.exp(-0.5 * np.linspace(-deviations, deviations, steps) ** 2)


def _about_z(phases):
    return Rotation.from_rotvec(np.outer(phases, [0, 0, 1])).as_matrix()


def _pulse(waveform, degrees, axis, phases):
    """Return each position's matrix for a waveform about ``axis``, while the gradient turns it by ``phases``."""
    total = np.eye(3)
    for tip in np.radians(degrees) * np.asarray(waveform) / np.sum(waveform):
        total = (
            Rotation.from_rotvec(tip * np.array(axis) + np.outer(phases / len(waveform), [0, 0, 1])).as_matrix() @ total
        )
    return total


def simulate(excitation, refocusing, width, angles, b1, te, t2_times, t1=1.0, *, reach=6.0, positions=97, rewind=0.5):
    """Return complex (echoes, T2) for nominal refocusing ``angles`` in degrees, over the signal of a 90° excitation.

    ``width`` is the excitation's gradient times its duration over the refocusing pulse's. Spins lie within ``reach``
    cycles of the excitation's gradient either side, and ``rewind`` of that gradient is played backwards after it.
    """
    phases = 2 * np.pi * np.linspace(-reach, reach, positions)
    ring = 2 * len(angles) + 1  # more spins than any pathway has turns
    crusher = np.exp(2j * np.pi * np.arange(ring) / ring)[:, np.newaxis]
    t2_decay, t1_decay = np.exp(-te / 2 / np.asarray(t2_times)), np.exp(-te / 2 / t1)

    def excite(scale):
        return (_about_z(-rewind * phases) @ _pulse(excitation, 90 * scale, (0, 1, 0), phases))[:, :, 2]

    def wait(spins):
        transverse = (spins[:, 0] + 1j * spins[:, 1]) * crusher * t2_decay
        return np.stack([transverse.real, transverse.imag, 1 + (spins[:, 2] - 1) * t1_decay], axis=1)

    pulses = {angle: _pulse(refocusing, angle * b1, (1, 0, 0), phases / width) for angle in set(angles)}
    spins, echoes = excite(b1)[:, :, np.newaxis, np.newaxis] * np.ones((ring, len(t2_decay))), []
    for angle in angles:
        spins = wait((pulses[angle] @ wait(spins).reshape(positions, 3, -1)).reshape(spins.shape))
        echoes.append((spins[:, 0] + 1j * spins[:, 1]).mean(axis=1).sum(axis=0))
    return np.array(echoes) / excite(1.0)[:, 0].sum()
