"""Options by which a command reads a T2 scan, and chooses its other options."""

from dataclasses import dataclass
from typing import Literal

from mri_pipelines.options import Options, option
from mri_pipelines.t2.echo_model.options import LEAST_ECHOES


@dataclass(frozen=True, kw_only=True)
class T2ScanOptions(Options):
    """What the plan settles before it builds a workflow."""

    preset: Literal["brain-10ms", "high-field", "fixed-tissue", "prostate"] | None = option(
        "a set of options for a usual case, which those given beside it override", default=None
    )
    skip_echoes: int = option(
        "leave out so many echoes at the start; the model keeps their pulses", default=0, at_least=0, at_most=64
    )
    last_echo: int | None = option(
        "leave out the echoes after this one, counted in the order of their times", default=None, at_least=LEAST_ECHOES
    )
