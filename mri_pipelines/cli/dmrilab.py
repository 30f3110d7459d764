"""``mri-pipelines dmrilab``: dMRI-Lab's two documented command lines."""

import argparse
import importlib
import logging
from collections.abc import Sequence

from mri_pipelines.cli.main import quieten
from mri_pipelines.compat.dmrilab.commands import ATTI2HYDIDSI, FLAGS_OF_OPTIONS, MICRO2MOMENTS
from mri_pipelines.flags import add_flags

_COMMANDS = {command.name: command for command in (ATTI2HYDIDSI, MICRO2MOMENTS)}
_log = logging.getLogger("mri_pipelines")


def main(arguments: Sequence[str]) -> int:
    """Run one of the commands."""
    command, words = _COMMANDS[_parser().parse_args(arguments[:1]).command], arguments[1:]
    if {"-h", "-help", "--help"} & set(words):
        print(command.help())
        return 0
    files, flags = command.parse(words)
    if flags["--quiet"]:
        quieten()
    add_flags(FLAGS_OF_OPTIONS)
    written = importlib.import_module(f"mri_pipelines.compat.dmrilab.{command.name}").run(files, flags)
    _log.info("Wrote %s", " ".join(written))
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mri-pipelines dmrilab",
        description="dMRI-Lab's commands, options and files.",
        epilog="Each command has its own --help.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    return parser
