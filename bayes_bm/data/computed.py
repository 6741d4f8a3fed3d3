"""A column that an option works out of others, such as ``paid + reserve`` or ``fault == 'Y'``."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_bm.errors import SpecError, suggest, warn
from bayes_bm.expressions.operations import OPERATIONS
from bayes_bm.expressions.tokens import expression_of, tokens_of
from bayes_bm.expressions.tree import Literal, Node
from bayes_bm.files.cells import as_seen
from bayes_bm.files.table import Table, list_rows, name_key, some

_AS_IN_SQL = {"=": "==", "<>": "!=", "AND": "and", "OR": "or", "NOT": "not", "IN": "in"}
CONDITIONS = ("in", "==", "<", "<=", ">", ">=", "not", "and", "or")
_MOST_LEVELS = 300
_FLAGS = {"true": "1", "false": "0"}


def parse(option: str, text: object) -> Node:
    """Return the tree of an option's text. None of it is ever run."""
    try:
        if not isinstance(text, str) or not text.strip():
            raise SpecError("it must be text.")
        tokens = [(kind, _AS_IN_SQL.get(x, x)) for kind, x in tokens_of(text)]
        tree = expression_of(tokens).tree
        for node in tree.walk():
            if node.operation not in (*OPERATIONS, "column", "number", "in"):
                raise SpecError(f"{node.operation}() is only for formulas.")
    except SpecError as error:
        raise SpecError(f"Cannot use {option}={str(text)[:120]!r}: {error}") from None
    return tree


def is_expression(text: object) -> bool:
    """Say whether an option's text could be one, and so need not be a column's name."""
    try:
        return parse("", text).operation != "column"
    except SpecError:
        return False


@dataclass(frozen=True, eq=False)
class Computation:
    """An empty cell adds nothing to a sum, and equals nothing. ``used`` gathers the places."""

    option: str
    table: Table
    numbers: Callable[[int], np.ndarray]
    used: set[int] = field(default_factory=set)

    def of(self, tree: Node) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(tree), len(self.table.numbers)).astype(float)

    def _place(self, node: Node) -> int:
        self.used.add(place := self.table.find(node.options["value"]))
        return place

    def _value(self, node: Node) -> np.ndarray:
        if node.operation == "number":
            return np.array(node.options["value"])
        if node.operation == "column":
            return self.numbers(self._place(node))
        if node.operation == "in":
            return self._among(node.operands[0], node.options["value"]) * 1.0
        parts = [self._value(each) for each in node.operands]
        if node.operation in ("and", "or", "not"):
            parts = [np.nan_to_num(each) for each in parts]
        elif node.operation in ("+", "-"):
            if node.operation == "-" and node.operands[1].operation == "column":
                self._warn_if_negative(node.operands[1], parts[1])
            unknown = np.isnan(parts[0]) & np.isnan(parts[1])
            parts = [np.where(np.isnan(x) & ~unknown, 0, x) for x in parts]
        elif node.operation in ("*", "/") and all(map(np.ndim, parts)):
            self._warn_if_lost(~np.isnan(parts[0]) & np.isnan(parts[1]))
        return OPERATIONS[node.operation](*parts) * 1.0

    def _warn_if_negative(self, node: Node, values: np.ndarray) -> None:
        if (values < 0).sum() > (values > 0).sum():
            warn(
                f"{self.table.source}: {self.option} takes off column {node.options['value']!r}, "
                "whose values are negative already, and so adds them. Write + in its place."
            )

    def _warn_if_lost(self, lost: np.ndarray) -> None:
        if lost.any():
            warn(
                f"{self.table.source}: {self.option} multiplies or divides by an empty cell in "
                f"{list_rows(self.table.numbers, lost)}, which gives no amount. Fill those in."
            )

    def _among(self, node: Node, wanted: tuple[Literal, ...]) -> np.ndarray:
        """Words are compared as text. A number also matches a code such as 01, or TRUE."""
        numbers = [each for each in wanted if not isinstance(each, str)]
        if node.operation != "column":
            return np.isin(self._value(node), numbers)
        cells, name = self.table.cells(self._place(node)), node.options["value"]
        text = pd.Series(pd.array(as_seen(cells.text), "str"))
        values = pd.to_numeric(text.str.lower().replace(_FLAGS).str.replace(",", "."), "coerce")
        levels = text[~cells.blank].tolist() if len(text) <= _MOST_LEVELS else []
        start = f"{self.table.source}: {self.option} looks for"
        for each in filter(None, wanted) if levels else ():
            if isinstance(each, str) and (
                alike := [x for x in levels if name_key(x) == name_key(each) and x != each]
            ):
                warn(
                    f"{start} {each!r} in column {name!r}, and so not for {some(alike)}. List "
                    "every spelling, as in: fault in ['Y', 'y']."
                )
            elif each not in levels and (isinstance(each, str) or values.isna().all()):
                warn(f"{start} {each!r}, which column {name!r} never has. {suggest(each, levels)}")
        words = [each for each in wanted if isinstance(each, str)]
        return (text.isin(words) | values.isin(numbers)).to_numpy()[cells.codes]
