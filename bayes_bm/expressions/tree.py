"""What one factor of a formula may say, checked on its syntax tree.

The tree is never compiled. It is copied into `Node`s, which can hold only what is listed here.
"""

import ast
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from bayes_bm.errors import SpecError, suggest
from bayes_bm.expressions.spellings import Respell

_MAX_NODES = 2_000
_MAX_DEPTH = 60
_MAX_BASIS = 100
_MAX_DEGREE = 10

# Transform: its arguments. Those in _OPERANDS are expressions, and the rest are literals.
_SIGNATURES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        ["I", "log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "floor", "center", "scale"],
        ("x",),
    ),
    "minimum": ("x", "y"),
    "maximum": ("x", "y"),
    "clip": ("x", "lower", "upper"),
    "where": ("condition", "x", "y"),
    "poly": ("x", "degree", "raw"),
    "bs": ("x", "df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints"),
    "C": ("x", "reference"),
    "cut": ("x", "breaks", "reference"),
}
_OPERANDS = ("condition", "x", "y", "lower", "upper")
BASES = ("poly", "bs", "cr")
CATEGORIES = ("C", "cut")

_ARITHMETIC = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
}
_LOGIC = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}
_ORDER = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}

Literal = str | float


@dataclass(frozen=True)
class Node:
    """An operation on other nodes, or a leaf: ``column`` or ``number``, with its ``value``."""

    operation: str
    operands: tuple["Node", ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it."""
        yield self
        for operand in self.operands:
            yield from operand.walk()


@dataclass(frozen=True)
class Expression:
    """One factor: `source` parses back to `tree`, and `label` starts the names of its terms."""

    source: str
    label: str
    tree: Node
    names: tuple[str, ...]


def check_expression(code: str, names: list[str]) -> Expression:
    """Check Python text in which ``_0``, ``_1``, ... stand for the columns in `names`."""
    try:
        root = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise SpecError(
            "the inside of a transform is not well formed. Check its brackets and commas, "
            "and put a column name with punctuation in backticks."
        ) from None
    _check_size(root)
    root = Respell().visit(root)
    columns = {f"_{position}": name for position, name in enumerate(names)}
    called = {id(node.func) for node in ast.walk(root) if isinstance(node, ast.Call)}
    leaves = [
        (node, columns[node.id])
        for node in ast.walk(root)
        if isinstance(node, ast.Name) and id(node) not in called and node.id in columns
    ]
    for leaf, name in leaves:
        leaf.id = f"`{name}`"
    tree, source = _convert(root, outermost=True), ast.unparse(root)
    if not any(node.operation == "column" for node in tree.walk()):
        raise SpecError(f"{source} uses no column.")
    for leaf, name in leaves:
        if name.isidentifier() or leaf is root:
            leaf.id = name
    label = ast.unparse(root)
    if isinstance(root, ast.Call) and tree.operation in CATEGORIES:
        # The levels say the rest, and short names keep tables readable.
        label = f"{tree.operation}({ast.unparse(root.args[0])})"
    return Expression(source, label, tree, tuple(dict.fromkeys(names)))


def _check_size(root: ast.AST) -> None:
    layer, count = [root], 0
    for _ in range(_MAX_DEPTH):
        count += len(layer)
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer or count > _MAX_NODES:
        raise SpecError("one of its terms is too long. Compute it as a column of the data.")


def _convert(node: ast.expr, *, outermost: bool = False) -> Node:
    match node:
        case ast.Name(id=name) if name.startswith("`"):
            return Node("column", options={"value": name[1:-1]})
        case ast.Constant(value=int() | float()):
            return Node("number", options={"value": _literal(node)})
        case ast.Call():
            return _call(node, outermost)
        case ast.UnaryOp(op=ast.UAdd()):
            return Node("I", (_convert(node.operand),))
        case ast.UnaryOp():
            operation = "negative" if isinstance(node.op, ast.USub) else "not"
            return Node(operation, (_convert(node.operand),))
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            operands = (_convert(node.left), _convert(node.right))
            if not any(each.operation == "column" for side in operands for each in side.walk()):
                _check_constant_power(node)
            return Node(_ARITHMETIC[type(node.op)], operands)
        case ast.BinOp() if type(node.op) in _LOGIC:
            if isinstance(node.left, ast.Constant) or isinstance(node.right, ast.Constant):
                raise SpecError("& and | bind before a comparison. Write 'and' or 'or' instead.")
            return Node(_LOGIC[type(node.op)], (_convert(node.left), _convert(node.right)))
        case ast.BoolOp():
            return Node(_LOGIC[type(node.op)], tuple(map(_convert, node.values)))
        case ast.Compare():
            sides = pairwise([node.left, *node.comparators])
            steps = (_compare(op, *pair) for op, pair in zip(node.ops, sides, strict=True))
            if len(node.ops) > 1 and any(isinstance(n, ast.Compare) for n in _inner(node)):
                raise SpecError("a chain of comparisons cannot hold another comparison.")
            return Node("and", tuple(steps))
    raise SpecError(
        f"{ast.unparse(node)} is not allowed. A term may hold columns, numbers, arithmetic, "
        f"comparisons and these transforms: {', '.join(_SIGNATURES)}."
    )


def _inner(chain: ast.Compare) -> Iterator[ast.AST]:
    """What a chain evaluates twice; nested chains would double the work at each level."""
    for middle in chain.comparators[:-1]:
        yield from ast.walk(middle)


def _check_constant_power(node: ast.BinOp) -> None:
    """All arithmetic is in floating point, so 9**9**9 would only overflow; say so early."""
    if isinstance(node.op, ast.Pow):
        try:
            math.pow(float(_literal(node.left)), float(_literal(node.right)))
        except (ValueError, OverflowError):
            raise SpecError(f"write {ast.unparse(node)} as one finite number.") from None


def _compare(operator: ast.cmpop, left: ast.expr, right: ast.expr) -> Node:
    if type(operator) in _ORDER:
        return Node(_ORDER[type(operator)], (_convert(left), _convert(right)))
    if isinstance(operator, ast.In | ast.NotIn):
        test = Node("in", (_convert(left),), {"value": _literals(right)})
    elif isinstance(right, ast.Constant):
        test = Node("in", (_convert(left),), {"value": (_literal(right),)})
    elif isinstance(left, ast.Constant):
        test = Node("in", (_convert(right),), {"value": (_literal(left),)})
    else:
        test = Node("==", (_convert(left), _convert(right)))
    return test if isinstance(operator, ast.In | ast.Eq) else Node("not", (test,))


def _literal(node: ast.expr) -> Literal:
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e300:
            return float(number)
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float())):
            return -float(_literal(node.operand))
    raise SpecError(f"{ast.unparse(node)} must be a plain finite number, or text in quotes.")


def _literals(node: ast.expr) -> tuple[Literal, ...]:
    if not isinstance(node, ast.List | ast.Tuple) or not node.elts:
        raise SpecError(f"{ast.unparse(node)} must be a list, such as [25, 40, 60].")
    return tuple(map(_literal, node.elts))


def _call(node: ast.Call, outermost: bool) -> Node:
    # "np.log" is looked up as a spelling of "log": no attribute is ever read.
    name = ast.unparse(node.func).removeprefix("np.")
    if name not in _SIGNATURES:
        raise SpecError(
            f"{name!r} is not one of the allowed transforms. {suggest(name, _SIGNATURES)} "
            "(A column name with brackets goes in backticks.)"
        )
    if name in BASES + CATEGORIES and not outermost:
        raise SpecError(f"{name}() makes several columns, so it cannot be inside a transform.")
    signature = _SIGNATURES[name]
    given = dict(zip(signature, node.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    operands = [key for key in signature if key in _OPERANDS]
    if (
        not node.args
        or len(given) != len(node.args) + len(node.keywords)
        or not set(operands) <= set(given) <= set(signature)
    ):
        raise SpecError(f"the arguments of {name}() are: {', '.join(signature)}.")
    options = {key: _OPTIONS[key](key, value) for key, value in given.items() if key in _OPTIONS}
    _check_options(name, options)
    return Node(name, tuple(_convert(given[key]) for key in operands), options)


def _whole(key: str, node: ast.expr) -> int:
    lowest, highest = {"df": (1, _MAX_BASIS), "degree": (1, _MAX_DEGREE), "raw": (0, 1)}[key]
    value = node.value if isinstance(node, ast.Constant) else None
    if not isinstance(value, int) or not lowest <= value <= highest:
        wanted = "True or False" if key == "raw" else f"a whole number from {lowest} to {highest}"
        raise SpecError(f"{key} must be {wanted}; got {ast.unparse(node)}.")
    return value


def _number(key: str, node: ast.expr) -> float:
    value = _literal(node)
    if isinstance(value, str):
        raise SpecError(f"{key} takes numbers, not the text {value!r}.")
    return value


def _increasing(key: str, node: ast.expr) -> tuple[float, ...]:
    values = [value for value in _literals(node) if not isinstance(value, str)]
    if len(values) != len(_literals(node)) or len(values) > _MAX_BASIS:
        raise SpecError(f"{key} must be a list of at most {_MAX_BASIS} numbers.")
    if any(low >= high for low, high in pairwise(values)):
        raise SpecError(f"{key} must be in increasing order, without repeats.")
    return tuple(values)


def _reference(key: str, node: ast.expr) -> Literal:
    """A level, on its own or in formulaic's or patsy's spelling of treatment coding."""
    if not isinstance(node, ast.Call):
        return _literal(node)
    levels = node.args + [each.value for each in node.keywords if each.arg in ("base", key)]
    is_treatment = ast.unparse(node.func) in ("contr.treatment", "Treatment")
    if not is_treatment or len(levels) != 1 or len(node.args) + len(node.keywords) != 1:
        raise SpecError("only treatment coding is supported, as in C(region, reference='North').")
    return _literal(levels[0])


def _constraints(key: str, node: ast.expr) -> str:
    if _literal(node) != "center":
        raise SpecError(f"{key} can only be 'center'.")
    return "center"


_OPTIONS: dict[str, Callable[[str, ast.expr], Any]] = {
    **dict.fromkeys(["df", "degree", "raw"], _whole),
    **dict.fromkeys(["lower_bound", "upper_bound"], _number),
    **dict.fromkeys(["knots", "breaks"], _increasing),
    "reference": _reference,
    "constraints": _constraints,
}


def _check_options(name: str, options: dict[str, Any]) -> None:
    if name == "cut" and "breaks" not in options:
        raise SpecError("cut() needs the edges of its bands, as in cut(age, [25, 40, 60]).")
    if "df" in options and "knots" in options:
        raise SpecError(f"give {name}() either df or knots, not both.")
    if name == "cr" and "df" not in options and "knots" not in options:
        raise SpecError("cr() needs df or knots, as in cr(age, df=4).")
    if name == "bs" and options.get("df", _MAX_BASIS) < options.get("degree", 3):
        raise SpecError("the df of bs() must be at least its degree, which is 3 unless given.")
