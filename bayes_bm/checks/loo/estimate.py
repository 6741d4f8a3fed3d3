"""One model's leave-one-out log predictive density, by importance sampling and by refits."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from bayes_bm.checks.loo.units import Unit, Units
from bayes_bm.errors import FitError
from bayes_bm.inference.record import Record, values_of
from bayes_bm.inference.sampling import draw_posterior, draw_quickly
from bayes_bm.inference.settings import Settings
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.threads import in_threads, side_by_side
from bayes_bm.progress import progress_bar
from bayes_bm.rating.intervals import log_mean
from bayes_bm.rating.sample import PosteriorSample

MAX_REFITS = 10
# In a book this large one unit hardly moves the posterior, so few draws give a precise answer.
_LARGE_BOOK_DRAWS = 1000  # enough for a Pareto tail
# Where no weight passes this multiple of the mean, or this share of all, there is no tail to
# smooth: the fitted k would describe a negligible spread, and ArviZ's loop would take minutes.
_EVEN_WEIGHT, _EVEN_SHARE = 2.0, 0.001
_SMALL_BOOK = 2000
_FEW_UNITS = 250  # for which an expansion saves no time worth having
_REFIT_DRAWS, _REFIT_CHAINS = 500, 2
_REFIT_R_HAT, _REFIT_DIVERGENCES = 1.05, 10


@dataclass(frozen=True, eq=False)
class Loo:
    """One model's results, by unit. ``pareto_k`` is NaN where the estimate does not rest on it."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    p_loo: float
    refits: int
    n_draws: int

    @property
    def unreliable(self) -> np.ndarray:
        return self.pareto_k > largest_k(self.n_draws)

    @property
    def max_pareto_k(self) -> float:
        estimated = self.pareto_k[~np.isnan(self.pareto_k)]
        return float(estimated.max()) if len(estimated) else 0.0


def largest_k(n_draws: int) -> float:
    """Return the Pareto k up to which so many draws give a reliable estimate, as ArviZ has it."""
    return min(1 - 1 / math.log10(max(n_draws, 10)), 0.7)


def importance_sample(log_likelihood: np.ndarray, r_eff: float) -> np.ndarray:
    """Return each unit's elpd, in-sample log density and Pareto k, from draws × units."""
    lowest = log_likelihood.min(axis=0)
    weight = lowest - log_likelihood
    mean_weight = np.exp(weight, out=weight).mean(axis=0)  # as a share of the largest
    elpd = lowest - np.log(mean_weight)
    in_sample = log_mean(log_likelihood, weight)
    pareto_k = np.full(len(elpd), np.nan)
    even = max(_EVEN_WEIGHT, _EVEN_SHARE * len(log_likelihood))
    for unit in np.flatnonzero(mean_weight * even < 1):
        values = np.ascontiguousarray(log_likelihood[:, unit])
        try:
            with np.errstate(all="ignore"):
                log_weight, k = array_stats.psislw(values, r_eff)
                smoothed = log_mean(log_weight + values) + math.log(len(values))
        except ValueError:  # too few draws for a tail, or one draw repeated through all of it
            k = smoothed = np.nan
        if np.isfinite(k) and np.isfinite(smoothed):
            elpd[unit], pareto_k[unit] = smoothed, k
        else:
            pareto_k[unit] = np.inf
    return np.array([elpd, in_sample, pareto_k])


def refit(record: Record, units: Units, unit: int) -> float | None:
    """Return one unit's elpd from a fit without it, or None if that is unsound or too slow.

    The formula's state and the prior stay as they were, so that the model is the same one.
    """
    if record.prior is None:
        return None
    seed = int(np.random.default_rng([record.settings["seed"], unit]).integers(2**31))
    settings = Settings(**record.settings)
    settings = replace(
        settings,
        seed=seed,
        draws=_REFIT_DRAWS,
        chains=_REFIT_CHAINS,
        method="auto",
        form="marginal",
    )
    # A term that varied only within the unit would now have no spread to scale the search by.
    problem = record.problem(units.without(unit))
    try:
        if (drawn := draw_quickly(problem, record.prior, settings)) is None:
            if record.diagnostics.method == "laplace" and units.book.n_policies > _SMALL_BOOK:
                return None  # NUTS would take some fifty times as long as the fit did
            idata, checks = draw_posterior(problem, record.prior, settings)
            if not (checks.max_r_hat <= _REFIT_R_HAT and checks.divergences <= _REFIT_DIVERGENCES):
                return None
            drawn = values_of(idata)
    except (FitError, np.linalg.LinAlgError):
        return None
    values = units.log_likelihood(np.array([unit]), record.draws(drawn))
    elpd = float(log_mean(values.ravel()))
    return elpd if math.isfinite(elpd) else None


def leave_one_out(record: Record, histories: Histories, unit: Unit, max_refits: int) -> Loo:
    """Estimate every unit's elpd, and refit for those with the highest Pareto k."""
    draws = PosteriorSample.of(record).one_by_one(_LARGE_BOOK_DRAWS).draws
    effective = np.nan_to_num(record.diagnostics.min_ess_bulk / len(draws), nan=1.0)
    r_eff = float(np.clip(effective, 0.1, 1.0))
    units = Units.of(histories, unit)
    first, kind = units.distinct()
    parts = units.in_parts(first, len(draws))

    def work(part: np.ndarray) -> np.ndarray:
        which, found = first[part], np.empty((3, len(part)))
        if len(first) < _FEW_UNITS:
            return importance_sample(units.log_likelihood(which, draws), r_eff)
        for some, values in units.expanded(which, draws):
            found[:, some] = importance_sample(values, r_eff)
        return found

    results = np.empty((3, len(first)))
    with progress_bar(f"Leaving out, {record.spec.name}", len(first)) as bar:
        for part, result in zip(parts, in_threads(work, parts), strict=True):
            results[:, part] = result
            bar.update(len(part))
    elpd, in_sample, pareto_k = results
    if not np.isfinite(elpd).all():
        raise FitError(
            f"Under {record.spec.name} some claims have no finite log-likelihood. Look for an "
            "extreme count, exposure or covariate."
        )
    high = np.flatnonzero(pareto_k > largest_k(len(draws)))
    worst = high[np.lexsort((elpd[high], -pareto_k[high]))][:max_refits]
    refits = 0
    with progress_bar(f"Refitting {record.spec.name}", len(worst)) as bar:

        def refitted(unit: int) -> float | None:
            exact = refit(record, units, unit)
            bar.update()
            return exact

        found = side_by_side([partial(refitted, int(first[x])) for x in worst])
    for each, exact in zip(worst, found, strict=True):
        if exact is not None:
            elpd[each], pareto_k[each] = exact, np.nan
            refits += 1
    p_loo = float((in_sample - elpd)[kind].sum())
    return Loo(elpd[kind], pareto_k[kind], p_loo, refits, len(draws))
