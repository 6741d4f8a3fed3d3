"""The trapezoid rule over u = log θ, for ``WIDTH`` claim histories at once.

The integrand, θ^N × (a factor for each period) × (the density of u), is log-concave and analytic
in a strip, so the error of the trapezoid rule falls exponentially as the step shrinks. The rule
starts near the mode and walks outward until a node no longer counts. A lane's nodes depend on
that lane alone, so a policy's result does not depend on the policies computed beside it.
"""

import math
from typing import Any, NamedTuple

from numba import int64

from bayes_bm.likelihood.lanes import (
    Lanes,
    Pointer,
    absolute,
    anywhere,
    clip,
    exp,
    inlined,
    inner,
    load,
    log,
    log1p,
    missing,
    offset,
    spread,
    sqrt,
    store,
    where,
)

NO_EFFECT, GAMMA, LOGNORMAL = 0, 1, 2

CENTRE = 1024  # the scratch row of the first node, and so the most nodes on either side
NODE_ROWS = 2 * CENTRE
SMALLEST_VARIANCE = 1e-9  # below this the gamma density loses its digits

_STIRLING_FROM = 16
_GAUSSIAN_STEP = 1.1  # in posterior standard deviations
_WIDEST_STEP = 0.62  # in u: exp(−θ) is analytic only within π/2 of the real line
_LAST_WEIGHT = 2e-7  # the walk ends at the first node this light; the next is far lighter


class Effect(NamedTuple):
    """A mean-one random effect: its law, and each lane's constants of the density of its log."""

    law: int
    variance: Lanes
    precision: Lanes  # gamma: the shape, 1/v; lognormal: 1/σ²
    constant: Lanes
    constant_slope: Lanes  # of the constant, against log v


class Nodes(NamedTuple):
    """Scratch rows, one a node."""

    u: Pointer
    theta: Pointer
    height: Pointer  # the log integrand
    weight: Pointer  # relative to the first node's
    extra: Pointer  # whatever the periods' factor leaves for the gradient


@inlined
def nodes_in(memory: Pointer, rows: int) -> Nodes:
    """Lay out so many nodes in five times as many rows of memory."""
    return Nodes(
        memory,
        offset(memory, rows),
        offset(memory, 2 * rows),
        offset(memory, 3 * rows),
        offset(memory, 4 * rows),
    )


@inner
def describe(law: int, variance: Lanes) -> Effect:
    """Work out an effect's constants. Its variance is zero in every lane or in none."""
    if law == NO_EFFECT or not anywhere(variance > 0.0):
        zero = spread(0.0)
        return Effect(NO_EFFECT, zero, zero, zero, zero)
    variance = clip(variance, SMALLEST_VARIANCE, 1e300)
    if law == LOGNORMAL:
        sigma2 = log1p(variance)
        slope = -0.5 / sigma2 * variance / (variance + 1.0)
        return Effect(law, variance, 1.0 / sigma2, log(sigma2 * (2 * math.pi)) * -0.5, slope)
    # The constant is a log a − a − log Γ(a), and its derivative log a − ψ(a). Stirling's series
    # gives both without cancellation at a large argument, and a recurrence gets there.
    shape = 1.0 / variance
    small = shape < _STIRLING_FROM
    product, product_slope = spread(1.0), spread(0.0)
    for j in range(_STIRLING_FROM):
        product, product_slope = product * (shape + j), product_slope * (shape + j) + product
    x = where(small, shape + _STIRLING_FROM, shape)
    r, log_x = 1.0 / (x * x), log(x)
    gap = 0.5 / x + r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
    gap += where(small, log(shape) - log_x + product_slope / product, 0.0)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x
    constant = (log_x - math.log(2 * math.pi)) * 0.5 - series
    shift = shape * log(shape) - x * log_x + _STIRLING_FROM + log(product)
    return Effect(law, variance, shape, constant + where(small, shift, 0.0), 0.0 - shape * gap)


@inlined
def log_density(effect: Effect, u: Lanes, theta: Lanes) -> Lanes:
    """Return the log density of u, less its constant."""
    if effect.law == GAMMA:
        return (u - (theta - 1.0)) * effect.precision
    centred = u + 0.5 / effect.precision
    return centred * centred * (-0.5 * effect.precision)


@inner
def variance_score(effect: Effect, nodes: Nodes, first: int, last: int) -> Lanes:
    """Return the weighted sum over nodes of d log density / d log v."""
    total = spread(0.0)
    if effect.law == NO_EFFECT:
        return total
    chain = effect.precision * effect.variance / (effect.variance + 1.0)
    for k in range(first, last + 1):
        u = load(nodes.u, k)
        density = log_density(effect, u, load(nodes.theta, k))
        if effect.law == GAMMA:
            score = effect.constant_slope - density
        else:
            score = effect.constant_slope - (density + (u + 0.5 / effect.precision) * 0.5) * chain
        total += load(nodes.weight, k) * score
    return total


