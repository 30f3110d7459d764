"""Which of a dataset's scans the user asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mri_pipelines.bids.layout import BidsFile
from mri_pipelines.errors import InputError
from mri_pipelines.io.text.reading import read_json

#: Filter files of other BIDS Apps spell entities out.
_ENTITIES = {"session": "ses", "acquisition": "acq", "ceagent": "ce", "reconstruction": "rec", "direction": "dir"}
_ENTITIES |= {key: key for key in (*_ENTITIES.values(), "task", "run", "chunk", "space", "res", "desc", "part")}
_FILTERED_SUFFIXES = ("mese", "dwi", "irt1")


@dataclass(frozen=True)
class Selection:
    """The pipelines and sessions to run (no sessions means all), and for each suffix the entities' allowed values."""

    pipelines: Sequence[str]
    sessions: Sequence[str] = ()
    filters: Mapping[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)

    def has_session(self, image: BidsFile) -> bool:
        """Whether an image is of a chosen session."""
        return not self.sessions or image.entities.get("ses") in self.sessions

    def passes_filter(self, image: BidsFile) -> bool:
        """Whether each filtered entity has an allowed value: null allows its absence, and "*" any value."""
        return all(
            any(_matches(image, key, wanted) for wanted in allowed)
            for key, allowed in self.filters.get(image.suffix.lower(), {}).items()
        )


def read_filters(path: Path) -> dict[str, dict[str, list[Any]]]:
    """Read a filter file, such as ``{"dwi": {"acquisition": "hardi", "run": [1, 2]}}``."""
    filters: dict[str, dict[str, list[Any]]] = {}
    document = {suffix.lower(): entities for suffix, entities in read_json(path).items()}
    for suffix in set(document) & set(_FILTERED_SUFFIXES):
        if not isinstance(document[suffix], dict):
            raise InputError(f'{path}: "{suffix}" must hold entities and their values, such as {{"run": 1}}.')
        filters[suffix] = {}
        for name, wanted in document[suffix].items():
            if name.lower() in _ENTITIES:
                filters[suffix][_ENTITIES[name.lower()]] = wanted if isinstance(wanted, list) else [wanted]
            elif name.lower() not in ("suffix", "datatype", "extension"):
                raise InputError(f"{path}: {name!r} is not an entity to filter by. Use {', '.join(_ENTITIES)}.")
    if not filters:
        raise InputError(f"{path} filters nothing here. Its keys must be among MESE, dwi and IRT1.")
    return filters


def _matches(image: BidsFile, entity: str, wanted: Any) -> bool:
    if wanted in (None, "*"):
        return (entity in image.entities) == (wanted == "*")
    return image.has(entity, str(wanted))
