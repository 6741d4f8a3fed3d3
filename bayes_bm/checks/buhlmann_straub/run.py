"""The Bühlmann–Straub estimator, and Jewell's hierarchical model of policies within groups."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.checks.buhlmann_straub.read import Ratios, read_ratios
from bayes_bm.checks.buhlmann_straub.result import COLUMNS, BuhlmannStraub
from bayes_bm.errors import DataError, warn
from bayes_bm.files.options import Options
from bayes_bm.files.table import some


def buhlmann_straub(
    table: Any,
    *,
    policy: str,
    ratio: str,
    weight: str,
    group: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
) -> BuhlmannStraub:
    """Estimate each policy's mean ratio by classical credibility, with no distribution assumed.

    Parameters
    ----------
    table
        A file or frame, as for `read_panel`, with one row for each policy and period.
    policy
        The column with the id.
    ratio, weight
        The columns with a claim frequency, loss ratio or average cost, and with the volume that it
        is measured on. Either may be worked out of columns, as in ``"loss / payroll"``.
    group
        The column with each policy's group, for Jewell's hierarchical model.
    sheet, encoding, delimiter, decimal, thousands, header_row
        As for `read_panel`.

    Returns
    -------
    BuhlmannStraub
        The collective ``mean``, the variances ``within``, ``between`` and ``between_groups``, a
        ``table`` by policy and one of the ``groups``. A negative estimate of a variance is taken
        as zero, with a warning.

    Raises
    ------
    DataError
        For a missing or infinite value, a negative weight, a policy in two groups, or too few
        periods, policies or groups to estimate a variance.

    Notes
    -----
    Policy i of I has n_i ratios X_it with weights w_it, whose sum is w_i and whose weighted mean
    is X_i. The whole book has the weight w and the weighted mean X. Then::

        within     = Σ_it w_it (X_it − X_i)² / Σ_i (n_i − 1)
        between    = (Σ_i w_i (X_i − X)² − (I − 1) within) / (w − Σ_i w_i² / w)
        z_i        = w_i / (w_i + within / between)
        mean       = Σ_i z_i X_i / Σ_i z_i
        estimate_i = z_i X_i + (1 − z_i) mean

    With groups, ``between`` is the average of that estimate in each group, each at least zero.
    The last four lines then apply again to the groups, with Σ z_i as a group's weight and
    ``between`` in place of ``within``, and a policy is drawn towards its group's estimate. These
    are Bühlmann and Gisler's estimators, the default of ``cm`` in R's actuar.

    Examples
    --------
    >>> book = pd.DataFrame({"firm": list("aabb"), "loss": [10, 30, 50, 70], "payroll": 10})
    >>> result = buhlmann_straub(book, policy="firm", ratio="loss / payroll", weight="payroll")
    >>> result.mean, result.within, result.between
    (4.0, 20.0, 7.0)
    >>> result.table
          weight  mean      z  estimate
    firm
    a       20.0   2.0  0.875      2.25
    b       20.0   6.0  0.875      5.75
    """
    options = Options.of(
        {
            "sheet": sheet,
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
            "thousands": thousands,
            "header_row": header_row,
        }
    )
    book = read_ratios(table, policy, ratio, weight, group, options)
    _require_enough(book)
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return _estimate(book)
    except FloatingPointError:
        raise DataError(
            f"{book.source} has ratios or weights too large, or too far apart, to compute a "
            "variance from. Look for a code that stands for a missing value."
        ) from None


def _require_enough(book: Ratios) -> None:
    """Refuse a table from which one of the variances cannot be estimated."""
    periods = np.bincount(book.policy_of_row, minlength=len(book.policies))
    sizes = np.bincount(book.group_of_policy, periods > 0)
    if sizes.sum() < 2:
        raise DataError(
            f"{book.source} has {'only one' if sizes.any() else 'no'} policy with a weight above "
            "zero. The variance between policies needs at least two."
        )
    if periods.max() < 2:
        raise DataError(
            f"{book.source} has no policy with two periods of a weight above zero, which the "
            "variance within policies needs. Give one row for each policy and period, with the "
            "same id in every period."
        )
    if book.groups is not None and np.count_nonzero(sizes) < 2:
        raise DataError(
            f"{book.source} has only one group with a weight above zero. The variance between "
            "groups needs at least two. Leave out the option group."
        )
    if sizes.max() < 2:
        raise DataError(
            f"{book.source} has no group of two policies with a weight above zero, so the variance "
            "between policies cannot be told from that between groups. Use wider groups, or leave "
            "out the option group."
        )


def _estimate(book: Ratios) -> BuhlmannStraub:
    """Estimate the variances from the rows up to the book, then the means from the book down."""
    policy, group = book.policy_of_row, book.group_of_policy
    weight, own = _weighted_means(book.ratio, book.weight, policy, len(book.policies))
    squares = np.sum(book.weight * (book.ratio - own[policy]) ** 2)
    within = float(squares / (len(policy) - np.count_nonzero(weight)))

    by_group = _between(own, weight, group, within)
    between = float(np.nanmean(np.maximum(by_group, 0)))
    z = _credibility(weight, within, between)
    # As the variance between policies tends to zero, z becomes proportional to the weight.
    relative, variance = (z, between) if between else (weight, within)
    group_weight, group_mean = _weighted_means(own, relative, group, len(by_group))

    mean, between_groups, groups, group_estimate = float(group_mean[0]), None, None, group_mean
    if book.groups is not None:
        whole = np.zeros(len(book.groups), np.int64)
        unbiased = float(_between(group_mean, group_weight, whole, variance)[0])
        between_groups = max(unbiased, 0.0)
        group_z = _credibility(group_weight, variance, between_groups)
        relative = group_z if between_groups else group_weight
        mean = float(_weighted_means(group_mean, relative, whole, 1)[1][0])
        groups = _table(book.groups, np.bincount(group, weight), group_mean, group_z, mean)
        group_estimate = groups["estimate"].to_numpy()
        if not between_groups:
            warn(
                f"The variance between groups is estimated at {unbiased:.4g} and taken as zero: "
                "the groups differ no more than their policies explain. Every group has z = 0 and "
                "the collective mean as its estimate."
            )

    table = _table(book.policies, weight, own, z, group_estimate[group])
    if book.groups is not None:
        name = "group" if book.groups.name in COLUMNS else book.groups.name
        table.insert(0, name, book.groups.array.take(group))
    notes = book.notes + _remarks(book, weight, within, by_group)
    return BuhlmannStraub(mean, within, between, between_groups, table, groups, notes)


def _weighted_means(
    values: np.ndarray, weights: np.ndarray, parent: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each parent's total weight, and its members' mean. Without weight, that is zero."""
    # Measured from one member, equal values have exactly that mean, and so a variance of zero.
    origin = np.zeros(size)
    origin[parent[weights > 0]] = values[weights > 0]
    total = np.bincount(parent, weights, size)
    excess = np.bincount(parent, weights * (values - origin[parent]), size)
    return total, origin + excess / np.where(total > 0, total, 1)


