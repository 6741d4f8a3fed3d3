"""From a problem to its posterior draws: the choice of sampler, and the checks on its result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_bm.inference import laplace, nuts
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.diagnostics import (
    LARGEST_R_HAT,
    Diagnostics,
    convergence,
    flatten,
)
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import BlockPosterior, Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.record import by_draw, posterior_dataset
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.shrinkage import hmc
from bayes_bm.inference.shrinkage.centred import Centred
from bayes_bm.inference.shrinkage.summit import Summit
from bayes_bm.inference.spec import as_draws
from bayes_bm.inference.survey import survey
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.threads import single_threaded_blas

_ENOUGH_FOR_R_HAT = 2000  # with fewer draws, noise alone takes R-hat past its limit


def draw_posterior(
    problem: Problem, prior: JointPrior, settings: Settings, cores: int | None = None
) -> tuple[xr.DataTree, Diagnostics]:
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
    assessed: Callable[[laplace.Chains], tuple[xr.DataTree, Diagnostics]],
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample a posterior without groups. ``assessed`` labels and diagnoses a sampler's chains."""
    found, size = survey(posterior, posterior.mode()), (settings.draws, settings.chains, rng)
    if settings.method != "nuts" and (chains := laplace.sample(posterior, found, *size)):
        idata, diagnostics = _with_doubts(assessed(chains), chains, found.doubts(chains.trusted))
        if not found.is_one_hill:  # NUTS would do worse
            return idata, diagnostics
        total = settings.draws * settings.chains
        mixed = diagnostics.max_r_hat <= LARGEST_R_HAT or total < _ENOUGH_FOR_R_HAT
        if mixed and min(diagnostics.min_ess_bulk, diagnostics.min_ess_tail) >= 0.15 * total:
            return idata, diagnostics
    chains = nuts.sample(
        posterior, found.peak, *size, tune=settings.tune, target_accept=settings.target_accept
    )
    return _with_doubts(assessed(chains), chains, found.doubts(found.is_reached_by(chains.points)))


def _draw_refined(
    posterior: Posterior, settings: Settings, rng: np.random.Generator
) -> tuple[xr.DataTree, Diagnostics]:
    plain = posterior.plain()
    found = survey(plain, plain.mode())
    summit, size = (
        Summit.find(Centred(posterior, found.peak)),
        (settings.draws, settings.chains, rng),
    )
    tuning: dict[str, Any] = {"tune": settings.tune, "target_accept": settings.target_accept}
    if settings.method == "nuts":
        chains = nuts.sample(posterior, summit.peak(), *size, **tuning)
    else:
        chains = hmc.sample(summit, *size, **tuning)
    visited = chains.points[..., -len(found.peak.point) :]
    doubts = found.doubts(found.is_reached_by(visited))
    return _with_doubts(_assess(posterior, chains), chains, doubts)


def _assess(posterior: Posterior, chains: laplace.Chains) -> tuple[xr.DataTree, Diagnostics]:
    values = posterior.values(chains.points.reshape(-1, chains.points.shape[-1]))
    return assess(posterior.problem, posterior.histories, values, chains.statistics, chains.method)


def _with_doubts(
    found: tuple[xr.DataTree, Diagnostics], chains: laplace.Chains, doubts: tuple[str, ...]
) -> tuple[xr.DataTree, Diagnostics]:
    return found[0], replace(found[1], pareto_k=chains.pareto_k, doubts=doubts)


def assess(
    problem: Problem,
    histories: Histories,
    values: Values,
    statistics: Mapping[str, np.ndarray],
    method: str,
) -> tuple[xr.DataTree, Diagnostics]:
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
) -> tuple[xr.DataTree, Diagnostics]:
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
