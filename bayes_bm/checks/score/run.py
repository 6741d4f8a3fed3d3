"""Three tests of whether a policy's periods depend on each other, side by side."""

import secrets
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtr

from bayes_bm.checks.score.levels import levels_of
from bayes_bm.checks.score.order import order_test
from bayes_bm.checks.score.permutation import permutation_test, pooled_periods
from bayes_bm.checks.score.regression import CountRegression, Floats, Integers, NullFit
from bayes_bm.checks.score.result import PERIODS_DIFFER, REJECTS_ON, ScoreTests
from bayes_bm.checks.score.statistics import nb_statistic, pinquet_statistic
from bayes_bm.checks.score.straddling import under_both
from bayes_bm.data.cuts import other_cut
from bayes_bm.data.panel import Panel
from bayes_bm.data.years import Years
from bayes_bm.errors import DataError, SpecError, each_once, warn
from bayes_bm.formula.design import Formula
from bayes_bm.formula.syntax import parse_formula
from bayes_bm.periods.levels import Levels
from bayes_bm.periods.rule import cell_starts

__all__ = ["ScoreTests", "score_tests"]

PERMUTATIONS = 999
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 19, 1_000_000
_FEW_CLAIMS = 50
# The regression drives the mean of a level without claims below this.
_NO_RISK = 1e-7

_ONE_PERIOD = (
    "No policy has two periods to compare, so dependence cannot be told from overdispersion, and "
    "there is no p-value for it. Pinquet's statistic measures the two together."
)


@each_once()
def score_tests(
    panel: Panel,
    formula: str = "1",
    *,
    permutations: int = PERMUTATIONS,
    seed: int | None = None,
) -> ScoreTests:
    """Test whether claim history says anything about future claims, beyond the covariates.

    The null hypothesis is v = Var θ_i = 0, with means λ = exposure × tariff × exp(x'β). The rows
    of one policy in one period count as one observation.

    - ``pinquet`` is the score test against a Poisson regression,
      Σ_i [(Σ_t (N − λ))² − Σ_t N] / √(2 Σ_i (Σ_t λ)²). Overdispersion alone makes it reject.
    - ``nb`` is the efficient score test against a negative binomial regression,
      (T − I_vα S_α / I_αα) / √(I_vv − I_vα² / I_αα). Heavier tails can make it reject.
    - ``permutation`` shuffles that regression's residuals, asinh((N − λ)/√(λ + αλ²)), among
      policies of similar λ in one period, and compares the sums of squared policy totals. Trust
      this one where they disagree.

    Months, quarters and start dates are taken by years, unless the panel has ``group_periods``.
    Where terms straddle New Year, the permutation test is run on calendar years and on policy
    years, and the larger p-value counts.

    Parameters
    ----------
    panel
        The claims, from `read_panel`.
    formula
        The covariates, as for a model.
    permutations
        The number of shuffles. The smallest possible p-value is 1 / (permutations + 1).
    seed
        Repeats the shuffles. Without one, a seed is drawn and kept in the result.

    Examples
    --------
    Independent but overdispersed claims fool only Pinquet's test.

    >>> from bayes_bm.data.read import read_panel
    >>> from bayes_bm.data.simulate import simulate
    >>> book = simulate(1000, frequency=0.5, shared_var=0, alpha=1, seed=2)
    >>> panel = read_panel(book, policy="policy", period="period", claims="claims")
    >>> (score_tests(panel, seed=1).table["p_value"] < 0.05).to_dict()
    {'pinquet': True, 'nb': False, 'permutation': False}
    """
    if not isinstance(panel, Panel):
        raise SpecError(
            f"score_tests needs a panel, not a {type(panel).__name__}. Make one with read_panel."
        )
    seed = _check_options(permutations, seed)
    years = Years.of(panel)
    panel = panel if years.too_short else years.panel

    def run(book: Panel) -> ScoreTests:
        return _tests(book, formula, permutations, seed, not years.too_short)

    result = run(panel)
    if kind := other_cut(panel):
        result = under_both(panel, kind, result, run)
    if _ONE_PERIOD in result.notes:
        warn(_ONE_PERIOD)
    if years.too_short:
        warn(years.notes[0])
    return replace(result, notes=years.notes + result.notes)


def levels_in(panel: Panel, formula: str) -> Levels | None:
    """Return the levels at which `analyse` would hold a panel's periods."""
    return levels_of(_tests(Years.of(panel).panel, formula, _FEWEST_PERMUTATIONS, 0, False), panel)


