"""Bonus-malus scales: a ladder of levels, and what each level should pay."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.data.panel import Panel, require_panel
from bayes_bm.data.terms import Terms
from bayes_bm.errors import SpecError, each_once, suggest, warn
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.parameters import Mixing
from bayes_bm.likelihood.threads import single_threaded_blas
from bayes_bm.periods.days import SLACK
from bayes_bm.progress import progress_bar
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.intervals import central_interval
from bayes_bm.rating.outlook import covering
from bayes_bm.rating.risks import average_class_note, yearly_draws
from bayes_bm.rating.sample import PosteriorSample
from bayes_bm.rating.scales import ladder
from bayes_bm.rating.scales.french import french_ladder
from bayes_bm.rating.scales.occupancy import Moments, level_moments
from bayes_bm.rating.scales.portfolio import Portfolio, given_parameters
from bayes_bm.rating.scales.relativities import METHODS

_MOST_YEARS = 1000
_RARE = 1e-15  # a smaller share may come from beyond the ends of θ's grid


@dataclass(frozen=True, kw_only=True, repr=False)
class Scale:
    """A bonus-malus ladder, given by its steps or by a transition table. Level 0 is the best.

    Parameters
    ----------
    levels
        The number of levels.
    down
        Steps down after a year without claims; 1 unless given.
    up
        Steps up for each claim, or ``"top"``; 1 unless given.
    entry
        The level of a newcomer. The long run does not depend on it.
    transitions
        In place of ``levels``, ``down`` and ``up``: for each level, a row with next year's level
        after 0, 1, ... claims. The last column stands for that many claims or more.
    multiples
        What each level pays today, as a multiple of the tariff, for `follow` and for a backtest.

    Examples
    --------
    >>> Scale(levels=4, down=1, up=2).table
    claims  0  1  2+
    level
    0       0  2   3
    1       0  3   3
    2       1  3   3
    3       2  3   3
    """

    levels: int | None = None
    down: int | None = None
    up: int | Literal["top"] | None = None
    entry: int | None = None
    transitions: Sequence[Sequence[int]] | None = None
    multiples: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.transitions is None:
            self._check_steps()
        else:
            if self.down is not None or self.up is not None:
                raise SpecError("Give a transition table or the steps down and up, not both.")
            rows = tuple(map(tuple, ladder.checked_table(self.transitions).tolist()))
            if self.levels not in (None, len(rows)):
                raise SpecError(
                    f"levels is {self.levels!r}, but the transition table has {len(rows)} rows. "
                    "Leave levels out."
                )
            object.__setattr__(self, "transitions", rows)
            object.__setattr__(self, "levels", len(rows))
        if self.entry is not None:
            require_whole("entry", self.entry, 0)
            if self.entry > (top := len(self._moves()) - 1):
                raise SpecError(f"entry must be a level from 0 to {top}, not {self.entry}.")
        if self.multiples is not None:
            multiples = ladder.checked_multiples(self.multiples, len(self._moves()))
            object.__setattr__(self, "multiples", multiples)

    @staticmethod
    def french() -> "Scale":
        """Return the statutory French scale, for claims wholly at fault.

        It starts at 1. A clean year multiplies it by 0.95, and each claim by 1.25. The result is
        cut down to two decimals, and held between 0.50 and 3.50. After two clean years it is at
        most 1, and after three years at 0.50 the first claim is free. A reduction takes a period of
        twelve months, or of nine at first. So a level is a coefficient
        with that memory, and there are too many for `relativities`.
        """
        return _French()

    def follow(self, panel: Panel) -> pd.DataFrame:
        """Return each policy's ``level`` for next year, and its ``multiple`` if there are those.

        A policy starts at ``entry`` in its first term. Each term with any cover moves it, and a
        year without leaves it where it is. A term that is still running moves it only by its
        claims. Terms are the policy's own if the panel shows them, however its years are cut.

        Examples
        --------
        >>> import bayes_bm as bm
        >>> book = pd.DataFrame({"id": 7, "year": [2021, 2022, 2023], "n": [0, 0, 1]})
        >>> panel = bm.read_panel(book, policy="id", period="year", claims="n")
        >>> Scale.french().follow(panel)["multiple"].tolist()
        [1.12]
        """
        require_panel(panel)
        if self.entry is None:
            raise SpecError(
                "To follow policies, a scale needs entry, the level at which they start."
            )
        terms = Terms.of(panel)
        moves = (terms.claims > 0) | self._earns_a_step(terms)
        years = terms.policy[moves], terms.claims[moves]
        level = ladder.followed(self._moves(), self.entry, *years, panel.n_policies)
        table = pd.DataFrame({"level": level}, panel.policies)
        return table.assign(multiple=np.take(self.multiples, level)) if self.multiples else table

    def _earns_a_step(self, terms: Terms) -> np.ndarray:
        """Say of each term whether it would move a policy that had no claim in it."""
        return terms.is_over

    def _check_steps(self) -> None:
        if self.levels is None:
            raise SpecError("A scale needs its number of levels, or a transition table.")
        require_whole("levels", self.levels, 2)
        if self.levels > ladder.MOST_LEVELS:
            raise SpecError(f"A scale has at most {ladder.MOST_LEVELS} levels, not {self.levels}.")
        for name in ("down", "up"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, 1)
        require_whole("down", self.down, 1)
        if self.up != "top":
            require_whole("up, unless it is 'top',", self.up, 1)

    def _moves(self) -> np.ndarray:
        if self.transitions is not None:
            return np.array(self.transitions)
        levels, down, up = cast("tuple[int, int, Any]", (self.levels, self.down, self.up))
        up = levels if up == "top" else min(up, levels)
        return ladder.table_of_steps(levels, min(down, levels), up)

    @property
    def table(self) -> pd.DataFrame:
        """Next year's level, by this year's level and claims."""
        moves = self._moves()
        last = moves.shape[1] - 1
        claims = pd.Index([*map(str, range(last)), f"{last}+"], name="claims")
        return pd.DataFrame(moves, pd.RangeIndex(len(moves), name="level"), claims)

    def __repr__(self) -> str:
        shown = ("levels", "down", "up") if self.transitions is None else ("transitions",)
        values = {name: getattr(self, name) for name in (*shown, "entry", "multiples")}
        return f"Scale({', '.join(f'{k}={v!r}' for k, v in values.items() if v is not None)})"

    @each_once()
    def relativities(
        self,
        fit: Any = None,
        panel: Panel | None = None,
        *,
        frequency: float | Sequence[float] | None = None,
        weights: Sequence[float] | None = None,
        shared_var: float | None = None,
        alpha: float | None = None,
        saturated_var: float | None = None,
        mixing: Mixing | None = None,
        saturated_mixing: Mixing | None = None,
        years: int | None = None,
        method: str = "mean",
        interval: float = 0.9,
        draws: int = 500,
    ) -> pd.DataFrame:
        """Return each level's share of the policies and its optimal relativity.

        The parameters come from a fit or are given. The a priori frequencies λ come from a
        panel or are given. Policyholders move by the model's own count distribution, so
        period-level noise draws the relativities towards one.

        Parameters
        ----------
        fit, panel
            A `Fit`, and the book that the scale is for. Each policy counts once, at its latest
            covariates and exposure 1.
        frequency, weights
            In place of a panel: one λ, or several with their weights (by default equal).
        shared_var, alpha, saturated_var, mixing, saturated_mixing
            In place of a fit. As in `Model`, θ_i is lognormal and θ_it gamma unless given.
            ``alpha`` and ``saturated_var`` are 0 unless given.
        years
            The years since everybody entered at ``entry``. By default, the long run.
        method
            With L the level and r its relativity:

            - ``"mean"``: E[θ | L], which minimises E(θ − r)².
            - ``"weighted"``: E[λ²θ | L] / E[λ² | L], which minimises E(λθ − λr)².
            - ``"weighted_balanced"``: that plus k / E[λ² | L], with k such that E[r] = 1.
            - ``"linear"``: 1 + (L − E[L]) Cov(θ, L) / Var(L).
        interval, draws
            With a fit: the probability of the equal-tailed intervals, and the most evenly spaced
            draws to use.

        Returns
        -------
        pandas.DataFrame
            By level: ``share`` and ``relativity``, as fractions. With a fit, the expectations
            run over the posterior too, and both have ``_lower`` and ``_upper`` columns. A level
            on which nobody stands has no relativity (NaN), except on a linear scale.

        Examples
        --------
        >>> scale = Scale(levels=6, down=1, up=2)
        >>> table = scale.relativities(frequency=0.1474, shared_var=1 / 0.889, mixing="gamma")
        >>> table["relativity"].round(2).tolist()
        [0.62, 1.3, 1.43, 2.08, 2.41, 3.09]
        """
        if not isinstance(method, str) or method not in METHODS:
            raise SpecError(f"Unknown method {method!r}. {suggest(method, METHODS)}")
        require_probability("interval", interval)
        moves, standing = self._moves(), self._standing(years)
        parameters = {
            "shared_var": shared_var,
            "alpha": alpha,
            "saturated_var": saturated_var,
            "mixing": mixing,
            "saturated_mixing": saturated_mixing,
        }
        given = {name: value for name, value in parameters.items() if value is not None}
        portfolio = _portfolio(fit, panel, frequency, weights, given, draws)
        found, laws = [], portfolio.laws
        with single_threaded_blas(), progress_bar("Scale", len(portfolio.draws)) as bar:
            for i in range(len(portfolio.draws)):
                parts = [
                    np.array(level_moments(standing, moves.shape, rates, weight, laws, draw))
                    * (weight.sum() / portfolio.weight.sum())
                    for rates, weight, draw in portfolio.classes(portfolio.draws[i : i + 1])
                ]
                found.append(sum(parts))
                bar.update()
        table = _summarise(np.array(found), method, None if fit is None else interval)
        if (rare := table.index[table["share"].between(0, _RARE, inclusive="neither")]).size:
            warn(
                f"Levels {rare.tolist()} each hold less than {_RARE:g} of the policies, so their "
                "figures are not reliable. Check the frequency, or use a shorter ladder."
            )
        if (negative := table.index[table["relativity"] <= 0]).size:
            warn(
                f"The {method} relativities of levels {negative.tolist()} are not positive, so "
                "they cannot be charged. The method 'mean' gives positive ones."
            )
        return table

    def _standing(self, years: int | None) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from claim chances to the shares of the levels."""
        moves = self._moves()
        if years is None:
            lasting = ladder.lasting_levels(moves)
            if (empty := np.setdiff1d(np.arange(len(moves)), lasting)).size:
                warn(
                    f"In the long run nobody stands on levels {empty.tolist()}, which cannot be "
                    "reached again. To price them, ask for a number of years after entry."
                )
            return partial(ladder.long_run, moves, lasting)
        require_whole("years", years, 0)
        if years > _MOST_YEARS:
            raise SpecError(f"years is at most {_MOST_YEARS}. For the long run, leave it out.")
        if self.entry is None:
            raise SpecError(
                "The shares after some years depend on where newcomers start. Give the scale an "
                f"entry level, from 0 to {len(moves) - 1}."
            )
        return partial(ladder.after_years, moves, self.entry, years)


