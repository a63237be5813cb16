"""Evaluate one MATLAB expression by recursive descent."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_model.readers.matlab import values
from grid_model.readers.matlab.statements import STRING
from grid_model.readers.matlab.values import Matrix, Unknown, UnsupportedError

NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")

_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_PLAIN = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
_PLAIN_ROW = re.compile(rf"({_PLAIN}(?:[ \t]++{_PLAIN})*+)[ \t]*+(?=[;\n\]])", re.ASCII)
_SPACE = re.compile(r"[ \t\v]*")
# From the loosest binding to the tightest; signs and powers bind tighter still.
_LEVELS = [
    re.compile(pattern) for pattern in (r"\|", "&", "==|~=|<=|>=|<|>", ":", "[-+]", r"\.?[*/]")
]
_SIGN = re.compile("[-+~]")
_POWER = re.compile(r"\.?\^")
_TRANSPOSE = re.compile(r"\.?'")
_WHOLE_AXIS = re.compile(r":\s*(?=[,)])")
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


class DependsOnUnknownError(Exception):
    def __init__(self, unknown: Unknown) -> None:
        self.unknown = unknown


class Parser:
    """A struct's fields are variables with dotted names, such as "mpc.bus"."""

    def __init__(self, text: str, variables: Mapping[str, Any], position: int = 0) -> None:
        self.text, self.position = text, position
        self._variables = variables
        self._in_matrix = False
        self._end: int | None = None

    def whole(self) -> Any:
        value = self._expression()
        self._skip()
        if self.position < len(self.text):
            raise self._unexpected()
        return value

    def subscripts(self, matrix: Matrix | None) -> list[Any]:
        """Read "(a, b)". In an index of `matrix`, "end" is its size and None stands for ":"."""
        outer = self._in_matrix, self._end
        self._in_matrix = False
        self._expect("(")
        found: list[Any] = []
        while not found or self._take(","):
            if matrix is not None:
                self._end = self._axis_length(matrix, len(found))
            self._skip()
            found.append(None if self._match(_WHOLE_AXIS) else self._expression())
        self._expect(")")
        self._in_matrix, self._end = outer
        if matrix is not None and any(isinstance(subscript, str) for subscript in found):
            raise UnsupportedError("an index is a text")
        return found

    def _axis_length(self, matrix: Matrix, axis: int) -> int:
        """With a single subscript, "end" counts all cells."""
        depth = 0
        for character in self.text[self.position :] if axis == 0 else ",":
            depth += (character in "([") - (character in ")]")
            if depth < 0:
                return int(matrix.size)
            if depth == 0 and character == ",":
                break
        return int(matrix.shape[min(axis, 1)])

    def _expression(self, level: int = 0) -> Any:
        if level == len(_LEVELS):
            return self._signed()
        value = self._expression(level + 1)
        bounds = [value]
        while operator := self._operator(_LEVELS[level]):
            bounds.append(self._expression(level + 1))
            if operator != ":":
                value = values.operate(operator, value, bounds.pop())
        return values.span(*bounds) if len(bounds) > 1 else value

    def _operator(self, pattern: re.Pattern[str]) -> str:
        start = self.position
        spaced = self._skip()
        operator = self._match(pattern)
        # In a matrix, "1 -2" is two cells, and "1 - 2" and "1-2" are one.
        starts_cell = self._in_matrix and spaced and operator in ("+", "-") and not self._skip()
        if not operator or starts_cell:
            self.position = start
            return ""
        return operator

    def _signed(self, *, exponent: bool = False) -> Any:
        self._skip()
        if sign := self._match(_SIGN):
            value = values.numeric(self._signed(exponent=exponent))
            return value == 0 if sign == "~" else -value if sign == "-" else value
        value = self._primary()
        while not exponent:
            if self._match(_TRANSPOSE):
                value = values.numeric(value).T
            elif operator := self._operator(_POWER):
                value = values.operate(operator, value, self._signed(exponent=True))
            else:
                break
        return value

    def _primary(self) -> Any:
        if number := self._match(_NUMBER):
            return values.scalar(float(number.lower().replace("d", "e")))
        if text := self._match(STRING):
            return text[1:-1]
        if name := self._match(NAME):
            return self._named(name)
        outer, self._in_matrix = self._in_matrix, self._take("[")
        if self._in_matrix:
            value = self._matrix()
        else:
            self._expect("(")
            value = self._expression()
            self._expect(")")
        self._in_matrix = outer
        return value

    def _named(self, name: str) -> Any:
        if not self._in_matrix:
            self._skip()
        indexed = self.text.startswith("(", self.position)
        value = self._variables.get(name, self._variables.get(name.partition(".")[0]))
        if isinstance(value, Unknown):
            raise DependsOnUnknownError(value)
        if name in self._variables:
            if not indexed:
                return value
            return values.select(values.numeric(value), self.subscripts(value))
        if name == "end" and self._end is not None:
            return values.scalar(self._end)
        if name in _CONSTANTS and not indexed:
            return values.scalar(_CONSTANTS[name])
        return values.call(name, self.subscripts(None) if indexed and values.knows(name) else [])

    def _matrix(self) -> Matrix:
        rows: list[Matrix] = []
        while not self._take("]"):
            if self._take(";") or self._take("\n"):
                continue
            start, row = self.position, self._row()
            if rows and row.size and row.shape[1] != rows[0].shape[1]:
                self.position = start
                raise UnsupportedError(
                    f"this row has {row.shape[1]} cells, and the first has {rows[0].shape[1]}"
                )
            rows += [row] if row.size else []
        return values.join(rows, axis=0)

    def _row(self) -> Matrix:
        if plain := self._match(_PLAIN_ROW):
            return np.array([plain.split()], dtype=np.float64)
        cells = []
        while not self.text.startswith((";", "\n", "]"), self.position):
            cells.append(values.numeric(self._expression()))
            separated = self._skip() | self._take(",")
            self._skip()
            if not separated and not self.text.startswith((";", "\n", "]"), self.position):
                raise self._unexpected()
        return values.join(cells, axis=1)

    def _match(self, pattern: re.Pattern[str]) -> str:
        if not (match := pattern.match(self.text, self.position)):
            return ""
        self.position = match.end()
        return match[0]

    def _skip(self) -> bool:
        return bool(self._match(_SPACE))

    def _take(self, token: str) -> bool:
        self._skip()
        found = self.text.startswith(token, self.position)
        self.position += found
        return found

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise self._unexpected()

    def _unexpected(self) -> UnsupportedError:
        rest = self.text[self.position : self.position + 20].partition("\n")[0]
        return UnsupportedError(f"{rest!r} is not understood" if rest else "it ends too early")