def _tests(book: Panel, formula: str, permutations: int, seed: int, in_time: bool) -> ScoreTests:
    design, offset = Formula.learn(formula, book)[1], book.exposure * book.tariff
    if parse_formula(formula).pooled:
        from bayes_bm.checks.score.pooled import pooled_relativities  # it needs the kernel

        offset *= pooled_relativities(formula, book)
    rows: dict[str, Any] = {"row": design.row, "period": book.period_index, "offset": offset}
    if in_time:
        rows["time"] = book._middles[cell_starts(book.policy_index, book.period_index)]
    return score_tests_from_arrays(
        book.claims, book.policy_index, design.matrix, **rows, permutations=permutations, seed=seed
    )


def score_tests_from_arrays(
    claims: ArrayLike,
    policy: ArrayLike,
    matrix: ArrayLike | None = None,
    *,
    row: ArrayLike | None = None,
    period: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    time: Floats | None = None,
    permutations: int = PERMUTATIONS,
    seed: int | None = None,
) -> ScoreTests:
    """Run `score_tests` on arrays with one entry a row, as a simulation study needs.

    Parameters
    ----------
    claims, policy
        Counts, and policies numbered from zero.
    matrix, row
        The design, intercept included, and each row's row in it. By default the design is an
        intercept alone, and it has one row for each count.
    period
        Whole numbers. By default a policy's rows are its periods, in order.
    offset
        Exposure × tariff; one by default.
    time
        In years, one for each policy-period in order. With it, the order test runs too.
    permutations, seed
        As for `score_tests`.

    Examples
    --------
    >>> claims = [0, 0, 1, 0, 3, 4, 2, 5, 0, 1, 0, 0, 4, 2, 3, 3]
    >>> result = score_tests_from_arrays(claims, np.repeat(np.arange(4), 4), seed=1)
    >>> round(result.statistics["pinquet"], 4)
    5.9599
    """
    seed = _check_options(permutations, seed)
    regression, owner, period = _regression(claims, policy, matrix, row, period, offset)
    counts = regression.dispersion.counts
    poisson = regression.poisson()
    null = regression.negative_binomial(poisson)
    statistics = dict.fromkeys(REJECTS_ON, np.nan)
    p_values = dict.fromkeys(REJECTS_ON, np.nan)
    statistics["pinquet"] = pinquet_statistic(counts, poisson.mean, owner)

    notes: list[str] = []
    by_period = order = None
    at_risk = (null.mean > _NO_RISK) | (counts > 0)
    if not at_risk.all():
        notes.append(
            f"{np.count_nonzero(~at_risk):,} policy-periods have a fitted frequency of zero, as in "
            "a level with no claims. They carry no information, and are left out."
        )
    if np.bincount(owner[at_risk]).max() < 2:
        notes.append(_ONE_PERIOD)
    else:
        statistics["nb"] = nb_statistic(regression.dispersion, null.mean, null.alpha, owner)
        p_values = {test: float(ndtr(-z)) for test, z in statistics.items()}
        original, period = period, pooled_periods(period, at_risk)
        levelled, levels = regression.with_period_levels(null, period)
        if found := _period_notes(counts, null, period, levels):
            notes, by_period = notes + found, np.ones(original.max() + 1)
            average = levelled.mean.sum() / (levelled.mean / levels[period]).sum()
            by_period[original] = levels[period] / average
        mean = np.maximum(levelled.mean[at_risk], _NO_RISK)
        cells = counts[at_risk], mean, levelled.alpha, owner[at_risk]
        statistics["permutation"], p_values["permutation"] = permutation_test(
            *cells, period[at_risk], permutations, np.random.default_rng(seed)
        )
        if time is not None:
            order = order_test(*cells, time[at_risk], np.random.default_rng([seed, 6]))
        notes += _reading_notes(p_values, null.alpha, int(counts.sum()), permutations)
    return ScoreTests(
        statistics,
        p_values,
        null.alpha,
        int(permutations),
        seed,
        tuple(notes),
        by_period,
        null.mean,
        _order=order,
    )


