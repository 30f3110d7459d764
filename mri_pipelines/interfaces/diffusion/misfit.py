"""MiSFIT: the fibres' diffusivities, their ODF, and the moments."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines import diffusion
from mri_pipelines.diffusion.models.misfit.moments import map_moments
from mri_pipelines.diffusion.models.misfit.noise_floor import judge_noise_bias
from mri_pipelines.diffusion.models.misfit.options import (
    MicroMomentOptions,
    MisfitOdfOptions,
    MisfitOptions,
    ResponseOptions,
)
from mri_pipelines.diffusion.models.misfit.response import CONSTANTS
from mri_pipelines.diffusion.moment_types import INDICES, parse_moment
from mri_pipelines.diffusion.options import ShellOptions
from mri_pipelines.diffusion.scheme import checked_diffusion_time, diffusion_times
from mri_pipelines.errors import blame, warn
from mri_pipelines.interfaces.diffusion.base import DiffusionInterface, DwiInputSpec, further_moments, index_file
from mri_pipelines.interfaces.specs import MaskedInputSpec, map_file, option_trait, status_file
from mri_pipelines.io.acquisition.gradient_axes import odf_fields, require_native_odf
from mri_pipelines.io.acquisition.xps import read_xps
from mri_pipelines.options import describe
from mri_pipelines.tissue import sampled


class _MisfitInputSpec(DwiInputSpec):
    shell_gap = option_trait(ShellOptions, "shell_gap")
    free_water = option_trait(MisfitOptions, "free_water")
    fraction_range = option_trait(MisfitOptions, "fraction_range")
    penalise_fraction = option_trait(MisfitOptions, "penalise_fraction")
    fix_parallel = option_trait(MisfitOptions, "fix_parallel")
    parallel_diffusivity = option_trait(MisfitOptions, "parallel_diffusivity")
    min_perpendicular = option_trait(MisfitOptions, "min_perpendicular")
    anisotropy_penalty = option_trait(MisfitOptions, "anisotropy_penalty")
    isotropy_penalty = option_trait(MisfitOptions, "isotropy_penalty")
    free_diffusivity = option_trait(MisfitOptions, "free_diffusivity")


class _MisfitOutputSpec(TraitedSpec):
    parallel = map_file("model-misfit_param-parallel_dwimap", "diffusivity along the fibres", "mm^2/s")
    perpendicular = map_file("model-misfit_param-perpendicular_dwimap", "diffusivity across the fibres", "mm^2/s")
    fraction = map_file("model-misfit_param-fraction_dwimap", "fraction of the signal that is not free water", "1")
    means = map_file("model-misfit_param-means_dwimap", "mean attenuation, one volume a shell", "1")
    status = status_file("model-misfit_param-status_dwimap")


class Misfit(DiffusionInterface):
    """Fit the fibres' two diffusivities, and on request free water, to the spherical means of each voxel.

    `diffusion.misfit` has the method and its reference. The images record the options as they really ran.

    Examples
    --------
    >>> Misfit(in_file="dwi.nii.gz", xps_file="dwi_xps.mat", free_water=True).run().outputs.parallel  # doctest: +SKIP
    """

    input_spec = _MisfitInputSpec
    output_spec = _MisfitOutputSpec

    def _run(self) -> None:
        (signal, xps), options = self._read_scan(), self._options(MisfitOptions)
        with blame(self.inputs.in_file):
            fit = diffusion.misfit(signal, xps, options, threads=self.inputs.num_threads)
        options = self._record(fit.options or options)
        if not self._is_chunk:
            judge_noise_bias(signal[sampled(len(signal))], xps, options)
        fields: dict[str, Any] = {"ShellBValues": fit.shell_b, "ShellSizes": fit.shell_sizes}
        fields["Used"] = {
            "ShellBValues": fit.shell_b.round().astype(int),
            "FreeWater": options.free_water,
            "FreeDiffusivity": options.free_diffusivity,
            "FixedParallelDiffusivity": options.parallel_diffusivity if options.fix_parallel else None,
        }
        if (times := diffusion_times(xps, options.b0_threshold)).size:
            fields["AcquiredDiffusionTimes"] = np.percentile(times, [0, 50, 100])  # least, median and most
        for output in self.output_spec().copyable_trait_names():
            self._write(output, getattr(fit, output), **fields)


class _ResponseInputSpec(MaskedInputSpec):
    parallel_file = File(exists=True, mandatory=True, desc="diffusivity along the fibres (mm^2/s)")
    perpendicular_file = File(exists=True, mandatory=True, desc="diffusivity across the fibres (mm^2/s)")
    fraction_file = File(exists=True, desc="fraction of the signal that is not free water; by default 1")
    limit_diffusivities = option_trait(ResponseOptions, "limit_diffusivities")
    perpendicular_range = option_trait(ResponseOptions, "perpendicular_range")
    free_diffusivity = option_trait(ResponseOptions, "free_diffusivity")


class _ResponseInterface(DiffusionInterface):
    def _read_microstructure(self) -> diffusion.Microstructure:
        fit = self._open(self.inputs.parallel_file).metadata.get("Options", {})
        if fit.get("free_water") and not self._given("fraction_file"):
            warn(f"{self.inputs.parallel_file} was fitted with free water, which is left out without `fraction_file`.")
        names = [name for name in ("parallel", "perpendicular", "fraction") if self._given(f"{name}_file")]
        return diffusion.Microstructure(**{name: self._read_volumes(f"{name}_file", 1)[:, 0] for name in names})


class _MisfitOdfInputSpec(DwiInputSpec, _ResponseInputSpec):
    shell_gap = option_trait(ShellOptions, "shell_gap")
    sh_order = option_trait(MisfitOdfOptions, "sh_order")
    odf_smoothing = option_trait(MisfitOdfOptions, "odf_smoothing")
    reclip = option_trait(MisfitOdfOptions, "reclip")


class _MisfitOdfOutputSpec(TraitedSpec):
    odf = map_file("model-misfit_param-odf_dwimap", "fibre ODF of unit mass, in spherical harmonics", "1")
    residual = map_file("model-misfit_param-residual_dwimap", "sum of squared errors in attenuation", "1")
    status = status_file("model-misfit_param-status_dwimap")


class MisfitOdf(_ResponseInterface):
    """Fit the fibre ODF in each voxel, given the diffusivities from `Misfit`, whose constants it takes over.

    It is in dMRI-Lab's basis and the gradient table's axes; `ConvertOdf` gives others.

    Examples
    --------
    >>> response = {"parallel_file": fit.parallel, "perpendicular_file": fit.perpendicular}  # doctest: +SKIP
    >>> MisfitOdf(in_file="dwi.nii.gz", xps_file="dwi_xps.mat", **response).run().outputs.odf  # doctest: +SKIP
    """

    input_spec = _MisfitOdfInputSpec
    output_spec = _MisfitOdfOutputSpec

    def _run(self) -> None:
        (signal, xps), micro = self._read_scan(), self._read_microstructure()
        options = self._following(MisfitOdfOptions, CONSTANTS)
        with blame(self.inputs.in_file):
            fit = diffusion.misfit_odf(
                signal, xps, micro, options, mask=micro.parallel != 0, threads=self.inputs.num_threads, dtype=np.float32
            )
        fit.odf[micro.parallel == 0] = 0  # as outside the mask
        write = partial(self._write, Used=self._used_by("parallel_file"))
        write("odf", fit.odf, **odf_fields())
        write("residual", fit.residual)
        write("status", fit.status)


class _MicroMomentsInputSpec(_ResponseInputSpec):
    in_file = File(exists=True, mandatory=True, desc="the fibre ODF, from MisfitOdf")
    axis_file = File(exists=True, desc="axis of axial and planar moments, in the ODF's axes; by default its main axis")
    xps_file = File(exists=True, desc="the acquisition, for its diffusion time; by default the fit's")
    moments = further_moments()
    diffusion_time = option_trait(MicroMomentOptions, "diffusion_time")
    clean = option_trait(MicroMomentOptions, "clean")


class _MicroMomentsOutputSpec(TraitedSpec):
    rtop = index_file("misfit", "rtop")
    rtap = index_file("misfit", "rtap")
    rtpp = index_file("misfit", "rtpp")
    msd = index_file("misfit", "msd")
    qmsd = index_file("misfit", "qmsd")
    moment_files = traits.List(File(exists=True), desc="the further moments, in the order given")


class MicroMoments(_ResponseInterface):
    """Compute RTOP, RTAP, RTPP, MSD, QMSD and further moments of MiSFIT's model, in powers of mm.

    The diffusivity of free water and the diffusion time are those of the fit, unless they are set.

    Examples
    --------
    >>> response = {"parallel_file": fit.parallel, "perpendicular_file": fit.perpendicular}  # doctest: +SKIP
    >>> MicroMoments(in_file=odf, **response).run().outputs.rtop  # doctest: +SKIP
    """

    input_spec = _MicroMomentsInputSpec
    output_spec = _MicroMomentsOutputSpec

    def _run(self) -> None:
        require_native_odf(image := self._open(self.inputs.in_file))
        odf, micro = self._read(image), self._read_microstructure()
        axis = self._read_volumes("axis_file", 3) if self._given("axis_file") else None
        options = self._following(MicroMomentOptions, describe(ResponseOptions))
        options = dataclasses.replace(options, diffusion_time=options.diffusion_time or self._acquired_time())
        moments = {name: parse_moment(name) for name in INDICES} | self._further_moments()
        with blame(image.path):
            maps = map_moments(
                micro, odf, moments, options, axis=axis, mask=micro.parallel != 0, threads=self.inputs.num_threads
            )
        timed = {"DiffusionTime": options.diffusion_time}
        self._write_moments("misfit", maps, **timed, Used=self._used_by("parallel_file") | timed)

    def _acquired_time(self) -> float:
        """Return the diffusion time of ``xps_file``, or else of the acquisition that `Misfit` was given."""
        if self._given("xps_file"):
            threshold = self._used_options.get("b0_threshold", MisfitOptions.b0_threshold)
            return checked_diffusion_time(diffusion_times(read_xps(self.inputs.xps_file), threshold))
        recorded = self._open(self.inputs.parallel_file).metadata.get("AcquiredDiffusionTimes", ())
        return checked_diffusion_time(np.array(recorded, float))
