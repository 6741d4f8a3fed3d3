"""A period's factor in the integrand when the period has a random effect of its own.

The factor, ∫ s^n (1 + αμs)^−(n + 1/α) g(s) ds, depends on the period only through its count n
and x = log μ. So it is tabulated over x for each count that occurs, and interpolated: a double
integral for little more than the cost of a single one. Only the pages of the table that some
history reaches are computed. A look-up that meets an empty page gives NaN and asks for the page.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bm.likelihood import periods as plain
from bayes_bm.likelihood.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    anywhere,
    clip,
    exp,
    floor,
    gather8,
    inlined,
    inner,
    load,
    log,
    missing,
    offset,
    pointer,
    spread,
    store,
    where,
)
from bayes_bm.likelihood.quadrature import Effect, Nodes, trapezoid_rule, variance_score

_LOWEST, _HIGHEST = -30.0, 20.0  # of x; further left the factor is constant
_VALUE, _SLOPE, _ALPHA_SCORE, _VARIANCE_SCORE = range(4)
_STIFFEST = 3000.0
_INNER_REFINE = 1.2  # the table's errors add up over a history's periods


class Table(NamedTuple):
    """Four sheets (the log factor and its three derivatives) of counts × grid points."""

    values: Pointer
    sheet: int
    points: int
    step: float
    wanted: Pointer  # a flag, then a row of positions that were found empty


class Periods(NamedTuple):
    """The periods of ``WIDTH`` histories, a row each."""

    rate: Pointer
    log_rate: Pointer
    table_row: Pointer
    size: int
    table: Table


def table_space(counts: int, refine: float) -> np.ndarray:
    """Allocate room for the finest table that ``clear_table`` can lay out."""
    return np.empty(4 * WIDTH + 4 * counts * (math.ceil(500 * math.sqrt(refine)) + 2 * WIDTH))


@inner
def clear_table(space: np.ndarray, counts: int, noise: float, refine: float) -> Table:
    """Lay out an empty table. The less noise, the more the factor bends, and the finer the grid."""
    step = 0.28 * (1 + 1 / (noise + 1 / _STIFFEST)) ** -0.125 / math.sqrt(refine)
    points = (int((_HIGHEST - _LOWEST) / step) // WIDTH + 1) * WIDTH
    for i in range(counts * points):
        space[4 * WIDTH + i] = np.nan
    space[0] = 0.0
    return Table(pointer(space, 4 * WIDTH), counts * points, points, step, pointer(space, 0))


@inner
def _fill_page(
    table: Table, page: int, count: float, alpha: float, effect: Effect, refine: float, nodes: Nodes
) -> None:
    # The last two rows of ``wanted`` serve as the rate and count of one-period histories.
    rate, claims = offset(table.wanted, 2), offset(table.wanted, 3)
    for lane in range(WIDTH):
        rate[lane] = _LOWEST + (page * WIDTH % table.points + lane) * table.step
    mean = exp(load(rate, 0))
    store(rate, 0, mean)
    store(claims, 0, spread(count))
    period = plain.Periods(rate, claims, 1, int(count > 0), alpha)
    refine *= _INNER_REFINE
    value, scale, first, last = plain.integrate(period, spread(count), mean, effect, refine, nodes)
    alpha_score = plain.scores(period, nodes, first, last, scale, rate)
    pages = table.sheet // WIDTH
    store(table.values, _VALUE * pages + page, clip(value, -1e300, 1e300))
    store(table.values, _SLOPE * pages + page, load(rate, 0) * mean)
    store(table.values, _ALPHA_SCORE * pages + page, alpha_score)
    score = variance_score(effect, nodes, first, last) * scale
    store(table.values, _VARIANCE_SCORE * pages + page, score)


@inner
def fill_wanted(
    table: Table, counts: np.ndarray, alpha: float, effect: Effect, refine: float, nodes: Nodes
) -> bool:
    """Compute the pages that a look-up asked for, and say whether there were any."""
    if table.wanted[0] == 0.0:
        return False
    table.wanted[0] = 0.0
    for lane in range(WIDTH):
        position = int(table.wanted[WIDTH + lane])
        row = position // table.points
        # The nodes go on to either side, so their pages are computed before they are missed.
        start = max(position - WIDTH // 4, row * table.points)
        stop = min(position + 7 + WIDTH // 4, (row + 1) * table.points - 1)
        for page in range(start // WIDTH, stop // WIDTH + 1):
            if math.isnan(table.values[page * WIDTH]):
                _fill_page(table, page, counts[row], alpha, effect, refine, nodes)
    return True


@inner
def take_logs(periods: Periods) -> None:
    """Fill in the periods' log rates."""
    for t in range(periods.size):
        store(periods.log_rate, t, log(clip(load(periods.rate, t), 1e-300, 1e300)))


