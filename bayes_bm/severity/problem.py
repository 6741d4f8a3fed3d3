"""A model of amounts applied to a panel and its losses."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, Renewals, require_panel
from bayes_bm.errors import BayesBMError, DataError, SpecError, each_once, warn
from bayes_bm.files.table import name_key
from bayes_bm.formula.design import Design, Formula
from bayes_bm.formula.syntax import parse_formula
from bayes_bm.inference.blocks.block import Block
from bayes_bm.inference.blocks.coefficients import Coefficients
from bayes_bm.inference.blocks.variances import Parts
from bayes_bm.inference.joint_prior import DEFAULT_VARIANCE
from bayes_bm.inference.priors import Prior, Priors
from bayes_bm.inference.problem import Problem, as_book
from bayes_bm.inference.refinements import Refinements
from bayes_bm.inference.spec import Spec
from bayes_bm.periods.clock import Clock
from bayes_bm.severity.claims import Claims, cell_times
from bayes_bm.severity.levels import warn_of_levels
from bayes_bm.severity.matching import (
    LISTED_TOTALS,
    SPREAD_EVENLY,
    match,
    require_losses,
    shape_of,
)
from bayes_bm.severity.reconciling import reconcile, unplaced_share
from bayes_bm.severity.sizes import Sizes
from bayes_bm.severity.spec import VARIANCES, SeveritySpec

_FEWEST_CLAIMS = 20
_MATERIAL = 0.1  # of the claims
_SHAPES = {
    LISTED_TOTALS: (
        "No policy-period is listed twice, however many claims it has, so each amount is taken as "
        "that period's total. To say so, name the column as amount when you read the panel "
        "(--amount without --losses)."
    ),
    SPREAD_EVENLY: (
        "The claims of a policy-period all have one amount, so they are taken as a total that was "
        "spread evenly."
    ),
}


def uses_period(text: str, period: str) -> bool:
    """Say whether a formula of amounts has a trend. It sees the period as a time in years."""
    names = (name for each in parse_formula(text).factors for name in each.names)
    return name_key(period) in map(name_key, names)


def at_times(table: Panel | Renewals, text: str, period: str, times: np.ndarray) -> Any:
    """Return a table as a formula of amounts sees it."""
    return table._with_column(period, times) if uses_period(text, period) else table


@dataclass(frozen=True, eq=False)
class AmountProblem:
    """``counts`` poses the same formula for the blocks, which start from claims and exposure.

    Its claims are the positive ones, and its log frequency is their mean log amount. So the default
    priors move with the currency's unit, and hold a level without claims near the book's cost.
    """

    spec: SeveritySpec
    formula: Formula
    claims: Claims
    counts: Problem
    prior: Coefficients
    clock: Clock
    about: dict[str, Any]  # what rating needs, to take other amounts as these were taken
    notes: tuple[str, ...]

    @classmethod
    def pose(cls, spec: SeveritySpec, panel: Panel, losses: Losses | None) -> Self:
        require_panel(panel)
        losses = require_losses(panel.losses if losses is None else losses)
        found = match(panel, losses)
        if shape := shape_of(panel, found):
            warn(f"{losses.source}: {_SHAPES[shape]}")
            found = match(panel, losses, shape)
        notes = reconcile(panel, losses, found)
        positive = found.used & (found.amount > 0)
        if positive.sum() < _FEWEST_CLAIMS:
            raise DataError(
                f"{losses.source} has {positive.sum()} positive amounts in {panel.source}, and a "
                f"model of them needs {_FEWEST_CLAIMS}. Give the cost of a claim as a number."
            )
        counts = np.bincount(found.row[positive], minlength=panel.n_rows)
        clock, period = panel._clock, panel.columns.period
        times = cell_times(panel._on(clock), found.cell_of_row)
        seen = at_times(replace(panel, claims=counts), spec.formula, period, times)
        with each_once(unless=lambda message: message.startswith("There are no claims where")):
            formula, design = _learnt(spec.formula, seen)
        if parse_formula(spec.formula).pooled:
            notes.append("Left the pooled terms out of the model of amounts, which has none.")
        if uses_period(spec.formula, period):
            _require_trend(spec, formula, period)
        if (mixed := unplaced_share(panel, found, design.row)) > _MATERIAL:
            warn(
                f"{mixed:.0%} of the claims in {losses.source} could belong to several rows of "
                "their policy-period, whose rating factors differ. Each takes their average, which "
                "blurs the classes' costs. bm.build_panel with item= ties each claim to its "
                "vehicle."
            )
        latest = clock.horizon - 0.5 - clock.lag  # amounts are in the last twelve months' money
        growth = (1 + spec.inflation) ** (latest - times)
        claims = Claims.of(panel, found, design, growth)
        logs = np.sort(np.log(claims.amount[claims.amount > 0]))[:-1]  # the largest moves no prior
        base = counts + 0.01 * len(logs) * panel.exposure / panel.exposure.sum()
        base *= counts.sum() / base.sum() / np.exp(logs.mean())
        book = replace(as_book(panel, design, Refinements()), claims=counts, base=base)
        priors = spec.priors._with(**dict.fromkeys(VARIANCES))
        posed = Problem(Spec("poisson", spec.formula, priors=priors), formula, book, design)
        sizes = Sizes.learn(claims, prior := Coefficients.resolve(posed), spec.cap)
        _require_costs(claims := sizes.applied(claims), spec, losses.source)
        rows = found.row[found.used]
        warn_of_levels(formula, design, rows, found.amount[found.used] * growth[rows], spec.cap)
        about = {"latest": latest, "sizes": asdict(sizes), "shape": shape, "totals": losses.totals}
        return cls(spec, formula, claims, posed, prior, clock, about, tuple(notes))

    def check(self, table: Panel | Renewals, period: str) -> None:
        """Refuse rows that the fit could not price, before it is made."""
        self.formula.design(
            at_times(table, self.spec.formula, period, np.full(table.n_rows, self.about["latest"]))
        )

    @property
    def _variance_priors(self) -> dict[str, Prior]:
        return {x: getattr(self.spec.priors, x) or DEFAULT_VARIANCE for x in self.spec.variances}

    @property
    def applied_priors(self) -> Priors:
        """The priors with their defaults filled in."""
        return Priors(**self.prior.applied(self.spec.priors), **self._variance_priors)

    def blocks(self) -> list[Block]:
        """Return the prior, from the best determined block to the least."""
        stated = self._variance_priors
        order = [name for name in ("claim_var", "policy_var", "period_var") if name in stated]
        return [self.prior, Parts({name: stated[name] for name in order})]


def _learnt(text: str, panel: Panel) -> tuple[Formula, Design]:
    """Hold each term within the claims, unless that leaves it no room, as for knots beyond them."""
    try:
        return Formula.learn(text, panel, held=True)
    except BayesBMError:
        return Formula.learn(text, panel)


def _require_costs(claims: Claims, spec: SeveritySpec, source: str) -> None:
    """Refuse amounts that leave nothing to model."""
    if np.mean((claims.amount > claims.cap)[claims.positive]) > 0.5:
        raise SpecError(
            f"Most claims are over the cap of {spec.cap:,g}. It is in the amounts' own unit, in "
            f"which one claim in a hundred exceeds {np.quantile(claims.amount, 0.99):,.0f}."
        )
    if min(claims.amount.sum(), claims.capped.sum()) <= 0:
        raise DataError(
            f"In {source} the recoveries outweigh the payments, so a claim has no cost to model. "
            "Check the sign of the amounts."
        )
    terms, logs = claims.rows[:, :-1], np.log(claims.amount[claims.positive])
    for given in (logs, claims.rows[:, -1]):
        if np.ptp(given - terms @ np.linalg.lstsq(terms, given)[0]) < 1e-6:
            each = "Within each class, every" if np.ptp(given) > 1e-6 else "Every"
            raise DataError(
                f"{each} capped amount in {source} is the same, so there is nothing to model. Give "
                "the cost of a claim as a number, or as a column."
            )


def _require_trend(spec: SeveritySpec, formula: Formula, name: str) -> None:
    """The period is a term only where next year's value of it is known."""
    if {name_key(name), name_key(f"C({name})")} & {*map(name_key, formula.levels)}:
        raise SpecError(
            f"A model of amounts can use {name!r} only as a number of years, because it must carry "
            "it to next year. Leave it out of the formula, and give a yearly rate as inflation."
        )
    if spec.inflation:
        raise SpecError(
            f"Give inflation or have {name!r} in the formula: both would count it twice."
        )
