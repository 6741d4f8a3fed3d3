"""A posterior from any sampler, read by name and checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bm.errors import DataError
from bayes_bm.files.cells import cell_text
from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.pymc.trace import SAMPLE
from bayes_bm.inference.spec import (
    DIMENSIONS,
    SHRUNK_BY,
    Spec,
    largest_saturated_share,
    needed,
    reported,
    splits_noise,
)

EFFECTS = ("theta", "theta_standard", "theta_period", "theta_period_standard")
SHRUNK_STANDARD = tuple(f"{name}_standard" for name in SHRUNK_BY)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return a trace's groups. A bare posterior counts as a trace of that one group."""
    if isinstance(idata, xr.DataTree) and idata.children:
        groups = {name: node.to_dataset() for name, node in idata.children.items()}
    elif isinstance(idata, xr.DataTree):
        groups = {str(idata.name or "posterior"): idata.to_dataset()}
    elif isinstance(idata, xr.Dataset):
        groups = {"posterior": idata}
    else:
        raise DataError(
            f"Expected the DataTree that pm.sample returns, not {type(idata).__name__}. "
            "arviz.from_dict makes one from arrays, and arviz.from_netcdf from a file."
        )
    if "posterior" not in groups:
        raise DataError(f"The draws have no group 'posterior', only: {', '.join(groups)}.")
    return groups


def read_values(posterior: xr.Dataset, spec: Spec, coords: Mapping[str, tuple[str, ...]]) -> Values:
    """Return every reported parameter, chain after chain. ``coords`` are the problem's."""
    names = list(needed(spec))
    if splits_noise(spec) and "alpha" not in posterior and "noise_split" in posterior:
        names[2:4] = "overdispersion", "noise_split"
    for name in names:
        if name not in posterior.data_vars:
            raise DataError(
                f"The posterior has no {name!r}, which {spec.name} needs. It has: "
                f"{', '.join(map(str, posterior.data_vars))}. Keep {name} with pm.Deterministic."
            )
    if spec.variance and "variance_sd" in posterior and posterior["variance_sd"].ndim == 2:
        names.append("variance_sd")
    values = {
        name: _by_label(posterior[name], coords[DIMENSIONS[name]])
        if name in DIMENSIONS
        else _drawn(posterior[name], 0)
        for name in names
    }
    for name in (name for name in names[1:] if name not in SHRUNK_BY):
        _refuse(name, values[name] < 0, "negative")
    for name in {"noise_split", "persistence"} & set(values):
        _refuse(name, values[name] > 1, "above one")
    if splits_noise(spec) and "noise_split" not in values:
        values |= _as_split(spec, values.pop("alpha"), values.pop("saturated_var"))
    return reported(spec, values)


def _drawn(variable: xr.DataArray, further: int) -> np.ndarray:
    name = str(variable.name)
    if not set(SAMPLE) <= set(variable.dims) or variable.ndim != 2 + further or not variable.size:
        wanted = f"chain, draw and {DIMENSIONS[name]}" if further else "chain and draw"
        raise DataError(f"{name} must have the dimensions {wanted}, not {dict(variable.sizes)}.")
    if variable.dtype.kind not in "iuf":
        raise DataError(f"{name} must hold numbers, not {variable.dtype} values.")
    values = variable.transpose(*SAMPLE, ...).values.astype(float)
    values = values.reshape(-1, *values.shape[2:])
    _refuse(name, ~np.isfinite(values), "not a finite number")
    return values


def _refuse(name: str, bad: np.ndarray, fault: str) -> None:
    if count := bad.reshape(len(bad), -1).any(axis=1).sum():
        raise DataError(f"{name} is {fault} in {count:,} of {len(bad):,} draws. Check its prior.")


def term_labels(beta: xr.DataArray) -> list[str] | None:
    """Return the names of β's entries, or None if they are only numbered."""
    labels = beta[next(dim for dim in beta.dims if dim not in SAMPLE)].values
    return None if labels.dtype.kind in "iu" else [str(each) for each in labels]


def described(name: str, labels: Sequence[str]) -> str:
    """Name a vector's entries, for a message."""
    kind = "terms" if name == "beta" else f"{len(labels):,} of {DIMENSIONS[name]}"
    return f"the {kind} {list(labels[:30])}{', ...' * (len(labels) > 30)}"


