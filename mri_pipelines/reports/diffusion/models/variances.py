"""What the parts of the report on QTI and on the gamma fit share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.encoding import Encoding
from mri_pipelines.reports.diffusion.models.base import ModelReport
from mri_pipelines.reports.page import Picture, Table, summary_table

#: By output: its label, its caption, and the top of its scale. Pictures stand two abreast, so µFA is beside FA.
_MAPS = {
    "ufa": ("µFA", "Microscopic FA, which does not depend on how the pools are oriented.", 1.0),
    "fa": ("FA", "FA, which falls below µFA where the pools are not aligned.", 1.0),
    "mka": ("MKa", "Anisotropic kurtosis, from the pools' shapes.", 2.0),
    "mki": ("MKi", "Isotropic kurtosis, from the spread of the pools' sizes.", 2.0),
    "mk": ("MK", "Mean kurtosis.", 2.0),
    "mkt": ("MKt", "Total kurtosis, that of the powder average.", 2.0),
    "md": ("MD (µm²/ms)", "Mean diffusivity.", 3.0),
}


def variance_items(part: ModelReport, maps: dict[str, NDArray[Any]], drawn: list[str]) -> list[Picture | Table]:
    """Return pictures of the ``drawn`` ones of ``maps``, in that order, and a table of all. MD is in mm²/s."""
    results, pictures = part.results, []
    maps = maps | {"md": 1000 * maps["md"]}
    for name in drawn:
        label, caption, top = _MAPS[name]
        if name.startswith("mk"):  # one scale for all kurtoses, wide enough for the bulk of the total
            total = maps["mkt"][results.tissue & np.isfinite(maps["mkt"])]
            top = max(top, float(np.ceil(np.percentile(total, 75)))) if total.size else top
        pictures.append(results.picture(maps[name], label, caption, colours="gray", limits=(0, top)))
    return [*pictures, summary_table({_MAPS[name][0]: maps[name] for name in _MAPS if name in maps}, results.tissue)]


def describe_fit(part: ModelReport) -> str:
    """Return words such as ``linear and planar encoding, with one S₀ for each series``."""
    gains = ", with one S₀ for each series" if part.metadata("md")["SeriesGainsFitted"] else ""
    *others, last = Encoding(part.results.xps, part.title).named_shapes()
    return f"{', '.join(others)}{' and ' * bool(others)}{last} encoding{gains}"
