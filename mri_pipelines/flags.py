"""Options within messages: Python's names in Python, and a command's flags on its command line.

A message names an option in backticks, as Python does: `te`, `reg=chi2`, `scale_b=False` or `lattice=(2, 2, 2)`.
A command says which flag stands for which option, and its messages then read ``--te``, ``--reg chi2``,
``--no-scale-b`` and ``--lattice 2 2 2``.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_OPTION = re.compile(r"`([\w-]+)(?:=([^`]*))?`")
_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


def flag_of(name: str, prefix: str = "") -> str:
    """Return the flag ``--[prefix-]name`` of an option."""
    return "--" + f"{prefix}_{name}".strip("_").replace("_", "-")


def current_flags() -> dict[str, str]:
    """Return the running command's flag for each option; none outside a command."""
    return dict(_flags.get() or {})


def add_flags(flags: Mapping[str, str]) -> None:
    """Name these options by these flags, until the enclosing `naming_flags` block ends. Outside one, do nothing."""
    if _flags.get() is not None:
        _flags.set(current_flags() | dict(flags))


@contextmanager
def naming_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Within a block, name these options by these flags, beside those that already have one."""
    token = _flags.set(current_flags() | dict(flags))
    try:
        yield
    finally:
        _flags.reset(token)


def as_flags(message: str, flags: Mapping[str, str] | None = None) -> str:
    """Return a message with the options that it names written as ``flags``, by default the running command's."""
    known = current_flags() if flags is None else flags

    def spelled(found: re.Match[str]) -> str:
        name, value = found.groups()
        flag = name if name.startswith("-") else known.get(name)
        if flag is None:
            return found[0]
        if value in (None, "True"):
            return flag
        if value == "False":
            return f"--no-{flag.lstrip('-')}"
        return " ".join([flag, *re.findall(r"""[^\s,()\[\]'"]+""", value)])

    return _OPTION.sub(spelled, message)
