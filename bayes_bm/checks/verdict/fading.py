"""Whether claims fade, from the order test alone, and the words for that."""

import math

from bayes_bm.checks.score.order import Order

_FAST = 0.7  # a persistence. A book that cannot rule this out cannot tell


def decide(order: Order | None, history_predicts: bool) -> bool | None:
    """Apply the rule that `verdict` describes."""
    if order is None or not history_predicts:
        return None
    return True if order.rejects else False if order.lower > _FAST else None


def reason(order: Order | None, rates_with_fading: bool) -> str:
    """Say it for a book whose history predicts claims."""
    if order is None:
        return (
            "The book cannot tell whether claims fade. That takes policies with three years or "
            "more, and the claims' dates where terms straddle New Year."
        )
    p = f"p = {order.p_value:.3g}"
    if not order.rejects:
        finding = "There is no sign that" if order.lower > _FAST else "The book cannot tell whether"
        bound = f"A claim keeps at least {min(order.lower, 0.99):.0%} of its value each year."
        return (
            f"{finding} claims fade: neighbouring years are not clearly more alike than distant "
            f"ones ({p}).{f' {bound}' * (order.lower > _FAST)}"
        )
    years = math.log(0.5) / math.log(min(order.persistence, 0.99))
    half = "in under a year" if years < 1 else f"in about {years:.{int(years < 10)}f} years"
    return (
        f"Claims fade: a policy's neighbouring years are more alike than its distant ones ({p}). "
        f"What a claim says of future claims falls to about {order.persistence:.0%} each year (90% "
        f"interval {order.lower:.0%} to {order.upper:.0%}), and so halves {half}."
    ) + (
        " A model weighs all years alike unless it has fading=True (--fading), which refine "
        "(--refine) adds if that forecasts later years better."
    ) * (not rates_with_fading)


UNSUPPORTED = (
    "The model to rate with lets claims fade, but the order of the book's years does not show that "
    "they do. Heavy noise passes for fading in the likelihood, so prefer a fit without it."
)
