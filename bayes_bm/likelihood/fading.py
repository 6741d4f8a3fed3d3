"""The kernel for an effect that fades: a filter on one grid of u = log θ for each history.

From one period to the next, θ stays with probability r = exp(−fading × gap) and is otherwise
drawn afresh. So θ's distribution is r times the last period's plus 1 − r times its law, and the
period's claims then update it. The work is periods × nodes, and a backward pass gives the slopes.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bm.likelihood.kernel import (
    GRADIENT,
    QUANTILES,
    RATING,
    Layout,
    gather_rates,
    lane_variances,
    scatter_slopes,
)
from bayes_bm.likelihood.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    anywhere,
    clip,
    compiled,
    exp,
    inlined,
    inner,
    load,
    log,
    log1p,
    offset,
    pointer,
    spread,
    sqrt,
    store,
    where,
)
from bayes_bm.likelihood.quadrature import (
    GAMMA,
    SMALLEST_VARIANCE,
    Effect,
    Nodes,
    describe,
    log_density,
    nodes_in,
    variance_score,
)
from bayes_bm.likelihood.quantiles import quantiles

_GAUSSIAN_STEP, _WIDEST_STEP = 1.0, 0.55  # as in `quadrature`, where one bell is fitted closely
_LAST_DROP = 15.0  # the walk ends where every run of periods has fallen this far from its top
_RANGE = 300.0  # of a log factor, either way: products of two then stay normal numbers


class Times(NamedTuple):
    """In years: by slot since the period before, and by history until the one that is priced."""

    gap: np.ndarray
    ahead: np.ndarray


class _Chain(NamedTuple):
    """``WIDTH`` histories. The first five have a row a period, the last three one a node too."""

    rate: Pointer
    claims: Pointer
    gap: Pointer
    top: Pointer  # what is taken out of a period's log factor
    scale: Pointer  # one over what is left of its probability
    factor: Pointer
    state: Pointer  # P(node | the claims so far), but for ``scale``
    common: Pointer  # log(1 + αμ) / α
    size: int
    alpha: float
    fading: float


def scratch_space(layout: Layout, refine: float) -> tuple[int, np.ndarray]:
    """Return the most nodes on either side, and one call's memory. Most of it is never touched."""
    longest = int(np.diff(layout.block_start).max(initial=0))
    half = int(refine * (100 + 25 * math.sqrt(longest * layout.counts[-1] + 10)))
    rows = 2 * half * (5 + 3 * longest) + 2 * longest
    return half, np.empty(rows * WIDTH + 2 * layout.claims.size)


@inner
def _step(chain: _Chain, effect: Effect) -> tuple[Lanes, Lanes]:
    """Return a step that suits the sharpest posterior of any run of periods, and the total λ."""
    claims, rate, count = spread(0.0), spread(0.0), spread(1e-9)
    for t in range(chain.size):
        claims += load(chain.claims, t)
        rate += load(chain.rate, t)
        count += where(load(chain.rate, t) > 0.0, 1.0, 0.0)
    bend = claims
    if effect.law != GAMMA:
        # At a mode the periods bend by y(1 − y/S), with S = N + T/α and y at most this.
        most = claims + log1p(rate / effect.precision) * effect.precision
        inverse = chain.alpha / (claims * chain.alpha + count)
        most = where(most * inverse > 0.5, 0.5 / inverse, most)
        bend = most * (1.0 - most * inverse)
    return 1.0 / sqrt((bend + effect.precision) * _GAUSSIAN_STEP**-2 + _WIDEST_STEP**-2), rate


