"""Maximum likelihood on the marginal likelihood."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_bm.errors import SpecError, warn
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.samplers.peak import Peak, climb
from bayes_bm.inference.spec import as_draws, kernel_names, reported, shrunk, splits_noise
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws

QUADRATURE_TOLERANCE = 1e-4  # in one policy's log-likelihood
_NO_GAIN = 1e-4  # in log-likelihood: a variance that gains less than this is zero


@dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood:
    """Maximum likelihood estimates.

    Attributes
    ----------
    params
        The coefficients by term, then the variances.
    se
        Standard errors from the observed information. A variance at zero has none.
    loglik
        The whole log-likelihood, constants included.
    at_boundary
        The variances estimated at zero, and ``persistence`` if it is one.
    converged
        Whether the gradient vanished.
    """

    model: str
    params: pd.Series
    se: pd.Series
    loglik: float
    at_boundary: tuple[str, ...]
    converged: bool
    _point: Draws = field(compare=False)

    @property
    def table(self) -> pd.DataFrame:
        """Estimates and standard errors side by side."""
        return pd.DataFrame({"estimate": self.params, "se": self.se})

    def __repr__(self) -> str:
        lines = [f"{self.model} by maximum likelihood: log-likelihood {self.loglik:.3f}"]
        lines.append(self.table.to_string(float_format="{:.4f}".format))
        if self.at_boundary:
            where = "a bound" if "persistence" in self.at_boundary else "zero"
            lines.append(
                f"At {where}, and so without a standard error: {', '.join(self.at_boundary)}"
            )
        if not self.converged:
            lines.append("The search did not converge.")
        return "\n".join(lines)


def maximise(problem: Problem, cores: int | None = None) -> MaximumLikelihood:
    """Maximise over β and the square roots of the variances, among which −log ρ counts.

    On that scale a variance of zero is an ordinary smooth peak. One that is found there is then
    held at exactly zero, and the rest are estimated again.
    """
    spec = problem.spec
    if shrunk(spec):
        raise SpecError(
            "Maximum likelihood cannot estimate a model with a pooled term, a variance by class "
            "or a calendar. Their coefficients are shrunk by a prior, and without it a level with "
            "few claims has no finite estimate. Use fit(), or mle() on the model without them."
        )
    likelihood = problem.histories(cores)
    names = kernel_names(spec)
    beta, spread = problem.starting_point()
    # Unequal starts, because equal α and b are a stationary line when θ_it is gamma.
    roots = {name: 0.4 if name in ("saturated_var", "persistence") else 0.7 for name in names}
    while True:
        free = [names[name] for name in roots]
        peak = _search(likelihood, free, np.array([*roots.values(), *beta]), problem, spread)
        beta = peak.point[len(free) :]
        roots = dict(zip(roots, np.abs(peak.point), strict=False))
        variances = dict(zip(free, peak.point**2, strict=False))
        losses = {
            name: peak.value - likelihood.gradient(Draws.of(beta, **variances | {at: 0})).value
            for name, at in zip(roots, free, strict=True)
        }
        if not losses or min(losses.values()) > _NO_GAIN:
            break
        del roots[min(losses, key=losses.__getitem__)]

    def shown(point: np.ndarray) -> dict[str, float]:
        values = dict.fromkeys(names, 0.0) | dict(zip(roots, point**2, strict=False))
        if mirrored:
            values["alpha"], values["saturated_var"] = values["saturated_var"], values["alpha"]
        if spec.fading:
            values["persistence"] = np.exp(-values["persistence"])
        return reported(spec, values)

    gamma_pair = splits_noise(spec) and spec.saturated_mixing == "gamma"
    mirrored = gamma_pair and variances.get("saturated_var", 0) > variances.get("alpha", 0)
    values = shown(peak.point)
    # The delta method, by central differences along each column of the spread.
    slopes = [
        np.subtract([*shown(peak.point + step).values()], [*shown(peak.point - step).values()])
        for step in peak.spread.T * 1e-5
    ]
    errors = np.linalg.norm(np.array(slopes) / 2e-5, axis=0)
    held = [x == (name == "persistence") for name, x in values.items()]
    errors[held] = np.nan
    index = pd.Index([*problem.formula.terms, *values], name="parameter")
    point = as_draws(spec, {"beta": beta, **values})
    result = MaximumLikelihood(
        spec.name,
        pd.Series([*beta, *values.values()], index, name="estimate"),
        pd.Series([*np.linalg.norm(peak.spread[len(free) :], axis=1), *errors], index, name="se"),
        float(peak.value),
        tuple(name for name in names if values[name] == (name == "persistence")),
        peak.converged,
        point,
    )
    _warn_of_doubts(result, likelihood.quadrature_error(point))
    return result


def _search(
    likelihood: Histories, free: list[str], start: np.ndarray, problem: Problem, spread: np.ndarray
) -> Peak:
    def gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        roots = point[: len(free)]
        roots = np.copysign(np.clip(np.abs(roots), 1e-4, 1e4), roots)
        variances = dict(zip(free, roots**2, strict=True))
        with np.errstate(all="ignore"):
            slopes = likelihood.gradient(Draws.of(point[len(free) :], **variances))
        # Below the clip, the slope shrinks in proportion to the root, as a parabola's does.
        by_log = np.array([getattr(slopes, name) for name in free])
        by_root = 2 * by_log * point[: len(free)] / roots**2
        return slopes.value, np.concatenate([by_root, slopes.beta])

    return climb(gradient, start, np.full(len(free), problem.rough_error / 3), spread)


def _warn_of_doubts(result: MaximumLikelihood, quadrature_error: float) -> None:
    for at_one, end in enumerate(("zero", "one")):
        if names := [name for name in result.at_boundary if (name == "persistence") == at_one]:
            warn(
                f"{' and '.join(names)}: estimated at {end}, so there is no standard error. The "
                "other estimates are those of the simpler model without it."
            )
    if not result.converged:
        warn(
            "The maximum likelihood search did not converge, so do not rely on these estimates. "
            "Merge rare levels, or use fit(), whose priors keep every estimate finite."
        )
    if not quadrature_error <= QUADRATURE_TOLERANCE:
        warn(
            f"The integral over the random effects is off by {quadrature_error:.1g} for some "
            "policy. Look for an extreme count or exposure."
        )
