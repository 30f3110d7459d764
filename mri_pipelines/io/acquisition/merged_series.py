"""Images that preprocessing joined from several series, which may not have been alike."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.acquisition.shapes import SAME_SHAPE, SHAPE_KEYS, labelled_shape
from mri_pipelines.io.text.reading import look_up

#: The sidecar's key under which QSIPrep lists, by file name, the metadata of each series that it joined.
SOURCES_KEY = "SourceMetadata"
#: Times within this fraction give one contrast: 2% of an echo time of 90 ms changes white matter's signal by 2.5%.
SAME_TIME = 0.02
_CONTRAST = {"te": "EchoTime", "ti": "InversionTime", "tm": "MixingTime"}
_REMEDY = "Preprocess them apart, with QSIPrep's --separate-all-dwis."


def check_sources(image: Path, sidecar: Mapping[str, Any], varying: Collection[str]) -> None:
    """Refuse an image that was joined from series of unlike contrast or b-tensor shape.

    ``varying`` names the fields of the xps that tell its volumes apart, so that nothing is lost.
    """
    listed = look_up(sidecar, SOURCES_KEY)
    sources = {name: own for name, own in listed.items() if isinstance(own, dict)} if isinstance(listed, dict) else {}
    for field, key in _CONTRAST.items():
        if field not in varying and _differ(times := _numbers(sources, key)):
            raise InputError(
                f"{image} was joined from series of unlike {key} ({_listing(times)}), which cannot be fitted as one. "
                f"{_REMEDY}"
            )
    labels = {name: shape for name in sources if (shape := labelled_shape(Path(name).name)) is not None}
    stated = _numbers(sources, *SHAPE_KEYS)
    shapes = dict.fromkeys(sources, 1.0) | stated if stated else labels
    if "b_delta" not in varying and shapes and max(shapes.values()) - min(shapes.values()) > SAME_SHAPE:
        raise InputError(
            f"{image} was joined from series of unlike b-tensor shape ({_listing(shapes)}). {_REMEDY} "
            "Or list each volume's shape as BDelta in its sidecar."
        )
    if "mde_capital_delta1" not in varying and _differ(times := _numbers(sources, "BigDelta", "LargeDelta")):
        warn(
            f"{image.name} was joined from series of unlike diffusion time (BigDelta: {_listing(times)}), so no one "
            f"propagator describes it. {_REMEDY}"
        )


def _numbers(sources: Mapping[str, Mapping[str, Any]], *keys: str) -> dict[str, float]:
    return {name: value for name, own in sources.items() if type(value := look_up(own, *keys)) in (int, float)}


def _differ(times: Mapping[str, float]) -> bool:
    return bool(times) and min(times.values()) < (1 - SAME_TIME) * max(times.values())


def _listing(values: Mapping[str, float]) -> str:
    return ", ".join(f"{value:g} in {Path(name).name}" for name, value in values.items())