def _between(
    means: np.ndarray, weights: np.ndarray, parent: np.ndarray, within: float
) -> np.ndarray:
    """Return each parent's unbiased estimate of the variance between its members' true means.

    As in actuar, it is zero for a parent with one member of any weight, and NaN for one with none.
    """
    total, centre = _weighted_means(means, weights, parent, parent.max() + 1)
    members = np.bincount(parent, weights > 0)
    excess = np.bincount(parent, weights * (means - centre[parent]) ** 2) - (members - 1) * within
    # w − Σ w_i² / w, times w.
    spread = np.bincount(parent, weights * (total[parent] - weights))
    alone = np.where(members == 1, 0.0, np.nan)
    return np.divide(excess * total, spread, out=alone, where=members > 1)


def _credibility(weights: np.ndarray, within: float, between: float) -> np.ndarray:
    """Return w / (w + within / between), which is zero if w or ``between`` is."""
    signal = weights * between
    return np.divide(signal, signal + within, out=np.zeros(len(signal)), where=signal > 0)


def _table(
    index: pd.Index,
    weight: np.ndarray,
    mean: np.ndarray,
    z: np.ndarray,
    complement: np.ndarray | float,
) -> pd.DataFrame:
    """Return one level's results. The complement of credibility is the estimate a level above."""
    columns = (weight, np.where(weight > 0, mean, np.nan), z, z * mean + (1 - z) * complement)
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index)


def _remarks(
    book: Ratios, weight: np.ndarray, within: float, by_group: np.ndarray
) -> tuple[str, ...]:
    """Warn of doubtful variances within and between policies, and return the lesser notes."""
    notes = []
    complement = "the collective mean" if book.groups is None else "its group's estimate"
    if not (by_group > 0).any():
        found = f"{by_group[0]:.4g}" if book.groups is None else "zero or less in every group"
        warn(
            f"The variance between policies is estimated at {found} and taken as zero: the "
            "policies differ no more than chance explains. Every policy has z = 0 and "
            f"{complement} as its estimate."
        )
    elif not within:
        warn(
            "The variance within policies is zero, so every policy with a weight has z = 1: no "
            "policy's ratio changes from row to row. Check that the ratio is that of each period, "
            "and not the policy's average."
        )
    if book.groups is not None and (by_group > 0).any():
        sizes = np.bincount(book.group_of_policy, weight > 0)
        if (alone := sizes == 1).any():
            share = alone.sum() / np.count_nonzero(sizes)
            warn(
                f"Groups of one policy ({some(map(str, book.groups[alone]))}) count as zero in the "
                f"variance between policies, as in actuar, which lowers it by {share:.1%}. To "
                "avoid that, merge each with another group."
            )
        if negative := np.count_nonzero(by_group < 0):
            notes.append(
                f"In {negative:,} of the groups the variance between policies is estimated below "
                "zero, and counts as zero in their average."
            )
    if (idle := weight == 0).any():
        notes.append(
            f"A policy with no weight ({some(map(str, book.policies[idle]))}) has z = 0 and "
            f"{complement} as its estimate."
        )
    return tuple(notes)
