"""The T2 methods, each declared once. The options, help, plan, workflow and report all iterate over `METHODS`."""

from mri_pipelines.workflows.t2.methods import distribution, posterior, spatial

METHODS = (
    distribution.METHOD,
    posterior.METHOD,
    spatial.METHOD,
)
