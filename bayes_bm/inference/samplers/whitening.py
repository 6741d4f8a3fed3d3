"""Coordinates in which a posterior is close to a standard normal."""

import numpy as np
from scipy.special import expit

from bayes_bm.inference.samplers.peak import Gradients, Peak


class Whitening:
    """A map from z to a posterior's points, by the curvature at its peak.

    Near zero the log of a variance has a long left tail and a cliff on the right, which no one
    step size suits. So z moves y, with √variance = unit × softplus(y): like the log near zero and
    like the standard deviation further out.
    """

    def __init__(self, peak: Peak, log_variances: np.ndarray) -> None:
        self.soft = np.flatnonzero(log_variances)
        relative_error = np.linalg.norm(peak.spread[self.soft], axis=1) / 2
        softplus = 1 / np.clip(relative_error, 1e-6, 1.0)
        self.log_unit = peak.point[self.soft] / 2 - np.log(softplus)
        self.centre, spread = peak.point.copy(), peak.spread.copy()
        self.centre[self.soft] = softplus + np.log(-np.expm1(-softplus))
        spread[self.soft] *= (softplus / (2 * expit(self.centre[self.soft])))[:, None]
        self.axes = np.ascontiguousarray(np.linalg.qr(spread.T, mode="r").T)

    def _map(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = self.centre + z @ self.axes.T
        y = points[..., self.soft]
        softplus = np.logaddexp(0, y)
        points[..., self.soft] = 2 * (np.log(softplus) + self.log_unit)
        return points, softplus, expit(y)

    def points(self, z: np.ndarray) -> np.ndarray:
        """Return the posterior's points, along the last axis."""
        return self._map(z)[0]

    def gradients(self, z: np.ndarray, posterior: Gradients) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density of each row of z, and its slopes, from the posterior's own."""
        with np.errstate(all="ignore"):
            points, softplus, rise = self._map(z)
            values, slopes = posterior(points)
            ratio = rise / softplus
            slopes[:, self.soft] = (2 * slopes[:, self.soft] - 1) * ratio + 1 - rise
            return values + np.log(ratio).sum(axis=1), slopes @ self.axes
