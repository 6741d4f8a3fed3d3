"""A fitted model: its posterior, and the rates that follow from it."""

import os
import zlib
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, warn
from bayes_bm.export.rater import Rater
from bayes_bm.inference.diagnostics import summarise
from bayes_bm.inference.priors import Priors
from bayes_bm.inference.record import Record
from bayes_bm.inference.sampled import Fitted, cautious
from bayes_bm.inference.spec import Spec, splits_noise
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating import coefficient_table, experience, explanation, predictive, premiums
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.exposure import Exposure
from bayes_bm.rating.basis.window import Window
from bayes_bm.rating.classes import credibility_by_class
from bayes_bm.rating.costs import Cost, costs_of
from bayes_bm.rating.factors import rating_factors
from bayes_bm.rating.quotes.quote import quote
from bayes_bm.rating.rate_draws import rate_draws
from bayes_bm.severity.model import SeverityFit, paid_under

_SPLIT_NOTE = (
    "The data determine overdispersion, (1 + alpha)(1 + saturated_var) - 1, but hardly its split "
    "into alpha and saturated_var: do not read much into either."
)
_MIRROR_NOTE = " With a gamma effect the two can be swapped, so alpha is taken as the larger."


class Fit[M: Spec](Fitted[Record]):
    """A posterior, from `Model.fit`, `Model.from_draws` or `load`.

    It holds no policy's claims or id, only the names of its factors' levels. ``record`` is what
    the library's own checks work from, and is not part of the stable interface.
    """

    _quoted: tuple[int, Draws] | None = None

    @property
    def model(self) -> M:
        """The model that was fitted."""
        return cast("M", self.record.spec)

    @property
    def priors(self) -> Priors | None:
        """The priors as they were applied, defaults included. None after `Model.from_draws`.

        ``model.priors`` holds only those that were stated. `to_arviz` gives draws from these.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(500, frequency=0.3, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> bm.Model("poisson_shared").fit(panel, seed=1).priors.shared_var
        Prior('half_normal_sd', sigma=1)
        """
        return self.record.applied_priors

    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return each parameter's mean, sd, equal-tailed interval, ESS and R-hat.

        The interval's columns are named by their levels, such as ``5%`` and ``95%``. What a
        reader must know beside the figures is in ``attrs["notes"]``, and prints with the fit.
        The levels of a pooled term are left to `rating_factors`.
        """
        table = summarise(self.record.posterior, interval, without=["pooled"])
        table.attrs["notes"] = list(self.diagnostics.problems)
        if splits_noise(self.model):
            mirrored = self.model.saturated_mixing == "gamma"
            table.attrs["notes"].append(_SPLIT_NOTE + _MIRROR_NOTE * mirrored)
        if self.model.variance:
            table.attrs["notes"].append("shared_var is that of the average class.")
        return table

    @cautious
    def rating_factors(self, panel: Panel, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the rating factors as relativities, exp((x − x_base)'β).

        One covariate moves at a time, with the others at their base: the level with the most
        exposure in the panel, or the median. A continuous covariate is shown at five quantiles,
        so splines and logarithms read as easily as a factor. Each level of a pooled term
        follows, against the term's mean; it multiplies the relativities above it.

        Returns
        -------
        pandas.DataFrame
            By ``factor`` and ``value``: the ``relativity``, a ratio of posterior mean rates, with
            ``lower`` and ``upper``; ``is_base``, a level's ``exposure`` and ``claims``, and
            ``interval``.
        """
        return rating_factors(self.record, panel, interval)

    @cautious
    def credibility_by_class(self, panel: Panel, *, interval: float = 0.9) -> pd.DataFrame:
        """Return the shared variance and the credibility of each class, for a model with classes.

        The policies are grouped by each column of ``variance`` in turn, as in their first period.
        A continuous column is cut into fifths.

        Returns
        -------
        pandas.DataFrame
            By ``factor`` and ``value``: the ``policies``; the ``shared_var`` of their average
            class, with ``lower`` and ``upper``; their mean ``buhlmann_z`` at the posterior mean;
            ``buhlmann_z_common``, the same under the book's average class; and ``interval``.
        """
        return credibility_by_class(self.record, panel, interval)

    @cautious
    def actual_vs_expected(
        self,
        panel: Panel,
        severity: Cost = None,
        *,
        by: str | Sequence[str] = (),
        losses: Losses | None = None,
    ) -> pd.DataFrame:
        """Set a panel's claims, and money, against what the rating factors expect, level by level.

        A ratio's standard error takes the policy as the unit. A level is flagged, and named in a
        warning, if its ratio is off by a factor over 1.1, and by more than chance explains in a
        table of this size.

        Parameters
        ----------
        panel
            The fitted claims, or any others.
        severity, losses
            As in `rate`. With a severity and the claims' amounts, the table has money too.
        by
            Further columns, to see what the formula misses. A number with over twelve values is
            cut into fifths.

        Returns
        -------
        pandas.DataFrame
            By ``factor`` and ``value``, after a first row for the whole book: ``policies``,
            ``exposure``, ``claims``, ``expected_claims``, ``claims_ratio``, ``claims_ratio_se``
            and ``claims_flagged``; and the last five for ``losses`` too.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(1000, frequency=0.3, rating_factors=True, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> table = bm.Model("nb_shared", "region").fit(panel, seed=1).actual_vs_expected(panel)
        >>> table.loc["region", "claims_ratio"].round(1).tolist()
        [1.0, 1.0, 1.0, 1.0]
        """
        expected = experience.expected_claims(self.record, panel)
        cost = costs_of(severity, Basis.of_newcomers(panel, panel.columns)).by_row()
        paid = None if severity is None else paid_under(severity, panel, losses)
        if paid is None and (losses is not None or isinstance(severity, SeverityFit)):
            warn("The table has no money, which needs both a severity and the claims' amounts.")
        own = severity.record.formula.variables if isinstance(severity, SeverityFit) else ()
        columns = experience.covariates(
            self.record, panel, [*own, *([by] if isinstance(by, str) else by)]
        )
        table = experience.by_level(
            experience.experience_rows(panel, expected, cost, paid), columns
        )
        if text := experience.misses(table):
            warn(text)
        return table

    @cautious
    def rate(
        self,
        panel: Panel,
        renewals: Any = None,
        severity: Cost = None,
        *,
        interval: float = 0.9,
        draws: int | None = None,
        losses: Losses | None = None,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
    ) -> pd.DataFrame:
        """Rate next period for any histories, without a refit.

        Per draw, the coefficient is E[θ_i | history]. With w = λ / (1 + c(1 + v)λ) for each
        period, Bühlmann's factor is Z = vΣw / (1 + vΣw) and his coefficient is
        1 − Z + Z Σ(wN/λ) / Σw.

        Parameters
        ----------
        panel
            The claim histories.
        renewals
            A table or file with next period's policies, covariates and exposure. Without it,
            every policy in the panel is rated at its latest covariates, for the year after the
            history.
        severity
            The expected cost of a claim: a number, a column of the renewals (without them, of
            the panel), or a fit of `Severity`.
        interval
            The probability of the equal-tailed intervals.
        draws
            Integrate exactly at so many evenly spaced draws. By default all are used, by an
            expansion around a few that keeps means within 0.1% and ends of intervals within 1%.
        losses
            For a fit of `Severity`, the histories' amounts. By default the panel's own, or else
            those that it was fitted to.
        exposure
            Without renewals, how much of each policy is priced. By default a year of each vehicle
            or cover in force if the panel has their dates, and otherwise 1. ``"latest"`` is the
            policy's exposure in its latest year, which suits a table of fleets. A number is that
            much for every policy.
        window, lag
            Count only so many years of each history, and leave out the latest ``lag``. The years
            are counted back from the period that is priced, with or without cover in them.

        Returns
        -------
        pandas.DataFrame
            By policy: ``prior_frequency`` (expected claims before experience), ``bm`` (the
            coefficient), ``theta_lower`` and ``theta_upper`` (the policy's own risk),
            ``buhlmann_z``, ``buhlmann_bm``, ``buhlmann_frequency``, ``frequency`` (the mean of
            λ × coefficient), ``p_no_claim``, ``premium`` (with a severity), ``past_periods``,
            ``past_claims``, ``is_new``, ``interval``, the ``exposure`` that was priced, and
            ``in_force``, which is False for a policy that has lapsed and is rated only because
            there are no renewals. ``bm``, ``buhlmann_z``
            and ``frequency`` have ``_lower`` and ``_upper`` columns, which say how well they are
            estimated. A policy whose a priori rate is absurd or not finite gets NaN, and a warning
            names it. With ``variance``, the column ``shared_var`` is that of the policy's class.
            A fit of `Severity` adds ``severity``, ``severity_bm``, ``premium_lower`` and
            ``premium_upper``.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(2000, frequency=0.3, shared_var=0.5, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> rates = bm.Model("poisson_shared").fit(panel, seed=1).rate(panel, severity=2000)
        >>> bool((rates.query("past_claims == 0")["bm"] < 1).all())
        True
        """
        basis = self._basis(panel, renewals, severity, losses, exposure, Window(window, lag))
        return premiums.rate(self.record, basis, severity, interval, draws)

    @cautious
    def rate_draws(
        self,
        panel: Panel,
        renewals: Any = None,
        severity: Cost = None,
        *,
        policies: Sequence[Any] | None = None,
        draws: int | None = None,
        seed: int | None = None,
        losses: Losses | None = None,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
    ) -> xr.Dataset:
        """Return the posterior draws that `rate` summarises, with next period's claims.

        Each value goes with the same ``chain`` and ``draw`` of ``idata.posterior``, and is
        integrated exactly. A request of over 2 GB is refused before any work.

        Parameters
        ----------
        policies
            The ids to keep, in this order; by default all that `rate` would price.
        draws
            Keep so many evenly spaced draws, rounded up so that each chain has as many.
        seed
            For the claims and losses; the fit's unless given.
        panel, renewals, severity, losses, exposure, window, lag
            As in `rate`.

        Returns
        -------
        xarray.Dataset
            By ``chain``, ``draw`` and ``policy``: ``prior_frequency``, ``bm``, ``buhlmann_z``,
            ``buhlmann_bm``, ``frequency`` and, with a severity, ``premium``. Their means are the
            columns of `rate`. ``claims`` is the posterior predictive count of the priced period,
            and with a fit of `Severity`, ``losses`` is what those claims cost.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(2000, frequency=0.3, shared_var=0.5, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> fit = bm.Model("nb_shared").fit(panel, seed=1)
        >>> dict(fit.rate_draws(panel, policies=[7, 8])["bm"].sizes)
        {'chain': 4, 'draw': 1000, 'policy': 2}
        """
        basis = self._basis(panel, renewals, severity, losses, exposure, Window(window, lag))
        return rate_draws(self.record, basis, severity, policies, draws, seed)

    def _basis(
        self,
        panel: Panel,
        renewals: Any,
        severity: Cost,
        losses: Losses | None,
        exposure: Exposure,
        window: Window,
    ) -> Basis:
        return Basis.of(
            panel, renewals, self, severity, exposure=exposure, losses=losses, window=window
        )

    @cautious
    def quote(
        self,
        history: Any,
        renewal: Any = None,
        severity: Cost = None,
        *,
        interval: float = 0.9,
        losses: Losses | None = None,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
    ) -> dict[str, Any]:
        """Rate one policy from plain Python values, with the checks and the figures of `rate`.

        It is safe to call from several threads.

        Parameters
        ----------
        history
            A list with a mapping for each row, or a mapping from each column to a list or to one
            value, under the column names used at fitting. The id may be left out, and so may the
            period if the rows are years, oldest first, up to the one that is priced. A bare list
            of counts means full years at the renewal's rating factors, and an empty one a new
            policy.
        renewal
            A mapping with next period's covariates, and the exposure and tariff if the model has
            them. Without it, the latest covariates.
        severity, interval, exposure, window, lag
            As in `rate`.
        losses
            As in `rate`, under the history's id and periods. Without an id they must be one
            policy's, and without periods they are numbered from 1, like the history's rows.

        Returns
        -------
        dict
            The columns of `rate`, as Python numbers.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(2000, frequency=0.3, rating_factors=True, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> fit = bm.Model("poisson_shared", "region").fit(panel, seed=1)
        >>> history = {"claims": [0, 2, 1], "region": "Town"}
        >>> fit.quote(history, {"region": "Coast"})["bm"] > fit.quote([], {"region": "Coast"})["bm"]
        True
        """
        return quote(
            self.record,
            self._draws,
            history,
            renewal,
            severity,
            interval,
            losses,
            exposure,
            Window(window, lag),
        )

    @property
    def _draws(self) -> Draws:
        """The same object until ``idata`` is edited, so that quotes share the work done on it."""
        values, checksum = self.record.values(), 0
        for each in values.values():
            checksum = zlib.crc32(np.ascontiguousarray(each).data, checksum)
        if (kept := self._quoted) is None or kept[0] != checksum:
            kept = self._quoted = checksum, self.record.draws(values)
        return kept[1]

    @cautious
    def rate_parquet(
        self,
        source: str | os.PathLike[str],
        out: str | os.PathLike[str],
        *,
        renewals: str | os.PathLike[str] | None = None,
        severity: Cost = None,
        interval: float = 0.9,
        client: Any = None,
        losses: Losses | None = None,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
        valuation_date: Any = None,
    ) -> int:
        """Rate a book that is too large for memory, part by part, into one Parquet file.

        The numbers are those of `rate`, in no particular order of policies.

        Parameters
        ----------
        source, renewals
            Parquet files or folders of them, with the column names used at fitting. A policy's
            rows may lie in several files.
        client
            A Dask ``Client`` or a scheduler's address; the workers must see the same paths.
            Without it the work stays in this process.
        valuation_date
            As in `read_panel`. In all else the book is read as the fitted one was.

        Returns
        -------
        int
            The number of policies rated.
        """
        from bayes_bm.rating.partitioned import Request, rate_parquet

        self.record.refuse_extra_term(
            "Workers cannot be given that. Rate the book with fit.rate, a part at a time."
        )
        asked = Request(
            self.record, severity, interval, losses, exposure, Window(window, lag), valuation_date
        )
        return rate_parquet(asked, source, out, renewals, client)

    @cautious
    def rater(
        self,
        panel: Panel,
        renewals: Any = None,
        severity: Cost = None,
        *,
        floor: float | None = None,
        cap: float | None = None,
        losses: Losses | None = None,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
    ) -> Rater:
        """Return next period's price as tables, to save as a workbook, an SQL query or JSON.

        The book gives the tables their ranges, and the rater is reconciled with `rate` on it.
        ``floor`` and ``cap`` are those of `apply_limits`, balanced over the policies in force. The
        other arguments are those of `rate`.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(2000, frequency=0.3, rating_factors=True, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> rater = bm.Model("nb_shared", "region").fit(panel, seed=1).rater(panel, window=3)
        >>> abs(rater.reconciliation.total) < 0.003
        True
        """
        self.record.refuse_extra_term(
            "A rater holds only tables. Price with fit.rate, or put a term of the same shape, such "
            "as bs(age, df=5), in the formula."
        )
        basis = self._basis(panel, renewals, severity, losses, exposure, Window(window, lag))
        rates = premiums.rate(self.record, basis, severity, 0.9)
        return Rater._of(self.record, basis, severity, rates, floor, cap)

    @cautious
    def predict(
        self,
        panel: Panel,
        renewals: Any = None,
        severity: Cost = None,
        *,
        max_claims: int = 4,
        interval: float = 0.9,
        draws: int | None = None,
        seed: int | None = None,
        losses: Losses | None = None,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
    ) -> predictive.Prediction:
        """Return the distribution of next period's claims, by policy and for the whole book.

        With a severity it has their total cost too. ``max_claims`` is the largest count that gets a
        probability of its own. ``seed`` is the fit's unless given. ``draws`` is by default all, or
        for all but the means 500 if the model was fitted to more than 20,000 policies. The
        other arguments are those of `rate`.
        """
        basis = self._basis(panel, renewals, severity, losses, exposure, Window(window, lag))
        return predictive.predict(self.record, basis, severity, max_claims, interval, draws, seed)

    @cautious
    def theta(
        self, panel: Panel, *, policies: Sequence[Any] | None = None, seed: int | None = None
    ) -> xr.DataArray:
        """Draw θ_i given each history, by ``chain``, ``draw`` and ``policy``.

        Each value goes with the same draw of ``idata.posterior``. ``policies`` picks ids, by
        default all. ``seed`` is the fit's unless given. With fading, θ_i is that of the year after
        the policy's last period.
        """
        return predictive.theta(self.record, panel, policies, seed)

    @cautious
    def coefficient_table(
        self,
        *,
        frequency: float | Sequence[float] | None = None,
        profile: Any = None,
        years: int | None = None,
        max_claims: int = 4,
        interval: float = 0.9,
        draws: int | None = None,
        window: int | None = None,
        lag: int = 0,
    ) -> pd.DataFrame:
        """Return the bonus-malus table: E[θ | history] by years observed and claims.

        For Poisson-gamma it is (1/v + claims) / (1/v + Σλ). How the claims fall over the years
        matters under a negative binomial model if λ changes from year to year, and under
        ``nb_shared_saturated`` or fading always. The table spreads them as evenly as possible, with
        any left over in the latest years.

        Parameters
        ----------
        frequency
            The a priori frequency λ: one number, or one for each year, oldest first.
        profile
            In place of that, the rating factors (and any tariff): a mapping from each column to a
            value or to one value a year, or a frame of one row or one row a year. A model without
            rating factors needs neither. With ``variance``, the first year gives the class; beside
            a frequency the profile needs only those columns, and without one the class is the
            average.
        years, max_claims
            The size of the table. By default 5 years, or as many as the risk is described for.
        interval, draws
            As in `predict`.
        window, lag
            As in `rate`. The table's years are then those that count, and its surcharges end when
            the claim leaves the window.

        Returns
        -------
        pandas.DataFrame
            By ``years`` and ``claims``: ``bm`` with ``bm_lower`` and ``bm_upper``; ``bm_min`` and
            ``bm_max``, its range over how the claims fall; ``claims_by_year``, the history that
            was priced; ``prior_claims``, Σλ; and ``interval``. ``attrs["notes"]`` states the
            convention. With fading, ``surcharge_1``, ``surcharge_2`` and ``surcharge_5`` say what
            one more claim in the latest year still costs so many years on, if clean years follow.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(2000, frequency=0.3, shared_var=0.5, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> fit = bm.Model("poisson_shared").fit(panel, seed=1)
        >>> fit.coefficient_table(frequency=0.1, years=3)["bm"].unstack().shape
        (3, 5)
        """
        return coefficient_table.coefficient_table(
            self.record, frequency, profile, years, max_claims, interval, draws, Window(window, lag)
        )

    @cautious
    def explain(
        self,
        panel: Panel,
        policy: Any,
        renewals: Any = None,
        severity: Cost = None,
        *,
        max_claims: int = 2,
        interval: float = 0.9,
        draws: int | None = None,
        losses: Losses | None = None,
        exposure: Exposure = None,
        window: int | None = None,
        lag: int = 0,
    ) -> explanation.Explanation:
        """Show how each period moved one policy's coefficient, and what next period could do.

        Next period is priced for 0 to ``max_claims`` claims. The other arguments are those of
        `rate`, and so are the figures.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(2000, frequency=0.3, shared_var=0.5, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> story = bm.Model("poisson_shared").fit(panel, seed=1).explain(panel, panel.policies[0])
        >>> (story.next_period["change"] > 0).tolist()
        [False, True, True]
        """
        basis = self._basis(panel, renewals, severity, losses, exposure, Window(window, lag))
        return explanation.explain(
            self.record, basis, policy, severity, max_claims, interval, draws
        )

    def __repr__(self) -> str:
        data, table = self.record.data, self.summary()
        formats = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format}
        lines = [
            f"{self.model.name} fitted to {data['n_policies']:,} policies "
            f"({data['n_rows']:,} rows), seed {self.seed}",
            table.to_string(float_format="{:.3f}".format, formatters=formats, index_names=False),
            *table.attrs["notes"][len(self.diagnostics.problems) :],
            str(self.diagnostics),
        ]
        return "\n".join(lines)


def record_of(fit: object) -> Record:
    """Return a fit's record, and refuse anything else with the remedy."""
    if not isinstance(fit, Fit):
        raise SpecError(
            f"Expected a Fit, not {type(fit).__name__}. Make one with model.fit(panel), or open "
            "one with bm.load(path)."
        )
    return fit.record
