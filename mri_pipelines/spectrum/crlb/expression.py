"""Formulas in MATLAB's notation, parsed into a list of steps and differentiated exactly. Nothing is ever executed."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.errors import InputError

MAX_LENGTH = 4000
MAX_NESTING = 50
NAME = r"[A-Za-z][A-Za-z0-9_]*"
UNSIGNED_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

_TOKEN = re.compile(rf"{UNSIGNED_NUMBER}|{NAME}|\.[*/^]|\S")
_Rule = Callable[..., tuple[Any, ...]]
#: Each rule gives the value, then its derivative with respect to each argument.
_FUNCTIONS: dict[str, _Rule] = {
    "exp": lambda x: (np.exp(x), np.exp(x)),
    "log": lambda x: (np.log(x), 1 / x),
    "sqrt": lambda x: (np.sqrt(x), 0.5 / np.sqrt(x)),
    "sin": lambda x: (np.sin(x), np.cos(x)),
    "cos": lambda x: (np.cos(x), -np.sin(x)),
    "tan": lambda x: (np.tan(x), 1 / np.cos(x) ** 2),
    "abs": lambda x: (np.abs(x), np.sign(x)),
    "erf": lambda x: (np.vectorize(math.erf)(x), 2 / math.sqrt(math.pi) * np.exp(-x * x)),
}
_OPERATORS: dict[str, _Rule] = {
    "+": lambda x, y: (x + y, 1.0, 1.0),
    "-": lambda x, y: (x - y, 1.0, -1.0),
    "*": lambda x, y: (x * y, y, x),
    "/": lambda x, y: (x / y, 1 / y, -x / y / y),
    "^": lambda x, y: (x**y, np.where(y == 0, 0.0, y * x ** (y - 1)), np.where(x == 0, 0.0, x**y * np.log(x))),
}


@dataclass(frozen=True)
class _Operation:
    rule: _Rule
    arity: int


_NEGATION = _Operation(lambda x: (-x, -1.0), 1)
_Step = float | str | _Operation


class Expression:
    """A formula of numbers, ``names``, pi, brackets, ``+ - * / ^`` and a few functions."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"The formula has {len(text):,} characters, over the limit of {MAX_LENGTH:,}.")
        self._steps = _Parser(text, names).parse()

    def differentiate(self, values: Mapping[str, Any], variables: Sequence[str]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the formula at the broadcast ``values``, (...), and its derivatives, (..., variables)."""
        stack: list[tuple[Any, Any]] = []
        for step in self._steps:
            if isinstance(step, _Operation):
                stack[-step.arity :] = [_apply(step.rule, stack[-step.arity :])]
            else:
                value = np.asarray(values[step] if isinstance(step, str) else step, np.float64)
                stack.append((value, np.array([step == name for name in variables], np.float64)))
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        value, gradient = stack.pop()
        return np.broadcast_to(value, shape), np.broadcast_to(gradient, (*shape, len(variables)))


def _apply(rule: _Rule, arguments: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    with np.errstate(all="ignore"):
        value, *slopes = rule(*(argument for argument, _ in arguments))
        # An argument that does not move adds nothing, even on an infinite slope, as in sqrt(b * D) at b = 0.
        terms = (
            np.where(gradient == 0, 0.0, np.expand_dims(slope, -1) * gradient)
            for slope, (_, gradient) in zip(slopes, arguments, strict=True)
        )
        return value, sum(terms)


class _Parser:
    """Recursive descent to postfix order. Only brackets recurse, so their limit bounds the stack."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self._tokens = [(match[0], match.start() + 1) for match in _TOKEN.finditer(text)] + [("", len(text) + 1)]
        self._names = names
        self._position = self._nesting = 0
        self._steps: list[_Step] = []

    def parse(self) -> list[_Step]:
        self._sum()
        if self._next:
            self._fail("an operator")
        return self._steps

    @property
    def _next(self) -> str:
        return self._tokens[self._position][0]

    def _take(self, *choices: str) -> str:
        """Pass over the next token if it is one of ``choices``, and return it without the dot of ``.*``."""
        if (token := self._next) not in choices:
            return ""
        self._position += 1
        return token.removeprefix(".")

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], None]) -> None:
        while operator := self._take(*operators):
            operand()
            self._steps.append(_Operation(_OPERATORS[operator], 2))

    def _sum(self) -> None:
        self._product()
        self._chain(("+", "-"), self._product)

    def _product(self) -> None:
        self._signed(self._power)
        self._chain(("*", "/", ".*", "./"), lambda: self._signed(self._power))

    def _power(self) -> None:
        self._primary()
        self._chain(("^", ".^"), lambda: self._signed(self._primary))  # to the left, as in MATLAB

    def _signed(self, operand: Callable[[], None]) -> None:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        operand()
        if negative:
            self._steps.append(_NEGATION)

    def _primary(self) -> None:
        token = self._next
        if token in self._names:
            self._steps.append(self._take(token))
        elif token == "pi" or re.fullmatch(UNSIGNED_NUMBER, token):
            self._take(token)
            self._steps.append(math.pi if token == "pi" else float(token))
        elif self._take(*_FUNCTIONS):
            self._bracket()
            self._steps.append(_Operation(_FUNCTIONS[token], 1))
        elif token == "(":
            self._bracket()
        else:
            self._fail(f"a number, a declared name ({', '.join(self._names)}) or one of pi, {', '.join(_FUNCTIONS)}")

    def _bracket(self) -> None:
        if not self._take("("):
            self._fail("'('")
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise InputError(f"The formula's brackets nest deeper than the limit of {MAX_NESTING}.")
        self._sum()
        self._nesting -= 1
        if not self._take(")"):
            self._fail("an operator or ')'")

    def _fail(self, expected: str) -> NoReturn:
        token, column = self._tokens[self._position]
        found = f"has {token[:40]!r} at character {column}" if token else "ends"
        hint = " Write decimals with a point, not a comma." if token == "," else ""
        raise InputError(f"The formula {found} where it needs {expected}.{hint}")
