"""DECAES's settings files: ``@file`` on the command line stands for the file's lines, one argument each."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.text.reading import read_text

MAX_FILES = 32
MAX_FILE_BYTES = 2**22
_FLAG_AND_VALUES = re.compile(r"(--?[A-Za-z]\w*)(?:[\s=:;,]+(.*))?")


def expand_settings(
    words: Sequence[str], flags: Collection[str], text_flags: Collection[str]
) -> tuple[list[str], list[Path]]:
    """Return the arguments with each ``@file`` replaced by its lines, and those files.

    Any of ``flags`` may be written in any letter case, and in a file with its values on its own line. What follows
    one of ``text_flags`` there is a single value, which may hold spaces.
    """
    spellings = {flag.lower(): flag for flag in flags}
    expanded: list[str] = []
    files: list[Path] = []
    pending = list(reversed(words))
    while pending:
        word = pending.pop()
        if expanded[-1:] == ["--betargs"]:  # its value starts with a dash
            expanded[-1] += f"={word}"
        elif word.startswith("@"):
            files.append(Path(word[1:]))
            if len(files) > MAX_FILES:
                raise InputError(f"{files[-1]}: over {MAX_FILES} settings files are named. Does one include itself?")
            lines = _lines_of(files[-1], may_have_title=not expanded or expanded[-1] not in text_flags)
            pending += reversed(_arguments_in(lines, spellings, text_flags))
        else:
            flag, equals, value = word.partition("=")
            expanded.append(spellings.get(flag.lower(), flag) + equals + value)
    return expanded, list(dict.fromkeys(files))


def _lines_of(path: Path, *, may_have_title: bool) -> list[str]:
    lines = read_text(path, max_bytes=MAX_FILE_BYTES).replace("\xa0", " ").split("\n")
    lines = [line for line in lines if line.strip()[:1] not in ("", "#")]
    if may_have_title and lines and re.fullmatch(r"\s*\w[^./\\]*", lines[0]):  # neither a flag nor a file's name
        warn(f"{path.name}: its first line, {lines.pop(0)!r:.80}, was taken for a title.")
    if not lines:
        raise InputError(f"{path} holds no argument. Is it the right file?")
    return lines


def _arguments_in(lines: Sequence[str], spellings: dict[str, str], text_flags: Collection[str]) -> list[str]:
    arguments: list[str] = []
    for line in lines:
        found = _FLAG_AND_VALUES.fullmatch(line.strip())
        if not found or found[1].lower() not in spellings or arguments[-1:] == ["--betargs"]:
            # Spaces belong to an argument, but those around it only if a file is really named so.
            arguments.append(line if _exists(line) else line.strip())
            continue
        flag, values = spellings[found[1].lower()], found[2] or ""
        arguments += filter(None, [flag, *([values] if flag in text_flags else re.split(r",?\s+|;\s*", values))])
    return arguments


def _exists(name: str) -> bool:
    try:
        return Path(name).exists()
    except OSError:
        return False
