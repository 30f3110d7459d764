"""The last step of a workflow, which hands the results to the user."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines.errors import warn
from mri_pipelines.interfaces.base import Interface
from mri_pipelines.interfaces.specs import InputSpec
from mri_pipelines.io.results.derivatives import Destination, publish


class _WriteDerivativesInputSpec(InputSpec):
    in_files = traits.List(File(exists=True), mandatory=True, hash_files=False, desc="results, under their BIDS names")
    destination = traits.Instance(Destination, mandatory=True, nohash=True, desc="where they go")
    pipeline = traits.Str(mandatory=True, hash_files=False, desc="the pipeline's name")
    settings = traits.Str(mandatory=True, nohash=True, desc="the options used, as TOML")


class _WriteDerivativesOutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="all the files written")


class WriteDerivatives(Interface):
    """Copy results to their destination with sidecars and the options, all or none, and repeat their warnings."""

    input_spec = _WriteDerivativesInputSpec
    output_spec = _WriteDerivativesOutputSpec
    _always_run = True  # the destination may have been emptied

    def _run(self) -> None:
        files = [Path(path) for path in self.inputs.in_files]
        written, warnings = publish(self.inputs.destination, self.inputs.pipeline, files, self.inputs.settings)
        self._results["out_files"] = list(map(str, written))
        for warning in warnings:
            warn(warning)
