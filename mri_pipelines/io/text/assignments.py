"""Files of MATLAB assignments, ``name = value``, parsed and never evaluated.

A value is a quoted text, a number, a range ``a:b`` or ``a:step:b``, ``linspace(...)``, ``logspace(...)``, or a
matrix of the numeric ones in square brackets. A ``'`` after a bracket transposes. Nothing nests.
"""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError, warn
from mri_pipelines.spectrum.crlb.expression import NAME, UNSIGNED_NUMBER

MAX_NUMBERS = 500_000
Value = str | NDArray[np.float64]

_TOKEN = re.compile(
    rf"""(?P<blank>[^\S\n]+ | [%\#].* | \.\.\..*\n?)
    | (?P<number>[+-]?(?:[0-9]+(?=\.\.\.) | {UNSIGNED_NUMBER}))
    | (?P<name>{NAME})
    | (?P<transpose>(?<=[\])])\.?')
    | (?P<text>'(?:[^'\n]|'')*+' | "(?:[^"\n]|"")*+")
    | (?P<mark>.|\n)""",
    re.VERBOSE,
)
_TITLE = re.compile(r"[^\W\d_](?:[\w \t.,:/²-]|(?<= )\([\w ,/²^-]*\))*+")
_SPACED: dict[str, tuple[Any, int]] = {"linspace": (np.linspace, 100), "logspace": (np.logspace, 50)}
_DECIMAL_COMMA = "Write decimals with a point, not a comma"


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    line: int
    after_blank: bool


def parse_assignments(text: str, known: Collection[str]) -> dict[str, Value]:
    """Return the last value of each ``known`` name, in any letter case: a text, or a matrix with two axes."""
    spellings = {name.lower(): name for name in known}
    values = dict(_Parser(_without_prose(text, spellings)).assignments())
    if unknown := [name[:40] for name in values if name not in spellings]:
        warn(f"Ignoring {', '.join(unknown[:10])}: the names that count are {', '.join(known)}.")
    return {spellings[name]: value for name, value in values.items() if name in spellings}


def _without_prose(text: str, known: Collection[str]) -> str:
    """Blank out block comments, and a first line that is only a title."""
    lines, depth, is_first = text.split("\n"), 0, True
    for index, line in enumerate(map(str.strip, lines)):
        depth += line == "%{"
        if depth:
            lines[index], depth = "", depth - (line == "%}")
        elif is_first and line and line[0] not in "%#":
            is_first = False
            if _TITLE.fullmatch(line) and re.split(r"\W", line.lower(), maxsplit=1)[0] not in known:
                warn(f"Line {index + 1}, {line[:40]!r}, is taken as a title.")
                lines[index] = ""
    return "\n".join(lines)


def _tokens(text: str) -> Iterator[_Token]:
    line, after_blank = 1, False
    for match in _TOKEN.finditer(text):
        if match.lastgroup != "blank":
            yield _Token(str(match.lastgroup), match[0], line, after_blank)
        after_blank = match.lastgroup == "blank"
        line += match[0].endswith("\n")
    yield _Token("end", "", line, after_blank)


