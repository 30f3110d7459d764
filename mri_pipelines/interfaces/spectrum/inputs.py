"""Making a multi-contrast scan and its dictionary ready for the fit."""

import hashlib
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from mri_pipelines import spectrum
from mri_pipelines.errors import InputError, blame, warn
from mri_pipelines.interfaces.base import Interface
from mri_pipelines.interfaces.chunks import SeriesInputSpec
from mri_pipelines.interfaces.specs import InputSpec, MaskedInputSpec, option_trait
from mri_pipelines.io.acquisition.xps import read_xps, write_xps
from mri_pipelines.io.drsuite.mat_files import write_spect_infofile
from mri_pipelines.io.images.base import positions_of
from mri_pipelines.io.images.nifti import write_volumes
from mri_pipelines.io.images.reading import read_mask
from mri_pipelines.io.images.series import Series
from mri_pipelines.spectrum.options import MeasurementOptions
from mri_pipelines.spectrum.preparation import direction_groups, lacks_signs
from mri_pipelines.xps import Xps
from mri_pipelines.xps.powder import average_volumes


class _DictionaryInputSpec(InputSpec):
    xps_file = File(exists=True, mandatory=True, desc="how each measurement was acquired")
    axis = option_trait(MeasurementOptions, "axis")
    inversion_efficiency = option_trait(MeasurementOptions, "inversion_efficiency")


class _DictionaryOutputSpec(TraitedSpec):
    dictionary_file = File(exists=True, desc="the dictionary and its axes, as a DRSuite spect_infofile")


class Dictionary(Interface):
    """Build the dictionary of an acquisition, with a row for each of its volumes, on the axes D, T2 and T1."""

    input_spec = _DictionaryInputSpec
    output_spec = _DictionaryOutputSpec

    def _run(self) -> None:
        xps, options = read_xps(self.inputs.xps_file), self._options(MeasurementOptions)
        axes = spectrum.make_axes(xps, options.axis)
        self._results["dictionary_file"] = path = str(self._folder / "desc-dictionary_spectrum.mat")
        write_spect_infofile(path, spectrum.make_dictionary(xps, axes, options), axes)


class _MeasurementsInputSpec(SeriesInputSpec, MaskedInputSpec):
    xps_file = File(exists=True, mandatory=True, xor=["xps"], desc="how each volume was acquired")
    xps = traits.Instance(Xps, mandatory=True, xor=["xps_file"], desc="the same, from memory")
    axis = option_trait(MeasurementOptions, "axis")
    polarity = option_trait(MeasurementOptions, "polarity")
    b_tolerance = option_trait(MeasurementOptions, "b_tolerance")
    inversion_efficiency = option_trait(MeasurementOptions, "inversion_efficiency")

    def _get_sorteddict(self, objekt: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(objekt, Xps):
            fields = [(name, np.asarray(value).tolist()) for name, value in sorted(objekt.fields.items())]
            return hashlib.sha256(repr(fields).encode()).hexdigest()
        return super()._get_sorteddict(objekt, *arguments, **keywords)


class _MeasurementsOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the measurements, zero outside the mask")
    xps_file = File(exists=True, desc="how each was acquired")


class Measurements(Interface):
    """Average a scan over directions, never across times, and give inversion recoveries their signs."""

    input_spec = _MeasurementsInputSpec
    output_spec = _MeasurementsOutputSpec

    def _run(self) -> None:
        series = Series([self._open(path) for path in self.inputs.in_files], self._given("volumes"))
        xps, options = self._given("xps") or read_xps(self.inputs.xps_file), self._options(MeasurementOptions)
        if xps.n != series.n_volumes:
            raise InputError(
                f"{self.inputs.in_files[0]}: the scan has {series.n_volumes} volumes, but its xps describes {xps.n}. "
                "Give the scan's own xps."
            )
        groups = direction_groups(xps, options.b_tolerance)
        positions = positions_of(read_mask(self._given("mask_file"), series.grid))
        volumes = (volume.ravel("F")[positions] for _, volume in series.indexed_volumes())
        rows = np.array(average_volumes(volumes, groups.group[np.argsort(series.picks)], "arithmetic"), series.dtype).T
        restores = options.polarity == "restore" or (options.polarity == "auto" and lacks_signs(rows, groups.xps))
        if restores:
            with blame(self.inputs.in_files[0]):
                rows = spectrum.restore_polarity(rows, groups.xps, options, threads=self.inputs.num_threads)
            if options.polarity == "auto":
                warn("The inversion recoveries were taken as magnitudes, and their signs were restored.")

        def on_grid(values: Any) -> Any:
            volume = np.zeros(series.grid.size, series.dtype)
            volume[positions] = values
            return volume

        self._results["out_file"] = path = str(self._folder / "measurements.nii")
        metadata = self._metadata(AcquiredVolumes=xps.n, PolarityRestored=restores)
        write_volumes(path, map(on_grid, rows.T), series.grid, groups.xps.n, dtype=series.dtype, metadata=metadata)
        self._results["xps_file"] = str(self._folder / "measurements_xps.mat")
        write_xps(self._results["xps_file"], groups.xps)
