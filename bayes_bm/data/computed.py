"""A column that an option works out of others, such as ``paid + reserve`` or ``fault == 'Y'``."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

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
        cause = str(error).partition(" A term may hold")
        remedy = (
            " Use columns, numbers, arithmetic and comparisons; text only with ==, != or in."
            * bool(cause[1])
        )
        raise SpecError(f"Cannot use {option}={str(text)[:120]!r}: {cause[0]}{remedy}") from None
    return tree


def is_expression(text: object) -> bool:
    """Say whether an option's text could be one, and so need not be a column's name."""
    try:
        return parse("", text).operation != "column"
    except SpecError:
        return False


@dataclass(frozen=True, eq=False)
class Computation:
    """An empty cell adds nothing to a sum, and equals nothing. ``used`` gathers the places.

    A sum of the columns of ``money`` is worked out by row, and then passed through ``total``.
    """

    option: str
    table: Table
    numbers: Callable[[int], np.ndarray]
    used: set[int] = field(default_factory=set)
    money: frozenset[int] = frozenset()
    total: Callable[[np.ndarray], np.ndarray] = np.asarray

    def of(self, tree: Node) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(tree), len(self.table.numbers)).astype(float)

    def _place(self, node: Node) -> int:
        self.used.add(place := self.table.find(node.options["value"]))
        return place

    def money_in(self, node: Node) -> frozenset[int]:
        """Return the places of an amount's money, as against its rates, shares and conditions."""
        if node.operation == "column":
            return frozenset({self._place(node)})
        parts = [self.money_in(each) for each in node.operands if each.operation not in CONDITIONS]
        if node.operation == "*":  # a rate has fewer values
            parts = [
                max(
                    parts,
                    key=lambda x: sum(len(self.table.cells(k).text) for k in x),
                    default=frozenset(),
                )
            ]
        return frozenset().union(*parts[: 1 if node.operation == "/" else None])

    def _is_sum(self, node: Node) -> bool:
        """Say whether a claim's value is that of its rows, added up."""
        if node.operation == "column":
            return self._place(node) in self.money
        sums = [self._is_sum(each) for each in node.operands]
        plain = [not any(map(self._is_sum, each.walk())) for each in node.operands]
        if node.operation in ("*", "/"):
            return (sums[0] and plain[1]) or (node.operation == "*" and plain[0] and sums[1])
        if node.operation == "where":
            nil = [each.options.get("value") == 0 for each in node.operands]
            return plain[0] and any(sums[1:]) and all(sums[k] or nil[k] for k in (1, 2))
        return node.operation in ("+", "-", "negative", "I") and all(sums)

    def _value(self, node: Node) -> np.ndarray:
        if self.money and self._is_sum(node):
            return self.total(replace(self, money=frozenset())._value(node))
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
        words = [each for each in wanted if isinstance(each, str)]
        if meanings := self.table.meanings.get(self._place(node)):
            values = text.map(meanings)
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
                shown = repr(each).removesuffix(".0")
                warn(f"{start} {shown}, which column {name!r} never has. {suggest(each, levels)}")
        return (text.isin(words) | values.isin(numbers)).to_numpy()[cells.codes]
