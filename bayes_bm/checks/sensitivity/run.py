"""How much of a fit, and of what it charges, comes from the priors and the mixing distribution."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_whole
from bayes_bm.checks.predictive.run import PredictiveChecks, prior_checks
from bayes_bm.checks.sensitivity import findings as words
from bayes_bm.checks.sensitivity.charges import Charges, batching, beyond_noise, change
from bayes_bm.checks.sensitivity.refits import (
    changes_mixing,
    choose_alternatives,
    pose,
    refit,
    reweighted,
)
from bayes_bm.checks.sensitivity.scaling import LIKELIHOOD, log_likelihood, power_scale
from bayes_bm.data.panel import Panel
from bayes_bm.display import Printable, as_records, formatted
from bayes_bm.errors import SpecError, each_once, warn
from bayes_bm.fit import Fit, record_of
from bayes_bm.inference.diagnostics import flatten, near_zero
from bayes_bm.inference.priors import Priors
from bayes_bm.inference.record import Record
from bayes_bm.inference.spec import sampled, shrinking
from bayes_bm.model import Model
from bayes_bm.progress import progress_bar
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.outlook import Outlook, covering
from bayes_bm.rating.sample import PosteriorSample

SHIFT_LIMIT = 0.5  # posterior standard deviations
FEWEST_DRAWS = 200
_MOST_ENTRIES = 12  # of an extra term's variable that is listed
_TOTALS = ("total_premium", "buhlmann_z")
_PARAMETER_COLUMNS = {"alternative": str, "kind": str, "parameter": str} | dict.fromkeys(
    ("fitted", "mean", "sd", "shift", "shift_mcse"), float
)
_CHARGE_COLUMNS = {"alternative": str, "kind": str, "quantity": str} | dict.fromkeys(
    ("typical", "typical_mcse", "largest", "largest_mcse", "share_over_limit"), float
)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Printable):
    """What depends on the priors, and what on the mixing distribution.

    Attributes
    ----------
    table
        By parameter, ``total_premium`` (in expected claims) and ``buhlmann_z`` (the book's mean):
        ``mean`` and ``sd``; the power-scaling sensitivity to the ``strongest_prior`` (``prior``)
        and to the ``likelihood``; the ``largest_shift`` under other priors, in sd; whether the
        priors get it ``flagged``; and a ``diagnosis``.
    power_scaling
        One row for each ``quantity`` and ``component``: ``sensitivity`` and ``flagged``.
    parameters
        One row for each ``alternative`` and ``parameter``: the ``fitted`` mean, the refit's
        ``mean`` and ``sd``, the ``shift`` in the fit's sd, ``shift_mcse`` and ``flagged``. An
        alternative's ``kind`` is ``"prior"`` or ``"mixing"``.
    charges
        One row for each ``alternative`` and ``quantity`` (``coefficient``, ``buhlmann_z``,
        ``total_premium``): the ``typical`` (median absolute) and the ``largest`` (signed) change
        over policies, each with its ``_mcse``; ``share_over_limit``, the share of policies past
        the limit for the largest; and ``flagged``. Changes are fractions, but those of the
        Bühlmann factor are differences.
    prior_predictive
        The book against books simulated from the priors; None for a fit from `Model.from_draws`.
    alternatives
        The models that were refitted, by name.
    findings, notes
        The flags in plain words, after one sentence that sums them up; and any doubts.
    """

    table: pd.DataFrame
    power_scaling: pd.DataFrame
    parameters: pd.DataFrame
    charges: pd.DataFrame
    prior_predictive: PredictiveChecks | None
    alternatives: dict[str, Model]
    findings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def flagged(self) -> tuple[str, ...]:
        """The parameters and charges that depend on the priors."""
        return _flagged(self.table, self.charges)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values, with None for a missing number."""
        frames = ("table", "power_scaling", "parameters", "charges")
        return {name: as_records(getattr(self, name)) for name in frames} | {
            "prior_predictive": self.prior_predictive and self.prior_predictive.to_dict(),
            "alternatives": {name: each._table() for name, each in self.alternatives.items()},
            "flagged": list(self.flagged),
            "findings": list(self.findings),
            "notes": list(self.notes),
        }

    def _parts(self) -> list[str | pd.DataFrame]:
        formats = {"mean": ".4g", "sd": ".2g", "prior": ".3f", LIKELIHOOD: ".3f"}
        parts: list[str | pd.DataFrame] = [
            "Sensitivity to power-scaling, and the largest shift under other priors, in sd",
            formatted(self.table, formats | {"largest_shift": "+.2f", "diagnosis": ""}),
        ]
        if len(self.charges):
            formats = {"typical": ".2%", "typical_mcse": ".2%", "largest": "+.2%"}
            charges = self.charges.set_index(["alternative", "quantity"])
            parts += [
                "Changes in what is charged (the Bühlmann factor's in percentage points)",
                formatted(charges, formats | {"largest_mcse": ".2%", "flagged": ""}),
            ]
        if self.prior_predictive:
            parts += self.prior_predictive._parts()[:2]
        return [*parts, *self.findings, *self.notes]


@each_once()
def sensitivity(
    fit: Fit,
    panel: Panel,
    *,
    alternatives: Mapping[str, Priors | Model] | None = None,
    cores: int | None = None,
) -> Sensitivity:
    """Measure how far the priors and the mixing distribution decide a fit and its premiums.

    Each prior p, and the likelihood, is raised to a power near one, and ArviZ measures how far
    p^power moves the posterior. The model is then refitted under alternatives, or its draws are
    reweighted where that is safe, and books are simulated from the priors.

    A flag is raised at a sensitivity of 0.05, or where an alternative moves a
    parameter by half a posterior standard deviation, the typical coefficient by 2% or any by 10%,
    the typical Bühlmann factor by 0.02 or any by 0.1, or total premium by 1%. Three Monte Carlo
    standard errors are first taken off each change.

    Parameters
    ----------
    panel
        The panel that the model was fitted to.
    alternatives
        By name: `Priors` to use in place of the fit's, or the same `Model` with other priors or
        mixing. ``{}`` skips the refits. By default: ``wider``, ``narrower``, ``away_from_zero``,
        the ``default`` priors if the fit has its own, and the other mixing distribution.
    cores
        Threads for the refits, which use the fit's own settings and seed.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(200, frequency=0.3, shared_var=1.0, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> wrong = bm.Priors(shared_var=bm.Prior("gamma", shape=100, rate=1000))
    >>> fit = bm.Model("poisson_shared", priors=wrong).fit(panel, seed=1)
    >>> "shared_var" in bm.sensitivity(fit, panel, alternatives={}).flagged
    True
    """
    record = record_of(fit)
    record.fitted(panel)
    record = covering(record, basis := Basis.of_book(panel, record))
    histories = record.histories(panel)
    if (count := len(record.draws())) < FEWEST_DRAWS:
        raise SpecError(
            f"With {count} draws, sensitivity cannot be told from Monte Carlo noise. Fit again "
            f"with at least {FEWEST_DRAWS}."
        )
    log_priors = _log_priors(record)
    if cores is not None:
        require_whole("cores", cores, 1)
    specs = choose_alternatives(record, alternatives)
    design = record.formula.design(panel)
    posed = {name: pose(record, histories.book, design, spec) for name, spec in specs.items()}
    record.warn_if_unreliable()
    notes = list(record.diagnostics.problems)

    books = Outlook.of(record, basis).distinct()
    n_draws = len(PosteriorSample.of(record).one_by_one().draws)
    own = np.sum(list(log_priors.values()), axis=0)
    weights = {
        name: x for name in posed if (x := reweighted(record, own, *posed[name])) is not None
    }
    values, parameter_rows, charge_rows = _parameters(record), [], []
    with progress_bar("Sensitivity", len(posed) + 1) as bar:
        base, *weighted = Charges.of(record, books, n_draws, list(weights.values()))
        components = log_priors | {
            LIKELIHOOD: log_likelihood(record, replace(histories, cores=cores))
        }
        rated = {name: each[base.used] for name, each in components.items()}
        scaled = [power_scale(values, components), power_scale(base.totals, rated)]
        bar.update()
        for name, (problem, prior) in posed.items():
            if name in weights:
                after, charged = values, weighted[list(weights).index(name)]
            else:
                other = refit(record, problem, prior, cores)
                for doubt in () if record.diagnostics.problems else other.diagnostics.problems:
                    notes.append(f"In the refit {name}: {doubt}")
                    warn(notes[-1])
                after, (charged,) = _parameters(other), Charges.of(other, books, n_draws)
            kind = "mixing" if changes_mixing(record.spec, problem.spec) else "prior"
            about = {"alternative": name, "kind": kind}
            parameter_rows += [about | x for x in _shifts(values, after, weights.get(name), kind)]
            changes = base.against(charged, books[2])
            charge_rows += [about | {"quantity": key} | each for key, each in changes.items()]
            bar.update()

    power_scaling = pd.concat(scaled, ignore_index=True)
    parameters = _frame(parameter_rows, _PARAMETER_COLUMNS)
    charges = _frame(charge_rows, _CHARGE_COLUMNS)
    at_zero = near_zero(record.idata.children["posterior"])
    table = _summary(values | base.totals, power_scaling, parameters, charges, at_zero)
    prior_predictive = prior_checks(record, record.prior, panel, fit.seed) if record.prior else None
    if not prior_predictive:
        notes.append("No books were simulated from the priors: log_prior gives only their density.")
    if not posed:
        notes.append("No refits were run, so changes in single policies' rates are not measured.")
    findings = (
        words.headline(_flagged(table, charges)),
        *words.about_parameters(table, parameters),
        *words.about_charges(charges),
        *(prior_predictive.findings if prior_predictive else ()),
    )
    models: Any = specs
    return Sensitivity(
        table, power_scaling, parameters, charges, prior_predictive, models, findings, tuple(notes)
    )


def _log_priors(record: Record) -> dict[str, np.ndarray]:
    if record.prior:
        return record.prior.stated(record.values())
    if "log_prior" not in record.idata.children:
        raise SpecError(
            "This fit was made by from_draws, and the draws had no log_prior group, so its priors "
            "are unknown. Call pm.stats.compute_log_prior(idata, model=...) before from_draws."
        )
    group = record.idata["log_prior"].to_dataset()
    return {
        str(name): each.transpose("chain", "draw").values.ravel() for name, each in group.items()
    }


def _parameters(record: Record) -> dict[str, np.ndarray]:
    values, others = record.values(), sampled(record.spec)
    names = [f"beta[{t}]" if t in (*others, *_TOTALS) else t for t in record.formula.terms]
    found = dict(zip(names, values["beta"].T, strict=True)) | {n: values[n] for n in others}
    # The shrunk coefficients are too many to list, and are felt in what is charged.
    further = [name for name in shrinking(record.spec) if name in values]
    if term := record.refinements.extra:
        further += [name for name, each in term.drawn.items() if each[0].size <= _MOST_ENTRIES]
    if further:
        labels, draws = flatten(record.posterior[further])
        found |= dict(zip(labels, draws.reshape(len(labels), -1), strict=True))
    return found


def _shifts(
    before: dict[str, np.ndarray],
    after: dict[str, np.ndarray],
    weight: np.ndarray | None,
    kind: str,
) -> list[dict[str, Any]]:
    even, later = (np.ones(len(next(iter(each.values())))) for each in (before, after))
    weight = later if weight is None else weight
    lines, batches = [], (batching(even), batching(weight))
    for name, values in before.items():
        moved = change(batches[0] @ values, batches[1] @ after[name])
        shift, error = np.array(moved) / values.std(ddof=1)
        lines.append(
            {
                "parameter": name,
                "fitted": values.mean(),
                "mean": np.average(after[name], weights=weight),
                "sd": float(np.sqrt(np.cov(after[name], aweights=weight))),
                "shift": shift,
                "shift_mcse": error,
                # Another law needs another variance to describe the same book: no fault in itself.
                "flagged": kind == "prior" and beyond_noise(shift, error) > SHIFT_LIMIT,
            }
        )
    return lines


def _frame(rows: list[dict[str, Any]], types: Mapping[str, type]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*types, "flagged"]).astype({**types, "flagged": bool})


