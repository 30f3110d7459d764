"""Text files as editors, Windows and spreadsheets save them. Every text format is read through here."""

import codecs
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mri_pipelines.errors import InputError, blame
from mri_pipelines.io.atomic import PathLike
from mri_pipelines.io.text.numbers import parse_rows

MAX_TEXT_BYTES = 64 * 2**20
MAX_NESTING = 64

# A title or comment above the content, which cannot be a setting with a slip in it.
_JSON_HEADER = re.compile(r'\A[^{}\[\]"]*\n(?=[ \t]*\{)')
_TOML_HEADER = re.compile(r"\A\s*[^\s=:\[\]#][^\n=:\[\]]*\n")
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: PathLike, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text with plain newlines, whether it is in UTF-8, UTF-16, UTF-32 or a Western code page."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB for text. Is it the right file?")
    try:
        text = _decode(raw).rstrip("\0\x1a")
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not valid {error.encoding} text at byte {error.start}. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not text. Is it the right file?")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    even, odd = raw[:4096:2], raw[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.5 * len(high) and low.count(0) <= 0.1 * len(low):
            return raw.decode(encoding)
    for encoding in ("utf-8", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")


def read_rows(path: PathLike) -> list[list[float]]:
    """Return the numbers on each line of a file, leaving out blank lines, comments and a header."""
    text = read_text(path)
    with blame(path):
        return list(parse_rows(text).values())


def read_table(path: PathLike, *, several_columns: bool = False) -> np.ndarray:
    """Return a table of numbers as a (rows, columns) float64 array. NaN and Inf are kept.

    Spaces, tabs, commas or semicolons split the columns. Blank lines, comments and a header are left out.
    Lines like ``0,10`` are ambiguous, unless the format has ``several_columns``.
    """
    text = read_text(path)
    with blame(path):
        rows = parse_rows(text, several_columns=several_columns)
        first = next(iter(rows))
        for line, row in rows.items():
            if len(row) != len(rows[first]):
                hint = " If the commas are decimal commas, write points instead." if "," in text else ""
                raise InputError(
                    f"line {line} has {len(row)} numbers, but line {first} has {len(rows[first])}. "
                    f"Give every row the same number of columns.{hint}"
                )
    return np.array(list(rows.values()), dtype=float)


def read_json(path: PathLike) -> dict[str, Any]:
    """Return the object in a JSON file. A key may be repeated only with the same value."""
    text = _JSON_HEADER.sub(_blank_lines, read_text(path).replace("\xa0", " "))
    with blame(path):
        try:
            content = json.loads(text, object_pairs_hook=_without_conflicts, strict=False)
        except RecursionError:
            raise _too_deep() from None
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"not valid JSON ({error}). JSON takes straight double quotes and decimal points, "
                "and neither comments nor a comma after the last item."
            ) from None
        if not isinstance(content, dict):
            raise InputError('the JSON is not an object. Write it as {"Name": value, ...}.')
        _check_nesting(content)
    return content


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return the tables of a TOML file."""
    text = _TOML_HEADER.sub(_blank_lines, read_text(path).replace("\xa0", " "))
    with blame(path):
        try:
            content = tomllib.loads(text)
        except RecursionError:
            raise _too_deep() from None
        except ValueError as error:
            raise InputError(
                f"not valid TOML ({error}). Write name = value, with decimal points and with text in straight quotes."
            ) from None
        _check_nesting(content)
    return content


def _blank_lines(found: re.Match[str]) -> str:
    """Drop a header, but keep the line numbers of errors true."""
    return "\n" * found[0].count("\n")


def look_up(metadata: Mapping[str, Any], *keys: str, default: Any = None) -> Any:
    """Return a sidecar's value for the first of ``keys`` that it has in any letter case, or ``default``."""
    for key in keys:
        values = [value for name, value in metadata.items() if name.strip().lower() == key.lower()]
        if any(value != values[0] for value in values[1:]):
            raise InputError(f"{key} is spelt in several ways, with the values {values}. Keep one.")
        if values and values[0] is not None:
            return values[0]
    return default


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content and content[key] != value:
            raise InputError(f"{key} is given twice, as {content[key]!r:.60} and {value!r:.60}. Keep one.")
        content[key] = value
    return content


def _check_nesting(content: dict[str, Any]) -> None:
    level: list[Any] = [content]
    for _ in range(MAX_NESTING):
        items = (item for parent in level for item in (parent.values() if isinstance(parent, dict) else parent))
        level = [item for item in items if isinstance(item, dict | list)]
    if level:
        raise _too_deep()


def _too_deep() -> InputError:
    return InputError(f"nested deeper than the limit of {MAX_NESTING} levels. Is it the right file?")
