"""The T2 methods, each declared once. The options, help, plan, workflow and report all iterate over `METHODS`."""

from mri_pipelines.workflows.t2.methods import distribution, luminal, posterior, single_t2, spatial

METHODS = (
    distribution.METHOD,
    luminal.METHOD,
    single_t2.METHOD,
    posterior.METHOD,
    spatial.METHOD,
)
