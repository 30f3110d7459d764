"""What the interfaces of all T2 methods share."""

from typing import Any

from nipype.interfaces.base import File
from numpy.typing import NDArray

from mri_pipelines.interfaces.base import VoxelInterface
from mri_pipelines.interfaces.specs import MaskedInputSpec, option_trait
from mri_pipelines.io.acquisition.echoes import require_echo_train
from mri_pipelines.t2.echo_model.options import EchoTrainOptions


class EchoTrainInputSpec(MaskedInputSpec):
    """Inputs of every fit of a multi-echo scan."""

    in_file = File(exists=True, mandatory=True, desc="magnitude echoes in order, one volume each")
    b1_file = File(exists=True, xor=["flip_angle"], desc="each voxel's refocusing angle, on the same grid (degrees)")
    te = option_trait(EchoTrainOptions, "te")
    dropped_echoes = option_trait(EchoTrainOptions, "dropped_echoes")
    t1 = option_trait(EchoTrainOptions, "t1")
    threshold = option_trait(EchoTrainOptions, "threshold")
    flip_angle = option_trait(EchoTrainOptions, "flip_angle", xor=["b1_file"])
    min_flip_angle = option_trait(EchoTrainOptions, "min_flip_angle")
    control_angle = option_trait(EchoTrainOptions, "control_angle")


class EchoTrainInterface(VoxelInterface):
    """A fit of a multi-echo scan, whose inputs include those of `EchoTrainInputSpec`."""

    def _read_echoes(self, train: EchoTrainOptions) -> NDArray[Any]:
        """Return the masked (voxels, echoes), unless the image's sidecar or header says that they are not ``train``."""
        signal = self._read(self.inputs.in_file)
        if not self._is_chunk:
            require_echo_train([self.inputs.in_file], te=train.te, dropped_echoes=train.dropped_echoes)
        return signal

    def _read_angles(self) -> NDArray[Any] | None:
        """Return the masked voxels' refocusing angles in degrees, if a map gives them. The echoes are read first."""
        return self._read(self.inputs.b1_file)[:, 0] if self._given("b1_file") else None
