"""The HYDI-DSI propagator, and what follows from it."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines import diffusion
from mri_pipelines.diffusion.models.hydi.options import HydiOptions
from mri_pipelines.diffusion.models.misfit.options import MisfitOdfOptions
from mri_pipelines.diffusion.moment_types import INDICES
from mri_pipelines.diffusion.options import AttenuationOptions
from mri_pipelines.diffusion.scheme import at_most, b_values, checked_scheme, is_linear
from mri_pipelines.diffusion.shells import shell_b_values
from mri_pipelines.errors import InputError, blame
from mri_pipelines.interfaces.diffusion.base import (
    DiffusionInterface,
    DwiInputSpec,
    further_moments,
    index_file,
)
from mri_pipelines.interfaces.specs import MaskedInputSpec, map_file, option_trait, status_file
from mri_pipelines.io.acquisition.conventions import turned_to_image
from mri_pipelines.io.acquisition.gradient_axes import odf_fields, orientation_fields
from mri_pipelines.io.acquisition.xps import read_xps
from mri_pipelines.options import describe


class _HydiDsiInputSpec(DwiInputSpec):
    tensor_file = File(exists=True, desc="the tensor, from DTI; by default it is fitted here (mm^2/s)")
    tensor_max_b = option_trait(HydiOptions, "tensor_max_b")
    laplacian_weight = option_trait(HydiOptions, "laplacian_weight")
    gcv = option_trait(HydiOptions, "gcv")
    constrained = option_trait(HydiOptions, "constrained")
    lattice = option_trait(HydiOptions, "lattice")
    support_threshold = option_trait(HydiOptions, "support_threshold")
    diffusion_time = option_trait(HydiOptions, "diffusion_time")
    free_diffusivity = option_trait(HydiOptions, "free_diffusivity")
    frame_convention = option_trait(HydiOptions, "frame_convention")


class _HydiDsiOutputSpec(TraitedSpec):
    eap = map_file("model-hydi_param-eap_dwimap", "ensemble average propagator, one volume a lattice node", "mm^-3")
    bandwidths = map_file("model-hydi_param-bandwidths_dwimap", "inverse node spacing on each lattice axis", "mm^-1")
    frame = map_file("model-hydi_param-frame_dwimap", "the 3 × 3 matrix, row by row, of lattice axes in columns", "1")
    residual = map_file("model-hydi_param-residual_dwimap", "sum of squared errors in attenuation", "1")
    laplacian_energy = map_file("model-hydi_param-laplacian_dwimap", "the propagator's roughness penalty", "1")
    laplacian_weight = map_file("model-hydi_param-lambda_dwimap", "weight of the roughness penalty", "1")
    samples_used = map_file("model-hydi_param-samples_dwimap", "weighted volumes within the bandwidths", "1")
    status = status_file("model-hydi_param-status_dwimap")


class HydiDsi(DiffusionInterface):
    """Fit the propagator on a lattice in each voxel. Its image records the lattice and the diffusion time.

    `diffusion.hydi_dsi` has the method and its reference.

    Examples
    --------
    >>> HydiDsi(in_file="dwi.nii.gz", xps_file="dwi_xps.mat").run().outputs.eap  # doctest: +SKIP
    """

    input_spec = _HydiDsiInputSpec
    output_spec = _HydiDsiOutputSpec

    def _run(self) -> None:
        signal, xps = self._read_scan()
        tensor = self._read_volumes("tensor_file", 6) if self._given("tensor_file") else None
        options, threads = self._options(HydiOptions), self.inputs.num_threads
        with blame(self.inputs.in_file):
            fit = diffusion.hydi_dsi(signal, xps, options, tensor=tensor, threads=threads, dtype=np.float32)
        del signal
        fields: dict[str, Any] = {"Lattice": fit.lattice, "DiffusionTime": fit.diffusion_time}
        b = checked_scheme(xps, options, "HYDI-DSI").b
        fields["Used"] = fields | {"ShellBValues": shell_b_values(b)}
        for output in self.output_spec().copyable_trait_names():
            oriented = orientation_fields("3vector") if output == "frame" else {}
            self._write(output, getattr(fit, output), **fields, **oriented)


class _PropagatorInputSpec(MaskedInputSpec):
    in_file = File(exists=True, mandatory=True, desc="the propagator, one volume a lattice node (mm^-3)")
    bandwidths_file = File(exists=True, mandatory=True, desc="Qx, Qy and Qz (mm^-1)")
    lattice = traits.Tuple(*[traits.Range(low=1)] * 3, desc="the lattice's radii, if HydiDsi did not write in_file")


class _OrientedInputSpec(_PropagatorInputSpec):
    frame_file = File(exists=True, mandatory=True, desc="the lattice's axes, from HydiDsi")


class _PropagatorInterface(DiffusionInterface):
    def _read_propagator(self) -> diffusion.Propagator:
        image, given = self._open(self.inputs.in_file), self._given("lattice")
        recorded = tuple(image.metadata.get("Lattice", ()))
        if not (recorded or given):
            raise InputError(f"{image.path} does not record its lattice. Set `lattice`.")
        if recorded and given and recorded != given:
            raise InputError(f"{image.path} has the lattice {recorded}, but `lattice` is {given}. Leave it unset.")
        eap, bandwidths = self._read(image), self._read_volumes("bandwidths_file", 3)
        oriented = isinstance(self.inputs, _OrientedInputSpec)
        frame = self._read_volumes("frame_file", 9).reshape(-1, 3, 3) if oriented else None
        time = image.metadata.get("DiffusionTime")
        with blame(image.path):
            return diffusion.Propagator(
                eap=eap, bandwidths=bandwidths, lattice=recorded or given, frame=frame, diffusion_time=time
            )


class _EapMomentsInputSpec(_PropagatorInputSpec):
    moments = further_moments()


class _EapMomentsOutputSpec(TraitedSpec):
    rtop = index_file("hydi", "rtop")
    rtap = index_file("hydi", "rtap")
    rtpp = index_file("hydi", "rtpp")
    msd = index_file("hydi", "msd")
    qmsd = index_file("hydi", "qmsd")
    moment_files = traits.List(File(exists=True), desc="the further moments, in the order given")


class EapMoments(_PropagatorInterface):
    """Compute RTOP, RTAP, RTPP, MSD, QMSD and further moments of a propagator from `HydiDsi`, in powers of mm.

    Examples
    --------
    >>> EapMoments(in_file=fit.eap, bandwidths_file=fit.bandwidths).run().outputs.rtop  # doctest: +SKIP
    """

    input_spec = _EapMomentsInputSpec
    output_spec = _EapMomentsOutputSpec

    def _run(self) -> None:
        propagator, threads = self._read_propagator(), self.inputs.num_threads
        maps = {name: diffusion.eap_moment(propagator, name, threads=threads) for name in self._further_moments()}
        indices = diffusion.eap_indices(propagator, threads=threads)
        maps |= {name: getattr(indices, name) for name in INDICES}
        self._write_moments("hydi", maps, DiffusionTime=propagator.diffusion_time, Used=self._used_by("in_file"))


class _EapOdfInputSpec(_OrientedInputSpec):
    sh_order = option_trait(MisfitOdfOptions, "sh_order")


class _EapOdfOutputSpec(TraitedSpec):
    odf = map_file("model-hydi_param-odf_dwimap", "diffusion ODF of unit mass, in spherical harmonics", "1")


class EapOdf(_PropagatorInterface):
    """Compute the diffusion ODF of a propagator from `HydiDsi`.

    It is in dMRI-Lab's basis and the gradient table's axes; `ConvertOdf` gives others.

    Examples
    --------
    >>> EapOdf(in_file=fit.eap, bandwidths_file=fit.bandwidths, frame_file=fit.frame).run()  # doctest: +SKIP
    """

    input_spec = _EapOdfInputSpec
    output_spec = _EapOdfOutputSpec

    def _run(self) -> None:
        odf = diffusion.eap_odf(self._read_propagator(), self.inputs.sh_order, threads=self.inputs.num_threads)
        self._used_options["sh_order"] = self.inputs.sh_order
        self._write("odf", odf, Used=self._used_by("in_file"), **odf_fields())


class _EapSignalInputSpec(_OrientedInputSpec):
    xps_file = File(exists=True, mandatory=True, desc="the volumes to predict, as *_xps.mat")
    b0_threshold = option_trait(HydiOptions, "b0_threshold")


class _EapSignalOutputSpec(TraitedSpec):
    prediction = map_file("model-hydi_param-prediction_dwimap", "attenuation that the propagator predicts", "1")


class EapSignal(_PropagatorInterface):
    """Predict the attenuation from a propagator from `HydiDsi`. Volumes that are not of linear encoding are NaN.

    Examples
    --------
    >>> files = {"in_file": fit.eap, "bandwidths_file": fit.bandwidths, "frame_file": fit.frame}  # doctest: +SKIP
    >>> EapSignal(**files, xps_file="dwi_xps.mat").run().outputs.prediction  # doctest: +SKIP
    """

    input_spec = _EapSignalInputSpec
    output_spec = _EapSignalOutputSpec

    def _run(self) -> None:
        propagator, source = self._read_propagator(), Path(self.inputs.xps_file)
        xps = turned_to_image(read_xps(source), self._open(self.inputs.in_file).grid, source)
        threshold = self._following(AttenuationOptions, describe(AttenuationOptions)).b0_threshold
        known = is_linear(xps) | at_most(b_values(xps, "The predicted signal"), threshold)
        prediction = np.full((len(propagator.eap), xps.n), np.nan, np.float32)
        # If no volume is linear, the array function says so.
        prediction[:, known] = diffusion.eap_signal(
            propagator,
            xps.subsample(known) if is_linear(xps).any() else xps,
            b0_threshold=threshold,
            threads=self.inputs.num_threads,
        )
        self._write("prediction", prediction, DiffusionTime=propagator.diffusion_time, Used=self._used_by("in_file"))
