"""Figures at every draw of a posterior, from exact values at a few of them.

What a history says is a smooth function of a few indices: its level of log λ, next period's, and
the variances. So a polynomial in those, fitted for each policy at some anchor draws, gives the
other draws for a small part of an integral's cost. A policy whose polynomial misses anchors that it
has not seen gets finer ones, and failing that the integral at every draw.

The anchors depend on the draws alone, and a policy's polynomial on its own rows alone.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from bayes_bm.likelihood.book import Book
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.indices import MOST_CHANGES, Space
from bayes_bm.likelihood.lanes import WIDTH
from bayes_bm.likelihood.parameters import Draws, remembered
from bayes_bm.likelihood.regression import RUN, extend, scratch_space
from bayes_bm.likelihood.threads import in_threads

_STAGES = ((2, 64), (3, 160), (4, 400))  # a degree, and its least number of anchors
# Of the root mean square error. A mean's error is about that over the root of the number of
# anchors, and a quantile's a few times that.
_TOLERANCE = 1.5e-3
_ANCHORS_A_TERM = 4
_LEAST_SAVING = 3  # draws for each anchor
_DRAWS_A_TASK = 500
_VALUES_AT_ONCE = 2**19  # so that a piece stays in cache

type Exact = Callable[[Histories, np.ndarray, Draws], Sequence[np.ndarray]]


def expand(
    history: Histories,
    draws: Draws,
    exact: Exact,
    relative: Sequence[bool],
    upcoming: Book | None = None,
    slack: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    *,
    by_sd: bool = False,
) -> Iterator[tuple[np.ndarray, Sequence[np.ndarray]]]:
    """Yield the positions of some policies with their outputs, each draws × those policies.

    ``exact`` gives the outputs for some of the histories, whose positions it is told. An output is
    positive and has its error judged as a share if it is ``relative``. Give ``upcoming`` if they
    depend on it. ``slack`` turns positions and their values, policies × outputs × anchors, into
    multiples of the tolerance. Outputs that grow like √v from a variance of zero need ``by_sd``.
    """
    left, flags = np.arange(history.book.n_policies), np.array(relative)
    for degree, least in _STAGES:
        if len(draws) < _LEAST_SAVING * least or not len(left):
            break
        some = history if len(left) == history.book.n_policies else history.take(left)
        space = Space(some, upcoming and upcoming.take(left), draws, by_sd)
        terms = _terms(space.n_curved, degree, MOST_CHANGES)
        count = max(least, _ANCHORS_A_TERM * (len(terms) - MOST_CHANGES))
        if len(draws) < _LEAST_SAVING * (count := -(-count // WIDTH) * WIDTH):
            break
        anchors, at_anchors = _anchors(draws, count)
        values = np.transpose(exact(some, left, at_anchors), (2, 0, 1))
        allowed = np.full(values.shape[:2], _TOLERANCE)
        with np.errstate(all="ignore"):
            allowed *= slack(left, values) if slack else 1.0
            units = values[:, :, :1].copy()
            ratios = np.log(np.where(values == units, 1.0, values / units))
            values = np.ascontiguousarray(np.where(flags[:, None], ratios, values - units))
        width = -(-len(draws) // RUN) * RUN
        parameters = space.parameters(anchors, width)
        accepted, step = np.empty(len(left), bool), max(1, _VALUES_AT_ONCE // (width * len(flags)))
        for first in range(0, len(left), step):
            own = slice(first, first + step)
            out = np.empty((len(flags), len(left[own]), width))
            known = values[own], allowed[own], flags, units[own, :, 0], scratch_space(terms, count)
            extend(parameters, space.indices(own), terms, *known, out, accepted[own])
            if len(done := left[own][accepted[own]]):
                yield done, [each[: len(done), : len(draws)].T for each in out]
        left = left[~accepted]
    if len(left):
        some = history if len(left) == history.book.n_policies else history.take(left)
        yield left, _at_every_draw(exact, some, left, draws)


def _at_every_draw(
    exact: Exact, history: Histories, which: np.ndarray, draws: Draws
) -> Sequence[np.ndarray]:
    """A saturated effect's tables make even one policy slow, so the cores share its draws."""
    if not history.laws.saturated or len(which) > WIDTH or len(draws) <= _DRAWS_A_TASK:
        return exact(history, which, draws)
    runs = [draws[i : i + _DRAWS_A_TASK] for i in range(0, len(draws), _DRAWS_A_TASK)]
    parts = in_threads(lambda run: exact(history, which, run), runs)
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


@cache
def _terms(n_curved: int, degree: int, n_straight: int) -> np.ndarray:
    """Return each term as an earlier one and the index that multiplies it."""
    powers: list[tuple[int, ...]] = [()]
    for size in range(1, degree + 1):
        powers += combinations_with_replacement(range(n_curved), size)
    powers += [(n_curved + j,) for j in range(n_straight)]
    return np.array([(0, 0), *((powers.index(each[:-1]), each[-1]) for each in powers[1:])])


@remembered
def _anchors(draws: Draws, count: int) -> tuple[np.ndarray, Draws]:
    """Choose draws at even ranks of the leading variance, and at the extremes of each."""
    variances = [x for x in draws.scalars.T if np.ptp(x)]
    ends = sorted({int(end(each)) for each in variances for end in (np.argmin, np.argmax)})
    order = np.argsort(variances[0], kind="stable") if variances else np.arange(len(draws))
    count -= len(ends)
    ranks = (2 * np.arange(count) + 1) * len(order) // (2 * count)
    anchors = np.append(order[ranks], ends).astype(np.int64)
    return anchors, draws[anchors]
