"""The groups' likeliest scales, and the peak of all else given those.

The joint peak would be of no use: it lies where a scale is zero, or far too large.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bayes_bm.inference.samplers.peak import Peak, ascend
from bayes_bm.inference.samplers.shrinkage.centred import Centred
from bayes_bm.inference.samplers.shrinkage.quadratic import Normal, Quadratic

FIRST_SCALE = -4.0
_ROUNDS = 6
_SAME_CURVATURE = 0.2  # while no coefficient has moved further, only the slope is measured again
_SETTLED = 0.3  # the most that a log variance has moved in the last round


@dataclass(frozen=True, eq=False)
class Summit:
    """A point w, the quadratic around it or close by, and the groups' log variances."""

    quadratic: Quadratic
    scales: np.ndarray
    point: np.ndarray

    @classmethod
    def find(cls, centred: Centred) -> Self:
        """Start at the plain model's peak, and improve the scales and the point in turn."""
        point, scales = np.zeros(centred.size), np.full(len(centred.groups), FIRST_SCALE)
        quadratic, measured = Quadratic.around(centred, point[None]), point
        for turn in range(_ROUNDS):
            if np.abs(point - measured)[: centred.n_members].max(initial=0) > _SAME_CURVATURE:
                quadratic, measured = Quadratic.around(centred, point[None]), point
            elif turn:
                quadratic = quadratic.with_slope(point, centred.gradients(point[None])[1][0])
            before, scales = scales, quadratic.best_scales(scales, 1 if turn else 2)
            point = conditional_peak(centred, quadratic.given(scales), point)
            if not len(scales) or (turn and np.abs(scales - before).max() < _SETTLED):
                break
        return cls(quadratic, scales, point)

    def under(self, centred: Centred) -> Self:
        """Return it for a density that is all but the same."""
        return replace(self, quadratic=replace(self.quadratic, centred=centred))

    def around(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return points like the posterior's, from the quadratic at these scales."""
        normal = self.quadratic.given(self.scales)
        z = normal.standard(self.point) + rng.standard_normal((size, len(self.point)))
        return self.quadratic.centred.points(np.array([normal.point(x) for x in z]), self.scales)

    def peak(self) -> Peak:
        """Return it in the posterior's own coordinates, with their spread."""
        quadratic, scales = self.quadratic, self.scales
        centred, normal = quadratic.centred, quadratic.given(scales)
        z = normal.standard(self.point)

        def at(normal: Normal, z: np.ndarray) -> np.ndarray:
            return centred.points(normal.point(z)[None], normal.scales)[0]

        centre, step = at(normal, z), 1e-3
        columns = [at(normal, z + step * each) for each in np.eye(len(z))]
        for group, scale in enumerate(scales):
            low, high = quadratic.profile(scales, group).quantile(np.array([0.16, 0.84]))
            columns.append(at(quadratic.moved(scales, group, scale + step * (high - low) / 2), z))
        spread = (np.array(columns) - centre).T / step
        return Peak(centre, centred.posterior.gradient(centre)[0], spread, converged=True)


def conditional_peak(
    centred: Centred, normal: Normal, start: np.ndarray, weight: np.ndarray | None = None
) -> np.ndarray:
    """Return the best w at a normal's scales, with each policy counting by its weight."""

    def gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        w = normal.point(z)
        (value,), (slope,) = centred.gradients(w[None], weight)
        missed, force = normal.residual(z, w, value, slope)
        return missed - z @ z / 2, force - z

    with np.errstate(all="ignore"):
        z = ascend(gradient, normal.standard(start), sparse.eye_array(len(start)), rough=True)
    return normal.point(z)