class _French(Scale):
    def __post_init__(self) -> None:
        moves, multiples, entry = french_ladder()
        vars(self).update(levels=len(moves), transitions=moves, multiples=multiples, entry=entry)

    def __repr__(self) -> str:
        return "Scale.french()"

    def _earns_a_step(self, terms: Terms) -> np.ndarray:
        """A period has twelve months, or nine if it is the first. Three may be without cover."""
        whole = (terms.span > 1 - 3 * SLACK) | (np.diff(terms.policy, prepend=-1) > 0)
        return terms.is_over & whole & (np.minimum(terms.span, terms.exposure) > 0.75 - SLACK)

    def _standing(self, years: int | None) -> Callable[[np.ndarray], np.ndarray]:
        raise SpecError(
            f"With its memory the French scale has {self.levels} levels, too many for "
            "relativities. To see what it loses, give it to backtest among the schemes."
        )


def _portfolio(
    fit: Any, panel: Panel | None, frequency: Any, weights: Any, given: dict[str, Any], draws: int
) -> Portfolio:
    """Work out which of the ways to describe the risks the caller has taken."""
    if fit is None:
        if panel is not None:
            raise SpecError("A book's frequencies come from a fit. Give the fit too.")
        if frequency is None or "shared_var" not in given:
            raise SpecError("A scale needs a fit and its book, or frequency and shared_var.")
        return Portfolio.of_classes(frequency, weights, *given_parameters(given))
    record = getattr(fit, "record", None)
    if not isinstance(record, Record):
        raise SpecError(
            f"Expected a Fit, not {type(fit).__name__}. Without a fit, name the parameters, as in "
            "relativities(frequency=0.15, shared_var=1.1)."
        )
    if record.spec.fading:
        raise SpecError(
            "A scale's long run takes each policy's risk as fixed, and in this fit it fades. "
            "Design the scale from a fit without fading. A backtest can then score it as a scheme."
        )
    if given:
        raise SpecError(f"The fit supplies {', '.join(given)}. Give a fit or parameters, not both.")
    if (panel is None) == (frequency is None) or (panel is not None and weights is not None):
        raise SpecError("With a fit, give either its book or frequency (with any weights).")
    if record.refinements.extra and panel is not None:
        record = covering(record, Basis.of_book(panel, record))
    sample = yearly_draws(record, PosteriorSample.of(record, draws).one_by_one().draws)
    record.warn_if_unreliable()
    if panel is None:
        if record.spec.variance:
            warn(f"{average_class_note(record)} Give the book, to have each policy in its own.")
        return Portfolio.of_classes(frequency, weights, record.laws, sample)
    return Portfolio.of_book(record, panel, sample)


def _summarise(found: np.ndarray, method: str, interval: float | None) -> pd.DataFrame:
    """Tabulate moments that are draws × moments × levels."""
    # Averaging the moments, and not the relativities, keeps a balanced scale exactly balanced.
    pooled, by_draw = Moments(*found.mean(axis=0)), Moments(*found.swapaxes(0, 1))
    table = pd.DataFrame(index=pd.RangeIndex(found.shape[2], name="level"))
    for name, compute in (("share", lambda each: each.share), ("relativity", METHODS[method])):
        table[name] = compute(pooled)
        if interval is not None:
            ends = central_interval(compute(by_draw), interval)
            table[f"{name}_lower"], table[f"{name}_upper"] = ends
    return table