def _summary(
    values: dict[str, np.ndarray],
    power_scaling: pd.DataFrame,
    parameters: pd.DataFrame,
    charges: pd.DataFrame,
    at_zero: list[str],
) -> pd.DataFrame:
    moments = {name: (each.mean(), each.std(ddof=1)) for name, each in values.items()}
    table = pd.DataFrame.from_dict(moments, orient="index", columns=["mean", "sd"])
    of_likelihood = power_scaling["component"] == LIKELIHOOD
    ranked = power_scaling[~of_likelihood].sort_values(["flagged", "sensitivity"])
    strongest = ranked.groupby("quantity").last()
    table["strongest_prior"], table["prior"] = strongest["component"], strongest["sensitivity"]
    table[LIKELIHOOD] = power_scaling[of_likelihood].set_index("quantity")["sensitivity"]
    shifts = parameters[parameters["kind"] == "prior"].sort_values("shift", key=abs)
    table["largest_shift"] = shifts.groupby("parameter")["shift"].last()
    moved = [*shifts.query("flagged")["parameter"], *_moved_charges(charges)]
    table["flagged"] = strongest["flagged"].reindex(table.index) | table.index.isin(moved)
    table["diagnosis"] = words.diagnose(table.assign(scaled=strongest["flagged"]), at_zero)
    return table.rename_axis("quantity")


def _moved_charges(charges: pd.DataFrame) -> list[str]:
    return charges.loc[charges["flagged"] & (charges["kind"] == "prior"), "quantity"].tolist()


def _flagged(table: pd.DataFrame, charges: pd.DataFrame) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*table.index[table["flagged"]], *_moved_charges(charges)]))
