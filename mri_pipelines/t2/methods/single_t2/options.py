"""Options of the fit of one T2 a voxel."""

from dataclasses import dataclass

from mri_pipelines.options import option
from mri_pipelines.t2.echo_model.options import RICIAN, EchoTrainOptions

LONGEST_T2 = 10.0  # seconds
SHORTEST_T2 = 0.2  # of the first echo's time, by which less than 1% of such a signal is left


@dataclass(frozen=True, kw_only=True)
class SingleT2Options(EchoTrainOptions):
    """The acquisition, for `single_t2`. Only ``te`` has no default.

    Parameters
    ----------
    te, dropped_echoes, spin_echo_times, t1, control_angle, flip_angle, min_flip_angle, threshold
        The echoes and the search for the refocusing angle, as in `T2MapOptions`.
    time_bandwidth, refocusing_width, refocusing_angles
        The pulses, as in `T2MapOptions`.
    excitation_shape, refocusing_shape, pulse_durations, slice_gradients
        The pulses by their waveforms, as in `T2MapOptions`.
    rician
        Take the noise floor out of the magnitudes first.
    """

    rician: bool = option(RICIAN, default=False)
