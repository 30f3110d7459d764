"""The site's reference for the commands, from their parsers."""

import argparse
import contextlib
import io
import re
from collections.abc import Iterator
from unittest import mock

from docs.tools import table
from mri_pipelines.cli.main import COMMANDS, main
from mri_pipelines.workflows.pipelines import PIPELINE_OPTIONS


def pages() -> dict[str, str]:
    """Return a Markdown page for each command."""
    return {command: "\n\n".join(_parts([command])) + "\n" for command in COMMANDS}


def _parts(words: list[str]) -> Iterator[str]:
    """Describe a command, and then each of its own commands."""
    heading = "#" * len(words)
    yield f"{heading} {' '.join(words)}"
    # A command's parser is whichever answers its --help. dMRI-Lab's commands have none, and print their own text.
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown,
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        main([*words, "--help"])
    if not shown.called:
        yield f"```text\n{printed.getvalue().strip()}\n```"
        return
    parser = shown.call_args.args[0]
    yield f"```text\n{parser.format_usage().strip()}\n```"
    yield _plain(parser.description or "")

    sections: dict[str, list[tuple[str, str]]] = {}
    subcommands: list[str] = []
    for group in parser._action_groups:
        for action in group._group_actions:
            if isinstance(action, argparse._SubParsersAction):
                subcommands += action.choices
            elif action.help != argparse.SUPPRESS and action.dest != "help" and not _is_prefixed(action):
                title = "" if group in (parser._positionals, parser._optionals) else group.title
                sections.setdefault(title, []).append(_row(parser, action))
    for title, rows in sections.items():
        if title:
            yield f"{heading}# {title[0].upper()}{title[1:]}"
        yield table(("argument", "meaning [default]"), rows)
    if any(map(_is_prefixed, parser._actions)):
        yield f"{heading}# The pipelines' options"
        links = ", ".join(f"[{name}]({name}.md) as `--{name}-…`" for name in PIPELINE_OPTIONS)
        yield f"Each pipeline's options are here under its name: those of {links}."
    for subcommand in subcommands:
        yield from _parts([*words, subcommand])


def _is_prefixed(action: argparse.Action) -> bool:
    return action.dest.partition(":")[0] in PIPELINE_OPTIONS


def _row(parser: argparse.ArgumentParser, action: argparse.Action) -> tuple[str, str]:
    formatter = parser._get_formatter()
    values = formatter._format_args(action, action.dest.upper()) if action.nargs != 0 else ""
    # Choices get room to wrap, or one long list would squeeze the other column.
    names = f"{', '.join(action.option_strings)} {values.replace('|', ' | ')}".strip()
    return f"`{names}`", _plain(formatter._expand_help(action)) if action.help else ""


def _plain(text: str) -> str:
    return re.sub(r"([\\*_<>\[\]`])", r"\\\1", " ".join(text.split()))
