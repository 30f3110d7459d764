"""Rows of numbers as people and spreadsheets write them. What could be read in two ways is refused."""

import re
from itertools import pairwise

from mri_pipelines.errors import InputError

MAX_LINES = 200_000
MAX_NUMBERS = 500_000

_NUMBER = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
# A spreadsheet's #N/A, #DIV/0! or #WERT! is a cell without a value, and no comment.
_CELL_ERROR = r"(?:N/?[AVD](?![^\s,;])|[A-ZÄÖÜ¡¿/0]{3,12}[!?](?![^\s,;]))"
_COMMENT = re.compile(rf"#(?!(?i:n/a\b)|{_CELL_ERROR})|//|%(?<!\d%)")
_MISSING = re.compile(r"#.*|n[/.]?[ad]\.?|<na>|null|none|missing|err:\d+|[-?.]{1,2}", re.IGNORECASE)
_CELL = re.compile(r"[^\s,;]+")
_SEPARATOR = re.compile(r"\s*+[,;]\s*+|\s++")
_INNER_COMMA = re.compile(r"\d,\d")
_OTHER_SEPARATOR = re.compile(r";|[^\s,]\s++[^\s,]")
_GROUPED_BY_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_ONE_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_WHOLE = re.compile(r"[+-]?\d{1,3}")
_PADDED = re.compile(r"0\d++(\.\d*+)?")
_PLAIN = {"−": "-", "–": "-", '"': "", "\u200b": "", "[": "", "]": ""}


def parse_rows(text: str, *, several_columns: bool = False) -> dict[int, list[float]]:
    """Return the numbers of each line that has some, by line number.

    Where the format has ``several_columns``, a comma that is a line's only separator cannot be a decimal mark.
    """
    separators = max(text.count(","), text.count(";"), len(text.split(maxsplit=MAX_NUMBERS)))
    if text.count("\n") > MAX_LINES or separators > MAX_NUMBERS:
        raise InputError(
            f"longer than the limit of {MAX_LINES:,} lines or {MAX_NUMBERS:,} numbers. Is it the right file?"
        )
    for written, plain in _PLAIN.items():
        text = text.replace(written, plain)
    lines: dict[int, str] = {}
    header, header_line = "", 0
    for number, written in enumerate(text.split("\n"), start=1):
        line = _COMMENT.split(written, maxsplit=1)[0].strip()
        if not _CELL.search(line):
            continue
        if not lines and _is_header(line):
            header, header_line = line, number
        else:
            lines[number] = line
    if not lines:
        raise InputError("holds no numbers. Is it the right file?")
    if _is_like_a_row(header, next(iter(lines.values()))):
        raise InputError(
            f"line {header_line}, {header[:40]!r}, could be a title or a row with a slip in it. "
            "Correct its numbers, or start it with # if it is a title."
        )
    if _has_decimal_commas(lines, several_columns or "," in header):
        lines = {number: line.replace(",", ".") for number, line in lines.items()}
    return {number: _parse_line(line, number) for number, line in lines.items()}


def _is_header(line: str) -> bool:
    """Tell a title or column names from a first row with a slip in it, which must not be dropped."""
    cells = _CELL.findall(line)
    if re.match(r"[\s,;']*+[+-]?\.?\d", line) or _NUMBER.fullmatch(cells[0]):
        return False
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    lacks_values = all(_MISSING.fullmatch(cell) or _NUMBER.fullmatch(cell) for cell in cells)
    return not lacks_values and 2 * numbers <= len(cells)


def _is_like_a_row(header: str, first_row: str) -> bool:
    """Say whether a line that was taken for a header has a number in it, and as many cells as the row below."""
    cells = _CELL.findall(header)
    return len(cells) == len(_CELL.findall(first_row)) and any(map(_NUMBER.fullmatch, cells))


def _has_decimal_commas(lines: dict[int, str], several_columns: bool) -> bool:
    """Say whether commas between digits are decimal marks, or raise `InputError` if there is no telling."""
    with_commas = {number: line for number, line in lines.items() if _INNER_COMMA.search(line)}
    if not with_commas:
        return False
    has_points = any("." in line for line in lines.values())
    cells = [cell for line in with_commas.values() for cell in re.split(r"[\s;]+", line.strip(";")) if "," in cell]
    could_be_decimal = not has_points and all(_ONE_COMMA.fullmatch(cell) for cell in cells)
    if any(_OTHER_SEPARATOR.search(line.rstrip(";")) for line in with_commas.values()):
        if could_be_decimal and not all(_GROUPED_BY_COMMA.fullmatch(cell) for cell in cells):
            return True
    elif not could_be_decimal or several_columns:
        return False
    number, line = next(iter(with_commas.items()))
    raise _ambiguous(number, next(cell for cell in re.split(r"[\s;]+", line) if "," in cell))


def _parse_line(line: str, number: int) -> list[float]:
    cells = _SEPARATOR.split(line.rstrip(",; \t"))
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            found = f"{cell[:40]!r}, which is not a number" if cell else "an empty cell"
            remedy = (
                "Fill in the value." if _MISSING.fullmatch(cell) else "Write plain numbers, and start a comment with #."
            )
            raise InputError(f"line {number} has {found}. {remedy}")
    for before, cell in pairwise(cells):
        if _PADDED.fullmatch(cell) and _WHOLE.fullmatch(before) and not _PADDED.fullmatch(before):
            raise _ambiguous(number, f"{before}{',' if f'{before},{cell}' in line else ' '}{cell}")
    return [float(cell.lower().replace("d", "e")) for cell in cells]


def _ambiguous(number: int, written: str) -> InputError:
    return InputError(
        f"line {number} has {written[:40]!r}, which could hold a decimal comma, a thousands separator or two numbers. "
        "Write decimal points, do not group digits, and put a space between columns."
    )
