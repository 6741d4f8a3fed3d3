"""The compiled entry point: integrate every history of a shard, for a batch of parameter draws."""

import math
from typing import NamedTuple

import numpy as np

from bayes_bm.likelihood import conjugate, saturated
from bayes_bm.likelihood import periods as plain
from bayes_bm.likelihood.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    compiled,
    inner,
    load,
    offset,
    pointer,
    spread,
    store,
)
from bayes_bm.likelihood.quadrature import (
    CENTRE,
    GAMMA,
    NODE_ROWS,
    Nodes,
    describe,
    nodes_in,
    variance_score,
)
from bayes_bm.likelihood.quantiles import quantiles

INTEGRAL, GRADIENT, RATING, QUANTILES = range(4)
RATING_OUTPUTS = 4  # the log integral, E[θ], Bühlmann's factor and Bühlmann's coefficient


class Layout(NamedTuple):
    """Histories in blocks of ``WIDTH``. A block has a row of slots for each period."""

    block_start: np.ndarray  # each block's first row, and then the number of rows
    block_with_claims: np.ndarray  # how many of a block's rows hold any claim
    claims: np.ndarray  # by slot
    count_index: np.ndarray  # by slot: where its count stands in ``counts``
    counts: np.ndarray  # the distinct counts, in order, from zero
    row_slot: np.ndarray  # the next three are by row of the claims table
    row_design: np.ndarray
    row_base: np.ndarray  # exposure × tariff
    weight: np.ndarray  # by history: how many policies have it
    risk_class: np.ndarray  # by history


def scratch_space(layout: Layout) -> np.ndarray:
    """Allocate one call's working memory. Calls run in threads, so none is ever shared."""
    return np.empty(5 * NODE_ROWS * WIDTH + 3 * layout.claims.size)


@inner
def _rate(periods: plain.Periods, variance: Lanes, noise: float, out: Pointer, gap: int) -> None:
    """Store Bühlmann's factor and coefficient, with weights w = λ / (1 + c(1 + v)λ)."""
    weight, weighted_claims = spread(0.0), spread(0.0)
    for t in range(periods.size):
        damping = 1.0 / (load(periods.rate, t) * (noise * (1 + variance)) + 1.0)
        weight += load(periods.rate, t) * damping
        weighted_claims += load(periods.claims, t) * damping
    complement = 1.0 / (weight * variance + 1.0)
    store(out, 2 * gap, weight * variance * complement)
    store(out, 3 * gap, (weighted_claims * variance + 1.0) * complement)


@inner
def _store_scores(out: Pointer, gap: int, shared: Lanes, alpha: Lanes, saturated: Lanes) -> None:
    store(out, gap, shared)
    store(out, 2 * gap, alpha)
    store(out, 3 * gap, saturated)


@inner
def _mean_theta(nodes: Nodes, first: int, last: int, scale: Lanes) -> Lanes:
    total = spread(0.0)
    for k in range(first, last + 1):
        total += load(nodes.weight, k) * load(nodes.theta, k)
    return total * scale


@inner
def gather_rates(layout: Layout, rates: np.ndarray, draw: int, out: Pointer) -> None:
    """Add one draw's λ up by slot."""
    design_rate = pointer(rates, draw * rates.shape[1])
    row_slot, row_design, row_base = layout.row_slot, layout.row_design, layout.row_base
    for row in range(layout.block_start[-1]):
        store(out, row, spread(0.0))
    for i in range(row_slot.size):
        out[row_slot[i]] += row_base[i] * design_rate[row_design[i]]


@inner
def scatter_slopes(layout: Layout, rates: np.ndarray, draw: int, slopes: Pointer) -> None:
    """Overwrite one draw's rates with the slopes against x'β, given those against each slot's λ."""
    design_rate, totals = pointer(rates, draw * rates.shape[1]), np.zeros(rates.shape[1])
    row_slot, row_design, row_base = layout.row_slot, layout.row_design, layout.row_base
    for i in range(row_slot.size):
        totals[row_design[i]] += row_base[i] * slopes[row_slot[i]]
    for i in range(totals.size):
        design_rate[i] *= totals[i]


@inner
def lane_variances(variances: Pointer, layout: Layout, block: int, scratch: Pointer) -> Lanes:
    """Return those of a block's histories."""
    for lane in range(WIDTH):
        scratch[lane] = variances[layout.risk_class[block * WIDTH + lane]]
    return load(scratch, 0)