@inner
def _lay_out(
    chain: _Chain, effect: Effect, refine: float, tilt: float, half: int, nodes: Nodes
) -> tuple[int, int]:
    """Walk out from θ = 1, and keep each node's weight under the law and its periods' log factors.

    No run of periods falls more slowly than the law times the factors that still rise, so the
    walk follows that. ``tilt`` is the power of θ that will be averaged.
    """
    step, rate = _step(chain, effect)
    step *= 1 / refine
    level = effect.constant + log(step)
    # Left of every mode, a gamma effect's nodes spread out as those of a clean history do.
    wide = 1.0 / sqrt(effect.precision * _GAUSSIAN_STEP**-2 + _WIDEST_STEP**-2)
    lowest, stretch = 0.0 - log1p(rate * effect.variance), spread(0.0)
    if effect.law == GAMMA:
        stretch = where(effect.precision < 3.5, 0.1, 0.0)
    stretched, limit = anywhere(stretch > 0.0), -_LAST_DROP - 4 * math.log(refine)
    for t in range(chain.size):
        store(chain.top, t, spread(-1e300))
    first = last = half
    for direction in (1, -1):
        k = half if direction == 1 else half - 1
        x, drop, walking = step * (k - half), spread(0.0), step > 0.0
        while 0 <= k < 2 * half:
            bulge = stretch * exp((lowest - x) * 0.5 / wide) if stretched else stretch
            u = x - bulge * wide
            theta, before = exp(u), k if k == half else k - direction
            height = where(walking, log_density(effect, u, theta), -1e300)
            weight = exp(clip(height + level, -2 * _RANGE, _RANGE)) * (bulge * 0.5 + 1.0)
            store(nodes.u, k, u)
            store(nodes.theta, k, theta)
            store(nodes.height, k, height)
            store(nodes.weight, k, where(walking, weight, 0.0))
            drop += height - load(nodes.height, before) + step * (tilt * (direction == 1))
            for t in range(chain.size):
                mean, claims = load(chain.rate, t) * theta, load(chain.claims, t)
                common = log1p(mean * chain.alpha) * (1 / chain.alpha) if chain.alpha else mean
                value = claims * u - common * (claims * chain.alpha + 1.0)
                store(chain.factor, k * chain.size + t, value)
                store(chain.common, k * chain.size + t, common)
                store(chain.top, t, clip(value + height + level, load(chain.top, t), 1e300))
                drop += clip(value - load(chain.factor, before * chain.size + t), 0.0, 1e300)
            first, last = min(first, k), max(last, k)
            drop = clip(drop, -1e300, 0.0)
            walking = walking & (drop > limit)
            if not anywhere(walking):
                break
            x += where(walking, step * direction, 0.0)
            k += direction
    return first, last


@inlined
def _filtered(chain: _Chain, nodes: Nodes, k: int, t: int) -> Lanes:
    """Return a node's probability after period t, or before the first."""
    if t < 0:
        return load(nodes.weight, k)
    return load(chain.state, k * chain.size + t) * load(chain.scale, t)


@inner
def _forward(chain: _Chain, nodes: Nodes, first: int, last: int) -> Lanes:
    """Return the log integral. The periods' log factors become factors."""
    value = spread(0.0)
    for t in range(chain.size):
        stays, top = exp(load(chain.gap, t) * -chain.fading), load(chain.top, t)
        total = spread(1e-300)
        for k in range(first, last + 1):
            at = k * chain.size + t
            factor = exp(clip(load(chain.factor, at) - top, -_RANGE, 2 * _RANGE))
            state = _filtered(chain, nodes, k, t - 1) * stays
            state = (state + load(nodes.weight, k) * (1.0 - stays)) * factor
            store(chain.factor, at, factor)
            store(chain.state, at, state)
            total += state
        store(chain.scale, t, 1.0 / total)
        value += where(load(chain.rate, t) > 0.0, log(total) + top, 0.0)
    return value


@inner
def _backward(
    chain: _Chain, effect: Effect, nodes: Nodes, first: int, last: int, out: Pointer
) -> tuple[Lanes, Lanes, Lanes]:
    """Store d/dλ for each period in ``out``. Return the slopes against log v, α and fading."""
    # What later claims say of each node, and how often θ is drawn afresh there, over its weight.
    later, drawn = nodes.extra, nodes.height
    for k in range(first, last + 1):
        store(later, k, spread(1.0))
        store(drawn, k, spread(0.0))
    by_alpha, by_fading = spread(0.0), spread(0.0)
    for t in range(chain.size - 1, -1, -1):
        rate, decay = load(chain.rate, t), load(chain.gap, t) * -chain.fading
        damped, fresh, stays = spread(0.0), spread(0.0), exp(decay)
        for k in range(first, last + 1):
            at, theta = k * chain.size + t, load(nodes.theta, k)
            smoothed = _filtered(chain, nodes, k, t) * load(later, k)
            damped += smoothed * theta / (rate * chain.alpha * theta + 1.0)
            by_alpha += smoothed * load(chain.common, at)
            store(later, k, load(later, k) * load(chain.factor, at) * load(chain.scale, t))
            fresh += load(nodes.weight, k) * load(later, k)
        store(out, t, (load(chain.claims, t) * -chain.alpha - 1.0) * damped)
        by_alpha += load(out, t) * rate
        kept = spread(0.0)
        for k in range(first, last + 1):
            kept += _filtered(chain, nodes, k, t - 1) * load(later, k)
            store(drawn, k, load(drawn, k) + load(later, k) * (1.0 - stays))
            store(later, k, load(later, k) * stays + fresh * (1.0 - stays))
        by_fading += (kept - fresh) * stays * decay
    for k in range(first, last + 1):
        store(nodes.weight, k, load(nodes.weight, k) * (load(drawn, k) + load(later, k)))
    return variance_score(effect, nodes, first, last), by_alpha, by_fading


