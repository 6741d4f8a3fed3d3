"""`Severity`, the model of what a claim costs, and its fit."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import numpy as np
import pandas as pd

from bayes_bm.arguments import choose_seed, require_probability, require_whole
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel, require_panel
from bayes_bm.data.totals import with_totals
from bayes_bm.display import Printable, formatted
from bayes_bm.errors import DataError, each_once, warn
from bayes_bm.inference.diagnostics import summarise
from bayes_bm.inference.priors import Priors
from bayes_bm.inference.sampled import Fitted, cautious
from bayes_bm.inference.settings import Settings
from bayes_bm.likelihood.chunks import chunks
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.exposure import Exposure
from bayes_bm.rating.basis.window import Window
from bayes_bm.rating.costs import costs_of
from bayes_bm.rating.experience import Paid
from bayes_bm.rating.intervals import with_interval
from bayes_bm.rating.plausible import refusal
from bayes_bm.severity.evidence import AmountVerdict
from bayes_bm.severity.fitting import fit_record
from bayes_bm.severity.matching import paid_by_row
from bayes_bm.severity.pricing import Pricing
from bayes_bm.severity.problem import AmountProblem
from bayes_bm.severity.record import AmountRecord
from bayes_bm.severity.spec import SeveritySpec

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class Severity(SeveritySpec):
    """A hierarchical model of claim amounts.

    A class's expected cost comes from estimating equations for the mean, which hold whatever its
    share of nil claims, its limit, its deductible or its spread. A policy's coefficient comes from
    its log amounts: x'β, plus a lasting effect, noise that a year's claims share, and the claim's
    own noise. All three are normal.

    Parameters
    ----------
    formula
        The rating factors, from the panel's columns. The period is a trend, however labelled.
    cap
        Larger claims count as this much, and their excess becomes a loading on the classes that
        have such claims. By default a claim is capped at a multiple of its class's mean payment,
        which one claim in a hundred exceeds. That multiple also bounds a claim's pull on its class
        under a stated cap. ``math.inf`` is no bound at all.
    inflation
        A yearly rate, such as 0.03, in place of a trend. The cap is in the last year's money.
    policy_effect
        Whether the model has the lasting effect.
    priors
        Any of ``intercept``, ``effects``, ``beta``, ``terms``, ``policy_var``, ``period_var`` and
        ``claim_var``. The defaults do not depend on the currency's unit.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(1000, frequency=0.3, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> paid = book.loc[book.index.repeat(book["claims"])]
    >>> paid = paid.assign(paid=np.random.default_rng(1).lognormal(7, 1, len(paid)))
    >>> losses = bm.read_losses(paid, policy="policy", period="period", amount="paid")
    >>> Severity().fit(panel, losses, seed=1).verdict.outcome
    'no_evidence'
    """

    def build(self, panel: Panel, losses: Losses | None = None) -> "pm.Model":
        """Return the PyMC model, with each effect as a variable."""
        from bayes_bm.severity.forms import latent_model

        return latent_model(AmountProblem.pose(self, panel, losses))

    @each_once()
    def fit(
        self,
        panel: Panel,
        losses: Losses | None = None,
        *,
        draws: int = Settings.draws,
        chains: int = Settings.chains,
        seed: int | None = None,
        cores: int | None = None,
        method: Literal["auto", "nuts", "pymc"] = "auto",
        tune: int = Settings.tune,
        target_accept: float = Settings.target_accept,
    ) -> "SeverityFit":
        """Sample the posterior. ``losses`` are ``panel.losses`` unless given.

        The other arguments are those of `Model.fit`.
        """
        if cores is not None:
            require_whole("cores", cores, 1)
        settings = Settings(choose_seed(seed), draws, chains, method, tune, target_accept)
        return SeverityFit._of(
            AmountProblem.pose(self, panel, losses), panel, losses, settings, cores
        )


class SeverityFit(Fitted[AmountRecord], Printable):
    """A posterior of amounts, from `Severity.fit` or `load`, to pass as ``severity=``.

    A policy's past amounts are those given as ``losses=``, or else the panel's own, or else those
    that were fitted. If ``losses`` took the place of a panel's own at fitting, they go on doing so
    while those are unchanged. A saved file holds no amounts.

    Attributes
    ----------
    notes
        How the losses differed from the panel, and what was done about it. They are not saved.
    """

    def __init__(
        self,
        record: AmountRecord,
        notes: tuple[str, ...] = (),
        losses: Losses | None = None,
        replaced: Losses | None = None,
    ) -> None:
        super().__init__(record)
        self.notes, self._losses, self._replaced = notes, losses, replaced

    @classmethod
    def _of(
        cls,
        problem: AmountProblem,
        panel: Panel,
        losses: Losses | None,
        settings: Settings,
        cores: int | None = None,
    ) -> Self:
        record = fit_record(problem, settings, panel.fingerprint, cores)
        if losses is None or losses is panel.losses:
            return cls(record, problem.notes, panel.losses)
        return cls(record, problem.notes, losses, panel.losses)

    @property
    def model(self) -> SeveritySpec:
        """The model that was fitted."""
        return self.record.spec

    @property
    def priors(self) -> Priors | None:
        """The priors as they were applied, defaults included. None for a file of format 2 or 3."""
        return self.record.applied_priors

    @property
    def cap(self) -> float:
        """The cap that was applied. Where it differs by class, this is a typical claim's."""
        return self.record.data["cap"]

    @property
    def verdict(self) -> AmountVerdict:
        """Whether past amounts predict future ones."""
        return self.record.verdict

    @property
    def findings(self) -> tuple[str, ...]:
        """In plain words: the cap and its loading, any dependence on the count, and limits."""
        return self.record.findings

    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return each parameter's mean, sd, equal-tailed interval, ESS and R-hat.

        A claim is expected to cost exp(x'``mean_beta``) × coefficient × ``level`` ×
        (1 + ``loading``). The rows named for the terms alone are the slopes of log amounts.
        """
        return summarise(self.record.posterior, interval)

    @cautious
    def rate(
        self,
        panel: Panel,
        renewals: Any = None,
        *,
        losses: Losses | None = None,
        interval: float = 0.9,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
    ) -> pd.DataFrame:
        """Return next year's ``severity`` and its coefficient ``severity_bm``, with intervals.

        The policies are those that `Fit.rate` would rate with these arguments. A policy's rows
        count by their exposure.
        """
        require_probability("interval", interval)
        require_panel(panel)
        by_size = panel.columns.exposure in self.record.formula.variables
        with each_once(unless=lambda message: "priced for one unit" in message and not by_size):
            basis = Basis.of(
                panel, renewals, self, exposure=exposure, losses=losses, window=Window(window, lag)
            )
        costs = cast("Pricing", costs_of(self, basis))
        size, parts = self.record.n_draws, []
        refused = costs.absurd()
        if refused.all():
            raise DataError(refusal(basis.policies))
        priced = np.flatnonzero(~refused)
        for part in (priced[each] for each in chunks(len(priced), size)):
            severity, coefficient = costs.severity(part, size)
            columns = with_interval("severity", severity, interval)
            parts.append(
                pd.DataFrame(columns | with_interval("severity_bm", coefficient, interval), part)
            )
        if refused.any():
            warn(f"{refusal(basis.policies[refused])} Their rates are left empty.")
        return pd.concat(parts).reindex(range(len(refused))).set_axis(basis.policies)

    def _with_amounts(self, panel: Any) -> Any:
        """A fit of totals knows their column, and finds them in any history that has it."""
        name = panel and panel.losses is None and panel._own_name(self.record.data.get("totals"))
        return with_totals(panel, name) if name else panel

    def _amounts(self, panel: Panel | None, given: Losses | None) -> Losses | None:
        """Return a history's amounts: those given, or else its own, or else those fitted."""
        own = None if panel is None else panel.losses
        if (
            own is not None
            and self._replaced is not None
            and own.frame.equals(self._replaced.frame)
        ):
            own = None
        return next((each for each in (given, own, self._losses) if each is not None), None)

    def _costs(self, basis: Basis, share: np.ndarray, seed: int | None) -> Pricing:
        self.record.warn_if_unreliable()
        return Pricing.of(self.record, self._basis(basis), share, seed)

    def _basis(self, basis: Basis) -> Basis:
        """Give a basis the amounts that go with its history."""
        history, totals = self._with_amounts(basis.history), self.record.data.get("totals")
        lacks = history and history.losses is None and basis.losses is None and history.claims.any()
        if history and lacks and totals and self.record.uses_history and self._losses is not None:
            warn(
                f"The costs were fitted from the column {totals!r}, which {history.source} lacks. "
                "So its past amounts are those that were fitted for the same ids. To use its own, "
                "give it that column."
            )
        return replace(basis, history=history, losses=self._amounts(history, basis.losses))

    def _parts(self) -> list[str | pd.DataFrame]:
        data, table = self.record.data, self.summary()
        formats = {name: ".0f" if name.startswith("ess") else ".3f" for name in map(str, table)}
        return [
            f"Severity fitted to {data['n_claims']:,} claims of {data['n_policies']:,} policies, "
            f"seed {self.seed}",
            formatted(table, formats),
            str(self.verdict),
            *self.findings,
            *self.notes,
            str(self.diagnostics),
        ]


def paid_under(severity: Any, panel: Panel, given: Losses | None) -> Paid | None:
    """Return what each row's claims cost, by the amounts that go with any severity."""
    if not isinstance(severity, SeverityFit):
        return paid_by_row(panel, panel.losses if given is None else given)
    panel = severity._with_amounts(panel)
    return paid_by_row(panel, severity._amounts(panel, given), severity.record.data.get("shape"))
