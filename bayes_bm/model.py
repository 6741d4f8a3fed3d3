"""The model that users make and fit."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Self

from bayes_bm.arguments import choose_seed, require_whole
from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, suggest
from bayes_bm.fit import Fit
from bayes_bm.inference.mle import MaximumLikelihood, maximise
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.sampling import Settings, fit_record
from bayes_bm.inference.spec import Spec
from bayes_bm.inference.storage import load_record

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
        The rating factors, such as ``"region + bs(age, df=4)"``.
    mixing, saturated_mixing
        The distribution of θ_i and of θ_it: ``"lognormal"`` or ``"gamma"``.
    priors
        `Priors` that replace the defaults.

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
            ``"marginal"`` integrates the random effects out. ``"latent"`` has them as the
            variables ``theta`` and ``theta_period``.
        extra_term
            For the latent form: a function of the panel, called inside the model's context,
            that returns a term to add to log λ, with one value for each row of ``panel.frame``.
        """
        from bayes_bm.inference.pymc_model import latent_model, marginal_model

        if form not in (forms := ("marginal", "latent")):
            raise SpecError(f"Unknown form {form!r}. {suggest(form, forms)}")
        if form == "latent":
            return latent_model(Problem.pose(self, panel), panel, extra_term)
        if extra_term is not None:
            raise SpecError('extra_term needs form="latent".')
        return marginal_model(Problem.pose(self, panel))

    def mle(self, panel: Panel) -> MaximumLikelihood:
        """Return maximum likelihood estimates with standard errors. The priors play no part."""
        return maximise(Problem.pose(self, panel))

    def fit(
        self,
        panel: Panel,
        draws: int = Settings.draws,
        chains: int = Settings.chains,
        seed: int | None = None,
        *,
        cores: int | None = None,
        method: Literal["auto", "nuts"] = "auto",
        tune: int = Settings.tune,
        target_accept: float = Settings.target_accept,
    ) -> "Fit[Self]":
        """Sample the posterior of the marginal form, and warn if a diagnostic is bad.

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
            own checks, and NUTS otherwise. ``"nuts"`` always uses nutpie's NUTS.
        tune, target_accept
            NUTS's tuning steps and target acceptance rate.
        """
        if cores is not None:
            require_whole("cores", cores, 1)
        settings = Settings(choose_seed(seed), draws, chains, method, tune, target_accept)
        return Fit(fit_record(self, panel, settings, cores))


def load(path: str | os.PathLike[str]) -> Fit[Model]:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one. It runs no code."""
    return Fit(load_record(path, Model))
