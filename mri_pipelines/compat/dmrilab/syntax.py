"""MATLAB's command syntax: file names in a fixed order, and then ``-name value`` pairs.

argparse would take ``-lam`` for ``-lambda``, and ``-Inf`` for a flag. Values are parsed, and never evaluated.
"""

import difflib
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mri_pipelines.errors import InputError

EMPTY = "[]"
_FLAG = re.compile(r"--?(?!inf$|nan$)[a-z]", re.IGNORECASE)
_HELP_WIDTH = 110


@dataclass(frozen=True)
class Flag:
    """One option. ``read`` turns its text into a value; a flag without one takes no value, and is true if given."""

    read: Callable[[str], Any] | None
    default: Any
    meaning: str


@dataclass(frozen=True)
class Command:
    """A command's files, each with its meaning, and its flags, spelt with their dashes."""

    name: str
    summary: str
    files: Mapping[str, str]
    flags: Mapping[str, Flag]

    def parse(self, words: Sequence[str]) -> tuple[dict[str, str], dict[str, Any]]:
        """Return the files by name, and the value of every flag. As in MATLAB, the last of a repeated flag counts."""
        files: list[str] = []
        values = {name: flag.default for name, flag in self.flags.items()}
        rest = _with_brackets_joined(words)
        for word in rest:
            if _FLAG.match(word):
                values[word] = self._value(word, rest)
            else:
                files.append(word)
        if len(files) != len(self.files):
            raise InputError(
                f"{self.name} takes {len(self.files)} files ({' '.join(self.files)}), but {len(files)} were given"
                f"{': ' * bool(files)}{' '.join(files)}. Options follow as -name value, with lists as [2,2,3]."
            )
        return dict(zip(self.files, files, strict=True)), values

    def _value(self, name: str, rest: Iterator[str]) -> Any:
        if name not in self.flags:
            lowered = {flag.lower(): flag for flag in self.flags}
            nearest = difflib.get_close_matches(name.lower(), lowered, 1, 0.7)
            remedy = f"Did you mean {lowered[nearest[0]]}?" if nearest else f"It has {' '.join(self.flags)}."
            raise InputError(f"{self.name} has no option {name}. {remedy}")
        flag = self.flags[name]
        if flag.read is None:
            return True
        text = next(rest, None)
        if not text or text in self.flags:
            raise InputError(f"{name} needs a value: {flag.meaning}.")
        if text == EMPTY and flag.default is None:
            return None
        try:
            return flag.read(text)
        except ValueError as error:
            raise InputError(f"{name} is {text!r}, but must be {error}.") from None

    def help(self) -> str:
        """Return the text of ``--help``."""
        flags = {name: flag.meaning + _shown_default(flag) for name, flag in self.flags.items()}
        return (
            f"usage: mri-pipelines dmrilab {self.name} {' '.join(self.files)} [-name value ...]\n\n"
            f"{self.summary[0].upper()}{self.summary[1:]}.\n\nfiles:\n{_listed(self.files)}\n\noptions:\n{_listed(flags)}"
        )


def number(text: str) -> float:
    """Read a number, which may be ``Inf`` or ``NaN``."""
    try:
        return float(text)
    except ValueError:
        raise ValueError("a number, such as 0.035 or 35e-3") from None


def count(text: str) -> float:
    """Read a whole number from 1 up, or ``Inf``."""
    value = number(text)
    if not (value >= 1 and (value.is_integer() or value == float("inf"))):
        raise ValueError("a whole number of at least 1")
    return value


def switch(text: str) -> bool:
    """Read true or false."""
    if text.lower() not in ("true", "false", "1", "0"):
        raise ValueError("true or false")
    return text.lower() in ("true", "1")


def radii_or_file(text: str) -> tuple[int, ...] | str:
    """Read three whole numbers, or keep the name of an image."""
    if is_nifti_name(text):
        return text
    items = re.findall(r"[^\s,;\[\]]+", text)
    if len(items) != 3 or not all(item.isdecimal() for item in items):
        raise ValueError("three whole numbers, as in [2,2,3], or the lattice file of an earlier fit")
    return tuple(map(int, items))


def is_nifti_name(text: str) -> bool:
    """Whether a name ends as that of a NIfTI file."""
    return text.lower().endswith((".nii", ".nii.gz"))


def _with_brackets_joined(words: Sequence[str]) -> Iterator[str]:
    """Undo what a shell does to an unquoted ``[2 2 3]`` or ``[ ]``. A lattice needs no brackets."""
    words = list(words)
    for place in reversed([place for place, word in enumerate(words) if word == "-lattice"]):
        if len(radii := words[place + 1 : place + 4]) == 3 and all(map(str.isdecimal, radii)):
            words[place + 1 : place + 4] = [" ".join(radii)]
    rest = iter(words)
    for word in rest:
        while word.startswith("[") and "]" not in word and (following := next(rest, None)) is not None:
            word += f" {following}"
        yield EMPTY if word.replace(" ", "") == EMPTY else word


def _shown_default(flag: Flag) -> str:
    if flag.read is None or flag.default is None:
        return ""
    return f" [{str(flag.default).lower()}]"


def _listed(meanings: Mapping[str, str]) -> str:
    indent = max(map(len, meanings)) + 4
    return "\n".join(
        textwrap.fill(meaning, _HELP_WIDTH, initial_indent=f"  {name}".ljust(indent), subsequent_indent=" " * indent)
        for name, meaning in meanings.items()
    )
