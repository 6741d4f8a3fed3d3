"""Polynomial and spline bases: what each learns from a column, and its values.

What is learnt is a flat list of numbers, which saved fits hold. Its meaning must never change.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bayes_bm.errors import DataError
from bayes_bm.expressions.tree import Expression, Node

Floats = NDArray[np.float64]


def basis_width(node: Node) -> int:
    """Return the number of columns that a call of ``poly``, ``bs`` or ``cr`` makes."""
    options = node.options
    if node.operation == "poly":
        return options.get("degree", 1)
    return options.get("df", len(options.get("knots", ())) + _width_without_knots(node))


def _width_without_knots(node: Node) -> int:
    return node.options.get("degree", 3) if node.operation == "bs" else 1


def learn_basis(expression: Expression, x: Floats) -> list[float]:
    """Learn a basis from every row's value, whatever their order."""
    node, x = expression.tree, np.sort(x)
    distinct = x[np.concatenate([[True], x[1:] != x[:-1]])]
    if len(distinct) <= basis_width(node):
        raise DataError(
            f"{expression.label} needs more than {basis_width(node)} distinct values, and the data "
            f"have {len(distinct)}. Lower its df or degree, or use the column as it is or in C()."
        )
    if node.operation == "poly":
        return [] if node.options.get("raw") else _learn_recurrence(x, basis_width(node))
    knots = _learn_knots(expression, x, distinct)
    if "constraints" not in node.options:
        return knots
    chunks = np.array_split(x, len(x) // 50_000 + 1)
    totals = sum(_spline(node, knots, chunk).sum(axis=0) for chunk in chunks)
    return knots + (np.asarray(totals) / len(x)).tolist()


def basis_values(node: Node, learnt: Sequence[float], x: Floats) -> Floats:
    """Return the basis at `x`, one column a term. A spline is flat beyond its outer knots."""
    width = basis_width(node)
    if node.operation != "poly":
        means = learnt[-width:] if "constraints" in node.options else 0.0
        return _spline(node, _knots(node, learnt), x) - means
    if node.options.get("raw"):
        return np.cumprod(np.repeat(x[:, None], width, axis=1), axis=1)
    first, *steps = learnt
    previous, current = np.zeros_like(x), np.full_like(x, 1 / first)
    columns, last_norm = [], 0.0
    for centre, norm in np.reshape(steps, (width, 2)):
        previous, current = current, ((x - centre) * current - last_norm * previous) / norm
        last_norm = norm
        columns.append(current)
    return np.column_stack(columns)


def spline_range(node: Node, learnt: Sequence[float]) -> tuple[float, float]:
    """Return a spline's outer knots."""
    knots = _knots(node, learnt)
    return knots[0], knots[-1]


def _knots(node: Node, learnt: Sequence[float]) -> Sequence[float]:
    return learnt[: -basis_width(node)] if "constraints" in node.options else learnt


def _learn_recurrence(x: Floats, degree: int) -> list[float]:
    """[√n, a₁, b₁, ...] of orthonormal p_k = ((x − a_k) p_{k−1} − b_{k−1} p_{k−2}) / b_k."""
    learnt = [float(np.sqrt(len(x)))]
    previous, current, norm = np.zeros_like(x), np.full_like(x, 1 / learnt[0]), 0.0
    for _ in range(degree):
        centre = float(np.sum(x * current**2))
        following = (x - centre) * current - norm * previous
        norm = float(np.sqrt(np.sum(following**2)))
        previous, current = current, following / norm
        learnt += [centre, norm]
    return learnt


def _learn_knots(expression: Expression, x: Floats, distinct: Floats) -> list[float]:
    """The lower bound, the inner knots and the upper bound."""
    node = expression.tree
    lower = node.options.get("lower_bound", float(x[0]))
    upper = node.options.get("upper_bound", float(x[-1]))
    count = basis_width(node) - _width_without_knots(node)
    # Where many rows share one value the rows' quantiles coincide; the distinct values' cannot.
    for values in (x, distinct):
        inner = node.options.get("knots", ())
        inside = values[(values >= lower) & (values <= upper)]
        if not inner and len(inside):
            inner = np.quantile(inside, np.arange(1, count + 1) / (count + 1)).tolist()
        knots = [lower, *inner, upper]
        if len(inside) and np.all(np.diff(knots) > 0):
            return knots
    raise DataError(
        f"The knots of {expression.label} must lie strictly between its bounds, {lower:g} and "
        f"{upper:g}; the data run from {x[0]:g} to {x[-1]:g}. Change the knots or the bounds."
    )


def _spline(node: Node, knots: Sequence[float], x: Floats) -> Floats:
    """The basis without its first function, which the intercept stands for."""
    # Imported here because it is slow to import, and most formulas have no spline.
    from scipy.interpolate import BSpline, CubicSpline

    x = np.clip(x, knots[0], knots[-1])
    coefficients = np.eye(basis_width(node) + 1)[:, 1:]
    if node.operation == "cr":
        return CubicSpline(knots, coefficients, bc_type="natural")(x)
    degree = node.options.get("degree", 3)
    if len(knots) + degree - 1 != len(coefficients):
        raise ValueError("the number of knots does not match the spline")
    return BSpline(np.pad(knots, degree, mode="edge"), coefficients, degree)(x)
