"""From text to tokens, and from one factor's tokens to its checked expression."""

import re
import unicodedata

from bayes_bm.errors import SpecError
from bayes_bm.expressions.spellings import Token, respell_tokens
from bayes_bm.expressions.tree import Expression, check_expression

MAX_LENGTH = 50_000
_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<word>[\w.]+)
      | (?P<symbol>%in%|%/?%|&&|\|\||\*\*|//|[<>=!]=|<>|\S)""",
    re.VERBOSE,
)
_KEYWORDS = frozenset({"and", "or", "not", "in", "True", "False"})


def tokens_of(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise SpecError(f"it is longer than the limit of {MAX_LENGTH:,} characters.")
    matches = _TOKEN.finditer(unicodedata.normalize("NFC", text))
    tokens = [(str(match.lastgroup), match.group()) for match in matches]
    for kind, token in tokens:
        if kind == "symbol" and token in "`'\"":
            raise SpecError(f"a {token} is never closed.")
    return tokens


def misplaced(kind: str, token: str) -> str:
    if token in ("~", "="):
        return (
            "it has a left-hand side. Give only the covariates, such as 'age + region': "
            "the claims column is named when the panel is read."
        )
    if token == "|":
        return (
            "'|' makes a pooled term, which is added in brackets of its own and has no slopes: "
            "age + (1 | postcode) + (1 | usage:vehicle)."
        )
    if kind == "text":
        return f"{token} is text, not a column. Quote a column's name with backticks: `my name`."
    return (
        f"{token!r} cannot stand between terms. Put arithmetic inside I(...), "
        "and a column name with punctuation in backticks."
    )


def expression_of(tokens: list[Token], as_typed: bool = True) -> Expression:
    """Rewrite a factor as Python with ``_0``, ``_1``, ... for columns, and check that.

    A saved factor is Python already, and must keep the meaning that it was fitted with.
    """
    if all(kind in ("word", "number") for kind, _ in tokens):
        name = " ".join(token for _, token in tokens)
        if not name.strip("."):
            raise SpecError("'.' for all columns is not supported. Name the covariates.")
        if ".__" in name:
            raise SpecError(f"{name!r} is not allowed. If it is a column, write `{name}`.")
        return check_expression("_0", [name])
    if tokens[0][1] == "{" and tokens[-1][1] == "}":
        tokens = [("word", "I"), ("symbol", "("), *tokens[1:-1], ("symbol", ")")]
    tokens = respell_tokens(tokens) if as_typed else tokens
    code: list[str] = []
    names: list[str] = []
    words: list[Token] = []
    for kind, token in [*tokens, ("symbol", "")]:
        if kind == "number" or (kind == "word" and token not in _KEYWORDS):
            words.append((kind, token))
            continue
        run = " ".join(word for _, word in words)
        if token in ("(", "=") or [kind for kind, _ in words] in ([], ["number"]):
            code.append(run)
        elif run in ("contr.treatment", "Treatment") and code[-1:] == [","]:
            code.append(f"{run}()")
        elif run.startswith("contr."):
            raise SpecError("only treatment coding is supported, as in C(x, reference='North').")
        elif "." in run:
            raise SpecError(f"{run!r} is not allowed. If it is a column, write `{run}`.")
        else:
            code.append(f"_{len(names)}")
            names.append(run)
        words = []
        if kind == "quoted":
            code.append(f"_{len(names)}")
            names.append(token[1:-1])
        elif token in ("#", "\\"):
            raise SpecError(misplaced(kind, token))
        else:
            code.append(token)
    return check_expression(" ".join(code).strip(), names)
