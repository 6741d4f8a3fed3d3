"""What a history does to a price. Each formula is written once, for arrays and for text.

``m`` supplies ``log``, ``exp``, ``maximum``, ``minimum`` and ``sign``: it is NumPy, or a dialect.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bayes_bm.export.tables import rounded
from bayes_bm.likelihood.parameters import Mixing

LEAST_LOG = -500  # of a weight. PostgreSQL takes an underflow for an error
_MOST_NODES, _LOWEST_NODE = 600, -100
_STEP = 1.2  # posterior standard deviations of log θ, at the sharpest history that is planned for
_POISSON = 1e-5  # an α below this is none


def log_prior(m: Any, law: Mixing | None, node: Any, spread: Any) -> Any:
    """Return the log density of u = log θ, less its most. ``spread`` is v, or a lognormal's σ²."""
    if law == "gamma":
        return (node - m.exp(node) + 1) / spread
    return -0.5 * (node + spread / 2) * (node + spread / 2) / spread


def _nodes(spread: float, claims: float, information: float) -> np.ndarray:
    """Return rows of a log effect and its log weight: evenly spaced, but with a far left tail."""
    far = spread * claims + 9 * math.sqrt(spread)
    low, high = -min(far, 5.0), min(far, 7.0)
    step = min(_STEP / math.sqrt(information), 0.4)
    even = np.arange(low - 5 * (low == -5), high, max(step, (high - low + 5) / _MOST_NODES))
    stretch = np.exp(low - even) * (low == -5)
    nodes = np.column_stack([even - stretch, np.log1p(stretch)]).round(6)
    return nodes[nodes[:, 0] > _LOWEST_NODE]


@dataclass(frozen=True)
class Fading:
    """Over k years θ stays as it is with probability ``persistence``^k, or else is drawn afresh.

    Attributes
    ----------
    period_years, exposure_years
        The length of a period, and how long a unit of priced exposure runs.
    start, valuation
        The history's column of first days of cover, if its years are timed by that, and the time
        to which they have run.
    """

    persistence: float
    period_years: float
    exposure_years: float
    start: str | None = None
    valuation: float = 0.0

    def longer(self, m: Any, exposure: Any) -> Any:
        """Return by how many years a renewal's middle lies beyond that of its first period."""
        if self.period_years >= 1:
            return 0
        return m.maximum(m.minimum(exposure * self.exposure_years, 1) - self.period_years, 0) / 2

    def log_stays(self, m: Any, years: Any) -> Any:
        """Return the log probability that θ lasts so long."""
        rate = math.log(self.persistence) if self.persistence else -1e9
        return m.maximum(m.maximum(years, 0) * rate, LEAST_LOG)

    @staticmethod
    def log_redrawn(m: Any, log_stays: Any) -> Any:
        return m.log(m.maximum(1 - m.exp(log_stays), 1e-300))

    @staticmethod
    def log_sum(m: Any, kept: Any, fresh: Any) -> Any:
        """Return log(exp(kept) + exp(fresh)): a node's weight as a period begins."""
        most = m.maximum(kept, fresh)
        return most + m.log(1 + m.exp(m.maximum(m.minimum(kept, fresh) - most, LEAST_LOG)))

    def excess(self, m: Any, mean: Any, years: Any, exposure: Any) -> Any:
        """Return the coefficient less one, from E[θ] in the last period and the years since."""
        return (mean - 1) * m.exp(self.log_stays(m, years + self.longer(m, exposure)))