def entries(name: str, labels: Sequence[Any], wanted: tuple[str, ...]) -> list[str] | None:
    """Return which of ours each of a vector's entries is, or None if its labels do not say.

    A level may go by its value alone, as 3 for zone[3]. Labels that only count mean our order.
    """
    given = [cell_text(each) for each in labels]
    if sorted(given) == sorted(wanted):
        return given
    if name in ("pooled", "variance_slopes"):
        by_value = {each.partition("[")[2][:-1] or each: each for each in wanted}
        if sorted(given) == sorted(by_value) and len(by_value) == len(wanted):
            return [by_value[each] for each in given]
    counts = ([str(first + k) for k in range(len(wanted))] for first in (0, 1))
    return list(wanted) if given in counts else None


def _by_label(variable: xr.DataArray, wanted: tuple[str, ...]) -> np.ndarray:
    name = str(variable.name)
    if name == "pooled_sd" and variable.ndim == 2 and len(wanted) == 1:
        return _drawn(variable, 0)[:, None]
    values, dim = _drawn(variable, 1), next(each for each in variable.dims if each not in SAMPLE)
    labels = variable[dim].values.tolist()
    unnamed = labels == [*range(len(labels))]
    if (
        unnamed
        and len(labels) == len(wanted)
        and (dim not in variable.coords or "_dim_" in str(dim))
    ):
        return values  # the sampler numbered them
    if (order := entries(name, labels, wanted)) is None:
        labels = [cell_text(each) for each in labels]
        found = f"{len(labels)} unnamed entries" if unnamed else described(name, labels)
        missing = [] if unnamed else [each for each in wanted if each not in labels]
        raise DataError(
            f"{name} has {found}, but on this panel the formula has {list(wanted[:30])}."
            + (f" It lacks {missing[:30]}." if missing else "")
            + " Use the formula and the panel that the draws were made with."
        )
    return values[:, pd.Index(order).get_indexer(wanted)]


def _as_split(spec: Spec, alpha: np.ndarray, own: np.ndarray) -> Values:
    """Express α and b as our own samplers do. With a gamma θ_it, α is the larger."""
    part = np.log1p(np.minimum(alpha, own) if spec.saturated_mixing == "gamma" else own)
    whole = np.log1p(alpha) + np.log1p(own)
    share = part / np.maximum(whole, 1e-300) / largest_saturated_share(spec)
    return {"overdispersion": np.expm1(whole), "noise_split": share}


def statistics_of(groups: Mapping[str, xr.Dataset]) -> dict[str, np.ndarray]:
    """Return the sampler's statistics that have one number for each draw of the posterior."""
    shape = [groups["posterior"].sizes[dim] for dim in SAMPLE]
    found = {"diverging": np.zeros(shape, bool)}
    for name, each in _alongside(groups, "sample_stats").data_vars.items():
        if set(each.dims) == set(SAMPLE) and each.dtype.kind in "biuf":
            found[str(name)] = each.transpose(*SAMPLE).values
    return found


def log_priors_of(groups: Mapping[str, xr.Dataset]) -> dict[str, np.ndarray]:
    """Return each prior's log density by chain and draw. Summed, it names no policyholder.

    The random effects belong to the likelihood, which integrates them out. The standard normals
    of a refinement are no belief either: only the prior of their standard deviation is.
    """
    return {
        str(name): each.sum([d for d in each.dims if d not in SAMPLE]).transpose(*SAMPLE).values
        for name, each in _alongside(groups, "log_prior").data_vars.items()
        if name not in EFFECTS + SHRUNK_STANDARD
    }


def log_likelihoods_of(groups: Mapping[str, xr.Dataset]) -> list[np.ndarray]:
    """Return each observed variable's log-likelihood, as draws × observations."""
    found = [
        x.transpose(*SAMPLE, ...).values for x in _alongside(groups, "log_likelihood").values()
    ]
    return [each.reshape(each.shape[0] * each.shape[1], -1) for each in found]


def _alongside(groups: Mapping[str, xr.Dataset], name: str) -> xr.Dataset:
    """Return a group at the posterior's own draws, which may have been thinned without it."""
    group, posterior = groups.get(name, xr.Dataset()), groups["posterior"]
    if not set(SAMPLE) <= set(group.dims):
        return xr.Dataset()
    try:
        return group.sel({dim: posterior[dim].values for dim in SAMPLE})
    except (KeyError, IndexError):
        raise DataError(
            f"The group {name!r} has other chains or draws than the posterior."
        ) from None
