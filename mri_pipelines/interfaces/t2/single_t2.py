"""One T2 a voxel."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from mri_pipelines.interfaces.specs import map_file, option_trait, status_file
from mri_pipelines.interfaces.t2.base import EchoTrainInputSpec, EchoTrainInterface
from mri_pipelines.t2.methods.single_t2.options import SingleT2Options


class _SingleT2MapInputSpec(EchoTrainInputSpec):
    rician = option_trait(SingleT2Options, "rician")


class _SingleT2MapOutputSpec(TraitedSpec):
    t2 = map_file("T2map", "T2 of a single pool", "s", outside=np.nan)
    amplitude = map_file("desc-single_S0map", "signal at time 0, single T2", "arbitrary", outside=np.nan)
    flip_angle = map_file(
        "desc-single_param-flipangle_T2fit", "refocusing flip angle, single T2", "degrees", outside=np.nan
    )
    residual = map_file(
        "desc-single_param-residual_T2fit", "norm of the residuals over that of the decay", "1", outside=np.nan
    )
    status = status_file("desc-single_param-status_T2fit")


class SingleT2Map(EchoTrainInterface):
    """Fit one T2, amplitude and refocusing angle in each voxel, by `mri_pipelines.t2.single_t2`.

    Times are in seconds and angles in degrees. For a 2D scan, state the pulses or take them from `SliceProfile`.

    Examples
    --------
    >>> fit = SingleT2Map(in_file="echoes.nii.gz", te=0.01, time_bandwidth=4, refocusing_width=1.2)  # doctest: +SKIP
    >>> fit.run().outputs.t2  # doctest: +SKIP
    """

    input_spec = _SingleT2MapInputSpec
    output_spec = _SingleT2MapOutputSpec

    def _run(self) -> None:
        from mri_pipelines.t2.methods.single_t2.fit import fit_single_t2, single_t2

        options = self._options(SingleT2Options)
        signal, maps = self._read_echoes(options), self._read_maps()
        fit = (fit_single_t2 if self._is_chunk else single_t2)(signal, options, **maps, threads=self.inputs.num_threads)
        self._write("t2", fit.t2, EchoTimes=options.times_of(signal.shape[1]))
        for output in ("amplitude", "flip_angle", "residual", "status"):
            self._write(output, getattr(fit, output))
