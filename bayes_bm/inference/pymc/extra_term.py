"""A user's further term of log λ, evaluated at each posterior draw on any rows.

The user's function builds a PyTensor graph from a panel, and the draws take the place of its
random variables. It may learn from the rows that it is given, as a Gaussian process learns their
centre. So other rows are always given to it after the fitted ones, whose values must stay as they
were.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import vectorize_graph
from pytensor.graph.traversal import toposort
from scipy.spatial import KDTree

from bayes_bm.data.ids import ids_as_text
from bayes_bm.data.panel import Panel, Renewals, list_policies
from bayes_bm.errors import DataError, SpecError, warn
from bayes_bm.inference.pymc.trace import SAMPLE

_PROBES = 32  # draws; rows that agree at these have the same term
_TOLERANCE = 1e-6
_MOST_VALUES, _CHUNK_VALUES = 100_000_000, 2**22
_MARGIN = 0.1  # of a column's fitted range; an HSGP's boundary is seldom nearer
_PLAIN = "FAST_COMPILE"  # the work is a few large array operations, and compiling takes longer

type Function = Callable[[Panel], Any]
type Coords = Mapping[str, Any]


def call_term(function: Function, panel: Panel) -> Any:
    """Call a user's function in the model in context, and return one value for each row."""
    if not callable(function):
        raise SpecError(f"extra_term must be a function of the panel, not {function!r}.")
    if (term := function(panel)) is None:
        raise SpecError("extra_term returned nothing. It must return the term to add to log λ.")
    term = pt.as_tensor(term, allow_xtensor_conversion=True)
    if term.ndim > 1 or term.type.shape not in ((), (None,), (1,), (panel.n_rows,)):
        raise SpecError(
            f"extra_term must return one value for each of the {panel.n_rows:,} rows of "
            f"panel.frame, not the shape {term.type.shape}."
        )
    return term + np.zeros(panel.n_rows)


@dataclass(frozen=True, eq=False)
class _Graph:
    """The term on one panel, as a function of its random variables."""

    model: pm.Model
    term: Any

    @classmethod
    def of(cls, function: Function, panel: Panel, coords: Coords) -> Self:
        with (
            pm.Model(coords=coords, model=None) as model,
            pytensor.config.change_flags(mode=_PLAIN),
        ):
            return cls(model, call_term(function, panel))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        variables = self.model.free_RVs
        found = pytensor.function([], [each.shape for each in variables], mode=_PLAIN)()
        return {each.name: tuple(x.tolist()) for each, x in zip(variables, found, strict=True)}

    @cached_property
    def numbers(self) -> list[tuple[Any, np.ndarray]]:
        """Each array of the term's graph that no random variable enters, with its value."""
        drawn, fixed = {*self.model.free_RVs}, []
        for node in toposort([self.term], self.model.free_RVs):
            drawn |= {*node.outputs} if drawn.intersection(node.inputs) else set()
            fixed += [
                x for x in node.inputs if x not in drawn and isinstance(x.type, pt.TensorType)
            ]
        fixed = list(dict.fromkeys(fixed))
        return list(zip(fixed, pytensor.function([], fixed, mode=_PLAIN)(), strict=True))

    @property
    def indexes_from_the_end(self) -> bool:
        """Whether rows pick entries by a negative code, as pandas gives an unknown level."""
        nodes = toposort([self.term], self.model.free_RVs)
        codes = {
            x for each in nodes if "AdvancedSubtensor" in str(each.op) for x in each.inputs[1:]
        }
        return any(x in codes and value.min(initial=0) < 0 for x, value in self.numbers)

    def evaluator(self, changes: Mapping[Any, Any]) -> Callable[..., np.ndarray]:
        """Return a function from the variables' draws, by name, to draws × rows."""
        inputs = {
            each: pt.tensor(each.name, dtype=each.dtype, shape=(None, *each.type.shape))
            for each in self.model.free_RVs
        }
        output = vectorize_graph(self.term, {**inputs, **changes})
        options: Any = {"on_unused_input": "ignore", "allow_input_downcast": True}
        return pytensor.function([*inputs.values()], output, mode=_PLAIN, **options)

    def learnt_from(self, fitted: "_Graph", n_fitted: int) -> dict[Any, Any]:
        """Return the changes that undo what the function learnt from rows after the fitted ones.

        A number such as a centre goes back to its fitted value. A column that was standardised goes
        back to its fitted origin and unit.
        """
        changes = {}
        for (variable, new), (_, old) in zip(self.numbers, fitted.numbers, strict=False):
            if "f" not in (new.dtype.kind, old.dtype.kind) or new.shape[1:] != old.shape[1:]:
                continue
            if new.shape == old.shape:
                changes[variable] = pt.as_tensor(old)
            elif old.shape[:1] == (n_fitted,) and new.ndim and variable.owner is None:
                ours = new[:n_fitted]
                unit = old.std(axis=0) / np.maximum(ours.std(axis=0), 1e-300)
                moved = (new - ours.mean(axis=0)) * unit + old.mean(axis=0)
                changes[variable] = pt.as_tensor(np.where((ours == old).all(axis=0), new, moved))
        return changes