def _may_have_decimal_commas(row: str) -> bool:
    return bool(re.search(r"\d,\d", row)) and " " in row.strip() and "." not in row


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self._last, self._numbers = "", 0

    def assignments(self) -> Iterator[tuple[str, Value]]:
        while self._next.kind != "end":
            if self._take(";", "\n", ","):
                continue
            name = self._expect("name", "a name").lower()
            self._require("=")
            yield name, self._value()
            if self._take(",") and self._next.kind == "number":
                self._refuse(f"{name} has a comma between numbers. {_DECIMAL_COMMA}, and lists in [ ]")
            if self._next.text not in (";", "\n", "") and not (self._next.kind == "name" and self._last == ","):
                self._fail("the end of the statement")

    def _value(self) -> Value:
        if self._next.kind == "text":
            quoted = self._advance()
            return quoted[1:-1].replace(2 * quoted[0], quoted[0])
        opening = self._take("[", "(")
        numbers = self._matrix() if opening == "[" else np.array([self._run()])
        if opening == "(":
            self._require(")")
        return numbers.T if self._take("'", ".'") else numbers

    def _matrix(self) -> NDArray[np.float64]:
        rows: list[list[float]] = []
        written: list[str] = []
        while self._next.text != "]":
            if self._take(";", "\n"):
                continue
            rows.append(self._row(written))
            if len(rows[-1]) != len(rows[0]):
                self._refuse(
                    f"this row has {len(rows[-1])} numbers, but the first has {len(rows[0])}. "
                    f"{_DECIMAL_COMMA}, and give each row the same length"
                )
        # In a table they would show in the number of columns, but nothing gives away [1,5 2,5].
        if len(rows) == 1 and _may_have_decimal_commas("".join(written)):
            self._refuse(f"some commas here may be decimal commas. {_DECIMAL_COMMA}, and separate all numbers alike")
        self._advance()
        return np.array(rows, np.float64, ndmin=2)

    def _row(self, written: list[str]) -> list[float]:
        """Read up to the end of a row, adding to ``written`` how it spells and separates its numbers."""
        numbers: list[float] = []
        while self._next.text not in (";", "\n", "]"):
            if numbers and self._last != "," and not self._next.after_blank:
                self._fail("a comma, a space or ']'")
            written.append(" " * self._next.after_blank + self._next.text)
            numbers += self._run()
            written.append(self._take(","))
        return numbers

    def _run(self) -> list[float]:
        """Read one number, or the numbers of a range, linspace or logspace."""
        if function := self._take(*_SPACED):
            return self._spaced(function)
        parts = [self._number()]
        while len(parts) < 3 and self._take(":"):
            parts.append(self._number())
        if len(parts) == 1:
            self._count(1)
            return parts
        start, step, stop = parts if len(parts) == 3 else (parts[0], 1.0, parts[1])
        count = self._count((stop - start) / step + 1 + 1e-10 if step else 0)
        return [start + step * index for index in range(count)]

    def _spaced(self, function: str) -> list[float]:
        space, default_count = _SPACED[function]
        self._require("(")
        start = self._number()
        self._require(",")
        stop, count = self._number(), self._number() if self._take(",") else default_count
        self._require(")")
        with np.errstate(all="ignore"):
            numbers = space(start, stop, self._count(count)) if count != 1 else space(stop, stop, self._count(1))
        if not np.isfinite(numbers).all():
            self._refuse(f"{function} gives numbers too large to hold")
        return list(numbers)

    def _count(self, count: float) -> int:
        if count < 1:
            self._refuse("this range is empty")
        if not self._numbers + count < MAX_NUMBERS + 1:
            self._refuse(f"the file gives more numbers than the limit of {MAX_NUMBERS:,}")
        self._numbers += int(count)
        return int(count)

    def _number(self) -> float:
        if self._next.kind == "number" and math.isinf(float(self._next.text)):
            self._fail("a finite number")
        return float(self._expect("number", "a number"))

    def _advance(self) -> str:
        self._last, self._next = self._next.text, next(self._tokens)
        return self._last

    def _take(self, *choices: str) -> str:
        return self._advance() if self._next.text in choices else ""

    def _require(self, mark: str) -> None:
        if not self._take(mark):
            self._fail(repr(mark))

    def _expect(self, kind: str, description: str) -> str:
        if self._next.kind != kind:
            self._fail(description)
        return self._advance()

    def _fail(self, expected: str) -> NoReturn:
        found = {"": "the end of the file", "\n": "the end of the line"}.get(
            self._next.text, repr(self._next.text[:40])
        )
        self._refuse(
            f"found {found} instead of {expected}. The file is read, not run: write name = value, with a number, "
            "a 'quoted text', a [ ] matrix, a:b:c, linspace or logspace"
        )

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"line {self._next.line}: {cause}.")
