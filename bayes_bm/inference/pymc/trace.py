"""A fit's draws as a trace, which PyMC's functions can take in a model from `build`.

They look up each of a model's free variables in ``trace["posterior"]``, and predictive sampling
takes one that is missing from its prior. A fit holds no random effect, as there is one for each
policy. So while a built model is in context, the trace asks that model for what it lacks.
"""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from bayes_bm.inference.spec import DIMENSIONS, SHRUNK_BY

SAMPLE = ("chain", "draw")
STANDARDISED = tuple(f"{name}_standard" for name in ("beta", *SHRUNK_BY))

# Given a posterior, draws of a model's free variables, chain after chain. There are none for the
# posterior of another model.
type Supplier = Callable[[xr.Dataset], Mapping[str, np.ndarray]]

suppliers: WeakKeyDictionary[Any, Supplier] = WeakKeyDictionary()  # by PyMC model


class Trace(xr.DataTree):
    """A tree whose posterior has every free variable of the built model that is in context."""

    __slots__ = ()

    def __getitem__(self, key: str) -> Any:
        found = super().__getitem__(key)
        if key != "posterior" or not suppliers:  # without a built model, PyMC need not be imported
            return found
        import pymc as pm

        model = pm.Model.get_context(error_if_none=False)
        if model is None or model not in suppliers or not isinstance(found, xr.DataTree):
            return found
        posterior = found.to_dataset()
        drawn = suppliers[model](posterior) if set(SAMPLE) <= set(posterior.dims) else {}
        dims = {name: model.named_vars_to_dims.get(name, (None,))[0] for name in drawn}
        new = {
            name: each
            for name, each in labelled(drawn, posterior, dims).items()
            if name not in posterior or not each.equals(posterior[name].variable)
        }
        if not new:
            return found
        coords = {x: np.array(model.coords[x]) for x in {*dims.values()} - {None, *posterior.dims}}
        return xr.DataTree(posterior.assign(new).assign_coords(coords), name=key)


def labelled(
    values: Mapping[str, np.ndarray], posterior: Any, dims: Mapping[str, str | None] | None = None
) -> dict[str, xr.Variable]:
    """Label draws that run chain after chain. By default, their dimensions are PyMC's own."""
    shape = [posterior.sizes[dim] for dim in SAMPLE]
    found: dict[str, xr.Variable] = {}
    dims = dims or {"beta_standard": "term"} | {f"{n}_root": x for n, x in DIMENSIONS.items()}
    for name, each in values.items():
        own = [dims.get(name) or f"{name}_dim_{k}" for k in range(each.ndim - 1)]
        found[name] = xr.Variable([*SAMPLE, *own], each.reshape(*shape, *each.shape[1:]))
    return found


def for_pymc_only(parameters: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names under which PyMC may sample these parameters on another scale."""
    return (*STANDARDISED, *(f"{name}_root" for name in parameters))
