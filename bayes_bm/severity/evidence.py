"""Whether past amounts predict future ones, and whether amounts depend on the number of claims."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.claims import Claims

LEVEL = 0.025
_FEWEST_POLICIES = 20  # that have claims in two periods
_CLEAR, _MATERIAL = 2.5, 0.05  # standard errors, and a share of the premium


@dataclass(frozen=True)
class AmountVerdict:
    """Whether a policy's past amounts predict its future ones.

    Attributes
    ----------
    outcome
        ``"amounts_predict"``, ``"no_evidence"``, ``"too_little_data"``, or ``"not_tested"`` for a
        model without the policy effect. Only the first gives coefficients other than 1.
    p_value
        Of the one-sided score test, or None where it did not run.
    policies
        How many have claims in two periods or more. Only they bear on the question.
    """

    outcome: str
    p_value: float | None
    policies: int

    def __str__(self) -> str:
        basis = f"{self.policies:,} policies with claims in several periods"
        if self.outcome == "not_tested":
            return "The model has no policy effect, so every severity coefficient is 1."
        if self.p_value is None:
            return (
                f"There is too little data to tell whether past amounts predict future ones: "
                f"{basis}, where it takes {_FEWEST_POLICIES}. Every severity coefficient is 1."
            )
        chance = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.3f}"
        if self.outcome == "amounts_predict":
            return f"Past amounts predict future ones ({chance}, from {basis})."
        return (
            f"There is no evidence that past amounts predict future ones ({chance}, from {basis}). "
            "Every severity coefficient is 1."
        )


def judge(claims: Claims, null: Parameters | None) -> AmountVerdict:
    """Test for a policy effect, at the peak of the model that has none.

    The score adds up products of one policy's residuals in different periods. Its variance comes
    from the same products, so it holds whatever the law and size of the noise.
    """
    cells = claims.cells
    repeated = int((np.bincount(cells.policy) > 1).sum())
    if null is None or repeated < _FEWEST_POLICIES:
        return AmountVerdict("not_tested" if null is None else "too_little_data", None, repeated)
    found = cells.effects(null)
    pull = (found.residual * found.precision)[:, 0]
    first, second, fourth = (np.bincount(cells.policy, pull**power) for power in (1, 2, 4))
    score = (first**2 - second).sum() / np.sqrt(2 * (second**2 - fourth).sum())
    p_value = float(ndtr(-score))
    return AmountVerdict("amounts_predict" if p_value < LEVEL else "no_evidence", p_value, repeated)


def dependence(claims: Claims, point: Parameters, uses_history: bool) -> tuple[str, bool]:
    """Compare claims by their policy's number in other periods. Also say if that biases premiums.

    Each period is set against a forecast from the others, so this is what the model leaves over.
    """
    cells, found = claims.cells, claims.cells.effects(point)
    others = np.bincount(cells.policy, cells.count)[cells.policy] - cells.count
    many = others > min(np.median(others), others.max() - 1)
    if min(len(np.unique(cells.policy[each])) for each in (many, ~many)) < _FEWEST_POLICIES:
        return "Too few policies have several claims to check whether theirs differ in size.", False
    gap, precision, variance = found.residual[:, 0], found.precision[:, 0], point.policy_var
    if uses_history:
        information, pull = (
            np.bincount(cells.policy, each)[cells.policy] - each
            for each in (precision, precision * gap)
        )
        variance = variance / (1 + variance * information)
        gap = gap - variance * pull
    weight = 1 / (1 / precision + variance)
    means = [np.average(gap[each], weights=weight[each]) for each in (~many, many)]
    totals = np.array([-weight[~many].sum(), weight[many].sum()])
    influence = weight * (gap - np.take(means, many)) / totals[many.astype(int)]
    error, step = np.linalg.norm(np.bincount(cells.policy, influence)), means[1] - means[0]
    share = cells.count[many].sum() / cells.count.sum()
    # The book balances, so one group pays what the other is spared.
    over = (1 - share + share * np.exp(step)) / np.exp([0, step]) - 1
    if abs(step) < _CLEAR * error or np.abs(over).max() < _MATERIAL:
        return (
            "There is no clear bias from frequent claimants having larger or smaller claims "
            f"({np.expm1(step):+.0%} against the others, standard error {error:.0%})."
        ), False
    return (
        f"Policies with {others[many].min():,.0f} or more claims in other periods have "
        f"{'larger' if step > 0 else 'smaller'} claims than the model expects, by "
        f"{abs(np.expm1(step)):.0%} against the others (standard error {error:.0%}). A premium "
        f"multiplies frequency and severity as if they were independent, so theirs is off by about "
        f"{over[1]:+.0%} and the others' by {over[0]:+.0%}. A rating factor that tells them apart "
        "would mend that."
    ), True
