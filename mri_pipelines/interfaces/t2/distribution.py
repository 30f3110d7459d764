"""The T2 distribution and its parts."""

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines.errors import InputError
from mri_pipelines.interfaces.base import VoxelInterface
from mri_pipelines.interfaces.specs import MaskedInputSpec, map_file, option_trait, status_file
from mri_pipelines.interfaces.t2.base import EchoTrainInputSpec, EchoTrainInterface
from mri_pipelines.t2.methods.distribution.options import LuminalOptions, T2MapOptions, T2PartOptions, luminal_windows
from mri_pipelines.t2.methods.distribution.parts import divide_distributions, t2part


class T2MapInputSpec(EchoTrainInputSpec):
    """Inputs of `T2Map`."""

    n_t2 = option_trait(T2MapOptions, "n_t2")
    t2_range = option_trait(T2MapOptions, "t2_range")
    reg = option_trait(T2MapOptions, "reg")
    reg_norm = option_trait(T2MapOptions, "reg_norm")
    chi2_factor = option_trait(T2MapOptions, "chi2_factor")
    noise_level = option_trait(T2MapOptions, "noise_level")
    n_angles = option_trait(T2MapOptions, "n_angles")
    n_angles_min = option_trait(T2MapOptions, "n_angles_min")
    legacy = option_trait(T2MapOptions, "legacy")
    rician = option_trait(T2MapOptions, "rician")
    save_curves = option_trait(T2MapOptions, "save_curves")


class _T2MapOutputSpec(TraitedSpec):
    distribution = map_file("desc-dist_T2map", "T2 distribution, one volume a bin", "arbitrary", outside=np.nan)
    density = map_file("S0map", "sum of the T2 distribution", "arbitrary", outside=np.nan)
    mean_t2 = map_file("desc-mean_T2map", "geometric mean T2 of the whole distribution", "s", outside=np.nan)
    t2_variance = map_file("param-variance_T2fit", "exp(variance of log T2) − 1", "1", outside=np.nan)
    flip_angle = map_file("param-flipangle_T2fit", "refocusing flip angle", "degrees", outside=np.nan)
    snr = map_file("param-snr_T2fit", "largest echo over the residuals' standard deviation", "1", outside=np.nan)
    fnr = map_file("param-fnr_T2fit", "density over the residuals' root mean square", "1", outside=np.nan)
    residual_norm = map_file("param-residual_T2fit", "Euclidean norm of the residuals", "arbitrary", outside=np.nan)
    mu = map_file("param-mu_T2fit", "weight of the penalty, for a largest echo of 1", "1", outside=np.nan)
    chi2_factor = map_file("param-chi2factor_T2fit", "misfit over that without regularisation", "1", outside=np.nan)
    curves = map_file("param-curves_T2fit", "fitted echoes, if save_curves", "arbitrary", outside=np.nan)
    status = status_file("param-status_T2fit")


class T2Map(EchoTrainInterface):
    """Fit a T2 distribution in each voxel, with stimulated echoes corrected, by `mri_pipelines.t2.t2map`.

    Times are in seconds and angles in degrees. The distribution records its T2 bins, so `T2Part` needs only the file.

    Examples
    --------
    >>> fit = T2Map(in_file="echoes.nii.gz", te=0.01, reg="chi2").run()  # doctest: +SKIP
    >>> parts = T2Part(in_file=fit.outputs.distribution).run()  # doctest: +SKIP
    """

    input_spec = T2MapInputSpec
    output_spec = _T2MapOutputSpec

    def _rehearse(self) -> None:
        """Compile the kernel of the rule for the weight, while the step itself compiles its search for the angle."""
        from mri_pipelines.t2.methods.distribution.fit import fit_distributions

        rule = {name: self._given(name) for name in ("n_t2", "reg", "reg_norm", "noise_level", "legacy")}
        decay = np.exp(-np.arange(32) / 8)
        fit_distributions(decay, T2MapOptions(te=0.01, flip_angle=180, **rule), b1=None, threads=1)

    def _run(self) -> None:
        from mri_pipelines.t2.methods.distribution.fit import fit_distributions, t2map

        options = self._options(T2MapOptions)
        signal, maps = self._read_echoes(options), self._read_maps()
        fit = (fit_distributions if self._is_chunk else t2map)(signal, options, **maps, threads=self.inputs.num_threads)
        self._write("distribution", fit.distribution, T2Times=fit.t2_times, EchoTimes=fit.echo_times)
        for output in self.output_spec().copyable_trait_names():
            if output != "distribution" and getattr(fit, output) is not None:
                self._write(output, getattr(fit, output))