@compiled
def integrate_shard(
    task: int,
    layout: Layout,
    laws: tuple[int, int],
    rates: np.ndarray,
    variances: np.ndarray,
    by_class: np.ndarray,
    refine: float,
    scratch: np.ndarray,
    table_space: np.ndarray | None,
    out: np.ndarray,
) -> None:
    """Fill ``out``, which is draws × outputs × histories.

    ``rates`` is exp(x'β), draws × design rows, and ``variances`` is draws × (v, α, b, ...).
    ``laws`` are those of the shared and the saturated effect; ``table_space`` is None without the
    latter. ``by_class`` is draws × risk classes. If it has any, it stands in for v.

    INTEGRAL gives the log integral. GRADIENT adds its derivatives against the logs of the three
    variances, and overwrites ``rates`` with the weighted total's derivative against x'β. RATING
    gives ``RATING_OUTPUTS``. QUANTILES turns the probabilities in ``out`` into quantiles of log θ.
    """
    memory = pointer(scratch, 0)
    nodes = nodes_in(memory, NODE_ROWS)
    blocks = layout.block_with_claims.size
    rows = layout.block_start[blocks]
    rate = offset(memory, 5 * NODE_ROWS)
    rate_score, log_rate = offset(rate, rows), offset(rate, 2 * rows)
    weight = pointer(layout.weight, 0)
    for draw in range(rates.shape[0]):
        gather_rates(layout, rates, draw, rate)
        shared = describe(laws[0], spread(variances[draw, 0]))
        alpha = variances[draw, 1] if variances[draw, 1] > 1e-100 else 0.0
        noise = alpha + variances[draw, 2] * (1 + alpha)
        if table_space is not None:
            own = describe(laws[1], spread(variances[draw, 2]))
            table = saturated.clear_table(table_space, layout.counts.size, noise, refine)
        for block in range(blocks):
            start = layout.block_start[block]
            if by_class.shape[1]:
                known = pointer(by_class, draw * by_class.shape[1])
                shared = describe(laws[0], lane_variances(known, layout, block, nodes.extra))
            periods = plain.Periods(
                offset(rate, start),
                pointer(layout.claims, start * WIDTH),
                layout.block_start[block + 1] - start,
                layout.block_with_claims[block],
                alpha,
            )
            claims, total_rate = spread(0.0), spread(0.0)
            for t in range(periods.size):
                claims += load(periods.claims, t)
                total_rate += load(periods.rate, t)
            result = pointer(out, (draw * out.shape[1] * blocks + block) * WIDTH)
            scores = offset(rate_score, start)
            if shared.law == GAMMA and noise == 0.0 and task != QUANTILES:
                value, score, mean = conjugate.integrate(claims, total_rate, shared.variance)
                store(result, 0, value)
                if task == RATING:
                    store(result, blocks, mean)
                    _rate(periods, shared.variance, noise, result, blocks)
                elif task == GRADIENT:
                    _store_scores(result, blocks, score, spread(0.0), spread(0.0))
                    for t in range(periods.size):
                        store(scores, t, 0.0 - mean * load(weight, block))
                continue
            if table_space is None:
                value, scale, first, last = plain.integrate(
                    periods, claims, total_rate, shared, refine, nodes
                )
            else:
                table_row = pointer(layout.count_index, start * WIDTH)
                noisy = saturated.Periods(periods.rate, log_rate, table_row, periods.size, table)
                saturated.take_logs(noisy)
                while True:
                    value, scale, first, last = saturated.integrate(
                        noisy, claims, total_rate, shared, refine, nodes
                    )
                    if not saturated.fill_wanted(table, layout.counts, alpha, own, refine, nodes):
                        break
            if task == QUANTILES:
                peak = load(nodes.height, CENTRE)
                quantiles(nodes, first, last, peak, out.shape[1], result, blocks)
                continue
            store(result, 0, value)
            if task == RATING:
                store(result, blocks, _mean_theta(nodes, first, last, scale))
                _rate(periods, shared.variance, noise, result, blocks)
            elif task == GRADIENT:
                if table_space is None:
                    alpha_score = plain.scores(periods, nodes, first, last, scale, scores)
                    saturated_score = spread(0.0)
                else:
                    alpha_score, saturated_score = saturated.scores(
                        noisy, nodes, first, last, scale, scores
                    )
                score = variance_score(shared, nodes, first, last) * scale
                _store_scores(result, blocks, score, alpha_score, saturated_score)
                for t in range(periods.size):
                    store(scores, t, load(scores, t) * load(weight, block))
        if task == GRADIENT:
            scatter_slopes(layout, rates, draw, rate_score)


@compiled
def count_terms(counts: np.ndarray, alphas: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out``, 2 × alphas × counts, with Σ_{j<n} log(1 + αj) and its slope against log α.

    The sum is the negative binomial's ratio of gamma functions, in a form that holds at α = 0.
    """
    for draw in range(alphas.size):
        value, slope, j = 0.0, 0.0, 0
        for i in range(counts.size):
            while j < counts[i] and alphas[draw] != 0.0:
                step = alphas[draw] * j
                value += math.log1p(step)
                slope += step / (1 + step)
                j += 1
            out[0, draw, i] = value
            out[1, draw, i] = slope
