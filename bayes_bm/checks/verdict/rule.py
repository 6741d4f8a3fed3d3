"""The evidence for a shared effect, the rule that weighs it, and the words for the result."""

from dataclasses import dataclass
from typing import Literal

type Outcome = Literal["history_predicts", "overdispersion_only", "neither", "too_little_data"]

LEVEL = 0.05  # of the permutation test
LOO_ERRORS = 2.0  # standard errors by which a shared effect must lead
LARGEST_SPREAD = 0.15  # of coefficients; a book that cannot rule out more has too little data

HEADLINES: dict[Outcome, str] = {
    "history_predicts": "History predicts claims: experience rating is justified.",
    "overdispersion_only": "Overdispersion only: a bonus-malus system would charge for noise.",
    "neither": "Neither a shared effect nor overdispersion: the a priori tariff is enough.",
    "too_little_data": "Too little data to tell whether experience rating is justified.",
}


@dataclass(frozen=True)
class Evidence:
    """The figures behind a verdict. Intervals are equal-tailed, at 90%.

    Attributes
    ----------
    shared_model, independent_model
        The best fits that allow for overdispersion, with and without a shared effect.
    permutation_p, nb_p, pinquet_p
        The tests' p-values; None if no policy has two periods.
    shared_var, shared_var_lower, shared_var_upper, shared_var_clear
        The posterior mean and interval under ``shared_model``, and whether it is clear of zero.
    elpd_diff, dse
        The elpd of ``shared_model`` less that of ``independent_model``, and its standard error.
    overdispersion, overdispersion_clear
        The posterior mean under ``independent_model``, and whether it is clear of zero.
    spread, spread_upper
        √(v × mean Z), the standard deviation of Bühlmann's coefficient over the book, and the
        upper end of its interval.
    credibility, poisson_credibility
        The mean Bühlmann factor Z under ``shared_model``, and under ``poisson_shared``.
    order_p, persistence, persistence_lower, persistence_upper
        The order test's p-value, and the persistence that its residuals show, with its interval.
        All are None if the test cannot run.
    """

    shared_model: str
    independent_model: str
    permutation_p: float | None
    nb_p: float | None
    pinquet_p: float | None
    shared_var: float
    shared_var_lower: float
    shared_var_upper: float
    shared_var_clear: bool
    elpd_diff: float
    dse: float
    overdispersion: float
    overdispersion_clear: bool
    spread: float
    spread_upper: float
    credibility: float
    poisson_credibility: float
    order_p: float | None = None
    persistence: float | None = None
    persistence_lower: float | None = None
    persistence_upper: float | None = None

    @property
    def overstatement(self) -> float:
        """The credibility under the Poisson model, as a multiple of ``credibility``."""
        return self.poisson_credibility / self.credibility


def _rejects(p_value: float | None) -> bool:
    return p_value is not None and p_value <= LEVEL


def _votes(evidence: Evidence) -> dict[str, bool]:
    """Say which of the three pieces find a shared effect."""
    return {
        "the permutation test": _rejects(evidence.permutation_p),
        "the posterior": evidence.shared_var_clear,
        "cross-validation": evidence.elpd_diff > LOO_ERRORS * evidence.dse,
    }


def decide(evidence: Evidence) -> Outcome:
    """Apply the rule that `verdict` describes."""
    test, posterior, loo = _votes(evidence).values()
    # The test has a veto, because it alone keeps its size when tails are heavier than the model's.
    if test and (posterior or loo):
        return "history_predicts"
    if evidence.permutation_p is None or evidence.spread_upper > LARGEST_SPREAD:
        return "too_little_data"
    return "overdispersion_only" if evidence.overdispersion_clear else "neither"


def reasons(e: Evidence) -> tuple[str, ...]:
    """Put each piece of evidence into a sentence or two."""
    if e.permutation_p is None:
        return (
            "No policy has two periods to compare, so a lasting difference between policies "
            "cannot be told from overdispersion. Add at least one more period.",
        )
    test, posterior, loo = _votes(e).values()
    lead = f"{abs(e.elpd_diff):,.1f} (standard error {e.dse:,.1f})"
    found = [
        f"The permutation test finds {'that' if test else 'no evidence that'} a policy's periods "
        f"resemble each other more than chance allows (p = {e.permutation_p:.3g}).",
        f"Under {e.shared_model}, the variance of the lasting differences between policies is "
        f"{e.shared_var:.3f} (90% interval {e.shared_var_lower:.3f} to {e.shared_var_upper:.3f}), "
        f"which {'is clear of' if posterior else 'cannot be told from'} zero.",
        f"In cross-validation {e.shared_model} {'leads' if e.elpd_diff > 0 else 'trails'} "
        f"{e.independent_model} by {lead}, so a shared effect "
        f"{'improves' if loo else 'does not clearly improve'} predictions.",
    ]
    outcome = decide(e)
    if outcome == "history_predicts":
        found.append(f"History moves a premium by about {e.spread:.0%} (one standard deviation).")
    elif outcome == "too_little_data":
        found.append(
            f"A shared effect is not established, but one that moves premiums by "
            f"{e.spread_upper:.0%} (one standard deviation) cannot be ruled out. More policies or "
            "more periods would settle it."
        )
    else:
        found.append(
            f"Any shared effect would move premiums by at most {e.spread_upper:.0%} (one standard "
            "deviation), with 95% probability."
        )
        found.append(
            f"Counts vary more than Poisson counts do (overdispersion {e.overdispersion:.2f}), "
            "but the excess does not last from one period to the next."
            if e.overdispersion_clear
            else "Counts do not clearly vary more than Poisson counts do."
        )
    return (*found, _credibility(e))


def _credibility(e: Evidence) -> str:
    figures = (
        f"The Poisson model gives the average history a credibility of {e.poisson_credibility:.1%}"
        f", against {e.credibility:.1%} once overdispersion is allowed for"
    )
    if e.overstatement < 1.05 or e.poisson_credibility - e.credibility < 0.005:
        return f"{figures}: it does not overstate credibility to any extent that matters."
    size = (
        f"{e.overstatement - 1:.0%}"
        if e.overstatement < 2
        else f"a factor of {e.overstatement:.1f}"
    )
    return f"{figures}: it overstates credibility by {size}."


def disagreements(evidence: Evidence) -> tuple[str, ...]:
    """Say where the pieces point different ways, and what can cause that."""
    if evidence.permutation_p is None:
        return ()
    votes, found = _votes(evidence), []
    test, posterior, loo = votes.values()
    if len(set(votes.values())) > 1:
        yes, no = ([name for name in votes if votes[name] == side] for side in (True, False))
        if not test:
            cause = "A weak effect can do that, and so can a few counts too large for the model."
        elif not (posterior or loo):
            cause = "The test alone does that in one book in twenty that has no shared effect."
        elif posterior:
            cause = "Cross-validation needs the most data, so the gain may be real but small."
        else:
            cause = "Check whether the prior holds shared_var near zero."
        found.append(
            f"A shared effect is found by {' and '.join(yes)}, but not by {' or '.join(no)}. "
            + cause
        )
    p_values = {"Pinquet's test": evidence.pinquet_p, "the negative binomial test": evidence.nb_p}
    if not test and (rejecting := [name for name, p in p_values.items() if _rejects(p)]):
        found.append(
            f"Independence is rejected by {' and '.join(rejecting)}, but not by the permutation "
            "test. Overdispersion alone can do that, so the verdict does not count it."
        )
    return tuple(found)
