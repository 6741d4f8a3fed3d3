"""Whether draws came from the likelihood that they are to be rated with.

Draws are bare numbers, and a further term in λ leaves no mark on β. So there must be evidence: the
stamp that `build` and `observe` add, a log-likelihood that equals ours, or a posterior in which
every variable is accounted for.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import stats

from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError, SpecError, suggest
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc.draws import (
    EFFECTS,
    log_likelihoods_of,
    term_labels,
)
from bayes_bm.inference.pymc.stamp import EXTRA_TERM, STAMP, Stamp
from bayes_bm.inference.pymc.trace import SAMPLE, for_pymc_only
from bayes_bm.inference.spec import (
    MODELS,
    PARAMETERS,
    VARIANCES,
    as_draws,
    for_kernel,
    kernel_names,
    shrunk,
)

if TYPE_CHECKING:
    from bayes_bm.inference.pymc.extra_term import ExtraTerm

_GIVEN_EFFECTS, _WHOLLY = 1, 2
_CHECKED_DRAWS = 8
_ENOUGH_TO_RANK = 10  # draws; fewer could rise and fall together by chance
_FAR = 3.0  # posterior standard deviations
_FURTHER_TERM = (
    "Rating rebuilds λ as exposure × tariff × exp(x'β), so it would leave that term out. Write it "
    "as a function of the panel, and give that to build and to from_draws as extra_term."
)


def check_provenance(
    groups: Mapping[str, xr.Dataset],
    values: Values,
    problem: Problem,
    panel: Panel,
    ignore: Collection[str],
    term: "ExtraTerm | None" = None,
) -> tuple[str, ...]:
    """Refuse draws that are, or may be, of another likelihood. Return any doubt that remains.

    ``problem`` and ``values`` are without the ``term``.
    """
    posterior = groups["posterior"]
    for name in ignore:
        if name not in posterior:
            raise SpecError(f"The posterior has no {name!r} to ignore. {suggest(name, posterior)}")
    constants = groups.get("constant_data", xr.Dataset())
    stamp = Stamp.read(constants[STAMP].values) if STAMP in constants else None
    if stamp:
        _check_stamp(stamp, problem, panel)
    _check_term(term, posterior, stamp)
    if stamp:
        return ()
    parameters = values
    if term:
        ignore = [*ignore, *(name for name in (*term.names, EXTRA_TERM) if name in posterior)]
        problem = problem.with_term(term, panel)
        values = problem.refinements.with_term(values)
    if shown := _log_likelihood_agrees(groups, values, problem):
        # Given the effects, it says nothing of their law, such as whether their mean is one.
        return () if shown == _WHOLLY else _far_from_the_data(values, problem)
    if term_labels(posterior["beta"]) is None and len(problem.formula.terms) > 1:
        raise DataError(
            'The entries of beta have no names, so they cannot be matched. Give it dims="term", '
            f"with the coordinates {list(problem.formula.terms)}."
        )
    if extra := [
        n for n in (*VARIANCES, "persistence") if n in posterior and n not in (*values, *ignore)
    ]:
        raise DataError(
            f"The posterior has {extra[0]}, which {problem.spec.name} lacks. Use the model that "
            "the draws were made with."
        )
    if unknown := _unexplained(posterior.drop_vars(ignore), parameters, problem):
        raise DataError(
            f"The posterior has {', '.join(unknown)}, which may have been a further term of λ. "
            f"{_FURTHER_TERM} If they are only part of a prior, say so with ignore={unknown}, "
            "or show it: pass the whole trace, after pm.compute_log_likelihood."
        )
    return _far_from_the_data(values, problem)


def _check_term(term: "ExtraTerm | None", posterior: xr.Dataset, stamp: Stamp | None) -> None:
    had_one = EXTRA_TERM in posterior or bool(stamp and stamp.has_extra_term)
    if had_one and not term:
        raise DataError(
            "The draws come from a model with an extra_term, which rating must not leave out. "
            "Give from_draws the same function as extra_term."
        )
    if term and stamp and not had_one:
        raise DataError("The draws come from a model without an extra_term. Leave that out.")
    if term and EXTRA_TERM in posterior:
        size = np.abs(term.values) @ np.bincount(term.rows, None, term.values.shape[1])
        theirs = _flat(posterior[EXTRA_TERM])[:, 0]
        if not np.allclose(size / len(term.rows), theirs, rtol=1e-4, atol=1e-6):
            raise DataError(
                "On this panel extra_term does not give the values that it gave in sampling. Give "
                "the function and the panel that build was given."
            )


def _check_stamp(found: Stamp, problem: Problem, panel: Panel) -> None:
    ours = Stamp.of(problem, panel)
    if found.model != ours.model:
        raise DataError(
            f"The draws come from another model than {problem.spec.name}, or from another mixing "
            "distribution or other refinements. Call from_draws on the Model that built them."
        )
    same = found.moments.shape == ours.moments.shape
    spread = np.tile(problem.centre_and_scale[1], 2)
    if found.panel != ours.panel or not (
        same and np.allclose(found.moments, ours.moments, atol=1e-5 * spread)
    ):
        raise DataError(
            f"The draws were made from other data than {panel.source}. Pass the panel that they "
            "were made from; the fit then rates any other."
        )


def _log_likelihood_agrees(
    groups: Mapping[str, xr.Dataset], values: Values, problem: Problem
) -> int:
    """Say how far the trace's own log-likelihood is ours. Refuse one that is comparable and not."""
    size = len(values["beta"])
    some = np.unique(np.arange(_CHECKED_DRAWS) * size // _CHECKED_DRAWS)
    book, values = problem.book, {name: each[some] for name, each in values.items()}
    has_effects = {"shared_var", "saturated_var"} & set(MODELS[problem.spec.name])
    verdicts = []
    for theirs in log_likelihoods_of(groups):
        ours, extent = None, _GIVEN_EFFECTS if has_effects else _WHOLLY
        if theirs.shape[1] == len(book.cell_start):
            ours = _given_the_effects(groups["posterior"], some, values, problem)
        if ours is None and theirs.shape[1] == book.n_policies:
            ours, extent = problem.histories().total(as_draws(problem.spec, values)), _WHOLLY
        if ours is not None:
            verdicts.append(
                extent * np.allclose(theirs[some].sum(axis=1), ours, rtol=1e-6, atol=0.01)
            )
    if verdicts and not any(verdicts):
        raise DataError(
            f"The draws' log_likelihood is not that of {problem.spec.name} on this panel. Check "
            "the offset and the mixing, that the effects have mean one, and that alpha is the "
            f"reciprocal of PyMC's. Or λ had a further term. {_FURTHER_TERM}"
        )
    return max(verdicts, default=0)


def _given_the_effects(
    posterior: xr.Dataset, some: np.ndarray, values: Values, problem: Problem
) -> np.ndarray | None:
    """Return the latent form's log-likelihood, if the effects can be found among the draws."""
    book = problem.book
    mean = book.by_period().expected(as_draws(problem.spec, values))
    for variance, name, owner in (
        ("shared_var", "theta", book.policy[book.cell_start]),
        ("saturated_var", "theta_period", np.arange(len(book.cell_start))),
    ):
        if variance in MODELS[problem.spec.name]:
            if (
                name not in posterior
                or (effect := _flat(posterior[name])).shape[1] != owner[-1] + 1
            ):
                return None
            mean = mean * effect[some][:, owner]
    if "alpha" not in MODELS[problem.spec.name]:
        return stats.poisson.logpmf(book.cell_claims, mean).sum(axis=1)
    # Not values["alpha"], which may have changed places with saturated_var.
    alpha = _flat(posterior["alpha"])[some] if "alpha" in posterior else values["alpha"][:, None]
    size = 1 / np.maximum(alpha, 1e-7)
    return stats.nbinom.logpmf(book.cell_claims, size, size / (size + mean)).sum(axis=1)


def _flat(variable: xr.DataArray) -> np.ndarray:
    values = variable.transpose(*SAMPLE, ...).values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def _unexplained(posterior: xr.Dataset, values: Values, problem: Problem) -> list[str]:
    """Return the variables that are neither a parameter on another scale nor a random effect."""
    book, has = problem.book, MODELS[problem.spec.name]
    sizes = {"shared_var": book.n_policies, "saturated_var": len(book.cell_start)}
    others = {
        str(name): _flat(each)
        for name, each in posterior.data_vars.items()
        if name not in (*values, *for_pymc_only(PARAMETERS)) and set(SAMPLE) <= set(each.dims)
    }
    # An effect may be there several times over, such as a standard normal and its exponential.
    for size in (sizes[name] for name in sizes if name in has):
        alike = [
            name for name in (*EFFECTS, *others) if name in others and others[name].shape[1] == size
        ]
        effect = others[alike[0]][0] if alike else None
        for name in dict.fromkeys(alike):
            if _in_step(others[name][0], effect):
                del others[name]
    known = [*np.column_stack(list(values.values())).T]
    known += [_flat(posterior[name])[:, 0] for name in has if name in posterior]
    enough = len(known[0]) >= _ENOUGH_TO_RANK

    def is_rescaled(draws: np.ndarray) -> bool:
        return enough and all(any(_in_step(x, y) for y in known) for x in draws.T)

    return [name for name, draws in others.items() if not is_rescaled(draws)]


def _in_step(one: np.ndarray, other: np.ndarray | None) -> bool:
    """Say whether one is a rising or a falling function of the other."""
    if other is None or np.ptp(other) == 0 or np.ptp(one) == 0:
        return False
    steps = np.diff(one[np.argsort(other)].astype(float))
    return bool(np.all(steps >= -1e-9 * np.ptp(one)) or np.all(steps <= 1e-9 * np.ptp(one)))


def _conditional_steps(values: Values, problem: Problem) -> dict[str, float]:
    """Return the likelihood's mean pull on each parameter, over its spread across the draws.

    Newton's step would be mostly the pull of the shrunk coefficients against their prior.
    """
    slopes = problem.histories().gradients(as_draws(problem.spec, values).thin(4 * _CHECKED_DRAWS))
    pulls = dict(zip(problem.formula.terms, slopes.beta.T, strict=True))
    pulls |= {old: getattr(slopes, new) for old, new in kernel_names(problem.spec).items()}
    return {name: abs(x.mean()) / x.std() for name, x in pulls.items() if np.ptp(x)}


def _newton_steps(values: Values, problem: Problem) -> dict[str, float]:
    """Return how far one step of Newton's would move each parameter, in standard deviations."""
    own = for_kernel(problem.spec, values)
    names = {old: new for old, new in kernel_names(problem.spec).items() if own[new].all()}
    beta, logs = values["beta"], {old: np.log(own[new]) for old, new in names.items()}
    middle = {name: np.median(each, axis=0) for name, each in values.items()}
    middle["beta"] = beta.mean(axis=0)
    slopes = problem.histories().gradient(as_draws(problem.spec, middle))
    free = np.column_stack([beta, *logs.values()])
    pull = (free - free.mean(axis=0)) @ [
        *slopes.beta,
        *(getattr(slopes, n) for n in names.values()),
    ]
    book = problem.book
    level = beta @ (np.bincount(book.design, minlength=len(book.matrix)) @ book.matrix)
    shown = dict(zip(problem.formula.terms, beta.T, strict=True)) | logs | {"the frequency": level}
    return {n: abs(np.mean(pull * (x - x.mean()))) / x.std() for n, x in shown.items() if np.ptp(x)}


def _far_from_the_data(values: Values, problem: Problem) -> tuple[str, ...]:
    """Doubt draws that the likelihood pulls far from where they are."""
    held = shrunk(problem.spec) or problem.refinements.extra
    steps = (_conditional_steps if held else _newton_steps)(values, problem)
    if not steps or steps[worst := max(steps, key=steps.__getitem__)] < _FAR:
        return ()
    return (
        f"The draws put {worst} about {steps[worst]:.0f} standard deviations from where "
        f"{problem.spec.name} on this panel puts it. Unless a strong prior explains that, they are "
        "of another model: check the offset, that the effects have mean one, and that alpha is the "
        "reciprocal of PyMC's.",
    )