class _T2PartInputSpec(MaskedInputSpec):
    in_file = File(exists=True, mandatory=True, desc="T2 distribution, one volume a bin")
    t2_range = traits.Tuple(
        traits.Float, traits.Float, desc="T2 of the first and last bin, if T2Map did not write it (s)"
    )
    myelin_window = option_trait(T2PartOptions, "myelin_window")
    tissue_window = option_trait(T2PartOptions, "tissue_window")
    sigmoid = option_trait(T2PartOptions, "sigmoid")


class _T2PartOutputSpec(TraitedSpec):
    myelin_fraction = map_file("MWFmap", "myelin water fraction", "percent", outside=np.nan)
    myelin_t2 = map_file("desc-myelin_T2map", "geometric mean T2 of myelin water", "s", outside=np.nan)
    tissue_fraction = map_file("IEWFmap", "intra- and extracellular water fraction", "percent", outside=np.nan)
    tissue_t2 = map_file(
        "desc-tissue_T2map", "geometric mean T2 of intra- and extracellular water", "s", outside=np.nan
    )


class T2Part(VoxelInterface):
    """Divide T2 distributions into myelin water and tissue water, by `mri_pipelines.t2.t2part`.

    Fractions are written in percent, as BIDS recommends, and times in seconds.
    """

    input_spec = _T2PartInputSpec
    output_spec = _T2PartOutputSpec

    def _run(self) -> None:
        distribution = self._read(self.inputs.in_file)
        recorded, given = self._used_options.get("t2_range"), self._given("t2_range")
        if not (recorded or given):
            raise InputError(f"{self.inputs.in_file} does not record its T2 grid. Set `t2_range`.")
        if recorded and given and not np.allclose(recorded, given):
            raise InputError(
                f"{self.inputs.in_file} spans T2 of {recorded} s, but `t2_range` is {given}. Leave it unset."
            )
        options = self._options(T2PartOptions)
        divide = divide_distributions if self._is_chunk else t2part
        parts = divide(distribution, tuple(recorded or given), options, threads=self.inputs.num_threads)
        self._write("myelin_fraction", 100 * parts.myelin_fraction, T2Window=options.myelin_window)
        self._write("myelin_t2", parts.myelin_t2, T2Window=options.myelin_window)
        self._write("tissue_fraction", 100 * parts.tissue_fraction, T2Window=options.tissue_window)
        self._write("tissue_t2", parts.tissue_t2, T2Window=options.tissue_window)


class _LuminalPartInputSpec(MaskedInputSpec):
    in_file = File(exists=True, mandatory=True, desc="T2 distribution from T2Map")
    luminal_t2 = option_trait(LuminalOptions, "luminal_t2")


class _LuminalPartOutputSpec(TraitedSpec):
    fraction = map_file("LWFmap", "luminal water fraction", "percent", outside=np.nan)
    t2 = map_file("desc-luminal_T2map", "geometric mean T2 of luminal water", "s", outside=np.nan)


class LuminalPart(VoxelInterface):
    """Map the long end of the prostate's T2 distributions, under the names of luminal water."""

    input_spec = _LuminalPartInputSpec
    output_spec = _LuminalPartOutputSpec

    def _run(self) -> None:
        distribution, t2_range = self._read(self.inputs.in_file), tuple(self._used_options["t2_range"])
        windows = luminal_windows(self._options(LuminalOptions), t2_range)
        parts = divide_distributions(distribution, t2_range, windows, threads=self.inputs.num_threads)
        self._write("fraction", 100 * parts.tissue_fraction, T2Window=windows.tissue_window)
        self._write("t2", parts.tissue_t2, T2Window=windows.tissue_window)