@inlined
def _keep(
    nodes: Nodes, k: int, u: Lanes, theta: Lanes, height: Lanes, weight: Lanes, extra: Lanes
) -> None:
    store(nodes.u, k, u)
    store(nodes.theta, k, theta)
    store(nodes.height, k, height)
    store(nodes.weight, k, weight)
    store(nodes.extra, k, extra)


def trapezoid_rule(factor: Any, factor_slopes: Any) -> Any:
    """Compile the rule for one kind of period.

    ``factor(periods, u, theta)`` gives the log of the periods' factors and a value to keep for
    the gradient; ``factor_slopes`` gives the first two derivatives of that log against u.
    """

    @inner
    def find_mode(periods: Any, claims: Lanes, rate: Lanes, effect: Effect) -> tuple[Lanes, Lanes]:
        # Newton's method inside a bracket. A rough mode is enough: shifting the nodes of a
        # trapezoid rule does not change its accuracy.
        u = log((claims * effect.variance + 1.0) / (rate * effect.variance + 1.0))
        low, high = spread(-1e3), spread(1e3)
        curvature = spread(1.0)
        searching = curvature > 0.0
        for _ in range(60):
            theta = exp(u)
            slope, bend = factor_slopes(periods, u, theta)
            if effect.law == GAMMA:
                slope += claims + (1.0 - theta) * effect.precision
                bend = theta * effect.precision - bend
            else:
                slope += claims - 0.5 - u * effect.precision
                bend = effect.precision - bend
            bend = clip(bend, 1e-12, 1e300)
            curvature = where(searching, bend, curvature)
            step = clip(slope / bend, -2.0, 2.0)
            low, high = where(slope > 0.0, u, low), where(slope < 0.0, u, high)
            far = (step * step * (bend + 4.0) > 0.2) & (absolute(slope) > 0.0)
            ahead = u + step
            ahead = where(ahead > high, (low + high) * 0.5, ahead)
            ahead = where(ahead < low, (low + high) * 0.5, ahead)
            u = where(searching & (absolute(slope) > 0.0), ahead, u)
            searching = searching & far
            if not anywhere(searching):
                break
        return u, curvature

    @inner
    def integrate(
        periods: Any, claims: Lanes, rate: Lanes, effect: Effect, refine: float, nodes: Nodes
    ) -> tuple[Lanes, Lanes, int, int]:
        """Return the log integral, one over the sum of weights, and the first and last node.

        ``claims`` and ``rate`` are the histories' totals. ``refine`` divides the step.
        """
        if effect.law == NO_EFFECT:
            zero, one = spread(0.0), spread(1.0)
            height, extra = factor(periods, zero, one)
            _keep(nodes, int64(CENTRE), zero, one, height, one, extra)
            return height, one, CENTRE, CENTRE
        mode, curvature = find_mode(periods, claims, rate, effect)
        step = 1.0 / sqrt(curvature * _GAUSSIAN_STEP**-2 + _WIDEST_STEP**-2)
        # A quarter step off the mode cancels the leading error of a bell-shaped integrand,
        # which would otherwise have one sign for every policy and add up over a book.
        mode += step * (0.25 / refine)
        # With a gamma effect and few claims the left tail falls only like θ^(1/v + N), so there
        # the nodes spread out exponentially: u = mode + step × (t − stretch × exp(−t/2)).
        stretch = spread(0.0)
        if effect.law == GAMMA:
            stretch = where(claims + effect.precision < 3.5, 0.1, 0.0)
        stretched = anywhere(stretch > 0.0)
        spacing, lightest = 1 / refine, _LAST_WEIGHT / refine**4
        centre_theta, centre_ratio = exp(mode), exp(step * spacing)
        narrowing = math.exp(-0.5 * spacing) if stretched else 1.0
        peak, total = spread(0.0), spread(0.0)
        first = last = CENTRE
        for direction in (1, -1):
            k = CENTRE if direction == 1 else CENTRE - 1
            growth = narrowing if direction == 1 else 1 / narrowing
            bulge = stretch if direction == 1 else stretch * growth
            walking = step > 0.0
            ratio = centre_ratio if direction == 1 else 1.0 / centre_ratio
            theta = centre_theta if direction == 1 else centre_theta * ratio
            while 0 <= k < NODE_ROWS:
                u = mode + step * ((k - CENTRE) * spacing - bulge)
                if stretched:
                    theta = where(stretch > 0.0, exp(u), theta)
                height, extra = factor(periods, u, theta)
                height += claims * u + log_density(effect, u, theta)
                if k == CENTRE:
                    peak = height
                weight = where(walking, exp(height - peak) * (bulge * 0.5 + 1.0), 0.0)
                _keep(nodes, k, u, theta, height, weight, extra)
                total += where(missing(height), height, weight)
                first, last = min(first, k), max(last, k)
                walking = weight > lightest
                if not anywhere(walking):
                    break
                k += direction
                bulge *= growth
                theta *= ratio
        value = peak + log(total * step * spacing) + effect.constant
        return value, 1.0 / total, first, last

    return integrate
