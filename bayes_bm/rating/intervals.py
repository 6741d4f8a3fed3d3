"""Means and equal-tailed intervals of draws."""

import numpy as np


def central_interval(values: np.ndarray, probability: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the equal-tailed interval over the first axis of draws × policies."""
    # Partitioning along the last axis at one place uses vector instructions, which np.quantile's
    # several places do not.
    ordered, size = np.array(values.T, order="C"), len(values)
    ends = []
    for level in ((1 + probability) / 2, (1 - probability) / 2):
        below, part = divmod(level * (size - 1), 1)
        above = min(int(below) + 1, size - 1)
        ordered.partition(above, axis=1)
        ordered = ordered[:, : above + 1]
        low, high = ordered[:, : int(below) + 1].max(axis=1), ordered[:, above]
        ends.append(low + part * (high - low))
    return ends[1], ends[0]


def mean_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the mean over draws of a × b, without holding the product."""
    return np.einsum("dp,dp->p", a, b) / len(a)


def log_mean(logs: np.ndarray, scratch: np.ndarray | None = None) -> np.ndarray:
    """Return the log of the mean over draws of exp(logs), several times sooner than SciPy does."""
    top = np.maximum(logs.max(axis=0), -1e300)
    shifted = np.subtract(logs, top, out=scratch)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(shifted, out=shifted).mean(axis=0))


def with_interval(name: str, values: np.ndarray, probability: float) -> dict[str, np.ndarray]:
    """Return the columns of the mean and of its interval."""
    lower, upper = central_interval(values, probability)
    return {name: values.mean(axis=0), f"{name}_lower": lower, f"{name}_upper": upper}
