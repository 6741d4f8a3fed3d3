"""Arithmetic as text, so that a rule's formula can be written into SQL and into a cell."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import numpy as np

_RANK = {"+": 1, "-": 1, "*": 2, "/": 2}


def literal(number: Any) -> str:
    """Write a number. With an exponent, DuckDB reads it as a float and not as a decimal."""
    if isinstance(number, Integral):
        return str(number)
    text = repr(float(number)).removesuffix(".0")
    return text.upper() if "e" in text else f"{text}E0"


def _operator(sign: str, swapped: bool = False) -> Callable[["Text", Any], "Text"]:
    def apply(self: "Text", other: Any) -> "Text":
        if (
            not isinstance(other, Text)
            and other == _RANK[sign] - 1
            and (sign in "+*" or not swapped)
        ):
            return self
        left, right = (Text.of(other), self) if swapped else (self, Text.of(other))
        first = f"({left})" if left.rank < _RANK[sign] else left
        second = f"({right})" if right.rank <= _RANK[sign] else right
        return Text(f"{first} {sign} {second}", _RANK[sign])

    return apply


@dataclass(frozen=True)
class Text:
    """An expression, and how tightly it binds."""

    text: str
    rank: int = 3

    @staticmethod
    def of(value: Any) -> "Text":
        return value if isinstance(value, Text) else Text(literal(value), 3 if value >= 0 else 0)

    def __str__(self) -> str:
        return self.text

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)


def _dialect(**names: str) -> SimpleNamespace:
    def function(name: str) -> Callable[..., Text]:
        return lambda *values: Text(f"{name}({', '.join(str(Text.of(x)) for x in values)})")

    named = {"log": "LN", "exp": "EXP", "sign": "SIGN"} | names
    return SimpleNamespace(number=Text.of, **{x: function(name) for x, name in named.items()})


SQL = _dialect(maximum="GREATEST", minimum="LEAST")
CELLS = _dialect(maximum="MAX", minimum="MIN")
ARRAYS = SimpleNamespace(number=float, **{x: getattr(np, x) for x in vars(SQL) if x != "number"})
