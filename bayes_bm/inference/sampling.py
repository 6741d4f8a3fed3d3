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
from bayes_bm.inference.proving import by_stand_in
from bayes_bm.inference.pymc.trace import Trace
from bayes_bm.inference.record import by_draw, posterior_dataset
from bayes_bm.inference.samplers import laplace, nuts
from bayes_bm.inference.samplers.peak import Peak
from bayes_bm.inference.samplers.shrinkage import hmc
from bayes_bm.inference.samplers.shrinkage.centred import Centred
from bayes_bm.inference.samplers.shrinkage.summit import Summit
from bayes_bm.inference.samplers.survey import Survey, survey
from bayes_bm.inference.samplers.whitening import Whitening
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import as_draws
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.standin import Whole
from bayes_bm.likelihood.threads import single_threaded_blas

_ENOUGH_FOR_R_HAT = 2000  # with fewer draws, noise alone takes R-hat past its limit
_LENGTHS = (1, 3, 8)  # of each attempt, in multiples of the draws asked for

type Assessed = tuple[xr.DataTree, Diagnostics]
type Assessor = Callable[[laplace.Chains], Assessed]
type Drawn = tuple[laplace.Chains, tuple[str, ...]]  # with any doubts about what they reached


def draw_posterior(
    problem: Problem,
    prior: JointPrior,
    settings: Settings,
    cores: int | None = None,
    whole: Whole | None = None,
) -> Assessed:
    """Sample, by Laplace proposals if they pass their checks and by NUTS otherwise.

    A model with refinements has a sampler of its own. A large book's sampler runs on a stand-in for
    the likelihood, if that can be proved. ``whole`` is a likelihood that is held elsewhere.
    """
    with single_threaded_blas():
        posterior = Posterior(problem, prior, cores, whole)
        return (_draw_refined if posterior.groups else _draw_plain)(posterior, settings)


def _proved(
    posterior: Posterior,
    settings: Settings,
    rough: Callable[[int, np.random.Generator], np.ndarray],
    run: Callable[[Posterior, Assessor], Assessed | None],
) -> Assessed:
    """Run a sampler on a stand-in if that holds, and otherwise on the posterior itself."""
    rng, visited = np.random.default_rng([settings.seed, 1]), []

    def assessed(chains: laplace.Chains) -> Assessed:
        visited.append(np.concatenate(chains.points))
        return _assess(posterior, chains)

    def sample(cheap: Posterior) -> tuple[Assessed, np.ndarray] | None:
        return (found, visited[-1]) if (found := run(cheap, assessed)) else None

    if not settings.exact and (
        found := by_stand_in(posterior, lambda n: rough(n, rng), sample, rng)
    ):
        (idata, diagnostics), error = found
        return idata, replace(diagnostics, stand_in_error=error)
    return cast("Assessed", run(posterior, assessed))


def _surveyed(posterior: Posterior, peak: Peak) -> Survey | None:
    """A stand-in is proved near one peak, and so cannot weigh several."""
    if posterior.likelihood is posterior.whole:
        return survey(posterior, peak)
    found = survey(posterior, replace(peak, value=posterior.gradient(peak.point)[0]))
    return found if found.n_peaks == 1 else None


def _near(posterior: Posterior, peak: Peak, size: int, rng: np.random.Generator) -> np.ndarray:
    return Whitening(peak, posterior.log_variances).points(
        rng.standard_normal((size, len(peak.point)))
    )


def _draw_plain(posterior: Posterior, settings: Settings) -> Assessed:
    peak = posterior.mode()

    def sample(target: Posterior, assessed: Assessor) -> Assessed | None:
        found, rng = _surveyed(target, peak), np.random.default_rng(settings.seed)
        return run_chains(target, settings, rng, assessed, found) if found else None

    return _proved(posterior, settings, partial(_near, posterior, peak), sample)


def run_chains(
    posterior: BlockPosterior,
    settings: Settings,
    rng: np.random.Generator,
    assessed: Assessor,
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
    assessed: Assessor,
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


def _draw_refined(posterior: Posterior, settings: Settings) -> Assessed:
    plain = posterior.plain()
    peak, rng = plain.mode(), np.random.default_rng([settings.seed, 2])

    def search(cheap: Posterior) -> tuple[Survey, np.ndarray] | None:
        own = _surveyed(cheap, peak)
        return (own, _near(plain, peak, 400, rng)) if own else None

    quick = not settings.exact and by_stand_in(
        plain, partial(_near, plain, peak, rng=rng), search, rng
    )
    found = quick[0] if quick else survey(plain, peak)
    summit = Summit.find(Centred(posterior, found.peak))

    def run(target: Posterior, assessed: Assessor) -> Assessed | None:
        own, rng = summit.under(Centred(target, found.peak)), np.random.default_rng(settings.seed)

        def sample(draws: int) -> Drawn:
            size = draws, settings.chains, rng
            if settings.method == "nuts":
                chains = nuts.sample(target, own.peak(), *size, **_tuning(settings))
            else:
                chains = hmc.sample(own, *size, **_tuning(settings))
            visited = chains.points[..., -len(found.peak.point) :]
            return chains, found.doubts(found.is_reached_by(visited))

        return _enough(sample, assessed, settings)

    return _proved(posterior, settings, summit.around, run)


def draw_quickly(problem: Problem, prior: JointPrior, settings: Settings) -> Values | None:
    """Return draws by Laplace proposals alone, or None if those fail their own checks.

    They have no diagnostics, as R-hat and ESS would take longer than the draws.
    """
    rng = np.random.default_rng(settings.seed)

    def sample(target: Posterior) -> tuple[Values, np.ndarray] | None:
        found, size = _surveyed(target, peak), (settings.draws, settings.chains)
        if found and found.is_one_hill and (chains := laplace.sample(target, found, *size, rng)):
            return target.values(points := np.concatenate(chains.points)), points
        return None

    with single_threaded_blas():
        if (posterior := Posterior(problem, prior)).groups:
            return None
        rough = partial(_near, posterior, peak := posterior.mode(), rng=rng)
        drawn = (not settings.exact and by_stand_in(posterior, rough, sample, rng)) or sample(
            posterior
        )
    return drawn and drawn[0]


def _assess(posterior: Posterior, chains: laplace.Chains) -> Assessed:
    values = posterior.values(chains.points.reshape(-1, chains.points.shape[-1]))
    return assess(posterior.problem, posterior.whole, values, chains.statistics, chains.method)


def assess(
    problem: Problem,
    histories: Histories | Whole,
    values: Values,
    statistics: Mapping[str, np.ndarray],
    method: str,
    others: xr.Dataset | None = None,
) -> Assessed:
    """Label any sampler's draws, and diagnose them. ``statistics`` are chains × draws.

    ``others`` are the variables of an extra term, which are kept and diagnosed too.
    """
    dataset = posterior_dataset(problem.coords, values, len(statistics["diverging"]))
    if others:
        dataset = dataset.merge(others.assign_coords(chain=dataset.chain, draw=dataset.draw))
    draws = as_draws(problem.spec, problem.refinements.with_term(values))
    # The integral is hardest at the extremes of the variances.
    variances = [*draws.scalars.T]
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
    return Trace.from_dict(groups), diagnostics
