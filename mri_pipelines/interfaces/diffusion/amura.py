"""AMURA: apparent moments and anisotropy from one shell."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines import diffusion
from mri_pipelines.diffusion.models.amura.options import AmuraOptions
from mri_pipelines.diffusion.moment_types import INDICES
from mri_pipelines.errors import blame
from mri_pipelines.interfaces.diffusion.base import DiffusionInterface, DwiInputSpec, further_moments, index_file
from mri_pipelines.interfaces.specs import map_file, option_trait, status_file


class _AmuraInputSpec(DwiInputSpec):
    moments = further_moments()
    shell_gap = option_trait(AmuraOptions, "shell_gap")
    amura_shell = option_trait(AmuraOptions, "amura_shell")
    amura_order = option_trait(AmuraOptions, "amura_order")
    amura_smoothing = option_trait(AmuraOptions, "amura_smoothing")
    amura_repair = option_trait(AmuraOptions, "amura_repair")
    amura_contrast = option_trait(AmuraOptions, "amura_contrast")
    diffusion_time = option_trait(AmuraOptions, "diffusion_time")


class _AmuraOutputSpec(TraitedSpec):
    rtop = index_file("amura", "rtop")
    rtap = index_file("amura", "rtap")
    rtpp = index_file("amura", "rtpp")
    msd = index_file("amura", "msd")
    qmsd = index_file("amura", "qmsd")
    apa = map_file("model-amura_param-apa_dwimap", "apparent propagator anisotropy", "1")
    dia = map_file("model-amura_param-dia_dwimap", "diffusion anisotropy", "1")
    repaired = map_file("model-amura_param-repaired_dwimap", "number of outlying samples that were replaced", "1")
    status = status_file("model-amura_param-status_dwimap")
    moment_files = traits.List(File(exists=True), desc="the further moments, in the order given")


class Amura(DiffusionInterface):
    """Compute apparent RTOP, RTAP, RTPP, MSD, QMSD, further moments, APA and DiA from one shell."""

    input_spec = _AmuraInputSpec
    output_spec = _AmuraOutputSpec

    def _run(self) -> None:
        (signal, xps), options = self._read_scan(), self._options(AmuraOptions)
        with blame(self.inputs.in_file):
            fit = diffusion.amura(
                signal, xps, options, moments=list(self._further_moments()), threads=self.inputs.num_threads
            )
        used: dict[str, Any] = {"ShellBValues": [round(fit.b)], "DiffusionTime": fit.diffusion_time}
        indices = {name: getattr(fit, name) for name in INDICES}
        self._write_moments("amura", {**indices, **fit.moments}, **used, Used=used)
        for output in ("apa", "dia", "repaired", "status"):
            self._write(output, getattr(fit, output), **used, Used=used)
