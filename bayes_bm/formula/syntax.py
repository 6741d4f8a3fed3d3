"""From a formula's text to its terms, without data and without running any of it.

Formulaic expands the operators between factors, and sees only a placeholder for each factor.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from bayes_bm.errors import SpecError
from bayes_bm.expressions.spellings import Token
from bayes_bm.expressions.tokens import expression_of, misplaced, tokens_of
from bayes_bm.expressions.tree import BASES, CATEGORIES, Expression

MAX_TERMS = 500
MAX_POOLED_LEVELS = 20_000
MAX_INTERACTION = 6
# Expansion makes duplicates before it removes them, so it is allowed more than MAX_TERMS.
_MAX_PRODUCTS = 20_000

_PLUS = ("symbol", "+")
_OPERATORS = frozenset({"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")"})


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's factors, and its terms as positions among them; the intercept is ``()``.

    Each of the ``pooled`` terms is the factors that it crosses.
    """

    factors: tuple[Expression, ...]
    terms: tuple[tuple[int, ...], ...]
    pooled: tuple[tuple[Expression, ...], ...] = ()


def check_formula(text: str) -> None:
    """Raise `SpecError` unless a formula is well formed and calls only the listed transforms.

    Examples
    --------
    >>> check_formula("bs(age, df=5) + C(region, reference='North') * log(`sum insured`)")
    >>> check_formula("claims ~ age")
    Traceback (most recent call last):
    bayes_bm.errors.SpecError: Cannot use the formula 'claims ~ age': it has a left-hand side...
    """
    parse_formula(text)


def parse_formula(text: str) -> ParsedFormula:
    """Return a formula's checked factors and its terms."""
    if not isinstance(text, str):
        raise SpecError(f"A formula is text, such as 'age + region'; got {type(text).__name__}.")
    try:
        return _parse(text)
    except SpecError as error:
        shown = text if len(text) <= 120 else text[:117] + "..."
        raise SpecError(f"Cannot use the formula {shown!r}: {error}") from None


def parse_factor(source: str) -> Expression:
    """Return the one factor that `Expression.source` spells."""
    return expression_of(tokens_of(source), as_typed=False)


@lru_cache(maxsize=128)
def _parse(text: str) -> ParsedFormula:
    tokens = tokens_of(text)
    if tokens[:1] == [("symbol", "~")]:
        tokens = tokens[1:]
    tokens, groups = _take_out_pooled(tokens)
    pooled: dict[frozenset[str], tuple[Expression, ...]] = {}
    for inner in map(_parse_terms, groups):
        for term in filter(None, inner.terms):
            crossed = tuple(_as_category(inner.factors[k]) for k in term)
            pooled.setdefault(frozenset(each.source for each in crossed), crossed)
    return replace(_parse_terms(tokens), pooled=tuple(pooled.values()))


def _take_out_pooled(tokens: list[Token]) -> tuple[list[Token], list[list[Token]]]:
    """Return a formula without its terms ``(1 | ...)``, and what follows each of their bars."""
    kept: list[Token] = []
    groups, depth, start = [], 0, 0
    for end, token in enumerate(tokens):
        start = start if depth else len(kept)
        depth += (token[1] in ("(", "{")) - (token[1] in (")", "}"))
        kept.append(token)
        if depth or [word for _, word in kept[start : start + 3]] != ["(", "1", "|"]:
            continue
        before, after = kept[:start][-1:], tokens[end + 1 : end + 2]
        if before in ([], [_PLUS]) and after in ([], [_PLUS], [("symbol", "-")]):
            groups.append(kept[start + 3 : -1])
            if not any(kind in ("word", "quoted") for kind, _ in groups[-1]):
                raise SpecError("a pooled term needs a factor, as in (1 | postcode).")
            kept[max(start - 1, 0) :] = [] if start else [("number", "1")]
    return kept, groups


def _as_category(factor: Expression) -> Expression:
    """A pooled term takes each value as a level, even where the values are numbers."""
    if factor.tree.operation in BASES:
        raise SpecError(f"{factor.label} is a curve, and has no levels to pool. Use cut().")
    if factor.tree.operation in CATEGORIES:
        return factor
    return replace(parse_factor(f"C({factor.source})"), label=factor.label)


