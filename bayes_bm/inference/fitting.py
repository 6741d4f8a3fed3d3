"""From a spec and a panel to a fit's record: by our samplers, by PyMC's, or from given draws."""

from collections.abc import Callable, Collection
from dataclasses import asdict, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

from bayes_bm.data.panel import Panel
from bayes_bm.data.years import PeriodLength
from bayes_bm.errors import warn
from bayes_bm.inference.diagnostics import Diagnostics, near_zero
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc import draws
from bayes_bm.inference.record import Record, by_draw, refinement_sums, values_of
from bayes_bm.inference.samplers.survey import survey
from bayes_bm.inference.sampling import assess, draw_posterior
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import Spec, as_draws
from bayes_bm.periods.levels import Levels

_AT_ZERO = {
    "shared_var": "claim history says little here",
    "alpha": "the Poisson version of this model would do as well",
}


def fit_record(
    spec: Spec,
    panel: Panel,
    settings: Settings,
    cores: int | None = None,
    levels: Levels | None = None,
) -> Record:
    """Fit a spec to a panel, and warn of anything doubtful."""
    return fit_problem(Problem.pose(spec, panel).at(levels, panel), panel, settings, cores)


def fit_problem(
    problem: Problem, panel: Panel, settings: Settings, cores: int | None = None
) -> Record:
    """Fit a problem that has been posed, and warn of anything doubtful."""
    spec, prior = problem.spec, JointPrior.resolve(problem)
    if settings.method == "pymc":
        from bayes_bm.inference.pymc import forms, sampling

        build = forms.latent_model if settings.form == "latent" else forms.marginal_model
        groups = draws.groups_of(sampling.sample(build(problem, panel), settings, cores))
        values = draws.read_values(groups["posterior"], spec, problem.coords)
        posterior, statistics = Posterior(problem, prior, cores), draws.statistics_of(groups)
        idata, diagnostics = assess(problem, posterior.histories, values, statistics, "pymc")
        # PyMC's chains start anywhere, and so may all have ended at a minor peak.
        plain = posterior.plain()
        mass = survey(plain, plain.mode())
        doubts = mass.doubts(sampled_all=mass.n_peaks == 1 and mass.is_one_hill)
        found = idata, replace(diagnostics, doubts=doubts)
    else:
        found = draw_posterior(problem, prior, settings, cores)
    return warned(as_record(problem, panel, prior, *found, settings))


def adopt_draws(
    spec: Spec,
    trace: Any,
    panel: Panel,
    ignore: Collection[str],
    seed: int,
    extra_term: Callable[[Panel], Any] | None = None,
) -> Record:
    """Check draws that were made elsewhere. The record's settings are those for any refit."""
    from bayes_bm.inference.pymc.provenance import check_provenance  # scipy.stats is slow to import

    groups, problem = draws.groups_of(trace), Problem.pose(spec, panel)
    values, term, others = draws.read_values(groups["posterior"], spec, problem.coords), None, None
    if extra_term is not None:
        from bayes_bm.inference.pymc.extra_term import ExtraTerm
        from bayes_bm.inference.pymc.forms import latent_coords

        term = ExtraTerm.of(extra_term, panel, latent_coords(problem, panel), groups["posterior"])
        others = groups["posterior"][list(term.drawn)]
    doubts = check_provenance(groups, values, problem, panel, ignore, term)
    problem = problem.with_term(term, panel) if term else problem
    statistics = draws.statistics_of(groups)
    idata, diagnostics = assess(
        problem, problem.histories(), values, statistics, "external", others
    )
    if log_priors := draws.log_priors_of(groups):
        idata["log_prior"] = by_draw(log_priors, idata.children["posterior"].to_dataset())
    diagnostics = replace(diagnostics, doubts=doubts)
    return warned(as_record(problem, panel, None, idata, diagnostics, Settings(seed)))


def as_record(
    problem: Problem,
    panel: Panel,
    prior: JointPrior | None,
    idata: xr.DataTree,
    diagnostics: Diagnostics,
    settings: Settings,
) -> Record:
    """Put a posterior together with its context."""
    centre, scale = problem.centre_and_scale
    values = problem.refinements.with_term(values_of(idata))
    log_rates = problem.book.log_rates(as_draws(problem.spec, values).mean())
    data = {
        "fingerprint": panel.fingerprint,
        "n_rows": panel.n_rows,
        "n_policies": panel.n_policies,
        "centre": centre.tolist(),
        "scale": scale.tolist(),
        "log_rates": [float(log_rates.min()), float(log_rates.max())],
    }
    if problem.refinements.variables:
        data["refinements"] = refinement_sums(problem.book)
    return Record(
        spec=problem.spec,
        formula=problem.formula,
        idata=idata,
        diagnostics=diagnostics,
        settings=asdict(settings),
        data=data,
        versions=dict(versions()),
        clock=panel._clock,
        columns=panel.columns,
        prior=prior,
        periods=PeriodLength.of(panel),
        refinements=problem.refinements,
        reading=panel._reading,
    )


@cache
def versions() -> dict[str, str]:
    """Return those of the libraries that decide a fit's draws."""
    libraries = ("bayes-bm", "numpy", "scipy", "numba", "formulaic", "nutpie", "pymc", "arviz")
    return {name: version(name) for name in libraries}


def warned(record: Record) -> Record:
    """Warn of anything doubtful in a new fit."""
    record.warn_if_unreliable()
    for name in near_zero(record.idata.children["posterior"]):
        meaning = _AT_ZERO.get(name, "the counts show no noise beyond the Poisson's")
        sound = "" if record.diagnostics.problems else " The fit is still sound."
        warn(f"{name} cannot be told from zero in {record.spec.name}: {meaning}.{sound}")
    return record
