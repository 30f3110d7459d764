"""Former place of the options, for the modules that have yet to follow them."""

from mri_pipelines.t2.bins import t2_grid
from mri_pipelines.t2.echo_model.options import LEAST_ECHOES, EchoTrainOptions
from mri_pipelines.t2.methods.distribution.options import T2MapOptions, T2PartOptions

__all__ = ["LEAST_ECHOES", "EchoTrainOptions", "T2MapOptions", "T2PartOptions", "t2_grid"]
