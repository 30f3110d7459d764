"""Former place of the posterior's options, for the modules that have yet to follow them."""

from mri_pipelines.t2.methods.posterior.options import PosteriorOptions

__all__ = ["PosteriorOptions"]
