"""The compiled marginal likelihood as a PyTensor operation."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from bayes_bm.inference.spec import VARIANCES
from bayes_bm.likelihood.histories import Histories
from bayes_bm.likelihood.parameters import Draws


class MarginalLogLikelihood(Op):
    """From β and (v, α, b) to the book's log-likelihood and, in the same pass, its gradient."""

    def __init__(self, likelihood: Histories) -> None:
        self.likelihood = likelihood

    def make_node(self, *inputs: Any) -> Apply:
        beta, variances = (pt.as_tensor(each).astype("float64") for each in inputs)
        return Apply(self, [beta, variances], [pt.dscalar(), pt.dvector(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        beta, variances = inputs
        with np.errstate(all="ignore"):
            # One thread: the sampler's chains have the cores.
            slopes = self.likelihood.gradient(Draws.of(beta, *variances), cores=1)
            by_variance = np.where(
                variances > 0, np.array([getattr(slopes, n) for n in VARIANCES]) / variances, 0.0
            )
        results = (np.asarray(slopes.value), slopes.beta, by_variance)
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            reason = "The marginal likelihood has no second derivatives."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2]]


@numba_funcify.register(MarginalLogLikelihood)
def _call_from_numba(op: Op, node: Apply, **options: Any) -> Any:
    # PyTensor warns that a call through Python is slow, but the work is in the kernel, which is
    # compiled already and releases the GIL.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return generate_fallback_impl(op, node, **options)
