"""Sampling from a stand-in for the likelihood, with its proof against the exact one."""

from collections.abc import Callable

import numpy as np

from bayes_bm.errors import FitError
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.spec import as_draws
from bayes_bm.likelihood.standin import StandIn

# Of the error in the log density. A posterior mean moves by at most the first, in standard
# deviations, and a standard deviation by about that share over √2.
LARGEST_ERROR, _LARGEST_IN_THE_TAILS = 0.04, 0.3
_AIMS, _PROMISING = (0.008, 0.003), 0.03
_USUAL, _OUTLYING, _STRETCH = 32, 8, 1.3


def error_of(
    exact: Posterior, cheap: Posterior, points: np.ndarray, rng: np.random.Generator
) -> float | None:
    """Return the standard deviation of the error at some of the points, or None if it is too large.

    The tails are tried beyond the most outlying points, and at the ends of each variance and of
    the parameters with the longest tails.
    """
    centre = np.median(points, axis=0)
    z = (points - centre) / np.maximum(points.std(axis=0), 1e-300)
    # Toward a variance of zero nothing changes, so only its other side is a tail.
    z[:, exact.log_variances] = z[:, exact.log_variances].clip(min=-2)
    far = points[np.argsort((z * z).sum(axis=1))[-_OUTLYING:]]
    stretched = np.where(exact.log_variances, far, centre + _STRETCH * (far - centre))
    ends = np.append(z.argmin(axis=0), z.argmax(axis=0))
    farthest = np.argsort(np.append(-z.min(axis=0), z.max(axis=0)))[-_OUTLYING:]
    lone = points[np.union1d(ends[farthest], ends[np.tile(exact.log_variances, 2)])]
    tried = np.vstack([points[rng.choice(len(points), _USUAL)], lone, stretched])
    right = exact.density(tried)
    error = cheap.density(tried) - right
    error -= error[:_USUAL].mean()
    # A stretched point may have left the posterior, and then its error need only be a small part.
    allowed = np.maximum(_LARGEST_IN_THE_TAILS, 0.02 * (right[:_USUAL].min() - right))
    spread = float(error[:_USUAL].std(ddof=1))
    return spread if spread <= LARGEST_ERROR and (np.abs(error) <= allowed).all() else None


def by_stand_in[R](
    posterior: Posterior,
    rough: Callable[[int], np.ndarray],
    sample: Callable[[Posterior], tuple[R, np.ndarray] | None],
    rng: np.random.Generator,
) -> tuple[R, float] | None:
    """Return a sampler's result on a stand-in with its error, or None if the exact one must do.

    ``rough`` gives so many points like the posterior's. ``sample`` gives a result with its points.
    """
    size = len(posterior.log_variances)
    if not StandIn.could_save(posterior.whole, size):
        return None
    points = rough(max(4 * size, 400))
    for aim in _AIMS:
        try:
            with np.errstate(all="ignore"):
                cloud = as_draws(posterior.spec, posterior.values(points))
                if (made := StandIn.of(posterior.whole, cloud, aim, rng)) is None:
                    return None
            cheap = posterior.under(made)
            # Where sampling is slow, the rough points show a poor stand-in before it starts.
            if posterior.groups and (error_of(posterior, cheap, points, rng) or 1) > _PROMISING:
                continue
            if (drawn := sample(cheap)) is None:
                return None
        except (FitError, np.linalg.LinAlgError):
            return None
        if (error := error_of(posterior, cheap, drawn[1], rng)) is not None:
            return drawn[0], error
        points = drawn[1] if len(drawn[1]) >= len(points) else points
    return None
