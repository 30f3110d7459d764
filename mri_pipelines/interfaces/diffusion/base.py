"""What the diffusion interfaces share: the scan with its acquisition, the scan's axes, and writing moments."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from nipype.interfaces.base import File, traits
from numpy.typing import NDArray

from mri_pipelines.diffusion.checks.scan import judge_scan
from mri_pipelines.diffusion.moment_types import INDICES, Moment, parse_moment
from mri_pipelines.diffusion.options import AttenuationOptions, inheriting
from mri_pipelines.diffusion.scheme import checked_scheme
from mri_pipelines.errors import InputError
from mri_pipelines.interfaces.base import VoxelInterface
from mri_pipelines.interfaces.diffusion.tables import TableInputSpec, read_tables
from mri_pipelines.interfaces.specs import MaskedInputSpec, map_file, option_trait
from mri_pipelines.io.acquisition.gradient_axes import Axes, rotation_to
from mri_pipelines.options import Options, settings_of
from mri_pipelines.tissue import sampled
from mri_pipelines.xps import Xps

_HIGHEST_SINGLE_ORDER = 8  # beyond it, a moment may leave the range of float32
_Options = TypeVar("_Options", bound=Options)


class DwiInputSpec(MaskedInputSpec, TableInputSpec):
    """Inputs of every fit to diffusion images."""

    in_file = File(exists=True, mandatory=True, desc="the diffusion images, b = 0 volumes included")
    is_attenuation = option_trait(AttenuationOptions, "is_attenuation")
    attenuation_range = option_trait(AttenuationOptions, "attenuation_range")


def reference_file() -> Any:
    """Return the input trait from which a chunk learns the scan's axes."""
    return File(exists=True, desc="an image with the scan's affine, if in_file is only a chunk of the scan")


def further_moments() -> Any:
    """Return the input trait that asks for moments beyond the five indices."""
    return traits.List(traits.Str, usedefault=True, hash_files=False, desc="further moments, such as Pf:4 or Ea:-0.5")


def index_file(model: str, name: str) -> Any:
    """Return the output trait of one of a model's five indices."""
    moment = parse_moment(name)
    return map_file(f"model-{model}_param-{name}_dwimap", moment.meaning, moment.unit)


class DiffusionInterface(VoxelInterface):
    """A `VoxelInterface` that knows gradient tables."""

    def _read_xps(self, image: str) -> Xps:
        """Return the acquisition that the inputs describe, if it has a row for each volume of ``image``."""
        return read_tables(self.inputs, image)

    def _read_scan(self) -> tuple[NDArray[Any], Xps]:
        """Return the rows of ``in_file`` and its acquisition. A whole scan is judged here; a chunk's has been."""
        xps, signal = self._read_xps(self.inputs.in_file), self._read(self.inputs.in_file)
        if not self._is_chunk:
            options = AttenuationOptions.from_settings(self.inputs.get_traitsfree())
            # The model says best what it lacks, and may need less.
            with suppress(InputError):
                scheme = checked_scheme(xps, options, "The scan", least_directions=0, any_shape=True)
                judge_scan(signal[sampled(len(signal))], scheme)
        return signal, xps

    def _following(self, options_class: type[_Options], names: Collection[str]) -> _Options:
        """Build options in which ``names``, unless they are set, are as in the images that have been opened."""
        earlier = {name: value for name, value in self._used_options.items() if name in names}
        return self._record(inheriting(self._options(options_class), earlier))

    def _record(self, options: _Options) -> _Options:
        """Record the options that really ran, in place of those that were asked for."""
        self._used_options |= settings_of(options)
        return options

    def _used_by(self, name: str) -> dict[str, Any]:
        """Return what the image of the input ``name`` records as ``Used``: the values that make scans comparable."""
        return dict(self._open(getattr(self.inputs, name)).metadata.get("Used", {}))

    def _read_volumes(self, name: str, count: int) -> NDArray[Any]:
        """Return the rows (voxels, count) of the input ``name``."""
        rows = self._read(path := getattr(self.inputs, name))
        if rows.shape[1] != count:
            raise InputError(f"{path} has {rows.shape[1]} volumes, but `{name}` must have {count}. Is it another map?")
        return rows

    def _rotation_to(self, axes: Axes) -> NDArray[np.float64]:
        """Return the matrix from the gradient table's axes to others."""
        return rotation_to(axes, self._open(self._given("reference_file") or self.inputs.in_file).grid)

    def _further_moments(self) -> dict[str, Moment]:
        """Return the input ``moments`` by name, once each and without the five indices."""
        return {moment.name: moment for moment in map(parse_moment, self.inputs.moments) if moment.name not in INDICES}

    def _write_moments(self, model: str, maps: Mapping[str, NDArray[Any]], **fields: Any) -> None:
        """Write the five indices and the further moments, which ``maps`` holds by name."""
        for name in INDICES:
            self._write(name, maps[name], **fields)
        self._results["moment_files"] = [
            self._write_image(
                f"model-{model}_param-{moment.label}_dwimap",
                maps[name],
                dtype=np.float32 if moment.order <= _HIGHEST_SINGLE_ORDER else np.float64,
                Description=moment.meaning,
                Units=moment.unit,
                **fields,
            )
            for name, moment in self._further_moments().items()
        ]
