"""Everything that a fit knows: what is saved, and what rating and the checks work from."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_bm.data.panel import Columns, Panel, Renewals, require_panel
from bayes_bm.data.years import PeriodLength
from bayes_bm.errors import DataError, SpecError
from bayes_bm.files.table import name_key
from bayes_bm.formula.design import Design
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.blocks.coefficients import sources_of
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.priors import Priors
from bayes_bm.inference.problem import Problem, as_book, standardiser
from bayes_bm.inference.refinements import Refinements
from bayes_bm.inference.sampled import Sampled, chained
from bayes_bm.inference.spec import DIMENSIONS, PARAMETERS, Spec, as_draws, laws
from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.periods import older
from bayes_bm.periods.clock import Clock
from bayes_bm.periods.times import Times


@dataclass(frozen=True, eq=False, kw_only=True)
class Record(Sampled):
    """A fit of counts. Its ``data`` has the terms' moments, and the range of x'β."""

    parameters = PARAMETERS

    spec: Spec
    columns: Columns
    prior: JointPrior | None  # unknown for draws that were made elsewhere
    periods: PeriodLength | None  # unknown for a fit of format 1
    refinements: Refinements
    reading: Mapping[str, Any] = field(default_factory=dict)  # as in `read_alike`

    @property
    def laws(self) -> Laws:
        return laws(self.spec)

    @property
    def centre_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the terms at fitting."""
        return np.array(self.data["centre"], float), np.array(self.data["scale"], float)

    @property
    def applied_priors(self) -> Priors | None:
        """The priors with their defaults filled in, if they are known."""
        if self.prior is None:
            return None
        plain = standardiser(*self.centre_and_scale)
        return Priors(
            **self.prior.coefficients.applied(self.spec.priors, plain), **self.prior.scalars
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that the model uses as rating factors."""
        return tuple(dict.fromkeys([*self.formula.variables, *self.refinements.variables]))

    @property
    def factors(self) -> list[str]:
        """Those of them whose values are levels."""
        variance, levels = self.refinements.variance, {*self.formula.levels}
        levels |= {*variance.formula.levels} if variance else set()
        levels |= {x.expression.label for term in self.refinements.pooled for x in term.factors}
        return [name for name in self.variables if {name, f"C({name})"} & levels]

    @property
    def named_levels(self) -> dict[str, tuple[str, ...]]:
        variance, pooled = self.refinements.variance, self.refinements.pooled
        found = {x.expression.label: x.levels for term in pooled for x in term.factors}
        return self.formula.levels | found | (variance.formula.levels if variance else {})

    def uses(self, column: str | None) -> bool:
        """Say whether a column is among the rating factors."""
        return column is not None and name_key(column) in map(name_key, self.variables)

    @property
    def uses_time(self) -> bool:
        """Whether it matters when a period was."""
        by_year = self.refinements.calendar or self.refinements.levels
        return bool(by_year) or self.spec.fading or self.uses(self.columns.period)

    def _older_clock(self, history: Times | None) -> Clock:
        if calendar := self.refinements.calendar:
            return older.of_a_calendar(history, calendar.rule, calendar.years, calendar.labels)
        return super()._older_clock(history)

    def problem(self, book: Book, design: Design | None = None) -> Problem:
        """Pose the model again, on the fitted book or most of it, with the terms scaled as then."""
        scaling = self.centre_and_scale
        return Problem(self.spec, self.formula, book, design, scaling, self.refinements)

    def values(self) -> Values:
        return self.refinements.with_term(super().values())

    def pymc_draws(self) -> Values:
        return self.prior.pymc_draws(self.values()) if self.prior else {}

    def covering(self, *tables: Panel | Renewals | None) -> Self:
        """Return the record with any extra term evaluated on these tables too.

        That adds to the `draws`, so take them afterwards.
        """
        if (term := self.refinements.extra) is None:
            return self
        for table in filter(None, tables):
            term = term.covering(self._placed(table) if isinstance(table, Panel) else table)
        return replace(self, refinements=replace(self.refinements, extra=term))

    def refuse_extra_term(self, why: str) -> None:
        """Refuse a fit with a user's own term, for work that cannot carry it."""
        if self.refinements.extra:
            raise SpecError(f"This fit has an extra_term, which is your own code. {why}")

    def draws(self, values: Values | None = None) -> Draws:
        """Return the posterior draws for the kernel, or those of other values of this model."""
        values = values or self.values()
        return as_draws(self.spec, values, self.refinements.beyond(values))

    @property
    def periods_a_year(self) -> int:
        """How many of the fitted periods a year of exposure holds."""
        return int(self.periods.parts(np.ones(1))[0]) if self.periods else 1

    def aligned(self, panel: Panel) -> Panel:
        """Return any panel with periods as long as the fitted ones."""
        require_panel(panel)
        return self.periods.align(panel) if self.periods else panel

    def book(self, panel: Panel) -> Book:
        """Return any panel as arrays, through the formula as it was learnt at fitting."""
        return self.by_row(self.aligned(panel))

    def by_row(self, panel: Panel) -> Book:
        """Do that with the panel's own rows and periods."""
        for role in ("exposure", "tariff"):
            if (column := getattr(self.columns, role)) and not getattr(panel.columns, role):
                raise DataError(
                    f"The model was fitted with the {role} column {column!r}, but {panel.source} "
                    f"was read without one. Read it with {role}={column!r}."
                )
        if panel.columns.tariff and not self.columns.tariff:
            raise DataError(
                f"{panel.source} was read with the tariff column {panel.columns.tariff!r}, but the "
                "model was fitted without a tariff, so the frequency would count twice. Read it "
                "without tariff=, or fit again with it."
            )
        return self.arranged(self._placed(panel))

    def _placed(self, panel: Panel) -> Panel:
        """Put a panel on the fit's clock, if it matters when its periods were."""
        if not self.uses_time or panel._when:
            return panel
        clock = self.clock_for(panel)
        panel = panel._completed(clock)._on(clock)
        return panel._labelled(clock) if self.uses(panel.columns.period) else panel

    def arranged(self, table: Panel | Renewals) -> Book:
        """Return a table that needs no checks as arrays."""
        return as_book(table, self.formula.design(table), self.refinements)

    def histories(self, panel: Panel) -> Histories:
        """Return any panel's claim histories under this model."""
        return Histories(self.book(panel), self.laws)

    def fitted(self, panel: Panel, name: str = "The fit") -> Histories:
        """Return the histories that were fitted, and refuse any other panel."""
        panel = self.aligned(panel)

        def refusal(difference: str) -> DataError:
            return DataError(
                f"{name} was fitted to other data than {panel.source} ({difference}). This needs "
                "the very data that were fitted: pass that panel, or fit again to this one."
            )

        if self.data["n_rows"] != panel.n_rows:
            raise refusal(f"{self.data['n_rows']:,} rows there, {panel.n_rows:,} here")
        if not self.data["fingerprint"]:
            raise DataError(
                f"{name} was fitted in parts, and this needs a fit of a book in memory. Fit a "
                "sample of the policies with Model.fit, and check that."
            )
        if self.data["fingerprint"] != panel.fingerprint:
            raise refusal("as many rows, but other ids, periods, claims, exposure or tariff")
        histories = self.histories(panel)
        # The fingerprint leaves covariates out, but each term's mean and spread are remembered.
        now = Problem(self.spec, self.formula, histories.book).centre_and_scale
        centre, scale = self.centre_and_scale
        if (moved := (np.abs(np.subtract(now, [centre, scale])) > 1e-6 * scale).any(axis=0)).any():
            raise refusal(f"the values of {self.formula.terms[moved.argmax()]} differ")
        if "refinements" in self.data and not np.allclose(
            self.data["refinements"], refinement_sums(histories.book), rtol=1e-6, atol=1e-6
        ):
            raise refusal(f"the values of {' or '.join(self.refinements.variables)} differ")
        return histories

    def saved(self) -> dict[str, Any]:
        self.refuse_extra_term(
            "A saved fit holds no code, so it cannot be saved. Save the trace with "
            "trace.to_netcdf(path), and call from_draws on it again."
        )
        return super().saved() | {
            "columns": asdict(self.columns),
            "prior": self.prior and self.prior.to_dict(),
            "periods": self.periods and asdict(self.periods),
            "refinements": self.refinements.to_dict(),
            "reading": dict(self.reading),
        }

    @classmethod
    def of_saved(cls, saved: dict[str, Any], idata: xr.DataTree, kind: type[Spec]) -> Self:
        """Return a saved fit, whose spec becomes a ``kind``."""
        spec = kind._of_table(saved["spec"])
        if saved["format"] == 1:
            _migrate_format_1(saved, spec)
        valuation = (saved.get("clock") or {}).get("cut")
        refinements = Refinements.from_dict(
            saved.get("refinements") or Refinements().to_dict(), valuation
        )
        return cls(
            **cls.restored(saved),
            spec=spec,
            idata=idata,
            columns=Columns(**saved["columns"]),
            prior=saved["prior"] and JointPrior.from_dict(saved["prior"], spec, refinements),
            periods=saved["periods"] and PeriodLength.from_dict(saved["periods"]),
            refinements=refinements,
            reading=saved.get("reading", {}),
        )


def _migrate_format_1(saved: dict[str, Any], spec: Spec) -> None:
    prior = saved["prior"]
    moments = {name: prior.pop(name) for name in ("centre", "scale")}
    prior["standardiser"] = standardiser(*(np.array(each, float) for each in moments.values()))
    prior["sources"] = sources_of(tuple(saved["formula"]["terms"]), spec.priors)
    saved["data"] |= moments
    saved["periods"] = None
    saved["diagnostics"]["doubts"] = []


def refinement_sums(book: Book) -> list[float]:
    """Return a few sums that change when a row changes its level, or a policy its class."""
    weight = 1 + np.log1p(book.claims)
    found = [] if book.levels is None else [*weight @ np.sin(book.levels[book.design] + 1.0)]
    if book.classes:
        by_class = np.bincount(book.classes.row[book.policy], weight, len(book.classes.matrix))
        found += [*by_class @ np.abs(book.classes.matrix)]
    return [float(each) for each in found]


def values_of(idata: xr.DataTree) -> Values:
    """Return the draws of a fit's parameters by name, chain after chain."""
    return chained(idata, PARAMETERS)


def posterior_dataset(
    labels: Mapping[str, tuple[str, ...]], values: Values, chains: int
) -> xr.Dataset:
    """Label draws that run chain after chain. ``labels`` are those of `Problem.coords`."""
    variables = {
        name: (
            ("chain", "draw", DIMENSIONS.get(name))[: x.ndim + 1],
            x.reshape(chains, -1, *x.shape[1:]),
        )
        for name, x in values.items()
    }
    coords = {"chain": np.arange(chains), "draw": np.arange(len(values["beta"]) // chains)}
    return xr.Dataset(variables, coords | {n: np.array(x, object) for n, x in labels.items()})


def by_draw(variables: Mapping[str, np.ndarray], posterior: xr.Dataset) -> xr.Dataset:
    """Label arrays that are chains × draws."""
    coords = {name: posterior[name].values for name in ("chain", "draw")}
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in variables.items()}, coords)
