"""Whether a panel can support a formula: collinear terms, and levels that say too little."""

import re
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from bayes_bm.errors import DataError, warn
from bayes_bm.files.dates import read_date
from bayes_bm.files.numerals import DURATION
from bayes_bm.files.table import some
from bayes_bm.formula.bases import Floats, spline_range
from bayes_bm.formula.factor import Covariates, Factor

_CHUNK_CELLS = 500_000
# A term is collinear when the terms before it leave less than this share of its spread. The square
# of a calendar year, within a region, keeps some thirty times more.
_UNEXPLAINED = 1e-8


def row_chunks(matrix: NDArray) -> list[slice]:
    """Return slices of a matrix's rows, each small enough for its temporaries not to count."""
    step = max(_CHUNK_CELLS // matrix.shape[1], 1)
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def triangle(chunks: Iterable[Floats]) -> Floats:
    """Return R of the stacked rows' QR factors. It keeps twice the digits that X'X does."""
    roots = (np.linalg.qr(chunk, mode="r") for chunk in chunks)
    return reduce(lambda root, more: np.linalg.qr(np.vstack([root, more]), mode="r"), roots)


def moments(matrix: Floats, row: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """Return each term's mean over ``row``, and its standard deviation, or its step.

    The step is for a term with two values: a rare level has a tiny standard deviation, which
    would leave its prior uselessly wide.
    """
    weight = np.bincount(row, minlength=len(matrix)) / len(row)
    centre, scale = weight @ matrix, np.ones(matrix.shape[1])
    for j, column in enumerate(matrix.T):
        low, high = column.min(), column.max()
        if not ((column == low) | (column == high)).all():
            scale[j] = np.sqrt(weight @ (column - centre[j]) ** 2)
        elif high > low:
            scale[j] = high - low
    return centre, scale


def refuse_collinear(matrix: Floats, terms: Sequence[str], intercept: bool, source: str) -> None:
    """Raise `DataError` naming a term that the others determine, whatever their units."""
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    size = np.maximum(-low, high)
    if empty := [term for term, each in zip(terms, size, strict=True) if each == 0]:
        raise DataError(
            f"No coefficient can be estimated for {some(empty)}: constant at zero in every "
            f"row of {source}. Leave it out or, in an interaction, merge levels until every "
            "combination occurs."
        )
    if intercept:
        matrix, terms = matrix[:, 1:], terms[1:]
        low, high, size = low[1:], high[1:], size[1:]
        if len(constant := np.flatnonzero(high / size - low / size < 1e-12)):
            raise DataError(
                f"{some([terms[k] for k in constant.tolist()])} is constant in {source}, and so "
                "collinear with the Intercept. Leave it out of the formula."
            )
    if len(terms) < 2:
        return
    chunks = row_chunks(matrix)
    mean: Floats | float = 0.0
    if intercept:
        mean = sum((matrix[rows] / size).sum(axis=0) for rows in chunks) / len(matrix)
    root = triangle(matrix[rows] / size - mean for rows in chunks)
    if dependent := _first_dependent(root / np.linalg.norm(root, axis=0)):
        *others, last = (terms[k] for k in dependent)
        raise DataError(
            f"These terms are collinear in {source}: {last!r} is a linear combination of "
            f"{some(others, 20)}{' and perhaps the Intercept' if intercept else ''}, so "
            "their effects cannot be told apart. Leave one of them out. (For powers of one "
            "column, use poly(). For a factor nested in another, write outer/inner.)"
        )


def _first_dependent(root: Floats) -> list[int]:
    """The first term that those before it determine, after those that it needs."""
    for k in range(root.shape[1]):
        if k == len(root) or abs(root[k, k]) < _UNEXPLAINED:
            weights = np.abs(np.linalg.solve(root[:k, :k], root[:k, k]))
            return [*np.flatnonzero(weights > 1e-4 * weights.max()).tolist(), k]
    return []


def warn_of_no_claims(
    factors: Sequence[tuple[Factor, NDArray]],
    matrix: Floats,
    terms: Sequence[str],
    claimed: NDArray[np.bool_],
) -> None:
    """Warn of levels and 0/1 columns without a claim; `claimed` marks the matrix's rows."""
    groups, covered = [], {"Intercept"}
    for factor, values in factors:
        if factor.levels:
            seen = np.bincount(values[claimed], minlength=len(factor.levels))
            if bare := [factor.levels[k] for k in np.flatnonzero(seen == 0)]:
                groups.append(f"{factor.expression.label} is {some(bare, 8)}")
            covered.update(factor.names(True), factor.names(False))
    with_claims = matrix[claimed]
    for k in np.flatnonzero(with_claims.min(axis=0) == with_claims.max(axis=0)).tolist():
        value, column = with_claims[0, k], matrix[:, k]
        if terms[k] not in covered and np.all((column == 0) | (column == 1)) and np.ptp(column):
            groups.append(f"{terms[k]} is {1 - value:.0f}")
    if groups:
        more = f" (and in {len(groups) - 8} more groups)" if len(groups) > 8 else ""
        warn(
            f"There are no claims where {'; nor where '.join(groups[:8])}{more}. Its prior decides "
            "its rate: by default near the book's where there is little exposure, and lower where "
            "there is more. Maximum likelihood has no finite estimate. Consider merging it with a "
            "similar level."
        )


def warn_of_many_levels(factor: Factor, codes: NDArray, policy_index: NDArray[np.int64]) -> None:
    """Warn of a factor that all but names the policy, given its level in every row."""
    levels, policies = len(factor.levels), int(policy_index[-1]) + 1
    if levels < max(policies / 2, 3):
        return
    # In a tiny book even the year has that many levels, but it does not single policies out.
    if levels >= 20 or len(np.unique(policy_index * levels + codes)) < 1.5 * policies:
        warn(
            f"{factor.expression.label} has {levels:,} levels for {policies:,} policies. It takes "
            "up the differences between policies that the shared effect is there to measure, so "
            "credibility will be understated. Group its levels, or leave it out."
        )


def warn_of_extrapolation(factor: Factor, x: NDArray, table: Covariates) -> None:
    """Warn of values beyond a spline's knots, or far outside any other term's fitted range."""
    if factor.expression.tree.operation in ("bs", "cr") and not factor.held:
        _warn_beyond_knots(factor, x, table)
    elif factor.reach and not table.ahead.issuperset(factor.expression.names):
        lower, upper, near = factor.reach
        if (far := (x < lower - near) | (x > upper + near)).any():
            worst = x[np.maximum(lower - x, x - upper).argmax()]
            warn(
                f"{factor.expression.label} was fitted from about {lower:g} to {upper:g}, but in "
                f"{table.source} it goes to {worst:g}, for {table.name_policies(far)}. "
                + (
                    "Their claims are priced like the nearest that were fitted."
                    if factor.held
                    else f"Their rates are extrapolated. Correct {some(factor.expression.names)}, "
                    "or cap it with clip()."
                ),
                ("extrapolated", factor.expression.label, table.source),
            )


def _warn_beyond_knots(factor: Factor, x: NDArray, table: Covariates) -> None:
    lower, upper = spline_range(factor.expression.tree, factor.basis)
    # The slack is for the last digit of a transform, which can differ between machines.
    slack = 1e-12 * (upper - lower)
    beyond = (x < lower - slack) | (x > upper + slack)
    if beyond.any():
        warn(
            f"{factor.expression.label} was fitted from {lower:g} to {upper:g}, but in "
            f"{table.source} it runs from {x.min():g} to {x.max():g} ({table.name_rows(beyond)}; "
            f"{table.name_policies(beyond)}). Rows beyond the fitted range are rated as at its "
            "nearest edge.",
            ("extrapolated", factor.expression.label, table.source),
        )


def warn_of_dates(factor: Factor) -> None:
    """Warn of a column of dates or durations that became a factor without being asked to."""
    if factor.expression.tree.operation != "column" or not factor.levels:
        return
    label, levels = factor.expression.label, factor.levels
    are_dates = all(read_date(level, "dmy") or read_date(level, "mdy") for level in levels)
    # A few durations are bands, such as "6 months" and "12 months".
    if are_dates or (len(levels) > 12 and all(re.match(DURATION, level) for level in levels)):
        warn(
            f"{label} holds {'dates' if are_dates else 'durations'}, and each of the "
            f"{len(levels):,} gets a coefficient of its own. Turn them into a number, such as an "
            f"age in years, or write C({label})."
        )