def _check_options(permutations: int, seed: int | None) -> int:
    if not isinstance(permutations, Integral) or not (
        _FEWEST_PERMUTATIONS <= permutations <= _MOST_PERMUTATIONS
    ):
        raise SpecError(
            f"permutations must be a whole number from {_FEWEST_PERMUTATIONS} to "
            f"{_MOST_PERMUTATIONS:,}; got {permutations!r}."
        )
    if seed is None:
        return secrets.randbits(31)
    if not isinstance(seed, Integral) or seed < 0:
        raise SpecError(f"seed must be a whole number, zero or more; got {seed!r}.")
    return int(seed)


def _regression(
    claims: Any, policy: Any, matrix: Any, row: Any, period: Any, offset: Any
) -> tuple[CountRegression, Integers, Integers]:
    """The regression on rows grouped into policy-periods, and the policy and period of each."""
    n = np.size(claims)
    if row is None:
        row = np.zeros(n, dtype=np.int64) if matrix is None else np.arange(n)
    design: Floats = np.ones((1, 1)) if matrix is None else np.asarray(matrix, dtype=np.float64)
    scale: Floats = np.ones(n) if offset is None else np.asarray(offset, dtype=np.float64)
    claims, policy, row = (_whole(each, n) for each in (claims, policy, row))
    period = _whole(pd.Series(policy).groupby(policy).cumcount() if period is None else period, n)
    if not claims.any():
        raise DataError("There are no claims, so there is nothing to test.")
    if scale.shape != (n,) or not np.all((scale > 0) & (scale < np.inf)):
        raise DataError(f"The offset must be {n:,} finite numbers above zero, one for each row.")
    if design.ndim != 2 or len(design) != row.max() + 1 or not np.isfinite(design).all():
        raise DataError("The design must be a finite matrix, with a row for each row of claims.")

    key = policy * (period.max() + 1) + period
    if np.any(np.diff(key) <= 0):
        # The order inside a policy-period is fixed too, so that sums round the same way.
        order = np.lexsort((claims, scale, row, key))
        claims, policy, row, scale, key = (a[order] for a in (claims, policy, row, scale, key))
    first = np.diff(key, prepend=-1) > 0
    regression = CountRegression(claims, np.cumsum(first) - 1, design, row, scale)
    return regression, policy[first], key[first] % (period.max() + 1)


def _whole(values: ArrayLike, n: int) -> Integers:
    array = np.asarray(values)
    if array.shape != (n,) or array.dtype.kind not in "iu" or np.any(array < 0):
        raise DataError(
            f"claims, policy, period and row must each be {n:,} integers, zero or more."
        )
    return array.astype(np.int64, copy=False)


def _period_notes(counts: Floats, null: NullFit, period: Integers, levels: Floats) -> list[str]:
    """Say so if periods differ by more than chance, and by enough to matter."""
    weight = 1 / (1 + null.alpha * null.mean)
    gaps = np.bincount(period, weight * (counts - null.mean))
    information = np.bincount(period, weight * null.mean) + 1e-9
    if (
        not chdtrc(len(levels) - 1, gaps**2 @ (1 / information)) < 0.001
        or levels.max() < 1.15 * levels.min()
    ):
        return []
    return [
        f"{PERIODS_DIFFER}, as with a trend or a storm year: from {levels.min():.2f} to "
        f"{levels.max():.2f} times what the formula expects, and {levels[-1]:.2f} in the latest. "
        "The permutation test takes that out, and so do the premiums of analyse, which judge a "
        "policy's past against its own years' level. The other tests and a plain fit can read some "
        "of it as history. Next year is priced at the average level unless the model has "
        "calendar=True, or a trend in its formula."
    ]


def _reading_notes(
    p_values: dict[str, float], alpha: float, claims: int, permutations: int
) -> list[str]:
    notes = []
    if p_values["permutation"] < 1.5 / (permutations + 1):
        notes.append("No shuffle reached the data, so the permutation p-value is an upper bound.")
    if p_values["permutation"] > 0.05 and min(p_values["pinquet"], p_values["nb"]) <= 0.05:
        notes.append(
            "At 5% a score test rejects and the permutation test does not. Overdispersion alone "
            "can do that, so it is not evidence that history predicts claims."
        )
    if alpha == 0:
        notes.append(
            "alpha is estimated at zero: single periods vary no more than Poisson counts do."
        )
    if claims < _FEW_CLAIMS:
        notes.append(
            f"With only {claims} claim{'s' * (claims > 1)} the normal approximation behind the "
            "pinquet and nb p-values is poor, and all three tests have little power."
        )
    return notes