@dataclass(frozen=True, eq=False)
class Coefficient:
    """E[θ | history] as a sum over fixed nodes.

    Attributes
    ----------
    nodes, noise
        Rows of a log effect and its log weight: of θ, and of a saturated effect if there is one.
    most_claims
        In one period, beyond which the nodes of a saturated effect are too far apart.
    balance
        What a history's expected claims are multiplied by, so that the book's total is the model's.
    """

    law: Mixing
    alpha: float
    nodes: np.ndarray
    noise: np.ndarray | None = None
    most_claims: int | None = None
    balance: float = 1.0
    fading: Fading | None = None

    @classmethod
    def planned(
        cls,
        law: Mixing,
        spreads: np.ndarray,
        alpha: float,
        noise: tuple[Mixing, float] | None,
        claims: np.ndarray,
        policy: np.ndarray,
    ) -> Self:
        """Space the nodes for histories with twice the book's claims, given those by period."""
        alpha = rounded(alpha) if alpha > _POISSON or noise else 0.0
        most, inner = 2 * int(claims.max(initial=0)) + 30, None
        spread = alpha + (noise[1] / (1 + noise[1]) if noise else 0)
        sharpest = np.bincount(policy, 2 * claims / (1 + 2 * spread * claims)).max(initial=0)
        sharpest = max(sharpest, 60 / (1 + 6 * spread)) + 2 / spreads.min()
        nodes = _nodes(spreads.max(), 2 * np.bincount(policy, claims).max(initial=0) + 60, sharpest)
        if noise:
            own = noise[1] if noise[0] == "gamma" else math.log1p(noise[1])
            inner = _nodes(own, most, 2 / own + most / (1 + alpha * most))
            inner[:, 1] += log_prior(np, noise[0], inner[:, 0], own)
            inner[:, 1] -= np.logaddexp.reduce(inner[:, 1])
            inner = inner[inner[:, 1] > np.where(inner[:, 0] > 0, -25, -16)].round(6)
        return cls(law, alpha, nodes, inner, most if noise else None)

    @property
    def pools_periods(self) -> bool:
        """Whether a history's totals say all, as they do for Poisson counts that do not fade."""
        return not self.alpha and self.noise is None and not self.fading

    def log_likelihood(self, m: Any, claims: Any, expected: Any, node: Any, effect: Any) -> Any:
        """Return that of a period's claims, less its most. ``effect`` is exp(node)."""
        expected = self.balance * expected
        found = claims * (node + m.log(expected / m.maximum(claims, 1)))
        if not self.alpha:
            return found + claims - expected * effect
        ratio = (1 + self.alpha * expected * effect) / (1 + self.alpha * claims)
        return found - (claims + 1 / m.number(self.alpha)) * m.log(ratio)

    def to_dict(self) -> dict[str, Any]:
        lists = {
            x: v if (v := getattr(self, x)) is None else v.tolist() for x in ("nodes", "noise")
        }
        found = {x: v for x, v in asdict(self).items() if x != "fading" or v}
        if self.fading and not self.fading.start:
            del found["fading"]["valuation"]
        return found | lists


def soundness(total: Any, heaviest: Any, at_the_top: Any) -> list[Any]:
    """Return what is positive where the nodes can follow a history, given its weights' sums."""
    return [total - 1.3 * heaviest, 1e-4 * total - at_the_top, heaviest - 1e-200]


@dataclass(frozen=True)
class Amounts:
    """What past amounts say of a policy's next claim. `Sizes` has the bounds' meaning.

    ``totals`` is the history's column of them, or None where single claims are listed.
    """

    totals: str | None
    policy_var: float
    period_var: float
    claim_var: float
    cap: float | None
    large: float | None
    least: float
    averaging: float

    def residual(self, m: Any, average: Any, claims: Any, typical: Any, payment: Any) -> Any:
        """Return how far the log of some claims' capped average lies above its class's."""
        if most := self.cap or self.large:
            most = most if self.cap else most * typical
            average = m.minimum(average, (most + (claims - 1) * m.minimum(typical, most)) / claims)
        return m.log(average / payment) - self.averaging * (1 - 1 / claims)

    def precision(self, claims: Any) -> Any:
        """Return that of the mean residual of a period's claims."""
        return claims / (self.period_var * claims + self.claim_var)

    def coefficient(self, m: Any, precision: Any, pull: Any) -> Any:
        """Take a history's sums of precision, and of precision × mean residual."""
        variance = self.policy_var / (1 + self.policy_var * precision)
        return m.exp(variance * (pull + 0.5) - self.policy_var / 2)


@dataclass(frozen=True)
class Limits:
    """A floor and a cap, after the ``factor`` that balances them, as in `apply_limits`.

    With amounts, a limit is shared between the two coefficients, and ``on_counts`` is the
    frequency's part of the factor.
    """

    floor: float | None
    cap: float | None
    factor: float
    on_counts: float

    def limited(self, m: Any, coefficient: Any) -> Any:
        found = self.factor * coefficient
        found = m.maximum(found, self.floor) if self.floor else found
        return m.minimum(found, self.cap) if self.cap else found

    def of_counts(self, m: Any, counts: Any, amounts: Any, limited: Any) -> Any:
        """Return what the a priori frequency is multiplied by."""
        held = m.log(limited / (self.factor * counts * amounts))
        own, other = (m.maximum(-1 * m.sign(held) * m.log(x), 0) + 1e-9 for x in (counts, amounts))
        return self.on_counts * counts * m.exp(held * own / (own + other))
