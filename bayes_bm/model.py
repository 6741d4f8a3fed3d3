"""The model that users make and fit."""

import os
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, Literal, Self

import xarray as xr

from bayes_bm.arguments import choose_seed, require_whole
from bayes_bm.data.panel import Columns, Panel
from bayes_bm.errors import FitFileError, SpecError, each_once
from bayes_bm.fit import Fit
from bayes_bm.inference.fitting import adopt_draws, fit_record
from bayes_bm.inference.mle import MaximumLikelihood, maximise
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc.design import design_dataset
from bayes_bm.inference.record import Record
from bayes_bm.inference.settings import Settings, require_form
from bayes_bm.inference.spec import SEVERITY, Spec
from bayes_bm.inference.storage import read_fit
from bayes_bm.severity.model import Severity, SeverityFit
from bayes_bm.severity.record import AmountRecord

if TYPE_CHECKING:
    import pymc as pm


class Model(Spec):
    """A model of claim counts N, with a priori mean λ = exposure × tariff × exp(x'β).

    ======================= ====================== =====================================
    name                    N                      variances
    ======================= ====================== =====================================
    ``poisson``             Poisson(λ)
    ``poisson_shared``      Poisson(λ θ_i)         shared_var
    ``poisson_saturated``   Poisson(λ θ_it)        saturated_var
    ``nb``                  NB(λ, α)               alpha
    ``nb_shared``           NB(λ θ_i, α)           shared_var, alpha
    ``nb_shared_saturated`` NB(λ θ_i θ_it, α)      shared_var, alpha, saturated_var
    ======================= ====================== =====================================

    NB(μ, α) has variance μ + αμ², and both effects have mean one.

    Parameters
    ----------
    name
        One of the six above.
    formula
        The rating factors, such as ``"region + bs(age, df=4)"``. ``(1 | postcode)`` or
        ``(1 | usage:vehicle)`` adds a pooled term: a normal coefficient for each level, with one
        estimated standard deviation.
    mixing, saturated_mixing
        The distribution of θ_i and of θ_it: ``"lognormal"`` or ``"gamma"``.
    priors
        `Priors` that replace the defaults.
    variance
        Rating factors z, as in each policy's first period, on which its shared variance depends:
        log σ², or with a gamma effect log v, gains z'γ. The slopes γ are shrunk toward zero.
    calendar
        Whether log λ has a level for each year: a random walk, which rating draws forward.
    fading
        Whether old claims fade, in ``poisson_shared`` and ``nb_shared``: each year θ_i stays as it
        is with probability ``persistence``, and is otherwise drawn afresh. Heavy noise passes for
        this in the likelihood, so let `verdict` say whether a book's claims fade.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(2000, frequency=0.3, shared_var=0.5, alpha=0.5, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> estimate = bm.Model("nb_shared").mle(panel)
    >>> bool(abs(estimate.params["shared_var"] - 0.5) < 2 * estimate.se["shared_var"])
    True
    """

    def build(
        self,
        panel: Panel,
        form: Literal["marginal", "latent"] = "marginal",
        *,
        extra_term: Callable[[Panel], Any] | None = None,
    ) -> "pm.Model":
        """Return the PyMC model. Both forms have the same posterior.

        Parameters
        ----------
        form
            ``"marginal"`` integrates the random effects out, and has one log-likelihood a policy.
            ``"latent"`` has them as the variables ``theta`` and ``theta_period``. A model with
            ``fading`` has only the first.
        extra_term
            For the latent form: a function of the panel, called inside the model's context,
            that returns a term to add to log λ, with one value for each row of ``panel.frame``.
            Give `from_draws` the same function, to rate with it.
        """
        from bayes_bm.inference.pymc.forms import latent_model, marginal_model

        require_form(form)
        if form == "latent":
            return latent_model(Problem.pose(self, panel), panel, extra_term)
        if extra_term is not None:
            raise SpecError('extra_term needs form="latent".')
        return marginal_model(Problem.pose(self, panel), panel)

    def design(self, panel: Panel) -> xr.Dataset:
        """Return the data for a PyMC model of your own, with a ``row`` for each of ``panel.frame``.

        Returns
        -------
        xarray.Dataset
            ``x`` (row × term), ``claims`` and ``offset``, so that log λ = offset + x'β; and
            ``policy`` and ``period``, as positions in the coordinates ``policy_id`` and
            ``period_label``. With refinements, also ``pooled_index`` (row × pooled_term) and
            ``calendar_index``, as positions in ``pooled_level`` and ``calendar_period``; and the
            centred ``z`` (policy_id × variance_term). With fading, ``time`` is in years, from −1 in
            each policy's last period.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(100, rating_factors=True, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> bm.Model("nb_shared", "log(mileage)").design(panel)["term"].values.tolist()
        ['Intercept', 'log(mileage)']
        """
        return design_dataset(Problem.pose(self, panel), panel)

    def observe(
        self,
        panel: Panel,
        *,
        beta: Any,
        shared_var: Any = None,
        alpha: Any = None,
        saturated_var: Any = None,
        pooled: Any = None,
        pooled_sd: Any = None,
        calendar: Any = None,
        calendar_sd: Any = None,
        variance_slopes: Any = None,
        persistence: Any = None,
    ) -> Any:
        """Add the marginal likelihood to the PyMC model in context, and return ``claims``.

        The priors are yours: this model's own play no part. The draws keep each argument under
        its name here, for `from_draws`.

        Parameters
        ----------
        beta
            One coefficient for each term of `design`: by name if it has ``dims``, else in order.
        shared_var, alpha, saturated_var
            Those that the model has, as variables or as fixed numbers. ``alpha`` is the
            reciprocal of ``pm.NegativeBinomial``'s.
        pooled, calendar, variance_slopes
            For a model with those refinements: one value for each ``pooled_level``,
            ``calendar_period`` or ``variance_term`` of `design`.
        pooled_sd, calendar_sd
            The standard deviation of each ``pooled_term`` about zero, and of the calendar's step.
            Rating needs them for an unseen level and for next period.
        persistence
            With ``fading``, the probability that the shared effect lasts from year to year.

        Examples
        --------
        >>> import bayes_bm as bm, pymc as pm
        >>> book = bm.simulate(100, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> model = bm.Model("poisson_shared")
        >>> with pm.Model(coords={"term": model.design(panel)["term"].values}):
        ...     beta = pm.Normal("beta", -2, 1, dims="term")
        ...     model.observe(panel, beta=beta, shared_var=pm.Exponential("v", 1)).name
        'claims'
        """
        from bayes_bm.inference.pymc.observing import observe_with

        given = {
            "beta": beta,
            "shared_var": shared_var,
            "alpha": alpha,
            "saturated_var": saturated_var,
            "pooled": pooled,
            "pooled_sd": pooled_sd,
            "calendar": calendar,
            "calendar_sd": calendar_sd,
            "variance_slopes": variance_slopes,
            "persistence": persistence,
        }
        return observe_with(Problem.pose(self, panel), panel, given)

    @each_once()
    def from_draws(
        self,
        idata: xr.DataTree | xr.Dataset,
        panel: Panel,
        *,
        ignore: Collection[str] = (),
        seed: int = 0,
        extra_term: Callable[[Panel], Any] | None = None,
    ) -> "Fit[Self]":
        """Make a `Fit` of a posterior that was sampled elsewhere.

        Parameters
        ----------
        idata
            The whole trace of either form of `build`, of a model made with `observe`, or of any
            model with ``beta`` (by term) and the other arguments that `observe` would need. With
            a ``log_prior`` group, `sensitivity` can run.
        panel
            The claims that the draws were made from.
        ignore
            Further variables of a model written without `observe` that do not enter λ, such as
            those of a hierarchical prior. Any other could be a term that rating would leave out.
        seed
            For what the fit goes on to simulate.
        extra_term
            The function that `build` was given. It is evaluated at each draw, on any history and
            renewals. Such a fit rates, predicts and compares, but cannot be saved or made a rater.

        Raises
        ------
        DataError
            If a variable is missing, misshapen or impossible, or if λ had or may have had a term
            beside the formula's and ``extra_term``.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = bm.simulate(1000, frequency=0.3, seed=1)
        >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
        >>> model = bm.Model("poisson_shared")
        >>> model.from_draws(model.fit(panel, seed=1).idata, panel).diagnostics.method
        'external'
        """
        ignore = [ignore] if isinstance(ignore, str) else list(ignore)
        return Fit(adopt_draws(self, idata, panel, ignore, choose_seed(seed), extra_term))

    def mle(self, panel: Panel) -> MaximumLikelihood:
        """Return maximum likelihood estimates with standard errors. The priors play no part.

        A model with refinements is refused, as they rest on a prior.
        """
        return maximise(Problem.pose(self, panel))

    @each_once()
    def fit(
        self,
        panel: Panel,
        draws: int = Settings.draws,
        chains: int = Settings.chains,
        seed: int | None = None,
        *,
        cores: int | None = None,
        method: Literal["auto", "nuts", "pymc"] = "auto",
        form: Literal["marginal", "latent"] = "marginal",
        tune: int = Settings.tune,
        target_accept: float = Settings.target_accept,
        exact: bool = False,
    ) -> "Fit[Self]":
        """Sample the posterior, and warn if a diagnostic is bad.

        Parameters
        ----------
        draws, chains
            Draws kept from each chain, and the number of chains.
        seed
            One seed gives one result. Without it a seed is chosen, and kept in ``fit.seed``.
        cores
            Threads to use, by default all. The draws do not depend on it.
        method
            ``"auto"`` uses Laplace proposals with a Metropolis correction if they pass their
            own checks, and NUTS otherwise; for a model with refinements, split Hamiltonian Monte
            Carlo. ``"nuts"`` always uses nutpie's NUTS. ``"pymc"`` runs ``pm.sample`` on `build`.
        form
            The form that ``"pymc"`` samples.
        tune, target_accept
            The tuning steps and target acceptance rate of NUTS or of the split method.
        exact
            Whether to use the exact likelihood at every step. By default a large book is sampled
            from a stand-in, which is then proved against it.
        """
        if cores is not None:
            require_whole("cores", cores, 1)
        settings = Settings(
            choose_seed(seed), draws, chains, method, tune, target_accept, form, exact
        )
        return Fit(fit_record(self, panel, settings, cores))

    @each_once()
    def fit_parquet(
        self,
        source: str | os.PathLike[str],
        *,
        policy: str,
        period: str,
        claims: str,
        exposure: str | None = None,
        tariff: str | None = None,
        client: Any = None,
        draws: int = Settings.draws,
        chains: int = Settings.chains,
        seed: int | None = None,
        cores: int | None = None,
        exact: bool = False,
        **options: Any,
    ) -> "Fit[Self]":
        """Fit a book that is too large for memory, part by part.

        It takes ``fading``, and no other refinement.

        Levels, knots, centring and default priors are learnt from about a million rows, and from
        the policies with rare or extreme values. The likelihood is that of the whole book.

        Parameters
        ----------
        source
            A Parquet file, or a folder of them. A policy's rows may lie in several files.
        policy, period, claims, exposure, tariff, **options
            As in `read_panel`.
        client
            A Dask ``Client`` or a scheduler's address; the workers must see the same path.
            Without it the parts wait in the temporary folder, at about 250 bytes a row.
        draws, chains, seed, cores, exact
            As in `fit`.
        """
        from bayes_bm.inference.partitioned import fit_parquet

        if cores is not None:
            require_whole("cores", cores, 1)
        columns = Columns(policy, period, claims, exposure, tariff)
        settings = Settings(choose_seed(seed), draws, chains, exact=exact)
        return Fit(fit_parquet(self, source, columns, options, settings, cores, client))


def load(path: str | os.PathLike[str]) -> Any:
    """Open a `Fit`, or a fit of `Severity`, that this or an earlier release saved.

    It runs no code from the file.
    """

    def build(saved: dict[str, Any], idata: xr.DataTree) -> Fit[Model] | SeverityFit:
        if saved.get("kind") == SEVERITY:
            return SeverityFit(AmountRecord.of_saved(saved, idata, Severity))
        return Fit(Record.of_saved(saved, idata, Model))

    return read_fit(path, build)


def load_counts(path: str | os.PathLike[str]) -> Fit[Model]:
    """Open a fit of claim counts, and refuse one of amounts."""
    if not isinstance(fit := load(path), Fit):
        raise FitFileError(
            f"{path} is a fit of claim amounts. Give it as --severity, beside a fit of counts."
        )
    return fit
