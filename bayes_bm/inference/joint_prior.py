"""A model's whole prior, as blocks with the defaults filled in for one book."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_bm.inference.blocks.block import Block, Values
from bayes_bm.inference.blocks.coefficients import Coefficients
from bayes_bm.inference.blocks.shrunk import Shrunk, sd_priors, shrunk_blocks
from bayes_bm.inference.blocks.variances import Persistence, Scalars, SplitNoise, Variance
from bayes_bm.inference.priors import Prior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.refinements import Refinements
from bayes_bm.inference.spec import (
    Spec,
    kernel_names,
    largest_saturated_share,
    reported,
    sampled,
    shrinking,
)

DEFAULT_VARIANCE = Prior("half_normal_sd", sigma=1)
DEFAULT_SHARES = {"noise_split": Prior("beta", a=1, b=1), "persistence": Prior("beta", a=5, b=1)}


@dataclass(frozen=True, eq=False)
class JointPrior:
    """Independent blocks."""

    spec: Spec
    coefficients: Coefficients
    variances: tuple[Scalars, ...]
    shrunk: tuple[Shrunk, ...]

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks, from the best determined to the least."""
        return (self.coefficients, *self.variances, *self.shrunk)

    @classmethod
    def resolve(cls, problem: Problem) -> Self:
        """Fill in the defaults from the problem's data."""
        spec = problem.spec
        priors = {
            name: getattr(spec.priors, name) or DEFAULT_SHARES.get(name, DEFAULT_VARIANCE)
            for name in sampled(spec)
        }
        coefficients = Coefficients.resolve(problem.plain())
        shrunk = shrunk_blocks(problem.refinements, sd_priors(spec))
        return cls(spec, coefficients, _variances(spec, priors), shrunk)

    @property
    def scalars(self) -> dict[str, Prior]:
        """The prior of each variance, share and standard deviation."""
        found = {name: prior for block in self.variances for name, prior in block.priors.items()}
        return found | {block.sd_name: block.prior for block in self.shrunk}

    def to_dict(self) -> dict[str, Any]:
        others = self.scalars.items()
        return {
            "standardiser": self.coefficients.standardiser.tolist(),
            "sources": list(self.coefficients.sources),
            "coefficients": [{"dist": p.dist, **p.parameters} for p in self.coefficients.priors],
            "others": [{"name": name, "dist": p.dist, **p.parameters} for name, p in others],
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any], spec: Spec, refinements: Refinements) -> Self:
        coefficients = Coefficients(
            np.array(saved["standardiser"], float),
            tuple(Prior(**each) for each in saved["coefficients"]),
            tuple(saved["sources"]),
        )
        others = {name: Prior(**p) for p in map(dict, saved["others"]) for name in [p.pop("name")]}
        sds = {name: others.pop(name) for name in shrinking(spec)}
        return cls(spec, coefficients, _variances(spec, others), shrunk_blocks(refinements, sds))

    def draw(self, rng: np.random.Generator, size: int) -> Values:
        """Draw every reported parameter from the prior."""
        drawn = {name: x for block in self.blocks for name, x in block.draw(rng, size).items()}
        return reported(self.spec, drawn)

    def pymc_draws(self, values: Values) -> Values:
        """Return the draws of each variable that PyMC samples in a parameter's place."""
        return {name: x for block in self.blocks for name, x in block.pymc_draws(values).items()}

    def stated(self, values: Values) -> Values:
        """Return each prior's log density at every draw, under its name in `Priors`."""
        return {name: x for block in self.blocks for name, x in block.stated_priors(values).items()}


def _variances(spec: Spec, priors: dict[str, Prior]) -> tuple[Scalars, ...]:
    names = kernel_names(spec)
    blocks: list[Scalars] = [
        (Persistence if n == "persistence" else Variance)({n: priors[n]}, names[n])
        for n in priors
        if n in names
    ]
    if noise := {name: prior for name, prior in priors.items() if name not in names}:
        blocks.append(SplitNoise(noise, largest_saturated_share(spec)))
    return tuple(blocks)
