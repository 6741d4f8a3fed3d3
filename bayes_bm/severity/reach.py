"""What a claim costs where the claims say nothing: about what it costs where they last did."""

from dataclasses import replace

import numpy as np

from bayes_bm.severity.regression import Regression

_VAGUE, _NEAR = 0.8, 0.5  # standard deviations of a log cost
_MOST_ANCHORS = 100


def within_reach(regression: Regression, rows: np.ndarray) -> tuple[Regression, np.ndarray]:
    """Tie each row whose cost is all but free to the nearest that is not. Also return those rows.

    A gap among the claims under a spline leaves such rows, and so does an empty corner of an
    interaction.
    """
    # A level without any claim is no nearer to one level than to another, so its prior decides.
    unclaimed = ~regression.terms.any(axis=0) & np.isin(rows, (0, 1)).all(axis=0)
    free, rows = (
        rows[:, unclaimed].any(axis=1),
        rows - regression.weight @ regression.terms / regression.weight.sum(),
    )
    precision, pull = regression.precision.copy(), regression.precision @ regression.centre
    data = regression.information() - precision

    def spread() -> np.ndarray:
        return np.einsum("ij,ij->i", rows @ np.linalg.inv(data + precision), rows) * ~free

    vague = (variance := spread()) > _VAGUE**2
    if not vague.any():
        return regression, vague
    sound, scale = np.vstack([rows[~vague & ~free], 0 * rows[:1]]), np.ptp(rows, axis=0)
    scale[scale == 0] = 1
    for _ in range(_MOST_ANCHORS):
        if variance[worst := variance.argmax()] <= _VAGUE**2:
            break
        step = rows[worst] - sound[(((sound - rows[worst]) / scale) ** 2).sum(axis=1).argmin()]
        precision += np.outer(step, step) / _NEAR**2
        variance = spread()
    return replace(
        regression, precision=precision, centre=np.linalg.lstsq(precision, pull)[0]
    ), vague
