"""The sensitivity tables in plain words."""

from collections.abc import Collection, Iterable, Iterator

import pandas as pd

from bayes_bm.checks.sensitivity.charges import LIMITS
from bayes_bm.checks.sensitivity.scaling import LIKELIHOOD, THRESHOLD

_MOST_NAMED = 5
_CHARGES = {"coefficient": ("a coefficient", ".1%"), "buhlmann_z": ("a Bühlmann factor", ".3f")}
_WHAT_MATTERS = {
    "shared_var": "the shared variance",
    "buhlmann_z": "the Bühlmann factors",
    "coefficient": "some bonus-malus coefficients",
    "total_premium": "total premium",
}


def _listed(names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def headline(flagged: Collection[str]) -> str:
    """Sum up what the priors have a say in."""
    if not flagged:
        return "The data, not the priors, decide this fit: nothing is flagged for the priors."
    if affected := [meaning for name, meaning in _WHAT_MATTERS.items() if name in flagged]:
        return f"The priors have a say in {_listed(affected)}."
    return "The priors have a say in some parameters, but hardly in what is charged."


def diagnose(table: pd.DataFrame, at_zero: Collection[str]) -> list[str]:
    """Name the reason for each row of the summary: ArviZ's two, or a variance at its boundary."""

    def reason(name: object, row: pd.Series) -> str:
        if not row["flagged"]:
            return "robust"
        if name in at_zero:
            return "near zero"
        if not row["scaled"]:
            return "moved by a refit"
        return "prior competes with data" if row[LIKELIHOOD] >= THRESHOLD else "weak data"

    return [reason(name, row) for name, row in table.iterrows()]


def about_parameters(table: pd.DataFrame, parameters: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence for each prior and reason, and for each refit that moved a parameter."""
    for (prior, reason), rows in table.groupby(["strongest_prior", "diagnosis"], sort=False):
        names = _listed(rows.sort_values("prior", ascending=False).index)
        if reason == "prior competes with data":
            yield (
                f"The prior on {prior} competes with the data over {names} (sensitivity "
                f"{rows['prior'].max():.2f}, flagged from {THRESHOLD}). Check that it says what "
                "you believe."
            )
        elif reason == "weak data":
            yield f"The data say little about {names}, so the prior on {prior} decides."
    at_zero = table.index[table["diagnosis"] == "near zero"]
    for name in at_zero:
        yield f"{name} cannot be told from zero, so the prior decides just how small it is."
    moved = parameters[parameters["flagged"] & ~parameters["parameter"].isin(at_zero)]
    for alternative, rows in moved.groupby("alternative", sort=False):
        rows = rows.sort_values("shift", key=abs, ascending=False)
        worst = rows.iloc[0]
        others = f" They also move {_listed(rows['parameter'][1:])}." if len(rows) > 1 else ""
        yield (
            f"The {alternative} priors move {worst['parameter']} from {worst['fitted']:.3g} to "
            f"{worst['mean']:.3g}, or {abs(worst['shift']):.1f} posterior standard deviations."
            + others
        )


def about_charges(charges: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence for each alternative that changes what is charged."""
    for (alternative, kind), rows in charges.groupby(["alternative", "kind"], sort=False):
        if changes := [_change(row) for _, row in rows[rows["flagged"]].iterrows()]:
            if kind == "prior":
                yield f"The {alternative} priors change {'; '.join(changes)}."
            else:
                yield (
                    f"The mixing distribution matters: {alternative} changes {'; '.join(changes)}. "
                    "That is a choice of model, not of prior: let compare or backtest decide it."
                )


def _change(row: pd.Series) -> str:
    typical, largest = row["typical"], abs(row["largest"])
    if row["quantity"] == "total_premium":
        return f"total premium by {row['largest']:+.1%}"
    name, form = _CHARGES[row["quantity"]]
    text = f"{name} by {typical:{form}} typically and {largest:{form}} at most"
    if share := row["share_over_limit"]:
        limit = LIMITS[row["quantity"]][1]
        text += f" (by over {limit:{form}} for {100 * share:.3g}% of policies)"
    return text