def _parse_terms(tokens: list[Token]) -> ParsedFormula:
    if tokens in ([], [("number", "1")]):
        return ParsedFormula((), ((),))
    outline, factors = _separate_factors(tokens)
    terms = _expand(outline)
    if not terms:
        raise SpecError("it has no terms. Write '1' for an intercept alone.")
    if len(terms) > MAX_TERMS:
        raise SpecError(f"it has {len(terms):,} terms, and the limit is {MAX_TERMS}. Drop some.")
    if max(map(len, terms)) > MAX_INTERACTION:
        raise SpecError(f"an interaction may join at most {MAX_INTERACTION} factors.")
    used = list(dict.fromkeys(position for term in terms for position in term))
    return ParsedFormula(
        tuple(factors[position] for position in used),
        tuple(tuple(map(used.index, term)) for term in terms),
    )


def _separate_factors(tokens: list[Token]) -> tuple[str, list[Expression]]:
    """Return the formula with ``f0``, ``f1``, ... for its factors, and those factors."""
    outline: list[str] = []
    factors: dict[str, Expression] = {}
    start = 0
    while start < len(tokens):
        kind, token = tokens[start]
        end = _end_of_factor(tokens, start)
        if kind in ("word", "quoted") or end > start + 1:
            factor = expression_of(tokens[start:end])
            factors.setdefault(factor.source, factor)
            outline.append(f"f{list(factors).index(factor.source)}")
        elif token in _OPERATORS or token in ("0", "1") or _is_power(outline, token):
            outline.append(token)
        else:
            raise SpecError(misplaced(kind, token))
        start = end
    return " ".join(outline), list(factors.values())


def _is_power(outline: list[str], token: str) -> bool:
    if outline[-1:] not in (["**"], ["^"]):
        return False
    if token not in map(str, range(1, MAX_INTERACTION + 1)):
        raise SpecError(f"the power of a sum of terms must be from 1 to {MAX_INTERACTION}.")
    if outline[-2:-1] != [")"]:
        raise SpecError(f"outside I(), a power crosses terms. Write I(x**{token}) or poly(x, ...).")
    return True


def _end_of_factor(tokens: list[Token], start: int) -> int:
    """A factor is a call, a ``{...}``, a quoted name, or a run of words that is one name."""
    kind, token = tokens[start]
    end = start + 1
    if token == "{" or (kind == "word" and tokens[end : end + 1] == [("symbol", "(")]):
        depth = 0
        for end in range(start + (token != "{"), len(tokens)):
            depth += (tokens[end][1] in ("(", "{")) - (tokens[end][1] in (")", "}"))
            if depth == 0:
                return end + 1
        raise SpecError(f"the bracket at {token!r} is never closed.")
    if kind in ("word", "number"):
        while end < len(tokens) and tokens[end][0] in ("word", "number"):
            end += 1
    return end


def _expand(outline: str) -> list[tuple[int, ...]]:
    # Imported here, so that rating from a saved fit never depends on formulaic.
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        _bound_expansion(parser.get_ast(outline))
        parsed: Any = parser.get_terms(outline)
    except SpecError:
        raise
    except (FormulaicError, ValueError, TypeError, StopIteration, RecursionError):
        raise SpecError(
            "an operator or a bracket is missing or out of place. "
            "Join terms with +, and write interactions as a:b or a*b."
        ) from None
    terms = [
        tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1")
        for term in parsed.root
    ]
    return sorted(dict.fromkeys(terms), key=len)


def _bound_expansion(root: Any) -> None:
    """Refuse a formula whose products would take long to multiply out, before they are."""
    nodes = [root]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, int] = {}
    work = 0
    for node in reversed(nodes):
        parts = [sizes[id(part)] for part in getattr(node, "args", ())]
        size = sum(parts) or 1
        if len(parts) == 2 and node.operator.symbol not in "+-":
            if node.operator.symbol in ("**", "^"):
                power = getattr(node.args[1], "token", "")
                if not power.isdigit():
                    raise SpecError("a power must be a plain whole number, as in (a + b + c)**2.")
                size = parts[0] ** int(power)
            else:
                size = parts[0] * parts[1] + (0 if node.operator.symbol == ":" else size)
            work += size
        if work > _MAX_PRODUCTS:
            raise SpecError(
                f"its interactions multiply out to too many terms (the limit is {MAX_TERMS}). "
                "List the interactions that you need."
            )
        sizes[id(node)] = size