@inner
def _buhlmann(chain: _Chain, variance: Lanes) -> tuple[Lanes, Lanes]:
    """Return the sum of the weights, and the coefficient less one, by Kalman's recursion."""
    unknown, factor, excess = variance, spread(0.0), spread(0.0)
    for t in range(chain.size):
        rate, stays = load(chain.rate, t), exp(load(chain.gap, t) * -chain.fading)
        unknown = variance - (variance - unknown) * stays * stays
        gain = unknown / ((unknown + (variance + 1.0) * chain.alpha) * rate + 1.0)
        left = 1.0 - gain * rate
        factor = factor * stays * left + gain * rate
        excess = excess * stays * left + gain * (load(chain.claims, t) - rate)
        unknown *= left
    return factor, excess


@inner
def _to_next_period(chain: _Chain, nodes: Nodes, first: int, last: int, stays: Lanes) -> Lanes:
    """Make the nodes' heights those of next period's θ, and return the highest."""
    peak = spread(-1e300)
    for k in range(first, last + 1):
        weight = load(nodes.weight, k)
        ratio = _filtered(chain, nodes, k, chain.size - 1) / weight * stays + (1.0 - stays)
        height = where(weight > 0.0, load(nodes.height, k) + log(ratio + 1e-200), -1e6)
        store(nodes.height, k, height)
        store(nodes.weight, k, where(weight > 0.0, 1.0, 0.0))
        peak = clip(height, peak, 1e300)
    return peak


@compiled
def filter_shard(
    task: int,
    layout: Layout,
    times: Times,
    law: int,
    rates: np.ndarray,
    variances: np.ndarray,
    by_class: np.ndarray,
    refine: float,
    half: int,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do what `integrate_shard` does, for periods that stand in order of time.

    ``variances`` is draws × (v, α, b, fading), and GRADIENT's last output is against log fading.
    RATING and QUANTILES are of the period that is priced.
    """
    blocks, count = layout.block_with_claims.size, 2 * half
    rows, longest = layout.block_start[blocks], 0
    for block in range(blocks):
        longest = max(longest, layout.block_start[block + 1] - layout.block_start[block])
    rate = pointer(scratch, 0)
    slopes, top = offset(rate, rows), offset(rate, 2 * rows)
    memory = offset(top, 2 * longest)
    nodes = nodes_in(memory, count)
    for draw in range(rates.shape[0]):
        gather_rates(layout, rates, draw, rate)
        effect = describe(law, spread(max(variances[draw, 0], SMALLEST_VARIANCE)))
        for block in range(blocks):
            start = layout.block_start[block]
            if by_class.shape[1]:
                known = pointer(by_class, draw * by_class.shape[1])
                variance = lane_variances(known, layout, block, nodes.extra)
                effect = describe(law, variance + 1e-300)
            chain = _Chain(
                offset(rate, start),
                pointer(layout.claims, start * WIDTH),
                pointer(times.gap, start * WIDTH),
                top,
                offset(top, longest),
                offset(memory, 5 * count),
                offset(memory, (5 + longest) * count),
                offset(memory, (5 + 2 * longest) * count),
                layout.block_start[block + 1] - start,
                variances[draw, 1] if variances[draw, 1] > 1e-100 else 0.0,
                variances[draw, 3],
            )
            first, last = _lay_out(chain, effect, refine, 1.0 * (task == RATING), half, nodes)
            value = _forward(chain, nodes, first, last)
            result = pointer(out, (draw * out.shape[1] * blocks + block) * WIDTH)
            stays = exp(load(pointer(times.ahead, 0), block) * -chain.fading)
            if task == QUANTILES:
                peak = _to_next_period(chain, nodes, first, last, stays)
                quantiles(nodes, first, last, peak, out.shape[1], result, blocks)
                continue
            store(result, 0, value)
            if task == RATING:
                mean = spread(0.0)
                for k in range(first, last + 1):
                    mean += _filtered(chain, nodes, k, chain.size - 1) * load(nodes.theta, k)
                factor, excess = _buhlmann(chain, effect.variance)
                store(result, blocks, mean * stays + (1.0 - stays))
                store(result, 2 * blocks, factor * stays)
                store(result, 3 * blocks, excess * stays + 1.0)
            elif task == GRADIENT:
                own, weight = offset(slopes, start), load(pointer(layout.weight, 0), block)
                scores = _backward(chain, effect, nodes, first, last, own)
                for j in range(3):
                    store(result, (j + 1) * blocks, scores[j])
                for t in range(chain.size):
                    store(own, t, load(own, t) * weight)
        if task == GRADIENT:
            scatter_slopes(layout, rates, draw, slopes)
