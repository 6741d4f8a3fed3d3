"""Quantiles of log θ, from its density at the nodes of an integral."""

import math

from bayes_bm.likelihood.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    absolute,
    exp,
    inner,
    load,
    spread,
    store,
    where,
)
from bayes_bm.likelihood.quadrature import Nodes


@inner
def quantiles(
    nodes: Nodes, first: int, last: int, peak: Lanes, levels: int, out: Pointer, gap: int
) -> None:
    """Replace rising probabilities by quantiles of u, with the log density linear between nodes."""
    total, before = spread(0.0), exp(load(nodes.height, first) - peak)
    slope = spread(0.0)
    store(nodes.extra, first, total)
    for k in range(first + 1, last + 1):
        after = exp(load(nodes.height, k) - peak)
        rise = load(nodes.height, k) - load(nodes.height, k - 1)
        mean = where(absolute(rise) < 1e-6, (before + after) * 0.5, (after - before) / rise)
        walked = load(nodes.weight, k) * load(nodes.weight, k - 1) > 0.0
        width = load(nodes.u, k) - load(nodes.u, k - 1)
        # A concave log density lies above its chord, on average by a twelfth of its bend.
        bend = spread(0.0) if k == first + 1 else slope * width - rise
        bend = where(absolute(bend) < 12.0, bend, 0.0)  # the node before may be none of this lane's
        total += where(walked, mean * width * (bend * (1 / 12) + 1.0), 0.0)
        store(nodes.extra, k, total)
        before, slope = after, rise / width
    for lane in range(WIDTH):
        left, end = first * WIDTH + lane, last * WIDTH + lane
        for level in range(levels):
            slot = level * gap * WIDTH + lane
            if first == last or out[slot] < 0.0:  # a lane without a history asks for nothing
                out[slot] = 0.0
                continue
            mass = max(out[slot], 1e-12) * nodes.extra[end]
            while left + WIDTH < end and nodes.extra[left + WIDTH] < mass:
                left += WIDTH
            right = left + WIDTH
            share = (mass - nodes.extra[left]) / (nodes.extra[right] - nodes.extra[left])
            rise_here = nodes.height[right] - nodes.height[left]
            if abs(rise_here) > 1e-6:
                share = math.log(1 + share * (math.exp(min(rise_here, 700)) - 1)) / rise_here
            out[slot] = nodes.u[left] + min(share, 1.0) * (nodes.u[right] - nodes.u[left])
