"""Each policy's coefficient, premium and claims at every draw: what `Fit.rate` summarises."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bm.arguments import require_whole
from bayes_bm.data.panel import match_policies
from bayes_bm.errors import DataError, SpecError, warn
from bayes_bm.files.table import some
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.chunks import gathered, in_chunks
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.costs import Columns, Cost, CostModel
from bayes_bm.rating.outlook import Outlook, covering
from bayes_bm.rating.plausible import refusal
from bayes_bm.rating.predictive import draw_totals, generator, require_room
from bayes_bm.rating.sample import Outcome, PosteriorSample

_WANTED: tuple[Outcome, ...] = ("prior", "bm", "buhlmann_z", "buhlmann_bm")
_TINY = 1e-300  # for a policy without exposure
_WITHOUT_MONEY = 6  # variables: those four, the frequency and the claims


def rate_draws(
    record: Record,
    basis: Basis,
    severity: Cost,
    policies: Sequence[Any] | None,
    draws: int | None,
    seed: int | None,
) -> xr.Dataset:
    """Return what `Fit.rate_draws` describes."""
    require_whole("seed", seed or 0, 0)
    if draws is not None:
        require_whole("draws", draws, 1)
    chains = record.posterior.sizes["chain"]
    kept, labels = record.thinned(draws and -(-draws // chains))
    basis, asked = _chosen(basis, policies)
    variables = _WITHOUT_MONEY + (severity is not None) + isinstance(severity, CostModel)
    require_room(len(kept), len(asked), variables, " Fewer draws= leave room for more.")
    record = covering(record, basis)
    outlook, sample = Outlook.of(record, basis), record.draws()[kept]
    costs = outlook.costs(severity, sample.mean())
    refused = outlook.refused(sample) | costs.absurd()
    if refused.all():
        raise DataError(refusal(outlook.policies))
    priced, in_money = np.flatnonzero(~refused[asked]), None
    if severity is not None and outlook.table.n_rows > len(refused):
        # Where a policy's rows cost differently, their shares of its claims move with the draws.
        by_row = cast("np.ndarray", costs.by_row())[outlook.table_rows]
        in_money = replace(outlook.upcoming, base=outlook.upcoming.base * by_row)

    def work(part: np.ndarray) -> Columns:
        which, rng = asked[priced[part]], generator(record, seed, part)
        history, upcoming = outlook.history.take(which), outlook.upcoming.take(which)
        ((_, found),) = PosteriorSample(sample, exact=True).outcomes(history, upcoming, _WANTED)
        found = {"prior_frequency": found.pop("prior"), **found}
        found["frequency"] = found["prior_frequency"] * found["bm"]
        claims = draw_totals(history, upcoming, sample, rng)
        found |= {"claims": claims} | costs.draws(which, found["frequency"], claims, rng)
        if in_money is not None:
            premium = found["premium"]
            mixed = (
                premium * in_money.take(which).expected(sample) / (found["prior_frequency"] + _TINY)
            )
            found["premium"] = mixed * premium.mean(axis=0) / (mixed.mean(axis=0) + _TINY)
        return found

    pieces = in_chunks("Drawing", outlook.history.book.take(asked[priced]), len(sample), work)
    found = gathered(((priced[part], each) for part, each in pieces), len(asked))
    if refused.any():
        warn(f"{refusal(outlook.policies[refused])} Their draws are left empty.")
        found["claims"] = found["claims"].astype(float)
        for values in found.values():
            values[:, refused[asked]] = np.nan
    coords = labels | {"policy": outlook.policies[asked].to_numpy()}
    shape = [len(each) for each in coords.values()]
    return xr.Dataset({name: ([*coords], x.reshape(shape)) for name, x in found.items()}, coords)


def _chosen(basis: Basis, policies: Sequence[Any] | None) -> tuple[Basis, np.ndarray]:
    """Return the basis of some ids alone, and where each id stands in it."""
    everyone = np.arange(len(basis.known))
    if policies is None:
        return basis, everyone
    wanted = pd.Index(policies if pd.api.types.is_list_like(policies) else [policies]).unique()
    if wanted.empty:
        raise SpecError("policies names no policy. Leave it out to have them all.")
    if ((found := match_policies(wanted, basis.policies)) < 0).any():
        table = (
            f"The renewals, {basis.upcoming.source}, have" if basis.renewals else "The panel has"
        )
        raise DataError(
            f"{table} no policy {some(wanted[found < 0].tolist())}. The ids there look like "
            f"{basis.policies[:3].tolist()}."
        )
    return basis.only(np.isin(everyone, found)), np.unique(found, return_inverse=True)[1]
