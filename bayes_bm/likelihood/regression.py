"""The compiled half of `expansion`: each policy's polynomial, its check, and its other values."""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from bayes_bm.likelihood.lanes import (
    WIDTH,
    Pointer,
    compiled,
    exp,
    inner,
    load,
    offset,
    pointer,
    spread,
    store,
)

_ROWS = 4  # of draws at once, whose sums do not wait for one another
RUN = _ROWS * WIDTH
_CONSTANT = 1e-9  # an index that moves less than this is left out
_DEPENDENT = 1e-6  # and so is a term of which the earlier ones leave less than this share


class Indices(NamedTuple):
    """Linear functions of the parameters, as many for each policy: the rows of a sparse matrix."""

    start: np.ndarray
    parameter: np.ndarray
    weight: np.ndarray


def scratch_space(terms: np.ndarray, n_anchors: int) -> np.ndarray:
    """Allocate the working memory of `extend`. There are fewer indices than terms."""
    return np.empty(3 * (len(terms) + 1) * n_anchors)


@inner
def _dot(a: Pointer, b: Pointer, rows: int, sums: Pointer) -> float:
    total = spread(0.0)
    for i in range(rows):
        total += load(a, i) * load(b, i)
    store(sums, 0, total)
    found = 0.0
    for lane in range(WIDTH):
        found += sums[lane]
    return found


@inner
def _set(out: Pointer, a: Pointer, times: float, b: Pointer, b_times: float, rows: int) -> None:
    for i in range(rows):
        store(out, i, load(a, i) * times + load(b, i) * b_times)


@inner
def _combine(out: Pointer, terms: Pointer, slopes: Pointer, count: int) -> None:
    a = b = c = d = spread(0.0)
    for m in range(count):
        term, slope = offset(terms, m * _ROWS), slopes[m]
        a, b = a + load(term, 0) * slope, b + load(term, 1) * slope
        c, d = c + load(term, 2) * slope, d + load(term, 3) * slope
    store(out, 0, a)
    store(out, 1, b)
    store(out, 2, c)
    store(out, 3, d)


