"""A posterior without the prior of its groups, which is all that their scales enter."""

import numpy as np

from bayes_bm.errors import FitError
from bayes_bm.inference.samplers.peak import Peak
from bayes_bm.inference.samplers.target import Grouped
from bayes_bm.inference.samplers.whitening import Whitening

_LARGEST_DENSE_GROUP = 300
_MOST_DENSE = 3000  # coordinates; the work of a draw grows with their cube
_MEMBER_STEP, _PLAIN_STEP = 1e-5, 1e-3  # of finite differences
_AT_ONCE = _COLOURS = 16


class Centred[P: Grouped]:
    """The log density f(w), where w holds the groups' coefficients and then the plain model's.

    The plain model's are whitened at its peak. The first ``n_diagonal`` coordinates are one large
    group, whose levels are taken to act on the likelihood apart from each other.
    """

    def __init__(self, posterior: P, plain: Peak) -> None:
        self.posterior, self.n_plain = posterior, len(plain.point)
        self.groups = sorted(posterior.groups, key=lambda each: -len(each.members))
        self.sizes = np.array([len(each.members) for each in self.groups], int)
        self.n_members = int(self.sizes.sum())
        self.size = self.n_members + self.n_plain
        largest = int(self.sizes.max(initial=0))
        self.n_diagonal = largest if largest > _LARGEST_DENSE_GROUP else 0
        if self.size - self.n_diagonal > _MOST_DENSE:
            raise FitError(
                f"Beside its largest pooled term the model has {self.size - self.n_diagonal:,} "
                f"parameters, and the limit is {_MOST_DENSE:,}. Drop one, or group its levels."
            )
        self._members = np.array([i for each in self.groups for i in each.members], int)
        self._whitening = Whitening(plain, posterior.log_variances[-self.n_plain :])

    def _spread_out(self, members: np.ndarray, plain: np.ndarray) -> np.ndarray:
        points = np.zeros((len(plain), len(self.posterior.log_variances)))
        points[:, self._members], points[:, -self.n_plain :] = members, plain
        return points

    def points(self, w: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        """Return the posterior's own points for rows of w, and of the groups' log variances."""
        members, z = np.hsplit(w, [self.n_members])
        points = self._spread_out(members, self._whitening.points(z))
        if scales is not None:
            points[:, self._members] *= np.repeat(np.exp(-scales / 2), self.sizes, axis=-1)
            points[:, [each.scale for each in self.groups]] = scales
        return points

    def gradients(
        self, w: np.ndarray, weight: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return f and its slopes at rows of w. With a weight for each policy, at a single row."""
        members, slopes = w[:, : self.n_members], np.empty_like(w)

        def given_members(plain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # At a scale of one the members are the coefficients, with a standard normal prior.
            points, posterior = self._spread_out(members, plain), self.posterior
            values, found = (
                posterior.gradients(points)
                if weight is None
                else posterior.weighted(points, weight)
            )
            slopes[:, : self.n_members] = found[:, self._members] + members
            return values + (members * members).sum(axis=1) / 2, found[:, -self.n_plain :]

        z = w[:, self.n_members :]
        values, slopes[:, self.n_members :] = self._whitening.gradients(z, given_members)
        return values, slopes

    @property
    def n_probes(self) -> int:
        """The gradients that one `curvature` takes."""
        return self.size - self.n_diagonal + _COLOURS * bool(self.n_diagonal)

    def curvature(self, w: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return −f'' at a point: the large group's diagonal, and the other rows in full."""
        slope, n = self.gradients(w[None])[1], self.n_diagonal
        steps = np.where(np.arange(self.size) < self.n_members, _MEMBER_STEP, _PLAIN_STEP)
        rows = np.empty((self.size - n, self.size))
        for start in range(n, self.size, _AT_ONCE):
            some = np.arange(start, min(start + _AT_ONCE, self.size))
            moved = np.tile(w, (len(some), 1))
            moved[np.arange(len(some)), some] += steps[some]
            rows[some - n] = (slope - self.gradients(moved)[1]) / steps[some, None]
        # Each level is moved along with a few others, which hardly share a policy with it.
        colours = np.arange(n) % _COLOURS == np.arange(_COLOURS if n else 0)[:, None]
        felt = np.empty((0, 0))
        if n:
            moved = w + _MEMBER_STEP * np.pad(colours, ((0, 0), (0, self.size - n)))
            felt = (slope - self.gradients(moved)[1])[:, :n] / _MEMBER_STEP
        if not (np.isfinite(rows).all() and np.isfinite(felt).all()):
            raise FitError("The likelihood has no finite curvature. Simplify the formula.")
        return (felt * colours).sum(axis=0), rows
