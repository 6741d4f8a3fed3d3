"""From a problem to its posterior draws: the choice of sampler, and the checks on its result."""

from dataclasses import asdict, dataclass
from functools import cache
from importlib.metadata import version

import numpy as np
import xarray as xr

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, suggest, warn
from bayes_bm.inference import laplace, nuts
from bayes_bm.inference.diagnostics import (
    LARGEST_R_HAT,
    Diagnostics,
    convergence,
    flatten,
    near_zero,
)
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.record import Record, posterior_dataset
from bayes_bm.inference.spec import Spec, as_draws
from bayes_bm.likelihood.threads import single_threaded_blas

METHODS = ("auto", "nuts")
_ENOUGH_FOR_R_HAT = 2000  # with fewer draws, noise alone takes R-hat past its limit
_AT_ZERO = {
    "shared_var": "claim history says little here, and every coefficient will be close to 1",
    "alpha": "the Poisson version of this model would do as well",
}


@dataclass(frozen=True)
class Settings:
    """How to sample."""

    seed: int
    draws: int = 1000
    chains: int = 4
    method: str = "auto"
    tune: int = 300
    target_accept: float = 0.85

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("chains", 1), ("tune", 20)):
            require_whole(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        require_probability("target_accept", self.target_accept)
        if self.method not in METHODS:
            raise SpecError(f"Unknown method {self.method!r}. {suggest(self.method, METHODS)}")


def draw_posterior(
    problem: Problem, prior: JointPrior, settings: Settings, cores: int | None = None
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample, by Laplace proposals if they pass their checks and by NUTS otherwise."""
    rng = np.random.default_rng(settings.seed)
    with single_threaded_blas():
        posterior = Posterior(problem, prior, cores)
        job = (posterior, posterior.mode(), settings.draws, settings.chains, rng)
        if settings.method == "auto" and (chains := laplace.sample(*job)):
            idata, diagnostics = _assess(posterior, chains)
            total = settings.draws * settings.chains
            mixed = diagnostics.max_r_hat <= LARGEST_R_HAT or total < _ENOUGH_FOR_R_HAT
            if mixed and min(diagnostics.min_ess_bulk, diagnostics.min_ess_tail) >= 0.15 * total:
                return idata, diagnostics
        chains = nuts.sample(*job, tune=settings.tune, target_accept=settings.target_accept)
        return _assess(posterior, chains)


def _assess(posterior: Posterior, chains: laplace.Chains) -> tuple[xr.DataTree, Diagnostics]:
    n_chains, _, size = chains.points.shape
    values = posterior.values(chains.points.reshape(-1, size))
    dataset = posterior_dataset(posterior.problem.formula.terms, values, n_chains)
    statistics = xr.Dataset(
        {name: (("chain", "draw"), each) for name, each in chains.statistics.items()},
        {"chain": dataset["chain"], "draw": dataset["draw"]},
    )
    table = convergence(flatten(dataset)[1])
    draws = as_draws(posterior.spec, values)
    # The integral is hardest at the extremes of the variances.
    variances = draws.shared_var, draws.alpha, draws.saturated_var
    extremes = np.unique([np.argmin(variances, axis=1), np.argmax(variances, axis=1)])
    diagnostics = Diagnostics(
        chains.method,
        float(np.max(table["r_hat"].to_numpy())),
        float(np.min(table["ess_bulk"].to_numpy())),
        float(np.min(table["ess_tail"].to_numpy())),
        int(chains.statistics["diverging"].sum()),
        posterior.histories.quadrature_error(draws[extremes]),
        chains.pareto_k,
    )
    return xr.DataTree.from_dict({"posterior": dataset, "sample_stats": statistics}), diagnostics


@cache
def _versions() -> dict[str, str]:
    libraries = ("bayes-bm", "numpy", "scipy", "numba", "formulaic", "nutpie", "pymc", "arviz")
    return {name: version(name) for name in libraries}


def fit_record(spec: Spec, panel: Panel, settings: Settings, cores: int | None = None) -> Record:
    """Fit a spec to a panel, and warn of anything doubtful."""
    problem = Problem.pose(spec, panel)
    prior = JointPrior.resolve(problem)
    idata, diagnostics = draw_posterior(problem, prior, settings, cores)
    data = {
        "fingerprint": panel.fingerprint,
        "n_rows": panel.n_rows,
        "n_policies": panel.n_policies,
    }
    record = Record(
        spec,
        problem.formula,
        panel.columns,
        prior,
        idata,
        diagnostics,
        asdict(settings),
        data,
        dict(_versions()),
    )
    record.warn_if_unreliable()
    for name in near_zero(idata.children["posterior"]):
        meaning = _AT_ZERO.get(name, "the counts show no noise beyond the Poisson's")
        warn(f"{name} cannot be told from zero in {spec.name}: {meaning}. The fit is still sound.")
    return record
