"""The BIDS App's Boutiques descriptor, from its parser."""

import argparse
import re
from collections.abc import Iterator
from typing import Any

from mri_pipelines import __version__
from mri_pipelines.cli.bids import build_parser
from mri_pipelines.execution.options import RunOptions
from mri_pipelines.options import Option, describe, describe_all
from mri_pipelines.workflows.pipelines import PIPELINE_OPTIONS

#: The names that BIDS Apps give their three arguments.
_POSITIONAL_IDS = {"bids_dir": "bids_dir", "output": "output_dir", "level": "analysis_level"}
#: A Boutiques file is one that exists already, and is brought to where the tool runs.
_FILES = ("bids_dir", "bids_filter_file", "config", "derivatives", "labels")


def descriptor() -> dict[str, Any]:
    """Return the descriptor. It states no default value, since one would be passed, and overrule ``--config``."""
    parser = build_parser()
    options = {f"run:{name}": option for name, option in describe(RunOptions).items()}
    for pipeline, classes in PIPELINE_OPTIONS.items():
        options |= {f"{pipeline}:{name}": option for name, option in describe_all(classes).items()}
    inputs, groups = [], []
    for group in parser._action_groups:
        shown = [each for each in group._group_actions if each.help != argparse.SUPPRESS]
        members = [
            entry
            for action in shown
            if action.dest not in ("help", "version")
            for entry in _inputs(action, options.get(action.dest))
        ]
        inputs += members
        if members and group not in (parser._positionals, parser._optionals):
            ids = [each["id"] for each in members]
            groups.append({"id": f"group_{_id(group.title)}", "name": group.title, "members": ids})
    return {
        "name": "mri-pipelines",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": "bids"},
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "groups": groups,
        "output-files": [
            {"id": "results", "name": "the derivative dataset", "path-template": "[OUTPUT_DIR]", "optional": False}
        ],
        "error-codes": [
            {"code": 1, "description": "A scan failed, or the run was stopped."},
            {"code": 2, "description": "The input was refused, or there was nothing to do."},
        ],
    }


def _id(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")


def _inputs(action: argparse.Action, option: Option | None) -> Iterator[dict[str, Any]]:
    """Yield an argument's input, or two for a switch that has a negative form."""
    meaning = str(action.help).replace("%%", "%")
    flags = [flag for flag in action.option_strings if flag.startswith("--")]
    if not flags:
        yield _entry(_POSITIONAL_IDS[action.dest], meaning) | _values(action, option)
    elif isinstance(action, argparse.BooleanOptionalAction):
        yield _flag(flags[0], meaning) | {"type": "Flag", "disables-inputs": [_id(flags[1])]}
        yield _flag(flags[1], f"the opposite of {flags[0]}") | {"type": "Flag"}
    else:
        yield _flag(flags[0], meaning) | ({"type": "Flag"} if action.nargs == 0 else _values(action, option))


def _entry(name: str, meaning: str) -> dict[str, Any]:
    return {"id": name, "name": name, "description": meaning, "value-key": f"[{name.upper()}]"}


def _flag(flag: str, meaning: str) -> dict[str, Any]:
    return _entry(_id(flag), meaning) | {"command-line-flag": flag, "optional": True}


def _values(action: argparse.Action, option: Option | None) -> dict[str, Any]:
    is_number = action.type in (int, float)
    values: dict[str, Any] = {"type": "Number" if is_number else "File" if action.dest in _FILES else "String"}
    if action.type is int:
        values["integer"] = True
    if choices := action.choices or (option and option.choices):
        values["value-choices"] = list(choices)
    if action.nargs == "+":
        values |= {"list": True, "min-list-entries": 1}
    elif action.nargs:
        values |= {"list": True, "min-list-entries": action.nargs, "max-list-entries": action.nargs}
    elif values["type"] == "String" and action.option_strings and not choices:
        values["command-line-flag-separator"] = "="  # the text may start with a dash, as that for sbatch does
    return values
