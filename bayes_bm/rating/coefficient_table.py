"""The bonus-malus table: coefficients by years observed and claims."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.arguments import require_probability, require_whole
from bayes_bm.data.panel import Columns, Renewals
from bayes_bm.data.read import read_renewals
from bayes_bm.errors import SpecError
from bayes_bm.files.table import name_key
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.book import Book, Classes
from bayes_bm.likelihood.chunks import in_chunks
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws, Laws
from bayes_bm.rating.basis.window import WHOLE, Window
from bayes_bm.rating.claim_costs import YEARS_ON, after_a_claim
from bayes_bm.rating.intervals import central_interval
from bayes_bm.rating.plausible import absurd
from bayes_bm.rating.risks import average_class_note, frequencies, yearly_draws, years_at
from bayes_bm.rating.sample import PosteriorSample

_YEARS = 5
_LARGEST_SIDE = 100
_MOST_PATTERNS = 100_000
_SEARCH_DRAWS = 32  # enough to tell which patterns are the extremes; all draws then price those
_SURCHARGE_DRAWS = 1000

_CONVENTION = (
    "Claims are spread over the years as evenly as possible, with any left over in the latest."
)
_RANGE = "bm_min and bm_max are the range over every other way in which they could fall."
_NO_RANGE = "Under this model and these frequencies only their total matters."
_SURCHARGES = (
    "A surcharge is the share by which one more claim in the latest year raises the coefficient "
    "so many years on, if clean years follow."
)

type Pattern = tuple[int, ...]  # the claims of each year, oldest first


def coefficient_table(
    record: Record,
    frequency: Any = None,
    profile: Any = None,
    years: int | None = None,
    max_claims: int = 4,
    interval: float = 0.9,
    draws: int | None = None,
    window: Window = WHOLE,
) -> pd.DataFrame:
    """Return the table that `Fit.coefficient_table` describes."""
    require_probability("interval", interval)
    require_whole("max_claims", max_claims, 0)
    if record.refinements.extra and frequency is None and profile is not None:
        record = record.covering(_read_profile(profile, record.columns))
    sample, laws = (
        yearly_draws(record, PosteriorSample.of(record, draws).one_by_one().draws),
        record.laws,
    )
    risk = _risk(record, frequency, profile)
    if years is None:
        years = min(
            _YEARS if risk.n_policies == 1 else risk.n_policies, window.years or _LARGEST_SIDE
        )
    require_whole("years", years, 1)
    if years > (window.years or years):
        raise SpecError(f"The table has {years} years, and the window counts only {window.years}.")
    if max(years, max_claims) > _LARGEST_SIDE:
        raise SpecError(f"years and max_claims are at most {_LARGEST_SIDE}.")
    if 1 < risk.n_policies < years:
        raise SpecError(
            f"The table has {years} years, but the risk is described for {risk.n_policies}. Give "
            "one value for all years, or one for each."
        )
    risk = risk.take(np.arange(years) % risk.n_policies)
    risk = replace(risk, time=np.full(years, -1.0 - window.lag))  # that of a history's last year
    prior = risk.expected(sample).mean(axis=0)
    index = pd.MultiIndex.from_product(
        [range(1, years + 1), range(max_claims + 1)], names=["years", "claims"]
    )
    even = [_evenly(*cell) for cell in index]
    extremes = _extremes(risk, laws, sample, index)
    columns = _price(risk, laws, sample, [*even, *extremes], interval)
    table = pd.DataFrame(columns[:, : len(index)].T, index, ["bm", "bm_lower", "bm_upper"])
    means = np.vstack([table["bm"], columns[0, len(index) :].reshape(-1, 2).T])
    table["bm_min"], table["bm_max"] = means.min(axis=0), means.max(axis=0)
    table["claims_by_year"] = [" + ".join(map(str, pattern)) for pattern in even]
    table["prior_claims"] = np.repeat(np.cumsum(prior), max_claims + 1)
    table["interval"] = interval
    table.attrs["notes"] = [_CONVENTION, _RANGE]
    if np.allclose(table["bm_min"], table["bm_max"], rtol=1e-7, atol=0):
        table["bm_min"] = table["bm_max"] = table["bm"]
        table.attrs["notes"] = [_CONVENTION, _NO_RANGE]
    if laws.fades:
        history = Histories(
            _histories(risk := replace(risk, time=np.full(years, -1.0)), even), laws
        )
        latest = risk.take(index.get_level_values("years").to_numpy() - 1)
        clean, charged = after_a_claim(history, latest, sample.thin(_SURCHARGE_DRAWS), window)
        table[[f"surcharge_{years}" for years in YEARS_ON]] = (charged / clean - 1).T
        table.attrs["notes"].append(_SURCHARGES)
    if window:
        table.attrs["notes"].append(f"The years are those that count: {window}.")
    if record.spec.variance and not risk.classes:
        table.attrs["notes"].append(average_class_note(record))
    return table


def _risk(record: Record, frequency: Any, profile: Any) -> Book:
    """Return the risk's years, each as a policy of one row, and all in the first year's class."""
    variance = record.refinements.variance
    if frequency is not None:
        risk = years_at(frequencies(frequency), len(record.formula.terms))
        if profile is None:
            return risk
        if not variance:
            raise SpecError("Give a frequency or a profile, not both.")
        table = _read_profile(profile, Columns(record.columns.policy, "", ""))
        return _in_class(risk, Classes(*variance.classes(table)))
    needed = [*record.variables, *filter(None, [record.columns.tariff])]
    if profile is None and needed:
        raise SpecError(
            "The coefficients depend on the a priori frequency. Give a frequency, such as 0.15, "
            f"or a profile with a value for each of: {', '.join(needed)}."
        )
    risk = record.arranged(_read_profile({} if profile is None else profile, record.columns))
    if absurd(record, risk, record.draws()).any():
        raise SpecError(
            "The profile's frequency is absurdly far from every fitted one. Check its values."
        )
    return _in_class(risk, risk.classes)


def _in_class(book: Book, classes: Classes | None) -> Book:
    """Put every policy in the first of some classes."""
    return replace(book, classes=classes and classes.take(np.zeros(book.n_policies, np.int64)))


def _read_profile(profile: Any, columns: Columns) -> Renewals:
    frame = _as_frame(profile)
    frame[columns.policy] = np.arange(len(frame))
    if name_key(columns.exposure) not in map(name_key, frame):
        columns = replace(columns, exposure=None)
    table = replace(read_renewals(frame, columns, decimal="."), source="the profile")
    if not table.exposure.all():
        raise SpecError("The profile has a year without exposure. Leave that year out.")
    return table


def _as_frame(profile: Any) -> pd.DataFrame:
    """Return a profile as one row, or one row a year."""
    if isinstance(profile, pd.DataFrame) and len(profile):
        return profile.reset_index(drop=True)
    if isinstance(profile, Mapping | pd.Series):
        values = {
            name: list(value) if pd.api.types.is_list_like(value) else [value]
            for name, value in profile.items()
        }
        size = max([1, *map(len, values.values())])
        if all(len(each) in (1, size) for each in values.values()):
            rows = {name: each * (size // len(each)) for name, each in values.items()}
            return pd.DataFrame(rows, index=range(size))
    raise SpecError(
        "A profile gives each rating factor one value, or one for each year, such as "
        "{'region': 'north', 'age': [30, 31, 32]}. Its lists must be equally long."
    )


def _evenly(years: int, claims: int) -> Pattern:
    each, left = divmod(claims, years)
    return (each,) * (years - left) + (each + 1,) * left


def _patterns(kinds: list[int], claims: int, most: dict[int, int]) -> Iterator[Pattern]:
    """Yield the ways that claims can fall, leaving out swaps between years of one kind."""
    if claims == 0:
        yield (0,) * len(kinds)
    elif sum(most.get(kind, claims) for kind in kinds) >= claims:
        for count in range(min(claims, most.get(kinds[0], claims)), -1, -1):
            for rest in _patterns(kinds[1:], claims - count, most | {kinds[0]: count}):
                yield (count, *rest)


def _in_one_year(kinds: list[int], claims: int) -> Iterator[Pattern]:
    for year in map(kinds.index, set(kinds)):
        yield (0,) * year + (claims,) + (0,) * (len(kinds) - year - 1)


def _extremes(risk: Book, laws: Laws, draws: Draws, cells: pd.MultiIndex) -> list[Pattern]:
    """Return each cell's cheapest pattern, and then its dearest.

    Without a saturated effect, a year's claims enter θ's likelihood as (θ / (1 + αλθ))^N. A claim
    moved to a year of lower λ then always raises the coefficient, so the extremes have all their
    claims in one year. With a saturated or a fading effect, every pattern is tried.
    """
    kinds = np.unique(np.c_[risk.base, risk.design], axis=0, return_inverse=True)[1].tolist()
    kinds = list(range(len(kinds))) if laws.fades else kinds
    candidates: list[list[Pattern]] = []
    room = _MOST_PATTERNS
    for years, claims in cells:
        if not (laws.shared and (laws.saturated or laws.fades)):
            candidates.append(list(_in_one_year(kinds[:years], claims)))
            continue
        candidates.append(list(islice(_patterns(kinds[:years], claims, {}), room + 1)))
        if (room := room - len(candidates[-1])) < 0:
            raise SpecError(
                f"The table's claims can fall over its years in more than {_MOST_PATTERNS:,} ways, "
                "too many to find their range. Ask for fewer years or claims."
            )
    everything = [pattern for cell in candidates for pattern in cell]
    means = _price(risk, laws, draws.thin(_SEARCH_DRAWS), everything, 0.5)[0]
    by_cell = np.split(means, np.cumsum(list(map(len, candidates)))[:-1])
    return [
        cell[pick(values)]
        for cell, values in zip(candidates, by_cell, strict=True)
        for pick in (np.argmin, np.argmax)
    ]


def _histories(risk: Book, patterns: list[Pattern]) -> Book:
    """Return a policy for each pattern, with that risk's years."""
    year = np.concatenate([np.arange(len(pattern)) for pattern in patterns])
    book = replace(
        risk.rows(year),
        n_policies=len(patterns),
        policy=np.cumsum(year == 0) - 1,
        period=year,
        claims=np.concatenate(patterns).astype(np.int64),
    )
    return _in_class(book, risk.classes).timed(
        year * 1.0, 1.0 if risk.time is None else -risk.time[0]
    )


def _price(
    risk: Book, laws: Laws, draws: Draws, patterns: list[Pattern], interval: float
) -> np.ndarray:
    """Return the mean coefficient and the ends of its interval, 3 × patterns."""
    place = {pattern: i for i, pattern in enumerate(dict.fromkeys(patterns))}
    book = _histories(risk, list(place))

    def work(part: np.ndarray) -> list[np.ndarray]:
        coefficient = Histories(book.take(part), laws).rating(draws).bm
        return [coefficient.mean(axis=0), *central_interval(coefficient, interval)]

    columns = np.empty((3, len(place)))
    for part, result in in_chunks("Coefficients", book, len(draws), work):
        columns[:, part] = result
    return columns[:, [place[pattern] for pattern in patterns]]
