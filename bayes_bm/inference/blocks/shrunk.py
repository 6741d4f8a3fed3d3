"""The blocks of the refinements: normal coefficients with an estimated standard deviation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from bayes_bm.inference.blocks import scalar_priors
from bayes_bm.inference.blocks.block import Block, Values
from bayes_bm.inference.blocks.variances import FREE_RANGE
from bayes_bm.inference.priors import Prior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.refinements import Refinements
from bayes_bm.inference.samplers.target import Group
from bayes_bm.inference.spec import DIMENSIONS, SHRUNK_BY, Spec, shrinking
from bayes_bm.likelihood.parameters import Gradient

DEFAULT_SD = {
    "variance_sd": Prior("half_normal", sigma=0.5),
    "calendar_sd": Prior("exponential", rate=20),
    "pooled_sd": Prior("half_normal", sigma=0.5),
}


@dataclass(frozen=True, eq=False)
class Shrunk(Block):
    """The parameter ``name`` is ``basis @ (sd × standard normals)``, with one sd for each group.

    The free coordinates are the groups' log variances, and then the standard normals.
    """

    name: str
    prior: Prior
    sizes: tuple[int, ...]
    basis: sparse.csr_array
    first_effect: int | None  # its place among the kernel's effects, unless it is not one
    skewed = False

    @property
    def sd_name(self) -> str:
        return SHRUNK_BY[self.name]

    @cached_property
    def _group(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.basis.T.tocsr()

    @property
    def log_variances(self) -> tuple[bool, ...]:
        return (True,) * len(self.sizes) + (False,) * sum(self.sizes)

    def groups(self) -> list[Group]:
        edges = pairwise(np.cumsum([len(self.sizes), *self.sizes]).tolist())
        return [
            Group(k, range(*ends), lambda free: self._scale_density(free)[0])
            for k, ends in enumerate(edges)
        ]

    def _scale_density(self, log_variance: Any) -> tuple[Any, Any]:
        density, slope = scalar_priors.free_density(self.prior, log_variance / 2)
        return density - math.log(2), slope / 2

    def _parts(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.sizes)
        return np.exp(free[:, :count].clip(*FREE_RANGE) / 2), free[:, count:]

    def _named(self, sd: np.ndarray, standard: np.ndarray) -> Values:
        found = (self.basis @ (sd[:, self._group] * standard).T).T
        return {self.sd_name: sd if self.sd_name in DIMENSIONS else sd[:, 0], self.name: found}

    def start(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.log_variances, -4.0, 0.0), np.ones(len(self.log_variances))

    def values(self, free: np.ndarray) -> Values:
        return self._named(*self._parts(free))

    def log_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.sizes)
        (density, slope), standard = self._scale_density(free[:, :count]), free[:, count:]
        normal = -0.5 * (standard * standard + math.log(2 * math.pi)).sum(axis=1)
        return density.sum(axis=1) + normal, np.hstack([slope, -standard])

    def pull_back(self, free: np.ndarray, values: Values, slopes: Gradient) -> np.ndarray:
        sd, standard = self._parts(free)
        own = slopes.variance_slopes
        if self.first_effect is not None:
            own = slopes.effects[:, self.first_effect :][:, : self.basis.shape[0]]
        by_standard = (self._transposed @ own.T).T * sd[:, self._group]
        starts = np.cumsum([0, *self.sizes[:-1]])
        return np.hstack([np.add.reduceat(by_standard * standard, starts, 1) / 2, by_standard])

    def stated_priors(self, values: Mapping[str, np.ndarray]) -> Values:
        density = scalar_priors.stated_density(self.prior, values[self.sd_name])
        return {self.sd_name: density.reshape(len(density), -1).sum(axis=1)}

    def draw(self, rng: np.random.Generator, size: int) -> Values:
        sd = scalar_priors.draw(self.prior, rng, size * len(self.sizes)).reshape(size, -1)
        return self._named(sd, rng.standard_normal((size, sum(self.sizes))))

    def to_pymc(self) -> dict[str, Any]:
        import pymc as pm

        sd = scalar_priors.to_pymc(self.sd_name, self.prior, DIMENSIONS.get(self.sd_name))
        standard = pm.Normal(f"{self.name}_standard", shape=sum(self.sizes))
        scaled = standard * (sd[self._group] if sd.ndim else sd)
        rows, columns = self.basis.shape
        found = scaled * self.basis.diagonal() if rows == columns else self.basis.toarray() @ scaled
        return {
            self.sd_name: sd,
            self.name: pm.Deterministic(self.name, found, dims=DIMENSIONS[self.name]),
        }

    def pymc_draws(self, values: Mapping[str, np.ndarray]) -> Values:
        if self.sd_name not in values:  # draws from elsewhere need not have variance_sd
            return {}
        rows, columns = self.basis.shape
        found, sd = values[self.name], values[self.sd_name].reshape(len(values[self.name]), -1)
        if rows == columns:
            scaled = found / self.basis.diagonal()
        else:
            scaled = found @ np.linalg.pinv(self.basis.toarray()).T
        standard = {f"{self.name}_standard": scaled / np.maximum(sd, 1e-300)[:, self._group]}
        return standard | scalar_priors.roots({self.sd_name: self.prior}, values)


def sd_priors(spec: Spec) -> dict[str, Prior]:
    """Return the prior of each standard deviation that a model has."""
    return {name: getattr(spec.priors, name) or DEFAULT_SD[name] for name in shrinking(spec)}


def shrunk_blocks(refinements: Refinements, priors: Mapping[str, Prior]) -> tuple[Shrunk, ...]:
    """Return a block for each kind of refinement. ``priors`` are by the name of its sd."""
    found: list[tuple[str, tuple[int, ...], Any, int | None]] = []
    if variance := refinements.variance:
        slopes = sparse.diags_array(1 / variance.scale)
        found.append(("variance_slopes", (len(variance.scale),), slopes, None))
    if calendar := refinements.calendar:
        # The levels add up the steps, and are centred so that the intercept keeps its meaning.
        steps = len(calendar.gaps)
        walk = np.tri(steps + 1, steps, -1) * np.sqrt(calendar.gaps)
        found.append(("calendar", (steps,), walk - walk.mean(axis=0), refinements.starts[-1]))
    if refinements.pooled:
        sizes = tuple(len(term.cells) for term in refinements.pooled)
        found.append(("pooled", sizes, sparse.eye_array(sum(sizes)), 0))
    return tuple(
        Shrunk(name, priors[SHRUNK_BY[name]], sizes, sparse.csr_array(basis), first)
        for name, sizes, basis, first in found
    )
