"""What a fit of amounts says of itself, in plain words. Each returns "" if it has nothing."""

from typing import Any

import numpy as np

from bayes_bm.severity.claims import Claims
from bayes_bm.severity.means import Means
from bayes_bm.severity.problem import AmountProblem

_DOMINANT = 0.1  # of the money, in one claim
_FEW_POLICIES = 10


def about_the_cap(claims: Claims, sizes: dict[str, Any], means: Means) -> str:
    first, size = claims.units
    over, share = (
        (claims.amount > claims.cap)[first].sum(),
        (claims.amount[first] * size).max() / claims.amount.sum(),
    )
    unit, loading = "claim" if claims.total is None else "total", means.draws["loading"]
    text = f"No {unit} is over the cap, so there is no loading for large claims."
    if over:
        cap, (low, high) = sizes["cap"], np.quantile(loading, [0.05, 0.95])
        limit = f"{sizes['large']:.1f} times their class's mean payment"
        limit = f"{cap:,.{0 if cap > 100 else 4}f}" if cap else limit
        who = f"{means.own_share:.0%} of it goes to the classes that have large claims."
        text = (
            f"Claims are capped at {limit}, which {over:,} {unit}s exceed. The excess comes back "
            f"as a loading of {loading.mean():.1%} on the book (90% interval {low:.1%} to "
            f"{high:.1%}). {who if means.own_share else 'Every class pays the same share.'}"
        )
    if share > _DOMINANT:
        text += (
            f" One {unit} is {share:.0%} of the money. With such a tail the level of the premiums "
            "is less sure than its interval says, as that allows for no larger claim."
        )
    return text


def about_the_reach(problem: AmountProblem, means: Means) -> str:
    book, design, parts = problem.counts.book, problem.counts.design, []
    beyond = means.anchored.copy()
    for factor, values in zip(
        problem.formula.factors, design.values if design else (), strict=True
    ):
        if factor.held and (outside := (values < factor.held[0]) | (values > factor.held[1])).any():
            parts.append(
                f"{factor.expression.label} from {factor.held[0]:.4g} to {factor.held[1]:.4g}"
            )
            beyond |= outside
    if not beyond.any():
        return ""
    count = len(np.unique(book.policy[beyond[book.design]]))
    return (
        f"For {count:,} of the policies a term reaches beyond the claims"
        f"{f', which have {" and ".join(parts)}' * bool(parts)}. Their cost stays near what the "
        "nearest claims say."
    )


def about_totals(claims: Claims) -> str:
    if claims.total is None:
        return ""
    return (
        "The amounts are totals. They give each class's mean cost, but cannot show whether a dear "
        "year was one large claim or many, or which claims were nil. So the cap is approximate, "
        "claim_var and period_var are told apart only by the number of claims, and the tail of a "
        "forecast of losses is less sure."
    )


def about_few_policies(claims: Claims) -> str:
    if (count := len(np.unique(claims.policy))) >= _FEW_POLICIES:
        return ""
    return (
        f"The amounts are those of {count} {'policy' if count == 1 else 'policies'}. The interval "
        "of a claim's cost is for their claims taken together, and cannot say how far one policy's "
        "differ, least of all a new one's."
    )
