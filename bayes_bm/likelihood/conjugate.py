"""Poisson counts with a gamma effect, whose integral has a closed form.

With N claims and a total rate Λ it is Π_{j<N} (1 + vj) / (1 + vΛ)^(N + 1/v).
"""

from bayes_bm.likelihood.lanes import Lanes, anywhere, inner, log1p, spread, where


@inner
def integrate(claims: Lanes, rate: Lanes, variance: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log integral, its slope against log v, and E[θ | history]."""
    mean = (claims * variance + 1.0) / (rate * variance + 1.0)
    common = log1p(rate * variance)
    value, score = spread(0.0), spread(0.0)
    j = 1
    while anywhere(claims > j):
        value += where(claims > j, log1p(variance * j), 0.0)
        score += where(claims > j, variance * j / (1 + variance * j), 0.0)
        j += 1
    value -= (claims + 1 / variance) * common
    return value, score + common * (1 / variance) - mean * rate, mean
