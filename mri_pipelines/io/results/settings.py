"""Options as TOML: one table a pipeline, one key an option. What a run saves repeats it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from mri_pipelines import __version__
from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.text.reading import read_toml
from mri_pipelines.options import Settings, check_settings

FORMAT_VERSION = 1
#: TOML has no null. An option that is unset, though its default is not, is saved as an empty table.
_UNSET: dict[str, Any] = {}


def read_settings(path: PathLike, tables: Mapping[str, Sequence[type]]) -> dict[str, dict[str, Any]]:
    """Return a file's checked values for each of ``tables``, which names the options classes of each pipeline."""
    document = {key.lower(): value for key, value in read_toml(path).items()}
    settings: dict[str, dict[str, Any]] = {name: {} for name in tables}
    with blame(path):
        if not document:
            raise InputError("it sets no option. Is it the right file?")
        version = document.pop("format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise InputError(
                f"its format_version is {version!r}, not {FORMAT_VERSION}. Correct it, or upgrade mri-pipelines."
            )
        for table, values in document.items():
            if table not in tables or not isinstance(values, dict):
                known = ", ".join(f"[{name}]" for name in tables)
                raise InputError(f"{table!r} is not a pipeline's table. Put each option under one of {known}.")
            named = {key.lower().replace("-", "_"): None if value == _UNSET else value for key, value in values.items()}
            settings[table] = check_settings(tables[table], named)
    return settings


def format_settings(settings: Mapping[str, Settings]) -> str:
    """Return TOML text that `read_settings` reads back as ``settings``."""
    lines = [f"# Options used by mri-pipelines {__version__}. To repeat the run, give this file as --config."]
    lines += ["# {} stands for an option that is not set.", f"format_version = {FORMAT_VERSION}"]
    for table, values in settings.items():
        lines += ["", f"[{table}]", *(f"{name} = {_format_value(value)}" for name, value in values.items())]
    return "\n".join(lines) + "\n"


def _format_value(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(_UNSET if value is None else value, ensure_ascii=False).replace("\x7f", "\\u007f")