@dataclass(frozen=True, eq=False)
class ExtraTerm:
    """A term with its posterior.

    Attributes
    ----------
    drawn
        The draws of its random variables by name, chain after chain.
    variables
        The columns that it reads.
    values, rows
        Draws × the distinct rows that it covers, and each fitted row's place among those.
    """

    function: Function
    panel: Panel
    coords: Coords
    graph: _Graph
    drawn: Mapping[str, np.ndarray]
    values: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, function: Function, panel: Panel, coords: Coords, posterior: xr.Dataset) -> Self:
        """Evaluate a term on the fitted panel. ``coords`` are those of the latent form."""
        graph, drawn = _Graph.of(function, panel, coords), {}
        for name, shape in graph.shapes.items():
            if name not in posterior:
                raise DataError(
                    f"extra_term has the variable {name!r}, and the posterior does not. Give the "
                    "function that build was given, and the whole trace."
                )
            found = posterior[name].transpose(*SAMPLE, ...).values
            if found.shape[2:] != shape:
                raise DataError(
                    f"{name} has the shape {shape} in extra_term, and {found.shape[2:]} in the "
                    "draws. Give the function and the panel that build was given."
                )
            drawn[name] = found.reshape(-1, *shape)
        none = np.zeros((posterior.sizes["chain"] * posterior.sizes["draw"], 0))
        empty = cls(function, panel, coords, graph, drawn, none, np.zeros(0, np.int64))
        evaluate = graph.evaluator({})
        probed = empty._probe(evaluate, panel, 0)
        term = empty._with_rows(evaluate, probed, 0)
        return replace(term, rows=term._find(probed))

    @property
    def names(self) -> list[str]:
        """All that the function adds to a trace."""
        return list(self.graph.model.named_vars)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The columns without which the function fails, found by halving."""

        def needed(names: list[str]) -> Iterator[str]:
            try:
                without = replace(self.panel, frame=self.panel.frame.drop(columns=names))
                _Graph.of(self.function, without, self.coords)
            except Exception:  # the user's code may fail in any way
                half = len(names) // 2
                yield from [*needed(names[:half]), *needed(names[half:])] if half else names

        own = self.panel.columns.policy, self.panel.columns.claims
        return tuple(needed([name for name in self.panel.column_names if name not in own]))

    @cached_property
    def _works_row_by_row(self) -> bool:
        """Whether each policy's last row keeps its value when it stands alone, under any id."""
        last = np.diff(self.panel.policy_index, append=-1) != 0
        alone, expected = self.panel.subset(last), self.values[self._probes][:, self.rows[last]]
        unknown = pd.Index([f"{each} again" for each in alone.policies])
        for table in (alone, replace(alone, policies=unknown)):
            with suppress(DataError):  # whatever that is, the real rows will show it
                if not np.allclose(self._on(table)[1], expected, rtol=0, atol=_TOLERANCE):
                    return False
        return True

    def covering(self, table: Panel | Renewals) -> Self:
        """Return the term with values for a table's rows too."""
        if table is self.panel:
            return self
        if not self._works_row_by_row:
            raise DataError(
                f"The extra_term cannot be evaluated on {table.source}: its value in a row depends "
                "on the policy's other rows, as a lag or a count of years does. Make that a column "
                "of the history and of the renewals, and have the function read it."
            )
        self._warn_of_extrapolation(table)
        return self._with_rows(*self._on(table), self.panel.n_rows)

    def positions(self, table: Panel | Renewals) -> np.ndarray:
        """Return the column of `values` for each row of a table that is covered."""
        found = self.rows if table is self.panel else self._find(self._on(table)[1])
        if (found < 0).any():
            raise DataError(
                f"The extra_term has other values in {table.source} than in the data that were "
                "fitted. This needs the very data that were fitted."
            )
        return found

    @property
    def _probes(self) -> np.ndarray:
        return np.arange(_PROBES) * len(self.values) // _PROBES

    def _at(self, evaluate: Callable[..., np.ndarray], draws: np.ndarray) -> np.ndarray:
        found = evaluate(**{name: each[draws] for name, each in self.drawn.items()})
        found = np.broadcast_to(found, (len(draws), found.shape[-1]))
        if not self.rows.size:
            return found
        # A term that is centred on its own rows, as f − f.mean() is, goes back to its fitted level.
        return found + (self.values[draws, self.rows[0]] - found[:, 0])[:, None]

    def _probe(
        self, evaluate: Callable[..., np.ndarray], table: Panel | Renewals, first: int
    ) -> np.ndarray:
        """Return the term at a few draws on a table, whose rows begin at ``first``."""
        found = self._at(evaluate, self._probes)[:, first:]
        if (bad := ~np.isfinite(found).all(axis=0)).any():
            policies = list_policies(table.policies[np.unique(table.policy_index[bad])])
            raise DataError(
                f"The extra_term is not a finite number for {policies} of {table.source}."
            )
        return found

    def _find(self, probed: np.ndarray) -> np.ndarray:
        if not self.values.size:
            return np.full(probed.shape[1], -1)
        tree = KDTree(self.values[self._probes].T)
        distance, found = tree.query(probed.T, p=np.inf, distance_upper_bound=_TOLERANCE)
        return np.where(np.isfinite(distance), found, -1)

    def _with_rows(
        self, evaluate: Callable[..., np.ndarray], probed: np.ndarray, first: int
    ) -> Self:
        """Add the values at every draw of those probed rows that are new."""
        new = np.flatnonzero(self._find(probed) < 0)
        if not len(new):
            return self
        new = new[np.unique(probed[:, new].round(9), axis=1, return_index=True)[1]]
        n_draws, width = len(self.values), self.values.shape[1] + len(new)
        if n_draws * width > _MOST_VALUES:
            raise SpecError(
                f"The extra_term differs between {width:,} rows, and {n_draws:,} draws of those "
                f"would not fit in memory. Give from_draws at most {_MOST_VALUES // width:,} draws "
                "in all, or round the columns that the term reads."
            )
        parts = min(n_draws * (first + probed.shape[1]) // _CHUNK_VALUES + 1, n_draws)
        found = [
            self._at(evaluate, x)[:, first + new] for x in np.array_split(range(n_draws), parts)
        ]
        return replace(self, values=np.hstack([self.values, np.vstack(found)]))

    def _on(self, table: Panel | Renewals) -> tuple[Callable[..., np.ndarray], np.ndarray]:
        """Return an evaluator of the fitted rows and then a table's, and the table's `_probe`."""
        both, n_fitted = _joined(self.panel, table, self.variables), self.panel.n_rows
        observations = np.arange(len(self.coords["observation"]) + table.n_rows)
        coords = {**self.coords, "policy": both.policies, "observation": observations}
        cannot = f"The extra_term cannot be evaluated on {table.source}"
        try:
            graph = _Graph.of(self.function, both, coords)
            shapes = graph.shapes
        except Exception as error:  # the user's code may fail in any way
            raise DataError(f"{cannot}: {type(error).__name__}: {error}") from error
        fitted = {name: each.shape[1:] for name, each in self.drawn.items()}
        if other := [name for name in shapes if shapes[name] != fitted.get(name)]:
            raise DataError(
                f"{cannot}: with those rows {other[0]} has entries that were not sampled, as for a "
                "new level, period or policy. Give the variable an entry for each before sampling. "
                "For a curve, use pm.gp.HSGP or a spline, whose size does not depend on the rows."
            )
        if graph.indexes_from_the_end and not self.graph.indexes_from_the_end:
            raise DataError(
                f"{cannot}: some rows pick the entry −1, which is pandas's code for a level or "
                "period that it does not know. Give the variable an entry for each before sampling."
            )
        expected = self.values[self._probes][:, self.rows]
        for changes in ({}, graph.learnt_from(self.graph, n_fitted)):
            try:
                found = self._at(evaluate := graph.evaluator(changes), self._probes)
            except (IndexError, TypeError, ValueError) as error:
                hint = f"Look for a value of {' or '.join(self.variables)} that was not fitted."
                raise DataError(f"{cannot}: {str(error).splitlines()[0]}. {hint}") from error
            if np.allclose(found[:, :n_fitted], expected, rtol=0, atol=_TOLERANCE):
                return evaluate, self._probe(evaluate, table, n_fitted)
        raise DataError(
            f"{cannot}: beside those rows it gives the fitted rows other values, so it learns from "
            "its data in a way that cannot be undone. Work out any centre, scale or knots once, "
            "outside the function."
        )

    def _warn_of_extrapolation(self, table: Panel | Renewals) -> None:
        for name in self.variables:
            old, new = self.panel.frame[name], table._column(name)
            if name == self.panel.columns.period or new is None:
                continue
            if old.dtype.kind in "iuf" and new.dtype.kind in "iuf":
                low, high, margin = old.min(), old.max(), _MARGIN * np.ptp(old.to_numpy(float))
                if (far := ((new < low - margin) | (new > high + margin)).to_numpy()).any():
                    policies = list_policies(table.policies[np.unique(table.policy_index[far])])
                    warn(
                        f"The extra_term was fitted with {name} from {low:g} to {high:g}, and "
                        f"{table.source} goes well beyond that for {policies}. Their rates are "
                        "extrapolated, and beyond an HSGP's boundary they mean nothing."
                    )


def _joined(fitted: Panel, table: Panel | Renewals, variables: tuple[str, ...]) -> Panel:
    """Return the fitted rows and then a table's, with all that a user's function may read."""
    names = fitted.columns
    policies, policy = _extended(fitted.policies, table.policies)
    claims, period = np.zeros(table.n_rows, np.int64), np.full(table.n_rows, len(fitted.periods))
    periods = fitted.periods
    if isinstance(table, Panel):
        periods, places = _extended(fitted.periods, table.periods)
        claims, period = table.claims, places[table.period_index]
    added = {
        "policy_index": policy[table.policy_index],
        "period_index": period,
        "claims": claims,
        **{name: getattr(table, name) for name in ("exposure", "tariff", "_numbers")},
    }
    arrays: Any = {name: np.append(getattr(fitted, name), each) for name, each in added.items()}
    columns = {names.policy: policies[arrays["policy_index"]], names.claims: arrays["claims"]}
    for name in variables:
        old, new = fitted.frame[name], table._column(name)
        if new is None or (new.isna().any() and not old.isna().any()):
            lack = "has no such column" if new is None else "has empty cells in it"
            raise DataError(f"The extra_term reads {name!r}, and {table.source} {lack}.")
        if old.dtype.kind in "iuf" and new.dtype.kind not in "biuf":
            table.covariates([name])  # says which cells are not numbers
        values = pd.concat([old, new], ignore_index=True)
        if isinstance(old.dtype, pd.CategoricalDtype):
            levels = list(dict.fromkeys([*old.cat.categories, *new.dropna()]))
            values = values.astype(object).astype(pd.CategoricalDtype(levels, old.cat.ordered))
        columns[name] = values
    return replace(
        fitted, frame=pd.DataFrame(columns), policies=policies, periods=periods, **arrays
    )


def _extended(known: pd.Index, others: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return labels with any new ones at their end, and where each of the others stands."""
    ours, theirs = (pd.Index(ids_as_text(each).to_pylist()) for each in (known, others))
    found = ours.get_indexer(theirs)
    new = found < 0
    found[new] = len(known) + np.arange(new.sum())
    return (known.append(others[new]) if new.any() else known), found
