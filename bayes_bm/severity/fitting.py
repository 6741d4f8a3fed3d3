"""From a problem of amounts to its record."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np
import xarray as xr

from bayes_bm.errors import warn
from bayes_bm.inference.diagnostics import Diagnostics
from bayes_bm.inference.fitting import versions
from bayes_bm.inference.priors import as_table
from bayes_bm.inference.record import posterior_dataset
from bayes_bm.inference.samplers.laplace import Chains
from bayes_bm.inference.sampling import diagnose, run_chains
from bayes_bm.inference.settings import Settings
from bayes_bm.likelihood.threads import single_threaded_blas
from bayes_bm.severity import evidence
from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.findings import (
    about_few_policies,
    about_the_cap,
    about_the_reach,
    about_totals,
)
from bayes_bm.severity.likelihood import AmountPosterior, Likelihood
from bayes_bm.severity.means import fit_means
from bayes_bm.severity.problem import AmountProblem
from bayes_bm.severity.record import AmountRecord
from bayes_bm.severity.spread import claim_spread


def fit_record(
    problem: AmountProblem, settings: Settings, fingerprint: str, cores: int | None
) -> AmountRecord:
    """Sample, judge whether amounts predict, and find each class's expected cost."""
    spec, claims, rng = problem.spec, problem.claims, np.random.default_rng(settings.seed)
    with single_threaded_blas():
        likelihood, null = Likelihood(claims), None
        if spec.policy_effect:
            plain = replace(spec, policy_effect=False, priors=spec.priors._with(policy_var=None))
            blocks = replace(problem, spec=plain).blocks()
            without = AmountPosterior(blocks, problem.counts, likelihood, cores)
            null = Parameters.of(without.values(without.mode().point[None]))
        verdict = evidence.judge(claims, null)
        if settings.method == "pymc":
            idata, diagnostics = _by_pymc(problem, settings, cores)
        else:
            posterior = AmountPosterior(problem.blocks(), problem.counts, likelihood, cores)
            idata, diagnostics = run_chains(posterior, settings, rng, partial(_assess, posterior))
        record = AmountRecord(
            spec=spec,
            formula=problem.formula,
            idata=idata,
            diagnostics=diagnostics,
            settings=asdict(settings),
            data={},
            versions=dict(versions()),
            clock=problem.clock,
            verdict=verdict,
        )
        draws, uses_history = record.draws(), record.uses_history
        rows, start = problem.counts.book.matrix, np.array(problem.about["sizes"]["typical"])
        means = fit_means(claims, draws, uses_history, problem.prior, start, rows, rng)
        multiples, chances = claim_spread(claims, draws, rng)
    for name, values in means.draws.items():
        by_chain = values.reshape(settings.chains, -1, *values.shape[1:])
        idata.children["posterior"][name] = xr.Variable(
            ("chain", "draw", "term")[: by_chain.ndim], by_chain
        )
    costs = rows @ means.draws["mean_beta"].mean(axis=0) + np.log(means.draws["level"]).mean()
    data = problem.about | {
        "fingerprint": fingerprint,
        "priors": as_table(problem.applied_priors),
        "standardiser": problem.prior.standardiser.tolist(),
        "n_claims": len(claims.amount),
        "n_policies": len(np.unique(claims.policy)),
        "cap": spec.cap or float(np.exp(np.log(claims.cap).mean())),
        "log_costs": [float(costs.min()), float(costs.max())],
        "to_capped": means.to_capped.tolist(),
        "mean_terms": claims.terms.mean(axis=0).tolist(),
        "multiples": multiples.tolist(),
        "chances": chances.tolist(),
    }
    related, biased = evidence.dependence(claims, draws.mean(), uses_history)
    record.warn_if_unreliable()
    if biased:
        warn(related)
    if few := about_few_policies(claims):
        warn(few)
    large = about_the_cap(claims, problem.about["sizes"], means)
    findings = large, related, about_the_reach(problem, means), about_totals(claims), few
    return replace(record, data=data, findings=tuple(filter(None, findings)))


def _assess(posterior: AmountPosterior, chains: Chains) -> tuple[xr.DataTree, Diagnostics]:
    values = posterior.values(chains.points.reshape(-1, chains.points.shape[-1]))
    dataset = posterior_dataset(posterior.problem.coords, values, len(chains.points))
    return diagnose(dataset, chains.statistics, chains.method, 0.0)


def _by_pymc(
    problem: AmountProblem, settings: Settings, cores: int | None
) -> tuple[xr.DataTree, Diagnostics]:
    from bayes_bm.inference.pymc import draws, sampling
    from bayes_bm.severity.forms import latent_model

    names = ("beta", *problem.spec.variances)
    groups = draws.groups_of(sampling.sample(latent_model(problem), settings, cores, names))
    found = {name: groups["posterior"][name].values for name in names}
    values = {name: x.reshape(-1, *x.shape[2:]) for name, x in found.items()}
    dataset = posterior_dataset(problem.counts.coords, values, settings.chains)
    return diagnose(dataset, draws.statistics_of(groups), "pymc", 0.0)
