"""A fit with the groups that ArviZ's own LOO, comparison, sensitivity and plots need."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import xarray as xr

from bayes_bm.arguments import choose_seed, require_whole
from bayes_bm.checks.loo.units import Unit, Units, require_unit
from bayes_bm.data.panel import Panel
from bayes_bm.errors import SpecError, each_once, suggest
from bayes_bm.fit import Fit, record_of
from bayes_bm.inference.pymc.trace import SAMPLE, Trace, labelled
from bayes_bm.inference.record import Record, by_draw, posterior_dataset
from bayes_bm.inference.spec import as_draws
from bayes_bm.likelihood.chunks import chunks, joined
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.likelihood.threads import in_threads
from bayes_bm.progress import progress_bar
from bayes_bm.rating.predictive import draw_claims

__all__ = ["to_arviz"]

MOST_VALUES = 50_000_000  # draws × units; each large group then takes 0.4 GB
_PRIOR_DRAWS = 1000
_ALWAYS = ("posterior", "sample_stats", "observed_data")
_BY_UNIT = ("log_likelihood", "posterior_predictive", "prior_predictive")
_OF_THE_PRIOR = ("prior", "prior_predictive", "log_prior")


@each_once()
def to_arviz(
    fit: Fit,
    panel: Panel,
    unit: Unit = "policy",
    *,
    draws: int | None = None,
    seed: int | None = None,
    groups: str | Collection[str] | None = None,
) -> xr.DataTree:
    """Return the fit with the groups that ArviZ's functions and plots look for.

    ======================== ===============================================================
    group                    holds
    ======================== ===============================================================
    ``observed_data``        ``claims``, for each unit; for a whole policy, their total
    ``log_likelihood``       log p(a unit's claims | the policy's other periods, parameters)
    ``posterior_predictive`` replicates of ``claims`` from that same distribution
    ``prior``                up to 1,000 draws of the parameters from their priors
    ``prior_predictive``     a replicate of ``claims`` for each of those
    ``log_prior``            each prior's log density at the posterior draws
    ======================== ===============================================================

    A fit made by `Model.from_draws` does not know its priors. Of the last three it has only the
    ``log_prior`` that its trace had.

    Parameters
    ----------
    fit, panel
        A fit, and the claims that it was fitted to.
    unit
        As for `compare`. The dimension is ``policy``, or ``observation`` for ``"period"``.
    draws
        How many evenly spaced draws to keep from each chain; by default all.
    seed
        For the prior's draws and the replicates; the fit's unless given.
    groups
        Which to add to the fit's own and ``observed_data``; by default all. Those with draws of
        ``claims`` hold at most 50 million values each, and the others have no limit.

    Examples
    --------
    >>> import bayes_bm as bm
    >>> book = bm.simulate(200, frequency=0.5, shared_var=0.5, seed=1)
    >>> panel = bm.read_panel(book, policy="policy", period="period", claims="claims")
    >>> fit = bm.Model("poisson_shared").fit(panel, seed=1)
    >>> dict(bm.to_arviz(fit, panel, draws=250)["log_likelihood"].sizes)
    {'chain': 4, 'draw': 250, 'policy': 200}
    >>> sorted(bm.to_arviz(fit, panel, groups=["prior"]).children)
    ['observed_data', 'posterior', 'prior', 'sample_stats']
    """
    require_unit(unit)
    record = record_of(fit)
    seed, wanted = choose_seed(fit.seed if seed is None else seed), _wanted(record, groups)
    units = Units.of(record.fitted(panel), unit)
    if draws is not None:
        require_whole("draws", draws, 1)
    kept, labels = record.thinned(draws)
    n_chains, n_prior = len(labels["chain"]), min(len(kept), _PRIOR_DRAWS)
    largest = len(kept) if wanted & set(_BY_UNIT[:2]) else n_prior * ("prior_predictive" in wanted)
    if largest * len(units) > MOST_VALUES:
        raise SpecError(
            f"{largest:,} draws of {len(units):,} units pass the limit of {MOST_VALUES:,} values. "
            f"Keep fewer with draws={max(MOST_VALUES // (n_chains * len(units)), 1)}, leave out "
            "the large groups with groups=['prior', 'log_prior'], or use bm.compare, which works "
            "on a book of any size."
        )
    record.warn_if_unreliable()
    found, sample = _own_groups(fit, kept, wanted), record.draws()[kept]
    dim, coords = _coordinates(units, record.aligned(panel), unit)
    found["observed_data"] = xr.Dataset({"claims": (dim, units.claims)}, coords)

    def add(name: str, like: xr.Dataset, work: Callable[[np.ndarray, Any], np.ndarray]) -> None:
        """Add a group of ``claims`` by unit, with the draws of another group."""
        if name in wanted:
            shape = [like.sizes[each] for each in SAMPLE]
            values = _by_unit(units, shape[0] * shape[1], [seed, _BY_UNIT.index(name) + 1], work)
            own = coords | {each: like[each].values for each in SAMPLE}
            found[name] = xr.Dataset({"claims": ((*SAMPLE, dim), values.reshape(*shape, -1))}, own)

    posterior = found["posterior"]
    add("log_likelihood", posterior, lambda part, _: units.log_likelihood(part, sample))
    add("posterior_predictive", posterior, lambda part, rng: _replicate(units, part, sample, rng))
    if record.prior and wanted & {"prior", "prior_predictive"}:
        values = record.prior.draw(np.random.default_rng([seed, 5]), n_prior)
        dims = {"term": record.formula.terms} | record.refinements.coords
        prior, drawn = posterior_dataset(dims, values, 1), as_draws(record.spec, values)
        if "prior" in wanted:
            found["prior"] = prior.assign(labelled(record.prior.pymc_draws(values), prior))
        add("prior_predictive", prior, lambda part, rng: _simulate(units, part, drawn, rng))
    if record.prior and "log_prior" in wanted:
        densities = record.prior.stated({name: x[kept] for name, x in record.values().items()})
        # A tree takes a slash in a name for a path.
        named = {name.replace("/", "÷"): x.reshape(n_chains, -1) for name, x in densities.items()}
        found["log_prior"] = by_draw(named, posterior)
    return Trace.from_dict(found)


def _wanted(record: Record, groups: str | Collection[str] | None) -> set[str]:
    """Return the groups to add. Refuse one that is unknown, or that this fit cannot give."""
    known = {*_BY_UNIT, *_OF_THE_PRIOR}
    unable = (
        set()
        if record.prior
        else {*_OF_THE_PRIOR} - {"log_prior"}.intersection(record.idata.children)
    )
    if groups is None:
        return known - unable
    if not isinstance(groups, Collection):
        raise SpecError(f"groups must be a list of names, such as ['prior'], not {groups!r}.")
    for name in (asked := [groups] if isinstance(groups, str) else list(groups)):
        if name not in (*known, *_ALWAYS):
            raise SpecError(f"Unknown group {name!r}. {suggest(name, sorted(known))}")
        if name in unable:
            raise SpecError(
                f"This fit was made by from_draws, and so does not know its priors. Take {name} "
                "from your model, with pm.sample_prior_predictive or pm.stats.compute_log_prior."
            )
    return set(asked) & known


def _own_groups(fit: Fit, kept: np.ndarray, wanted: set[str]) -> dict[str, xr.Dataset]:
    """Return the kept draws of the fit's groups, and of any that a user added along them."""
    groups = {name: group.to_dataset() for name, group in fit.idata.children.items()}
    sizes = {dim: groups["posterior"].sizes[dim] for dim in SAMPLE}
    some = kept[: len(kept) // sizes["chain"]]
    unwanted = {*_BY_UNIT, *_OF_THE_PRIOR} - wanted
    return {
        name: group.isel(draw=some).assign_coords(draw=np.arange(len(some)))
        for name, group in groups.items()
        if name not in unwanted and sizes.items() <= group.sizes.items()
    }


def _by_unit(
    units: Units, n_draws: int, key: list[int], work: Callable[[np.ndarray, Any], np.ndarray]
) -> np.ndarray:
    """Return draws × units, from work on a few units and a generator of their own."""
    # A whole policy is replicated period by period, so it takes more room than its one result.
    periods = int(units.book.policy_periods.max()) if units.cell is None else 1
    parts = chunks(len(units), n_draws * periods)
    with progress_bar("Replicating", len(units)) as bar:

        def seeded(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = work(part, np.random.default_rng([key[0], part[0], key[1]]))
            bar.update(len(part))
            return part, found

        return joined(in_threads(seeded, parts), len(units))


def _simulate(
    units: Units, which: np.ndarray, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Draw the units' claims, with every effect afresh."""
    own = units.split(which)[0]
    return np.add.reduceat(own.fresh_claims(draws, rng), own.book.policy_start[:-1], axis=1)


def _replicate(
    units: Units, which: np.ndarray, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Draw the units' claims, with θ given only the rest of each history."""
    own, rest = units.split(which)
    owner = own.book.policy[own.book.cell_start]
    mean = own.book.by_period().expected(draws)
    if own.laws.shared:
        mean = mean * rest.draw_theta(draws, rng)[:, owner]
    claims = draw_claims(mean, own.laws, draws, rng)
    return np.add.reduceat(claims, np.flatnonzero(np.diff(owner, prepend=-1)), axis=1)


def _coordinates(units: Units, panel: Panel, unit: Unit) -> tuple[str, dict[str, Any]]:
    if unit != "period":
        return "policy", {"policy": panel.policies.to_numpy()}
    labels = units.labels(panel)
    return "observation", {
        "observation": np.arange(len(units)),
        "policy": ("observation", labels.get_level_values(0).to_numpy()),
        "period": ("observation", labels.get_level_values(1).to_numpy()),
    }
