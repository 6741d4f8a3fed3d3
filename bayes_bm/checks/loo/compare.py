"""Models ranked by how well they predict claims that they have not seen."""

import html
import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_whole
from bayes_bm.checks.loo.estimate import MAX_REFITS, Loo, largest_k, leave_one_out
from bayes_bm.checks.loo.units import UNITS, Unit, Units, require_unit
from bayes_bm.data.panel import Panel
from bayes_bm.errors import DataError, SpecError, each_once, suggest, warn
from bayes_bm.fit import Fit
from bayes_bm.inference.diagnostics import warn_of_problems
from bayes_bm.likelihood.threads import side_by_side

__all__ = ["Comparison", "compare"]

type Fits = Mapping[str, Fit] | Iterable[Fit]

_FEW_POLICIES = 100


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Leave-one-out results for several fits of one panel, as `compare` returns them.

    Attributes
    ----------
    unit
        What was left out: ``"policy"``, ``"period"`` or ``"last"``.
    fits
        The fits by name, best first.
    """

    unit: Unit
    fits: dict[str, Fit]
    _results: dict[str, Loo]
    _labels: pd.Index
    _policy: np.ndarray  # of each unit
    _max_refits: int

    @property
    def table(self) -> pd.DataFrame:
        """One row a model, best first.

        ``elpd`` is the sum of the log predictive densities, with its ``se``. ``elpd_diff`` is the
        model's less the best one's, with the standard error ``dse``. ``p_loo`` is the effective
        number of parameters. ``refits`` counts exact refits; ``unreliable`` counts the units whose
        Pareto k is still too high, and ``max_pareto_k`` is the highest k that remains.
        """
        best, rows = next(iter(self.fits)), {}
        for name, loo in self._results.items():
            elpd, se = self._total(loo.elpd)
            elpd_diff, dse = self.difference(name, best)
            rows[name] = {
                "elpd": elpd,
                "se": se,
                "elpd_diff": elpd_diff,
                "dse": dse,
                "p_loo": loo.p_loo,
                "refits": loo.refits,
                "unreliable": int(loo.unreliable.sum()),
                "max_pareto_k": loo.max_pareto_k,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    @property
    def pointwise(self) -> pd.DataFrame:
        """Each unit's log predictive density, with a column for each model."""
        return pd.DataFrame({name: loo.elpd for name, loo in self._results.items()}, self._labels)

    @property
    def pareto_k(self) -> pd.DataFrame:
        """Each unit's Pareto k: NaN if its weights are even or it was refitted, inf if unknown."""
        columns = {name: loo.pareto_k for name, loo in self._results.items()}
        return pd.DataFrame(columns, self._labels)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to keep in mind when reading the table."""
        notes = [*self._unreliable(), *_told_apart(self.fits)]
        if len(self.fits) > 1:
            best, second = list(self.fits)[:2]
            lead, se = self.difference(best, second)
            if lead <= max(2 * se, 4):
                notes.append(
                    f"{best} is not clearly better than {second}: its lead of {lead:,.1f} is "
                    f"{'within two standard errors' if lead <= 2 * se else 'too small to matter'}."
                )
        if len({fit.model.fading for fit in self.fits.values() if fit.record.laws.shared}) > 1:
            notes.append(
                "Heavy noise alone can put a fading model ahead. Whether claims fade is for "
                "the verdict's order test to say."
            )
        if (n_policies := self._policy[-1] + 1) < _FEW_POLICIES:
            notes.append(f"With only {n_policies} policies the standard errors are rough.")
        return tuple(notes)

    def difference(self, model: str, other: str) -> tuple[float, float]:
        """Return one model's elpd less another's, and the standard error of that difference."""
        for name in (model, other):
            if name not in self.fits:
                raise SpecError(f"No model {name!r} was compared. {suggest(name, self.fits)}")
        return self._total(self._results[model].elpd - self._results[other].elpd)

    def to_dict(self) -> dict[str, Any]:
        """Return the table and notes as plain JSON values, with None for an unknown Pareto k."""
        models = [
            {str(key): None if value == math.inf else value for key, value in row.items()}
            for row in self.table.reset_index().to_dict("records")
        ]
        return {"unit": self.unit, "models": models, "notes": list(self.notes)}

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 80) for note in self.notes]
        table = self._rounded().to_string(index_names=False)
        return "\n".join([self._title(), "", table, "", *notes]).rstrip()

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<b>{html.escape(self._title())}</b>{self._rounded().to_html(border=0)}{notes}"

    def _title(self) -> str:
        return f"Leaving out {UNITS[self.unit]}; a higher elpd is better"

    def _rounded(self) -> pd.DataFrame:
        table = self.table
        return table.round(dict.fromkeys(table.columns, 1) | {"max_pareto_k": 2})

    def _total(self, values: np.ndarray) -> tuple[float, float]:
        # Policies are independent and one policy's periods are not, so those are added up first.
        totals = np.bincount(self._policy, values)
        return float(totals.sum()), float(np.sqrt(len(totals) * totals.var(ddof=1)))

    def _unreliable(self) -> list[str]:
        return [
            f"{name}: Pareto k stays above {largest_k(loo.n_draws):.2g} for {count:,} of "
            f"{len(loo.elpd):,} units after {loo.refits} refit(s), so its elpd is unreliable and "
            "probably too high. The model may not suit the most extreme policies. "
            + (
                "A refit needs the priors, and draws given to from_draws do not bring them."
                if self.fits[name].record.prior is None
                else "Allow more refits with max_refits (--max-refits)."
                if loo.refits + count > self._max_refits
                else "The refits for them did not converge, or would have taken far longer than "
                "the fit; pareto_k shows which they are."
            )
            for name, loo in self._results.items()
            if (count := loo.unreliable.sum())
        ]


@each_once()
def compare(
    fits: Fits, panel: Panel, unit: Unit = "policy", *, max_refits: int = MAX_REFITS
) -> Comparison:
    """Rank fits by leave-one-out cross-validation, with the random effects integrated out.

    A model's score is elpd = Σ_u log p(y_u | all data but y_u), over units u. Each term is
    estimated by Pareto-smoothed importance sampling, or by a refit where that is unreliable.
    Standard errors are √(n Var(policy totals)) over the n policies. Books of more than 20,000
    policies use 1,000 evenly spaced draws.

    Parameters
    ----------
    fits
        Fits of this very panel: a mapping from names, or a list, which is named by model.
        A fit with fading beside a plain one is named as in ``"nb_shared fading"``.
    panel
        The claims that were fitted.
    unit
        ``"policy"`` leaves out a whole history, ``"period"`` one period given the policy's
        others, and ``"last"`` a policy's last period given its earlier ones.
    max_refits
        The most refits for each model, highest Pareto k first. A warning reports what remains.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(1000, frequency=0.3, shared_var=0.5, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> fits = [bm.Model(name).fit(panel, seed=1) for name in ("nb", "poisson_shared")]
    >>> bm.compare(fits, panel).table.index.tolist()
    ['poisson_shared', 'nb']
    """
    return compare_reusing(name_fits(fits), panel, unit, max_refits, None)


def name_fits(fits: Fits) -> dict[str, Fit]:
    """Return fits by name.

    In a list each takes its model's name, numbered from the second on. Beside a plain fit of the
    same model, one with fading says so.
    """
    if isinstance(fits, Fit):
        fits = [fits]
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        raise SpecError(f"fits must be a list of fits or a mapping from names, not {fits!r}.")
    pairs = list(fits.items() if isinstance(fits, Mapping) else ((None, fit) for fit in fits))
    for _, fit in pairs:
        if not isinstance(fit, Fit):
            raise SpecError(
                f"Expected fits, but one is a {type(fit).__name__}. Make each with Model.fit or "
                "Model.from_draws."
            )
    lasting = {fit.model.name for _, fit in pairs if not fit.model.fading}
    named: dict[str, Fit] = {}
    seen: Counter[str] = Counter()
    for key, fit in pairs:
        own = fit.model.name + " fading" * (fit.model.fading and fit.model.name in lasting)
        name = own if key is None else str(key)
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} ({seen[name]})"] = fit
    return named


def _told_apart(fits: Mapping[str, Fit]) -> Iterator[str]:
    """Say how each numbered fit differs from the first of its name."""
    for name, fit in fits.items():
        if (first := re.sub(r" \(\d+\)$", "", name)) != name and first in fits:
            ours, theirs = (vars(each.model) for each in (fit, fits[first]))
            own = [f"{key}={x!r}" for key, x in ours.items() if x != theirs[key]]
            if (term := fit.record.refinements.extra) is not fits[first].record.refinements.extra:
                own.append("an extra_term of its own" if term else "no extra_term")
            if own:
                yield f"{name} is {first} with {' and '.join(own)}."


def compare_reusing(
    fits: dict[str, Fit], panel: Panel, unit: Unit, max_refits: int, earlier: Comparison | None
) -> Comparison:
    """Compare fits, without working again on those that an earlier comparison holds."""
    require_unit(unit)
    require_whole("max_refits", max_refits, 0)
    if not fits:
        raise SpecError("There is no fit to compare. Give at least one.")
    books = {name: fit.record.fitted(panel, repr(name)) for name, fit in fits.items()}
    if panel.n_policies < 2:
        raise DataError(f"{panel.source} has one policy, and a comparison needs at least two.")
    if unit != "policy" and len({len(each.book.cell_start) for each in books.values()}) > 1:
        raise SpecError(
            "Some of these fits are by years and some by shorter periods, so they cannot leave out "
            "the same ones. Use unit='policy', or fit them all with one group_periods."
        )
    known = {fit: earlier._results[name] for name, fit in earlier.fits.items()} if earlier else {}
    for name, fit in fits.items():
        warn_of_problems(fit.diagnostics, name)
    new = {fit: books[name] for name, fit in fits.items() if fit not in known}
    jobs = [partial(leave_one_out, fit.record, book, unit, max_refits) for fit, book in new.items()]
    known |= zip(new, side_by_side(jobs), strict=True)
    results = {name: known[fit] for name, fit in fits.items()}
    ranked = sorted(results, key=lambda name: -results[name].elpd.sum())
    units = Units.of(books[ranked[0]], unit)
    comparison = Comparison(
        unit,
        {name: fits[name] for name in ranked},
        {name: results[name] for name in ranked},
        units.labels(fits[ranked[0]].record.aligned(panel)),
        units.policy,
        max_refits,
    )
    for note in comparison._unreliable():
        warn(note)
    return comparison
