"""R's and patsy's spellings, rewritten as ours where they mean the same, and refused where not."""

import ast

from bayes_bm.errors import SpecError

type Token = tuple[str, str]

_TOKENS = {"^": "**", "%in%": "in", "%%": "%", "%/%": "//", "!": "not", "&&": "and", "||": "or"}
_TOKENS |= {"TRUE": "True", "FALSE": "False"}
_TOKENS |= {"as.factor": "factor", "as.numeric": "numeric", "as.integer": "numeric"}
_CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "in", "%in%", "!"}
_FUNCTIONS = {
    "factor": "C",
    "ns": "cr",
    "pmin": "minimum",
    "pmax": "maximum",
    "standardize": "scale",
    "ifelse": "where",
}
_REMEDIES = {
    "offset": "offset() is not needed. Name the column as the exposure or the tariff.",
    "min": "min() is not a cap for each row. Write minimum(x, 80).",
    "max": "max() is not a floor for each row. Write maximum(x, 18).",
    "s": "s() is not supported. For a smooth curve, write cr(x, df=4).",
    "ordered": "only treatment coding is supported. Write C(x).",
    "interaction": "write an interaction as a:b.",
    "Q": "quote a column's name with backticks: `my name`.",
    "numeric": "numbers need no conversion. To read text as numbers, use the option numbers.",
}


def respell_tokens(tokens: list[Token]) -> list[Token]:
    """Return a factor's tokens in Python's words.

    Python binds & and | before a comparison, which nobody who writes ``a & b == 0`` means.
    Beside a comparison they therefore become ``and`` and ``or``, which bind as R's do.
    """
    groups, open_groups = [], [0]
    for position, (kind, token) in enumerate(tokens, 1):
        if kind == "symbol" and token in ")]," and len(open_groups) > 1:
            open_groups.pop()
        if kind == "symbol" and token in "([,":
            open_groups.append(position)
        groups.append(open_groups[-1])
    compared = {
        group for group, (_, token) in zip(groups, tokens, strict=True) if token in _CONDITIONS
    }
    loose = _TOKENS | {"&": "and", "|": "or"}
    return [
        (kind, (loose if group in compared else _TOKENS).get(token, token))
        for group, (kind, token) in zip(groups, tokens, strict=True)
    ]


class Respell(ast.NodeTransformer):
    """Rewrites calls, so that a term has one name however it was typed."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name in _REMEDIES:
            raise SpecError(_REMEDIES[name])
        values = [*node.args, *(each.value for each in node.keywords)]
        if name == "cut" and any(map(_is_r_vector, values)):
            raise SpecError(
                "R's cut() closes each band on the right and lists the outer ends. Here a band is "
                "closed on the left, and the list has the inner edges: cut(age, [25, 40, 60])."
            )
        self.generic_visit(node)
        if _is_r_vector(node) and not node.keywords:
            return ast.List(node.args, ast.Load())
        if name == "relevel" and len(values) == 2 and node.args:
            column, reference = node.args[0], [*node.args, *(k.value for k in node.keywords)][1]
            if isinstance(column, ast.Call) and ast.unparse(column.func) == "C" and column.args:
                column = column.args[0]
            return ast.Call(ast.Name("C"), [column], [ast.keyword("reference", reference)])
        if name in _FUNCTIONS:
            if _FUNCTIONS[name] == "C" and len(values) > 1:
                raise SpecError(f"{name}() takes only a column here. Write C(x, reference='a').")
            node.func = ast.Name(_FUNCTIONS[name])
        if name == "C" and [*map(ast.unparse, node.args[1:])] in (
            ["Treatment()"],
            ["contr.treatment()"],
        ):
            del node.args[1:]
        return node


def _is_r_vector(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "c"
