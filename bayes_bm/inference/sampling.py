"""From a problem to its posterior draws: the choice of sampler, and the checks on its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.diagnostics import (
    LARGEST_R_HAT,
    SMALLEST_ESS,
    Diagnostics,
    convergence,
    flatten,
    smallest_ess,
)
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import BlockPosterior, Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.record import by_draw, posterior_dataset, values_of
from bayes_bm.inference.samplers import laplace, nuts
from bayes_bm.inference.samplers.shrinkage import hmc
from bayes_bm.inference.samplers.shrinkage.centred import Centred
from bayes_bm.inference.samplers.shrinkage.summit import Summit
from bayes_bm.inference.samplers.survey import Survey, survey
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import as_draws
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.threads import single_threaded_blas

_ENOUGH_FOR_R_HAT = 2000  # with fewer draws, noise alone takes R-hat past its limit
_LENGTHS = (1, 3, 8)  # of each attempt, in multiples of the draws asked for

type Assessed = tuple[xr.DataTree, Diagnostics]
type Drawn = tuple[laplace.Chains, tuple[str, ...]]  # with any doubts about what they reached


def draw_posterior(
    problem: Problem, prior: JointPrior, settings: Settings, cores: int | None = None
) -> Assessed:
    """Sample, by Laplace proposals if they pass their checks and by NUTS otherwise.

    A model with refinements has a sampler of its own.
    """
    rng = np.random.default_rng(settings.seed)
    with single_threaded_blas():
        posterior = Posterior(problem, prior, cores)
        if posterior.groups:
            return _draw_refined(posterior, settings, rng)
        return run_chains(posterior, settings, rng, partial(_assess, posterior))


def run_chains(
    posterior: BlockPosterior,
    settings: Settings,
    rng: np.random.Generator,
    assessed: Callable[[laplace.Chains], Assessed],
    surveyed: Survey | None = None,
) -> Assessed:
    """Sample a posterior without groups. ``assessed`` labels and diagnoses a sampler's chains."""
    found, total = surveyed or survey(posterior, posterior.mode()), settings.draws * settings.chains

    def by_laplace(draws: int) -> Drawn | None:
        chains = laplace.sample(posterior, found, draws, settings.chains, rng)
        return (chains, found.doubts(chains.trusted)) if chains else None

    def by_nuts(draws: int) -> Drawn:
        chains = nuts.sample(
            posterior, found.peak, draws, settings.chains, rng, **_tuning(settings)
        )
        return chains, found.doubts(found.is_reached_by(chains.points))

    if settings.method != "nuts":
        # On one hill NUTS is the better remedy for a long shortfall. On several it would do worse.
        lengths = _LENGTHS[:2] if found.is_one_hill else _LENGTHS
        least = max(0.15 * total, SMALLEST_ESS * (total >= _ENOUGH_FOR_R_HAT))
        result = _enough(by_laplace, assessed, settings, lengths, least)
        if result and (not found.is_one_hill or _is_good(result[1], total, least)):
            return result
    return cast("Assessed", _enough(by_nuts, assessed, settings))


def _tuning(settings: Settings) -> dict[str, Any]:
    return {"tune": settings.tune, "target_accept": settings.target_accept}


def _is_good(diagnostics: Diagnostics, total: int, least_ess: float) -> bool:
    mixed = diagnostics.max_r_hat <= LARGEST_R_HAT or total < _ENOUGH_FOR_R_HAT
    return mixed and smallest_ess(diagnostics) >= least_ess


def _enough(
    sample: Callable[[int], Drawn | None],
    assessed: Callable[[laplace.Chains], Assessed],
    settings: Settings,
    lengths: Sequence[int] = _LENGTHS,
    least_ess: float = SMALLEST_ESS,
) -> Assessed | None:
    """Sample ever longer chains, thinned to the draws asked for, until R-hat and ESS are good."""
    result, total = None, settings.draws * settings.chains
    for length in lengths:
        if (sampled := sample(settings.draws * length)) is None:
            break
        chains, doubts = sampled
        idata, diagnostics = assessed(chains.thinned(length))
        result = idata, replace(diagnostics, pareto_k=chains.pareto_k, doubts=doubts)
        if total < _ENOUGH_FOR_R_HAT or _is_good(diagnostics, total, least_ess):
            break
    return result


