"""A period's factor in the integrand when its count is Poisson or negative binomial.

With μ = λθ, the probability of n claims is μ^n (1 + αμ)^−(n + 1/α) times terms free of θ. The
powers of μ are gathered elsewhere; the rest is the factor, exp(−μ) when α = 0.
"""

from typing import NamedTuple

from bayes_bm.likelihood.lanes import Lanes, Pointer, inlined, inner, load, log1p, spread, store
from bayes_bm.likelihood.quadrature import Nodes, trapezoid_rule

_LONGEST_PRODUCT = 8  # periods multiplied before a logarithm is taken, against overflow


class Periods(NamedTuple):
    """The periods of ``WIDTH`` histories, a row each, those with claims first."""

    rate: Pointer
    claims: Pointer
    size: int
    with_claims: int
    alpha: float


@inlined
def _factor(periods: Periods, u: Lanes, theta: Lanes) -> tuple[Lanes, Lanes]:
    """Return the log factor, and its part Σ log(1 + αμ)/α."""
    common = spread(0.0)
    if periods.alpha == 0.0:
        for t in range(periods.size):
            common += load(periods.rate, t)
        return 0.0 - common * theta, common * theta
    scaled = theta * periods.alpha
    for start in range(0, periods.size, _LONGEST_PRODUCT):
        # One logarithm for many periods. The product is kept less one, for the sake of small α.
        excess = spread(0.0)
        for t in range(start, min(start + _LONGEST_PRODUCT, periods.size)):
            excess += load(periods.rate, t) * scaled * (excess + 1.0)
        common += log1p(excess)
    common *= 1 / periods.alpha
    value = common
    for t in range(periods.with_claims):
        value += load(periods.claims, t) * log1p(load(periods.rate, t) * scaled)
    return 0.0 - value, common


@inlined
def _factor_slopes(periods: Periods, u: Lanes, theta: Lanes) -> tuple[Lanes, Lanes]:
    slope, bend = spread(0.0), spread(0.0)
    for t in range(periods.size):
        mean = load(periods.rate, t) * theta
        damping = 1.0 / (mean * periods.alpha + 1.0)
        term = (load(periods.claims, t) * periods.alpha + 1.0) * mean * damping
        slope -= term
        bend -= term * damping
    return slope, bend


integrate = trapezoid_rule(_factor, _factor_slopes)


@inner
def scores(
    periods: Periods, nodes: Nodes, first: int, last: int, scale: Lanes, out: Pointer
) -> Lanes:
    """Store d/dλ of the log integral for each period in ``out``, and return d/d log α."""
    alpha_score, mean_theta = spread(0.0), spread(0.0)
    for k in range(first, last + 1):
        alpha_score += load(nodes.weight, k) * load(nodes.extra, k)
        mean_theta += load(nodes.weight, k) * load(nodes.theta, k)
    alpha_score *= scale
    for t in range(periods.size):
        rate, damped = load(periods.rate, t), mean_theta
        if periods.alpha > 0.0:
            damped = spread(0.0)
            for k in range(first, last + 1):
                theta = load(nodes.theta, k)
                damped += load(nodes.weight, k) * theta / (rate * periods.alpha * theta + 1.0)
        score = (load(periods.claims, t) * -periods.alpha - 1.0) * damped * scale
        store(out, t, score)
        alpha_score += score * rate
    return alpha_score
