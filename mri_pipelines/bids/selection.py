"""Which of a dataset's scans the user asked for."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mri_pipelines.bids.layout import BidsFile
from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.text.reading import check_spellings, read_json

#: Filter files of other BIDS Apps spell entities out.
_ENTITIES = {"session": "ses", "acquisition": "acq", "ceagent": "ce", "reconstruction": "rec", "direction": "dir"}
_ENTITIES |= {key: key for key in (*_ENTITIES.values(), "task", "run", "chunk", "space", "res", "desc", "part")}
#: The suffixes that are filtered here, and the folder of each.
_DATATYPES = {"mese": "anat", "dwi": "dwi", "irt1": "anat"}
#: What QSIPrep, sMRIPrep, fMRIPrep and ASLPrep filter. One file may serve them and this package.
_OF_OTHER_APPS = ("t1w", "t2w", "flair", "roi", "mask", "fmap", "bold", "sbref", "pet", "asl", "m0scan", "aslcontext")
#: How pybids writes its queries to JSON.
_QUERIES: dict[Any, list[Any]] = {"<Query.NONE: 1>": [None], "<Query.REQUIRED: 2>": ["*"], "<Query.ANY: 2>": ["*"]}
_QUERIES["<Query.OPTIONAL: 3>"] = [None, "*"]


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
    document, filters = read_json(path), {}
    with blame(path):
        check_spellings(document)
        for key, entities in document.items():
            suffix = key.strip().lower()
            if suffix in _DATATYPES:
                filters[suffix] = _read_filter(key, suffix, entities)
            elif suffix not in _OF_OTHER_APPS and isinstance(entities, dict):
                nearest = difflib.get_close_matches(key.upper(), ["MESE", "DWI", "IRT1"], 1)
                guess = f" Did you mean {nearest[0].replace('DWI', 'dwi')}?" if nearest else ""
                raise InputError(f"{key!r:.60} is not a kind of scan to filter. Use MESE, dwi or IRT1.{guess}")
            elif suffix in _ENTITIES:
                raise InputError(f'{key!r} must stand under a kind of scan, as in {{"dwi": {{"{key}": ...}}}}.')
    if not filters:
        raise InputError(f"{path} filters nothing here. Its keys must be among MESE, dwi and IRT1.")
    return filters


def _read_filter(key: str, suffix: str, entities: Any) -> dict[str, list[Any]]:
    """Return the values that are allowed for each entity of one kind of scan."""
    if not isinstance(entities, dict):
        raise InputError(f'"{key}" must hold entities and their values, such as {{"run": 1}}.')
    given = {name.strip().lower(): value for name, value in entities.items()}
    as_patterns = str(given.pop("regex_search", False)).lower()
    if as_patterns not in ("true", "false"):
        raise InputError(f'regex_search under "{key}" is {as_patterns!r:.60}, but must be true or false.')
    given.pop("extension", None)
    allowed: dict[str, list[Any]] = {}
    for name, wanted in given.items():
        values = [_value(name, each, as_patterns == "true") for each in _listed(wanted)]
        if name in ("suffix", "datatype"):
            own = suffix if name == "suffix" else _DATATYPES[suffix]
            if not any(
                each.search(own) if isinstance(each, re.Pattern) else str(each).lower() in (own, "*") for each in values
            ):
                raise InputError(f'"{key}" asks for the {name} {wanted!r:.60}, which no {key} scan has. Correct it.')
        elif name not in _ENTITIES:
            raise InputError(f"{name!r:.60} is not an entity to filter by. Use {', '.join(_ENTITIES)}.")
        elif allowed.setdefault(_ENTITIES[name], values) != values:
            raise InputError(f'"{key}" gives the entity {_ENTITIES[name]} twice, once as {name!r}. Keep one.')
    return allowed


def _listed(wanted: Any) -> list[Any]:
    values = wanted if isinstance(wanted, list) else [wanted]
    return [value for each in values for value in (_QUERIES.get(each, [each]) if isinstance(each, str) else [each])]


def _value(name: str, wanted: Any, as_pattern: bool) -> Any:
    if wanted is not None and type(wanted) not in (str, int):
        raise InputError(
            f"{name!r:.60} has the value {wanted!r:.60}. Give text, a whole number, null or a list of them."
        )
    if not as_pattern or not isinstance(wanted, str) or wanted == "*":
        return wanted
    try:
        return re.compile(wanted, re.IGNORECASE)  # as pybids does
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"{wanted!r:.60} is not a regular expression ({error}). Correct it.") from None


def _matches(image: BidsFile, entity: str, wanted: Any) -> bool:
    if wanted in (None, "*"):
        return (entity in image.entities) == (wanted == "*")
    if isinstance(wanted, re.Pattern):
        return entity in image.entities and bool(wanted.search(image.entities[entity]))
    return image.has(entity, str(wanted))