def _draw_refined(posterior: Posterior, settings: Settings, rng: np.random.Generator) -> Assessed:
    plain = posterior.plain()
    found = survey(plain, plain.mode())
    summit = Summit.find(Centred(posterior, found.peak))

    def sample(draws: int) -> Drawn:
        size = draws, settings.chains, rng
        if settings.method == "nuts":
            chains = nuts.sample(posterior, summit.peak(), *size, **_tuning(settings))
        else:
            chains = hmc.sample(summit, *size, **_tuning(settings))
        visited = chains.points[..., -len(found.peak.point) :]
        return chains, found.doubts(found.is_reached_by(visited))

    return cast("Assessed", _enough(sample, partial(_assess, posterior), settings))


def draw_quickly(
    problem: Problem, prior: JointPrior, settings: Settings
) -> tuple[Values, Diagnostics | None]:
    """Sample as `draw_posterior`, but take Laplace proposals on their own checks if they pass.

    They then have no diagnostics, as R-hat and ESS would take longer than the draws.
    """
    fresh = partial(np.random.default_rng, settings.seed)
    with single_threaded_blas():
        posterior = Posterior(problem, prior)
        if posterior.groups:
            drawn = _draw_refined(posterior, settings, fresh())
        else:
            found, size = survey(posterior, posterior.mode()), (settings.draws, settings.chains)
            if found.is_one_hill and (chains := laplace.sample(posterior, found, *size, fresh())):
                return posterior.values(np.concatenate(chains.points)), None
            drawn = run_chains(posterior, settings, fresh(), partial(_assess, posterior), found)
    return values_of(drawn[0]), drawn[1]


def _assess(posterior: Posterior, chains: laplace.Chains) -> Assessed:
    values = posterior.values(chains.points.reshape(-1, chains.points.shape[-1]))
    return assess(posterior.problem, posterior.histories, values, chains.statistics, chains.method)


def assess(
    problem: Problem,
    histories: Histories,
    values: Values,
    statistics: Mapping[str, np.ndarray],
    method: str,
) -> Assessed:
    """Label any sampler's draws, and diagnose them. ``statistics`` are chains × draws."""
    dataset = posterior_dataset(problem.coords, values, len(statistics["diverging"]))
    draws = as_draws(problem.spec, values)
    # The integral is hardest at the extremes of the variances.
    variances = [draws.shared_var, draws.alpha, draws.saturated_var]
    if problem.book.classes:
        variances.append(
            np.abs(draws.variance_slopes) @ np.ptp(problem.book.classes.matrix, axis=0)
        )
    extremes = np.unique([np.argmin(variances, axis=1), np.argmax(variances, axis=1)])
    return diagnose(dataset, statistics, method, histories.quadrature_error(draws[extremes]))


def diagnose(
    dataset: xr.Dataset, statistics: Mapping[str, np.ndarray], method: str, quadrature_error: float
) -> Assessed:
    """Judge the convergence of labelled draws."""
    table = convergence(flatten(dataset)[1])
    # A parameter that its prior holds fixed has no convergence to judge.
    table = table[table["ess_bulk"].notna()] if table["ess_bulk"].notna().any() else table
    diagnostics = Diagnostics(
        method,
        float(np.max(table["r_hat"].to_numpy())),
        float(np.min(table["ess_bulk"].to_numpy())),
        float(np.min(table["ess_tail"].to_numpy())),
        int(statistics["diverging"].sum()),
        quadrature_error,
        None,
    )
    groups = {"posterior": dataset, "sample_stats": by_draw(statistics, dataset)}
    return xr.DataTree.from_dict(groups), diagnostics
