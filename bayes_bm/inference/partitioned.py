"""Fitting a Parquet data set that need not fit in memory.

The formula and the priors are learnt from a part of the book. The likelihood is that of all of it.
"""

import math
import os
import pickle
from collections.abc import Hashable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bm.data.panel import Columns, Panel
from bayes_bm.data.parquet import Source, read_part
from bayes_bm.data.years import PeriodLength
from bayes_bm.errors import SpecError, held_back, warn
from bayes_bm.files.table import name_key
from bayes_bm.formula.design import Formula
from bayes_bm.formula.syntax import MAX_TERMS, parse_formula
from bayes_bm.inference.fitting import as_record, warned
from bayes_bm.inference.holders import holding
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem, as_book
from bayes_bm.inference.record import Record
from bayes_bm.inference.refinements import Refinements
from bayes_bm.inference.sampling import draw_posterior
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import Spec, laws, shrunk
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.likelihood.parts import InParts
from bayes_bm.likelihood.standin import Whole
from bayes_bm.periods.clock import Clock

_BUCKET_ROWS, _LEARNT_BUCKETS = 500_000, 2
_THIN = 5000  # rows of a value, which are then all learnt from


@dataclass(frozen=True, eq=False)
class _Reading:
    """What a bucket needs in order to be read as the learnt part was."""

    name: str
    options: dict[str, Any]
    formula: Formula
    clock: Clock | None  # if it matters when a period was
    periods: PeriodLength
    laws: Laws
    cores: int | None


class _Part:
    """A bucket's likelihood, with its size and what was said in reading it."""

    def __init__(self, tables: list[pa.Table], reading: _Reading) -> None:
        self.whole: Whole | None = None
        self.sizes, self.said, self._bytes = np.zeros(3, int), dict[Hashable, str](), 0
        if not (rows := pa.concat_tables(tables)).num_rows:
            return
        with held_back() as self.said:
            panel = reading.periods.align(read_part(rows, reading.name, reading.options))
            if clock := reading.clock:
                panel = panel._completed(clock)._on(clock)._labelled(clock)
            book = as_book(
                panel, reading.formula.design(panel), Refinements(fading=reading.laws.fades)
            )
        self.whole = Histories(book, reading.laws, reading.cores).whole
        self.whole.total(Draws.of(np.zeros(book.matrix.shape[1]), 1))  # it keeps its sums
        self.sizes = np.array([self.whole.n_histories, panel.n_policies, panel.n_rows])
        buffers: list[pickle.PickleBuffer] = []
        self._bytes = len(pickle.dumps(self.whole, 5, buffer_callback=buffers.append))
        self._bytes += sum(each.raw().nbytes for each in buffers)

    def __sizeof__(self) -> int:
        """By this a worker knows when to move parts to its disk."""
        return self._bytes


def _about(part: _Part) -> tuple[np.ndarray, dict[Hashable, str]]:
    return part.sizes, part.said


def _answer(part: _Part, method: str, *arguments: Any) -> Any:
    return part.whole and getattr(part.whole, method)(*arguments)


def _telling(tables: list[pa.Table], policy: str, others: list[str], thin: float) -> pa.Table:
    """Return the policies with a rare value, or with the least or the greatest of a number."""
    rows = pa.concat_tables(tables)
    if thin == math.inf or not rows.num_rows:
        return rows
    kept = np.zeros(rows.num_rows, bool)
    for column in (rows[name].to_pandas() for name in others):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) <= MAX_TERMS:
            kept |= np.bincount(codes)[codes] <= thin
        kept[np.unique(codes, return_index=True)[1][: MAX_TERMS + 1]] = True
        if column.dtype.kind in "iuf" and column.notna().any():
            kept[[column.argmin(), column.argmax()]] = True
    ids = rows[policy].to_pandas()
    return rows.filter(ids.isin(ids[kept]).to_numpy())


def fit_parquet(
    spec: Spec,
    path: str | os.PathLike[str],
    columns: Columns,
    options: dict[str, Any],
    settings: Settings,
    cores: int | None,
    client: Any,
) -> Record:
    """Do what `Model.fit_parquet` describes. ``options`` are further ones of `read_panel`."""
    if shrunk(spec):
        raise SpecError(
            "fit_parquet fits the paper's six models, without pooled terms, a variance by class "
            "or a calendar. Leave those out, or fit a sample of the policies in memory."
        )
    names = [x for factor in parse_formula(spec.formula).factors for x in factor.names]
    source = Source.open(path, columns.policy)
    others = source.only([*names, columns.period]).columns or []
    listed = [
        x for key in ("drop_missing", "factors", "numbers") for x in np.ravel(options.get(key, []))
    ]
    source = source.only([*filter(None, asdict(columns).values()), *others, *listed])
    buckets, options = (
        max(math.ceil(source.n_rows / _BUCKET_ROWS), _LEARNT_BUCKETS),
        asdict(columns) | options,
    )
    with holding(source, buckets, client) as holder:
        limits = (math.inf if k < _LEARNT_BUCKETS else _THIN / buckets for k in range(buckets))
        rows = pa.concat_tables(holder.each(_telling, [(source.policy, others, x) for x in limits]))
        with held_back():  # each part says what there is to say of its own rows
            panel = read_part(rows, source.name, options)
        problem = Problem.pose(spec, panel)
        holder.become(_Part, _reading(problem, panel, options, 1 if client else cores))
        sizes, said = zip(*holder.each(_about, [()] * buckets), strict=True)
        for cause, message in (pair for each in said for pair in each.items()):
            warn(message, cause)
        histories, policies, n_rows = np.transpose(sizes).tolist()

        def ask(method: str, arguments: Any) -> Any:
            found = holder.each(_answer, [(method, *own) for own in arguments])
            return (each for each in found if each is not None)

        prior, whole = JointPrior.resolve(problem), InParts(ask, histories, laws(spec), cores)
        record = as_record(
            problem, panel, prior, *draw_posterior(problem, prior, settings, cores, whole), settings
        )
    if buckets > _LEARNT_BUCKETS:
        record.data.update(n_policies=sum(policies), n_rows=sum(n_rows), fingerprint="")
    return warned(record)


def _reading(
    problem: Problem, panel: Panel, options: dict[str, Any], cores: int | None
) -> _Reading:
    formula, period = problem.formula, name_key(panel.columns.period)
    # A column that is text in the book may happen to hold only digits in one bucket.
    text = [
        x
        for x in formula.variables
        if panel.frame[x].dtype.kind not in "biuf" and name_key(x) != period
    ]
    timed = problem.spec.fading or period in map(name_key, formula.variables)
    clock = panel._clock if timed else None
    return _Reading(
        panel.source,
        options | {"factors": text},
        formula,
        clock,
        PeriodLength.of(panel),
        laws(problem.spec),
        cores,
    )