@compiled
def extend(
    parameters: np.ndarray,
    indices: Indices,
    terms: np.ndarray,
    values: np.ndarray,
    allowed: np.ndarray,
    relative: np.ndarray,
    units: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
    accepted: np.ndarray,
) -> None:
    """Fit ``values``, policies × outputs × anchors, and fill ``out``, outputs × policies × draws.

    ``parameters`` has a row each: at the anchors, which fill rows of ``WIDTH``, and then at the
    draws, which fill runs of ``RUN``. Term 0 is one, and term k is term ``terms[k, 0]`` times index
    ``terms[k, 1]``.

    A policy is ``accepted`` if each output's root mean square error, over anchors that are left
    out in turn, is ``allowed``. Only those take a row of ``out``, where the polynomial is added to
    its unit or, if the output is ``relative``, its exponential multiplies the unit.
    """
    n_policies, n_outputs, n_anchors = values.shape
    size, n_indices = len(terms), (len(indices.start) - 1) // n_policies
    rows, length = n_anchors // WIDTH, parameters.shape[1] // WIDTH
    index, table = pointer(scratch, 0), pointer(parameters, 0)
    raw, basis = offset(index, n_indices * rows), offset(index, (n_indices + size) * rows)
    slack = offset(basis, size * rows)  # one less each anchor's leverage
    rest, sums = offset(slack, rows), offset(slack, 2 * rows)
    centre, triangle = np.empty(n_indices), np.empty((size, size))
    slopes, varies = np.empty((n_outputs, size)), np.empty(n_indices, np.int64)
    place, used = np.empty(size, np.int64), np.empty((size, 2), np.int64)
    start, parameter, weight = indices
    filled, at_once = 0, int64(_ROWS)  # for a literal, numba would compile the helpers again
    for i in range(rows):
        store(raw, i, spread(1.0))
    for policy in range(n_policies):
        first = policy * n_indices
        for j in range(n_indices):
            own = offset(index, j * rows)
            _set(own, raw, 0.0, raw, 0.0, rows)
            for at in range(start[first + j], start[first + j + 1]):
                _set(own, own, 1.0, offset(table, parameter[at] * length), weight[at], rows)
            centre[j] = _dot(own, raw, rows, sums) / n_anchors
            _set(own, own, 1.0, raw, -centre[j], rows)
            varies[j] = not _dot(own, own, rows, sums) < _CONSTANT**2 * n_anchors

        # Gram-Schmidt, which drops dependent terms and gives the leverages on the way.
        triangle[0, 0], place[0], count = math.sqrt(n_anchors), 0, int64(1)
        _set(basis, raw, 1 / triangle[0, 0], raw, 0.0, rows)
        _set(slack, raw, 1 - 1 / n_anchors, raw, 0.0, rows)
        for k in range(1, size):
            parent, factor, place[k] = place[terms[k, 0]], terms[k, 1], -1
            if parent < 0 or not varies[factor]:
                continue
            term, own = offset(raw, count * rows), offset(basis, count * rows)
            for i in range(rows):
                store(term, i, load(raw, parent * rows + i) * load(index, factor * rows + i))
                store(own, i, load(term, i))
            for m in range(count):
                triangle[m, count] = _dot(own, offset(basis, m * rows), rows, sums)
                _set(own, own, 1.0, offset(basis, m * rows), -triangle[m, count], rows)
            square = _dot(own, own, rows, sums)
            if square < _DEPENDENT**2 * _dot(term, term, rows, sums):
                continue
            triangle[count, count] = math.sqrt(square)
            _set(own, own, 1 / triangle[count, count], raw, 0.0, rows)
            for i in range(rows):
                store(slack, i, load(slack, i) - load(own, i) * load(own, i))
            place[k], used[count, 0], used[count, 1] = count, parent, factor
            count += 1

        good = True
        for output in range(n_outputs):
            known = pointer(values, (policy * n_outputs + output) * n_anchors)
            _set(rest, known, 1.0, raw, 0.0, rows)
            for m in range(count):
                slopes[output, m] = _dot(rest, offset(basis, m * rows), rows, sums)
                _set(rest, rest, 1.0, offset(basis, m * rows), -slopes[output, m], rows)
            for i in range(rows):
                store(rest, i, load(rest, i) / load(slack, i))
            error = math.sqrt(_dot(rest, rest, rows, sums) / n_anchors)
            good = good and error <= allowed[policy, output]
            for m in range(count - 1, -1, -1):
                for later in range(m + 1, count):
                    slopes[output, m] -= triangle[m, later] * slopes[output, later]
                slopes[output, m] /= triangle[m, m]
        accepted[policy] = good
        if not good:
            continue

        now = basis  # free by now, and holds the terms at a run of draws
        for i in range(_ROWS):
            store(now, i, spread(1.0))
        for run in range(0, length - rows, _ROWS):
            for j in range(n_indices):
                if not varies[j]:
                    continue
                own = offset(index, j * _ROWS)
                _set(own, now, -centre[j], now, 0.0, at_once)
                for at in range(start[first + j], start[first + j + 1]):
                    draws = offset(table, parameter[at] * length + rows + run)
                    _set(own, own, 1.0, draws, weight[at], at_once)
            for m in range(1, count):
                term, own = offset(now, used[m, 0] * _ROWS), offset(index, used[m, 1] * _ROWS)
                for i in range(_ROWS):
                    store(now, m * _ROWS + i, load(term, i) * load(own, i))
            for output in range(n_outputs):
                own = offset(pointer(out, (output * out.shape[1] + filled) * out.shape[2]), run)
                _combine(own, now, pointer(slopes, output * size), count)
                unit = units[policy, output]
                for i in range(_ROWS):
                    total = load(own, i)
                    store(own, i, exp(total) * unit if relative[output] else total + unit)
        filled += 1
