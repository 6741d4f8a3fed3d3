"""Claim histories as a PyMC distribution, with the random effects integrated out.

A value is policies × rows, each policy's rows in the panel's order and padded with NaN, so that
no check takes the padding for clean years. Its log-probability has one entry a policy, because a
policy's rows depend on each other.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.op import RandomVariable

from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import SCALARS, Draws

# PyTensor warns that a call through Python is slow, but these calls do their work in compiled code.
warnings.filterwarnings("ignore", "Numba will use object mode to run ClaimHistories")


class Padded:
    """A book's rows laid out as policies × rows."""

    def __init__(self, histories: Histories) -> None:
        book = histories.book
        self.histories = histories
        self.places = book.policy, np.arange(len(book.policy)) - book.policy_start[book.policy]
        self.shape = book.n_policies, int(self.places[1].max()) + 1
        self.dtype = "int64" if np.prod(self.shape) == len(book.claims) else "float64"
        self.observed = self.pad(book.claims)
        self._latest = histories

    def __repr__(self) -> str:
        return f"{self.shape[0]} policies"

    def pad(self, claims: np.ndarray) -> np.ndarray:
        padded = np.full(self.shape, np.nan if self.dtype == "float64" else 0, self.dtype)
        padded[self.places] = claims
        return padded

    def point(self, linear: np.ndarray, variances: np.ndarray) -> Draws:
        """Return one draw, from β with any effects and variance slopes, and the `SCALARS`."""
        book = self.histories.book
        slopes = book.classes.matrix.shape[1] if book.classes else 0
        beta, effects, by_class = np.split(linear, [book.matrix.shape[1], len(linear) - slopes])
        v, alpha, b, fading = variances
        return Draws.of(beta, v, alpha, b, effects, by_class, fading)

    def with_claims(self, padded: np.ndarray) -> Histories:
        """Return the histories with these claims. The latest are kept, ready for the kernel."""
        claims, histories = np.maximum(padded[self.places], 0).astype(np.int64), self._latest
        if not np.array_equal(claims, histories.book.claims):
            book = replace(histories.book, claims=claims)
            histories = self._latest = replace(histories, book=book)
        return histories


class MarginalLogLikelihood(Op):
    """Each policy's log-likelihood and, in the same pass, the gradient of their weighted sum.

    The inputs are the two of `Padded.point`, the claims and the weights. A model's log density
    is the plain sum, so its value and its gradient are one and the same call.
    """

    __props__ = ("rows",)

    def __init__(self, rows: Padded) -> None:
        self.rows = rows

    def make_node(self, *inputs: Any) -> Apply:
        cast = [pt.as_tensor(each).astype("float64") for each in inputs]
        shapes = (self.rows.shape[0], cast[0].type.shape[0], len(SCALARS))
        return Apply(self, cast, [pt.tensor(dtype="float64", shape=(size,)) for size in shapes])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        beta, variances, claims, weight = inputs
        with np.errstate(all="ignore"):
            point = self.rows.point(beta, np.maximum(variances, 0))
            values, slopes = self.rows.with_claims(claims).pointwise_gradient(point, weight)
            by_log = np.array([getattr(slopes, name) for name in SCALARS])
            by_variance = np.where(variances > 0, by_log / variances, 0.0)
        if not variances.min() >= 0:
            values[:] = -np.inf
        by_linear = np.concatenate([slopes.beta, slopes.effects, slopes.variance_slopes])
        for cell, result in zip(output_storage, (values, by_linear, by_variance), strict=True):
            cell[0] = result

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            reason = "The marginal likelihood has no second derivatives."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        weighted: Any = self(*inputs[:3], cotangents[0])
        return [*weighted[1:], *(grad_undefined(self, i, inputs[i]) for i in (2, 3))]


class ClaimHistories(RandomVariable):
    """The claims of a whole book, given the two inputs of `Padded.point`."""

    name = "claim_histories"
    signature = "(t),(v)->(p,r)"
    _print_name = ("ClaimHistories", r"\operatorname{ClaimHistories}")
    __props__ = (*RandomVariable.__props__, "rows")  # type: ignore[assignment]

    def __init__(self, rows: Padded, **options: Any) -> None:
        super().__init__(**options | {"dtype": rows.dtype})
        self.rows = rows

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.rows.shape

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        beta, variances, size = arguments
        size = np.broadcast_shapes(beta.shape[:-1], variances.shape[:-1], size or ())
        beta, variances = (np.broadcast_to(x, (*size, x.shape[-1])) for x in (beta, variances))
        points = (self.rows.point(beta[i], variances[i]) for i in np.ndindex(size))
        books = [self.rows.pad(self.rows.histories.fresh_claims(x, rng)[0]) for x in points]
        return np.reshape(books, (*size, *self.rows.shape))


@_logprob.register(ClaimHistories)
def _log_probability(op: ClaimHistories, values: Any, *inputs: Any, **options: Any) -> Any:
    (claims,), (beta, variances) = values, inputs[-2:]
    likelihood: Any = MarginalLogLikelihood(op.rows)
    return likelihood(beta, variances, claims, np.ones(op.rows.shape[0]))[0]


@_support_point.register(ClaimHistories)
def _some_value(op: ClaimHistories, variable: Any, *inputs: Any) -> Any:
    return pt.as_tensor(op.rows.observed)


@numba_funcify.register(MarginalLogLikelihood)
def _call_from_numba(op: Op, node: Apply, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return generate_fallback_impl(op, node, **options)