@inlined
def _locate(periods: Periods, t: int, u: Lanes) -> tuple[Lanes, tuple[Lanes, ...]]:
    """Return the position of the eight grid points around x, and Lagrange's weights for them."""
    table = periods.table
    x = (load(periods.log_rate, t) + u - _LOWEST) * (1 / table.step)
    x = clip(x, 3.0, table.points - 5.0)
    start = floor(x) - 3.0
    d0 = x - start
    d1, d2, d3, d4, d5, d6, d7 = d0 - 1, d0 - 2, d0 - 3, d0 - 4, d0 - 5, d0 - 6, d0 - 7
    present = where(load(periods.rate, t) > 0.0, 1.0, 0.0)  # short histories are padded
    p01, p23, p45, p67 = d0 * d1, d2 * d3, d4 * d5, d6 * d7
    low, high = p01 * p23 * present, p45 * p67 * present
    a, b, c, d = p23 * high, p01 * high, low * p67, low * p45
    weights = (
        a * d1 * (-1 / 5040),
        a * d0 * (1 / 720),
        b * d3 * (-1 / 240),
        b * d2 * (1 / 144),
        c * d5 * (-1 / 144),
        c * d4 * (1 / 240),
        d * d7 * (-1 / 720),
        d * d6 * (1 / 5040),
    )
    return load(periods.table_row, t) * table.points + start, weights


@inlined
def _interpolate(table: Table, sheet: int, position: Lanes, w: tuple[Lanes, ...]) -> Lanes:
    y = gather8(table.values, position + sheet * table.sheet)
    left = y[0] * w[0] + y[1] * w[1] + y[2] * w[2] + y[3] * w[3]
    return left + (y[4] * w[4] + y[5] * w[5] + y[6] * w[6] + y[7] * w[7])


@inlined
def _ask_if_empty(table: Table, position: Lanes, value: Lanes) -> None:
    if anywhere(missing(value)) and table.wanted[0] == 0.0:
        table.wanted[0] = 1.0
        store(table.wanted, 1, position)


@inlined
def _factor(periods: Periods, u: Lanes, theta: Lanes) -> tuple[Lanes, Lanes]:
    total = spread(0.0)
    for t in range(periods.size):
        position, weights = _locate(periods, t, u)
        value = _interpolate(periods.table, _VALUE, position, weights)
        _ask_if_empty(periods.table, position, value)
        total += value
    return total, total


@inlined
def _factor_slopes(periods: Periods, u: Lanes, theta: Lanes) -> tuple[Lanes, Lanes]:
    table = periods.table
    slope, bend = spread(0.0), spread(0.0)
    for t in range(periods.size):
        position, weights = _locate(periods, t, u)
        y = gather8(table.values, position)
        _ask_if_empty(table, position, y[0] + y[7])
        slope += _interpolate(table, _SLOPE, position, weights) + (y[0] + y[7]) * 0.0
        second = (y[2] - y[3] - y[4] + y[5]) * (0.5 / table.step**2)
        bend += where(load(periods.rate, t) > 0.0, second, 0.0)
    return slope, bend


integrate = trapezoid_rule(_factor, _factor_slopes)


@inner
def scores(
    periods: Periods, nodes: Nodes, first: int, last: int, scale: Lanes, out: Pointer
) -> tuple[Lanes, Lanes]:
    """Store d/dλ of the log integral for each period in ``out``; return d/d log α, d/d log b."""
    table = periods.table
    alpha_score, saturated_score = spread(0.0), spread(0.0)
    for t in range(periods.size):
        slope = spread(0.0)
        for k in range(first, last + 1):
            weight = load(nodes.weight, k) * scale
            position, weights = _locate(periods, t, load(nodes.u, k))
            slope += weight * _interpolate(table, _SLOPE, position, weights)
            alpha_score += weight * _interpolate(table, _ALPHA_SCORE, position, weights)
            saturated_score += weight * _interpolate(table, _VARIANCE_SCORE, position, weights)
        store(out, t, slope / clip(load(periods.rate, t), 1e-300, 1e300))
    return alpha_score, saturated_score
