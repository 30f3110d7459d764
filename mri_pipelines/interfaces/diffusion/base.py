"""What the diffusion interfaces share: the scan with its acquisition, the scan's axes, and writing moments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits
from numpy.typing import NDArray

from mri_pipelines.diffusion.moment_types import INDICES, Moment, parse_moment
from mri_pipelines.diffusion.options import AttenuationOptions
from mri_pipelines.errors import InputError
from mri_pipelines.interfaces.base import VoxelInterface
from mri_pipelines.interfaces.diffusion.tables import TableInputSpec, read_tables
from mri_pipelines.interfaces.specs import MaskedInputSpec, map_file, option_trait
from mri_pipelines.io.acquisition.gradient_axes import Axes, rotation_to
from mri_pipelines.xps import Xps

_HIGHEST_SINGLE_ORDER = 8  # beyond it, a moment may leave the range of float32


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

    def _read_volumes(self, name: str, count: int) -> NDArray[Any]:
        """Return the rows (voxels, count) of the input ``name``."""
        rows = self._read(path := getattr(self.inputs, name))
        if rows.shape[1] != count:
            raise InputError(f"{path} has {rows.shape[1]} volumes, but {name} must have {count}. Is it another map?")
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
