"""The posterior of the myelin water fraction."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from mri_pipelines.interfaces.specs import map_file, option_trait, status_file
from mri_pipelines.interfaces.t2.base import EchoTrainInputSpec, EchoTrainInterface
from mri_pipelines.t2.methods.posterior.options import PosteriorOptions


class _T2PosteriorInputSpec(EchoTrainInputSpec):
    prior_myelin_t2 = option_trait(PosteriorOptions, "prior_myelin_t2")
    prior_tissue_t2 = option_trait(PosteriorOptions, "prior_tissue_t2")
    prior_long_t2 = option_trait(PosteriorOptions, "prior_long_t2")
    prior_width = option_trait(PosteriorOptions, "prior_width")
    prior_myelin_max = option_trait(PosteriorOptions, "prior_myelin_max")
    prior_no_myelin = option_trait(PosteriorOptions, "prior_no_myelin")
    prior_two_pools = option_trait(PosteriorOptions, "prior_two_pools")
    prior_long_pool = option_trait(PosteriorOptions, "prior_long_pool")
    unexplained_above = option_trait(PosteriorOptions, "unexplained_above")


class _T2PosteriorOutputSpec(TraitedSpec):
    mean = map_file("desc-posterior_MWFmap", "posterior mean of the myelin water fraction", "percent", outside=np.nan)
    std = map_file(
        "desc-posterior_param-std_T2fit", "standard deviation of the myelin water fraction", "percent", outside=np.nan
    )
    lower = map_file(
        "desc-posterior_param-lower_T2fit",
        "start of the myelin water fraction's 90% interval",
        "percent",
        outside=np.nan,
    )
    upper = map_file(
        "desc-posterior_param-upper_T2fit", "end of the myelin water fraction's 90% interval", "percent", outside=np.nan
    )
    unexplained = map_file(
        "desc-posterior_param-unexplained_T2fit", "1 where the posterior's model does not explain the decay", "label"
    )
    excess_misfit = map_file(
        "desc-posterior_param-excess_T2fit", "χ² of the best model less that of unregularised NNLS", "1", outside=np.nan
    )
    noise_level = map_file(
        "desc-posterior_param-noise_T2fit", "standard deviation of the noise", "arbitrary", outside=np.nan
    )
    status = status_file("desc-posterior_param-status_T2fit")


class T2Posterior(EchoTrainInterface):
    """Estimate each voxel's myelin water fraction with its uncertainty, by `mri_pipelines.t2.posterior`.

    The mean, the standard deviation and the ends of the 90% interval are written in percent. Times are in seconds and
    angles in degrees. The default prior describes brain at 1.5 to 3 T.
    """

    input_spec = _T2PosteriorInputSpec
    output_spec = _T2PosteriorOutputSpec

    def _run(self) -> None:
        from mri_pipelines.t2.methods.posterior.fit import fit_posterior, posterior

        options = self._options(PosteriorOptions)
        signal, maps = self._read_echoes(options), self._read_maps()
        fit = (fit_posterior if self._is_chunk else posterior)(signal, options, **maps, threads=self.inputs.num_threads)
        for output in ("mean", "std", "lower", "upper"):
            self._write(output, 100 * getattr(fit, output))
        for output in ("unexplained", "excess_misfit", "noise_level", "status"):
            self._write(output, getattr(fit, output))
