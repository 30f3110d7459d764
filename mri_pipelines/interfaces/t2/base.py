"""What the interfaces of all T2 methods share."""

from typing import Any

from nipype.interfaces.base import File, traits
from numpy.typing import NDArray

from mri_pipelines.interfaces.base import VoxelInterface
from mri_pipelines.interfaces.specs import MaskedInputSpec, option_trait
from mri_pipelines.io.acquisition.echoes import require_echo_train
from mri_pipelines.t2.echo_model.options import EchoTrainOptions


class EchoTrainInputSpec(MaskedInputSpec):
    """Inputs of every fit of a multi-echo scan."""

    in_file = File(exists=True, mandatory=True, desc="magnitude echoes in order, one volume each")
    b1_file = File(exists=True, xor=["flip_angle"], desc="each voxel's refocusing angle, on the same grid (degrees)")
    noise_file = File(
        exists=True, desc="for a denoised scan, the noise's standard deviation before that, on the same grid"
    )
    te = option_trait(EchoTrainOptions, "te")
    dropped_echoes = option_trait(EchoTrainOptions, "dropped_echoes")
    t1 = option_trait(EchoTrainOptions, "t1")
    threshold = option_trait(EchoTrainOptions, "threshold")
    flip_angle = option_trait(EchoTrainOptions, "flip_angle", xor=["b1_file"])
    min_flip_angle = option_trait(EchoTrainOptions, "min_flip_angle")
    control_angle = option_trait(EchoTrainOptions, "control_angle")
    time_bandwidth = option_trait(EchoTrainOptions, "time_bandwidth")
    refocusing_width = option_trait(EchoTrainOptions, "refocusing_width")
    refocusing_angles = option_trait(EchoTrainOptions, "refocusing_angles")
    excitation_shape = option_trait(EchoTrainOptions, "excitation_shape")
    refocusing_shape = option_trait(EchoTrainOptions, "refocusing_shape")
    pulse_durations = option_trait(EchoTrainOptions, "pulse_durations")
    slice_gradients = option_trait(EchoTrainOptions, "slice_gradients")
    spin_echo_times = option_trait(EchoTrainOptions, "spin_echo_times")
    estimated_pulses = traits.Bool(desc="record that `SliceProfile` chose the pulses")


class EchoTrainInterface(VoxelInterface):
    """A fit of a multi-echo scan, whose inputs include those of `EchoTrainInputSpec`."""

    def _read_echoes(self, train: EchoTrainOptions) -> NDArray[Any]:
        """Return the masked (voxels, echoes), unless the image's sidecar or header says that they are not ``train``."""
        signal = self._read(self.inputs.in_file)
        if not self._is_chunk:
            require_echo_train(
                [self.inputs.in_file],
                te=train.te,
                dropped_echoes=train.dropped_echoes,
                single_times=train.spin_echo_times,
            )
        if self._given("estimated_pulses"):
            self._used_options["slice_profile"] = "estimate"
        return signal

    def _read_maps(self) -> dict[str, Any]:
        """Return the masked voxels' ``b1`` in degrees and ``noise``, each None if not given. The echoes come first."""
        files = {name: self._given(f"{name}_file") for name in ("b1", "noise")}
        return {name: path and self._read(path)[:, 0] for name, path in files.items()}
