"""The likelihood of log amounts, with both effects integrated out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_bm.inference.blocks.block import Block, Values
from bayes_bm.inference.posterior import BlockPosterior
from bayes_bm.inference.problem import Problem
from bayes_bm.severity.cells import Cells, Parameters, residuals
from bayes_bm.severity.claims import Claims

_CHUNK_VALUES = 2**17


class Slopes(NamedTuple):
    """The log likelihood by draw, and its slopes: against β, and each variance's log."""

    value: np.ndarray
    beta: np.ndarray
    policy_var: np.ndarray
    period_var: np.ndarray
    claim_var: np.ndarray


def condensed(cells: Cells) -> tuple[Cells, np.ndarray]:
    """Return few policies with the same sums of squares, and how many each one stands for.

    Policies whose periods have the same claim counts share a covariance matrix. So the rows of a
    QR factor can take their place, and a fit's cost hardly grows with the book.
    """
    order = np.lexsort((cells.count, cells.policy))
    count, means = cells.count[order], cells.means[order]
    starts = np.flatnonzero(np.diff(cells.policy, prepend=-1))
    sizes, width = np.diff(starts, append=len(count)), means.shape[1]
    pattern = np.add.reduceat(pd.util.hash_array(count), starts)
    counts, rows, lengths, weights = [], [], [], []
    for members in pd.Series(starts).groupby(pattern).indices.values():
        at = starts[members, None] + np.arange(sizes[members[0]])
        block = means[at].reshape(len(members), -1)
        block = np.linalg.qr(block, mode="r") if len(block) > block.shape[1] else block
        counts.append(np.tile(count[at[0]], len(block)))
        rows.append(block.reshape(-1, width))
        lengths += [at.shape[1]] * len(block)
        weights += [len(members) / len(block)] * len(block)
    policy = np.repeat(np.arange(len(lengths)), lengths)
    return Cells(len(lengths), policy, np.concatenate(counts), np.vstack(rows)), np.array(weights)


class Likelihood:
    """Of all positive claims."""

    def __init__(self, claims: Claims) -> None:
        self._cells, self._weight = condensed(claims.cells)
        self._within = np.linalg.qr(claims.deviations, mode="r")
        count = claims.cells.count
        self._repeats = count.sum() - len(count) if claims.total is None else 0
        self._constant = (len(count) + self._repeats) * np.log(2 * np.pi)
        self._constant += np.log(count).sum() if claims.total is None else 0
        # Determinants depend on a cell's count alone.
        self._counts, self._with_count = np.unique(count, return_counts=True)

    def total(
        self, draws: Parameters, advance: Callable[[float], object] | None = None
    ) -> np.ndarray:
        """Return it at many draws."""
        size, step = len(draws.beta), max(8, _CHUNK_VALUES // len(self._cells.count))
        parts = [self._at(draws.take(slice(i, i + step)))[0] for i in range(0, size, step)]
        if advance:
            advance(1.0)
        return np.concatenate(parts)

    def _at(self, draws: Parameters) -> tuple[np.ndarray, ...]:
        cells, within = self._cells, residuals(self._within, draws)
        found = cells.effects(draws)
        pull = (found.residual - found.mean[cells.policy]) * found.precision
        information = cells.by_policy @ found.precision
        squares = (pull * found.residual).sum(axis=0) + (within**2).sum(axis=0) / draws.claim_var
        spread = self._with_count @ np.log(
            draws.period_var + draws.claim_var / self._counts[:, None]
        )
        spread += self._weight @ np.log1p(draws.policy_var * information)
        value = -(squares + spread + self._repeats * np.log(draws.claim_var) + self._constant) / 2
        return value, pull, within, information, found.precision, found.variance

    def slopes(self, draws: Parameters) -> Slopes:
        """Return it at a few draws, with its slopes."""
        cells, weight = self._cells, self._weight[:, None]
        value, pull, within, information, precision, variance = self._at(draws)
        by_beta = pull.T @ cells.means[:, :-1]
        by_beta += (within / draws.claim_var).T @ self._within[:, :-1]
        by_policy = (
            cells.by_policy @ pull
        ) ** 2 * draws.policy_var - weight * information * variance
        by_cell = pull**2 - weight[cells.policy] * precision * (
            1 - variance[cells.policy] * precision
        )
        by_claim = draws.claim_var * (by_cell / cells.count[:, None]).sum(axis=0)
        by_claim += (within**2).sum(axis=0) / draws.claim_var - self._repeats
        by_period = draws.period_var * by_cell.sum(axis=0)
        return Slopes(value, by_beta, by_policy.sum(axis=0) / 2, by_period / 2, by_claim / 2)


class AmountPosterior(BlockPosterior):
    """The posterior of a model of amounts, for the samplers of the count models."""

    def __init__(
        self, blocks: list[Block], problem: Problem, likelihood: Likelihood, cores: int | None
    ) -> None:
        super().__init__(blocks, problem, cores)
        self.likelihood = likelihood

    def _total(self, values: Values, advance: Callable[[float], object] | None) -> np.ndarray:
        return self.likelihood.total(Parameters.of(values), advance)

    def _slopes(self, values: Values, cores: int | None) -> Slopes:
        return self.likelihood.slopes(Parameters.of(values))


def log_forecast(
    past: Cells, claims: Claims, known: np.ndarray, draws: Parameters, uses_history: bool
) -> np.ndarray:
    """Return the log density of one period's capped amounts, by cell and draw.

    ``known`` is each of its policies' place in the past, or −1.
    """
    cells = claims.cells
    effects = past.take(np.where(uses_history, known[cells.policy], -1)).effects(draws)
    count = cells.count[:, None]
    variance = effects.variance + draws.period_var + draws.claim_var / count
    squares = (residuals(cells.means, draws) - effects.mean) ** 2 / variance
    starts = np.cumsum(cells.count) - cells.count
    squares += np.add.reduceat(residuals(claims.deviations, draws) ** 2, starts) / draws.claim_var
    spread = np.log(variance * count) + (count - 1) * np.log(draws.claim_var)
    return -(squares + spread) / 2 - count * (cells.means[:, -1:] + np.log(2 * np.pi) / 2)
