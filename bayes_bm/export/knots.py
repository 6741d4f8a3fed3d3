"""The knots or bands by which a table follows any function of a number."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from bayes_bm.export.tables import Axis

_TOLERANCE = 6e-4  # of a factor's logarithm
_BEYOND = 0.25  # of the book's range, by which a table goes further on each side
_NO_PRICE, _MOST_POINTS = -1e3, 5000


def _short(low: float, high: float) -> float:
    """Return a number of few digits in the middle half of a range."""
    return round((low + high) / 2, -math.floor(math.log10((high - low) / 2)))


def reach(values: np.ndarray) -> tuple[float, float]:
    """Return round ends somewhat beyond some values. Positive values stay positive."""
    low, high = float(values.min()), float(values.max())
    margin = _BEYOND * (high - low or abs(high) or 1)
    lowest = _short(low - 1.5 * margin, low - margin / 2)
    if low >= 0 >= lowest:
        lowest = low and _short(0, low)
    return lowest, _short(high + margin / 2, high + 1.5 * margin)


def numeric_axis(
    column: str,
    logs: Callable[[np.ndarray], np.ndarray],
    ends: tuple[float, float],
    hints: Iterable[float],
    base: float,
    whole: bool = False,
) -> Axis | None:
    """Follow ``logs``, which gives a row of values for each number, or return None if it is wild.

    ``hints`` are places where it may do something that a regular search would miss. With
    ``whole``, a curve's knots are whole numbers, except at a jump.
    """
    low, high = ends
    step = min(
        x for x in np.outer(10.0 ** np.arange(-12, 16), [1, 2, 5]).flat if x * 12 >= high - low
    )
    ticks = np.arange(math.ceil(low / step), high / step) * step
    shown = [low, high, base, *(float(f"{x:.12g}") for x in ticks)]
    even = [_short(*pair) for pair in pairwise(np.linspace(low, high, 40))]
    even += list(np.arange(math.ceil(low), high)) if whole and high - low < 500 else []
    x = np.unique([*shown, *even, *(each for each in hints if low < each < high)])

    def at(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(logs(points), nan=_NO_PRICE)

    def is_jump(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return right - left < 1e-9 * np.maximum(np.abs(left), 0.01 * (high - low))

    y, unsure = at(x), np.ones(len(x) - 1, bool)
    while len(k := np.flatnonzero(unsure & ~is_jump(x[:-1], x[1:]))):
        if len(x) > _MOST_POINTS * 20:
            return None
        middle = np.array([_short(x[i], x[i + 1]) for i in k])
        along, found = ((middle - x[k]) / (x[k + 1] - x[k]))[:, None], at(middle)
        off = np.abs(found - y[k] - along * (y[k + 1] - y[k])).max(axis=1) > _TOLERANCE / 4
        unsure[:], k = False, k[off]
        unsure[k] = True
        x, y = np.insert(x, k + 1, middle[off]), np.insert(y, k + 1, found[off], axis=0)
        unsure = np.insert(unsure, k + 1, True)

    def goes_on(end: int, sign: int) -> bool:
        """Say whether it keeps its value beyond an end, as a spline or a band does."""
        far = x[end] + sign * (high - low) * np.array([0.3, 1.7, 1000])
        return bool(np.abs(at(far) - y[end]).max() < 1e-9)

    low, high = -math.inf if goes_on(0, -1) else low, math.inf if goes_on(-1, 1) else high
    moves = np.abs(np.diff(y, axis=0)).max(axis=1) > 1e-9
    jumps = np.diff(x) < 1e-8 * np.maximum(np.abs(x[1:]), ends[1] - ends[0])
    if not (moves & ~jumps).any():
        return Axis(column, "band", tuple(x[np.append(True, moves)].tolist()), low, high)
    used = np.append(jumps, True) | np.append(True, jumps) | (x % 1 == 0) | (not whole)
    first, last = np.flatnonzero(moves)[[0, -1]] + [0, 1]
    if math.isinf(low):  # where it stays flat, the table ends
        used[:first], used[first] = False, True
    if math.isinf(high):
        used[last:], used[last] = False, True
    x, y = x[used], y[used]
    kept = _thinned(x, y, np.isin(x, [*shown, x[0], x[-1]]))
    return (
        Axis(column, "curve", tuple(x[kept].tolist()), low, high)
        if kept.sum() < _MOST_POINTS
        else None
    )


def _thinned(x: np.ndarray, y: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Add the worst missed point between kept ones, until none is missed (Douglas and Peucker)."""
    spans = list(pairwise(np.flatnonzero(kept)))
    while spans:
        a, b = spans.pop()
        line = y[a] + ((x[a:b] - x[a]) / (x[b] - x[a]))[:, None] * (y[b] - y[a])
        if (missed := np.abs(y[a:b] - line).max(axis=1)).max() > _TOLERANCE:
            kept[worst := a + missed.argmax()] = True
            spans += [(a, worst), (worst, b)]
    return kept
