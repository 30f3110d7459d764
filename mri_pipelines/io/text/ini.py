"""DRSuite's dialect of .ini: keys before any section, MATLAB's literals as values. Nothing is evaluated."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from mri_pipelines.errors import InputError, warn
from mri_pipelines.spectrum.crlb.expression import UNSIGNED_NUMBER

_NUMBER = re.compile(rf"([+-]?{UNSIGNED_NUMBER})(?:\s*/\s*({UNSIGNED_NUMBER}))?")
_CLOSING_QUOTES = {"'": "'", '"': '"', "‘": "’", "“": "”"}


@dataclass(frozen=True)
class Setting:
    """A key with its section (``solver.beta``), its value as text, and the number of its line."""

    key: str
    text: str
    line: int

    def error(self, needed: str) -> InputError:
        """Return the error that says what the value must be."""
        return InputError(f"line {self.line}: {self.key} is {self.text[:40]!r}, but must be {needed}.")

    def number(self) -> float:
        """Return the value of a decimal, a fraction such as 1/3, true or false."""
        if self.text.lower() in ("true", "false"):
            return float(self.text.lower() == "true")
        if match := _NUMBER.fullmatch(self.text):
            divisor = float(match[2] or 1)
            if divisor and math.isfinite(value := float(match[1]) / divisor):
                return value
        if re.search(r"\d,\d", self.text):
            raise self.error("a number without a decimal comma or thousands separator, such as 0.1 or 2000")
        raise self.error("a finite number, such as 0.1, 1e-3 or 1/3")


def parse_ini(text: str, known: Collection[str]) -> dict[str, Setting]:
    """Return the last setting of each ``known`` key, in any letter case. The rest are ignored with a warning."""
    settings, ignored, section = {}, [], ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line[0] in ";#%":
            continue
        if line[0] == "[":
            if "]" not in line:
                raise InputError(f"line {number}: the section {line[:40]!r} lacks its closing bracket.")
            section = line[1 : line.index("]")].strip().lower()
            continue
        name, equals, value = line.partition("=")
        key = _full_key(section, name if equals else re.split(r"[\s:,;]", name, maxsplit=1)[0])
        if key not in known:
            ignored.append((number, key))
        elif not equals:
            raise InputError(f"line {number}: {line[:40]!r} has no '='. Write {key} = VALUE.")
        else:
            settings[key] = Setting(key, _unquoted(value.strip(), number), number)
    _warn_of_ignored(ignored, known)
    return {key: setting for key, setting in settings.items() if setting.text}


def _full_key(section: str, name: str) -> str:
    name = name.strip().lower()
    return f"{section}.{name}" if section and "." not in name else name


def _unquoted(value: str, line: int) -> str:
    closing = _CLOSING_QUOTES.get(value[:1])
    if closing is None:
        return re.split("[;#%]", value, maxsplit=1)[0].strip()
    if closing not in value[1:]:
        raise InputError(f"line {line}: the text {value[:40]!r} lacks its closing quote.")
    return value[1 : value.index(closing, 1)].strip()


def _warn_of_ignored(ignored: list[tuple[int, str]], known: Collection[str]) -> None:
    homes = {key.rpartition(".")[2]: key.rpartition(".")[0] for key in known}
    for line, key in ignored[:10]:
        home = homes.get(name := key.rpartition(".")[2])
        place = f"under [{home}]" if home else "before any section"
        advice = "" if home is None else f" If {name} is meant, it belongs {place}."
        warn(f"Line {line} of the configuration is ignored: {key[:40]!r} is no setting.{advice}")
