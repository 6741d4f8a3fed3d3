"""The report's tables, as text that is ready to print."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_bm.checks.score.run import ScoreTests
from bayes_bm.data.losses import Reconciliation
from bayes_bm.data.panel import Panel
from bayes_bm.fit import Fit
from bayes_bm.rating.experience import BOOK
from bayes_bm.rating.moves import BANDS
from bayes_bm.rating.totals import Totals
from bayes_bm.severity.model import SeverityFit

_CLAIMS = {"0": 0, "1": 1, "2": 2, "3 to 5": 5, "6 to 10": 10, "Over 10": np.inf}
_RIVALS = {"poisson": "tariff alone", "poisson_shared": "Poisson model"}
_TESTS = {
    "pinquet": ("Pinquet's", "any overdispersion"),
    "nb": ("Negative binomial", "overdispersion beyond the negative binomial"),
    "permutation": ("Permutation", "–"),
}
_REFITS = {
    "wider": "Wider priors",
    "narrower": "Narrower priors",
    "away_from_zero": "Variance priors that avoid zero",
    "default": "The default priors",
    "gamma_mixing": "A gamma random effect",
    "lognormal_mixing": "A lognormal random effect",
}
_MOST_PERIODS = 24
_MOST_LEVELS = 12  # of a pooled term


def show_value(value: object) -> str:
    """Return a covariate's value as a label."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def as_text(frame: pd.DataFrame, columns: Mapping[str, tuple[str, str]]) -> pd.DataFrame:
    """Pick columns, each with its heading and format. A missing value is a dash."""
    text = {
        heading: ["–" if pd.isna(each) else format(each, spec) for each in frame[name]]
        for name, (heading, spec) in columns.items()
        if name in frame
    }
    return pd.DataFrame(text, frame.index)


def by_period(panel: Panel) -> pd.DataFrame:
    """Return the book's size and claims in each period, or in the latest if there are many."""
    rows = pd.DataFrame(
        {"policy": panel.policy_index, "exposure": panel.exposure, "claims": panel.claims}
    )
    totals = {"policy": "nunique", "exposure": "sum", "claims": "sum"}
    table = rows.groupby(panel.period_index).agg(totals).set_axis(panel.periods.astype(str))
    table = table.tail(_MOST_PERIODS)
    table.loc["All periods"] = [panel.n_policies, rows["exposure"].sum(), rows["claims"].sum()]
    table["frequency"] = table["claims"] / table["exposure"]
    columns = {"policy": ("Policies", ",.0f"), "exposure": ("Exposure", ",.1f")}
    columns |= {"claims": ("Claims", ",.0f"), "frequency": ("Frequency", ".3f")}
    return as_text(table.rename_axis("Period"), columns)


def totals(found: Totals) -> pd.DataFrame:
    """Return next year's totals beside last year's."""
    columns = {
        "last_year": (f"Actual, {found.last_year}", ",.0f"),
        "next_year": ("Expected next year", ",.0f"),
    }
    columns |= {"gap": ("Change per unit of exposure", "+z.1%")}
    return as_text(found.table.rename(index=str.capitalize), columns)


def telling_levels(factors: pd.DataFrame) -> pd.DataFrame:
    """Keep of each pooled term the levels that lie most clearly away from its mean."""
    names, logs = factors.index.get_level_values("factor"), np.log(factors[["lower", "upper"]])
    clarity = logs.sum(axis=1).abs() / (logs["upper"] - logs["lower"])
    rank = clarity.groupby(names).rank(method="first", ascending=False)
    return factors[
        np.array([not name.startswith("(1 |") for name in names], bool) | ~(rank > _MOST_LEVELS)
    ]


def classes(table: pd.DataFrame) -> pd.DataFrame:
    """Return the variance and the credibility of each class."""
    level = f"{table['interval'].iloc[0]:.0%} interval"
    ends = [
        f"{low:.3g} – {high:.3g}" for low, high in zip(table["lower"], table["upper"], strict=True)
    ]
    columns = {"policies": ("Policies", ",.0f"), "shared_var": ("Shared variance", ".3g")}
    columns |= {"ends": (level, ""), "buhlmann_z": ("Mean credibility", ".2f")}
    columns |= {"buhlmann_z_common": ("With one variance for all", ".2f")}
    return as_text(_by_class(table.assign(ends=ends)), columns)


def refinements(table: pd.DataFrame) -> pd.DataFrame:
    """Return what each refinement gained."""
    result = np.select([table["kept"], table["gain"].isna()], ["kept", "not tried"], "not kept")
    columns = {"screen": ("Screen", ",.1f"), "gain": ("Gain", "+z,.1f")}
    columns |= {"gain_se": ("Standard error", ",.1f"), "result": ("Result", "")}
    return as_text(table.assign(result=result).rename_axis("Refinement"), columns)


def _band(values: pd.Series, upper_ends: Mapping[str, float]) -> pd.Series:
    return pd.cut(values, [-np.inf, *upper_ends.values()], labels=list(upper_ends))


def _charged(rates: pd.DataFrame, name: str) -> pd.Series:
    return rates.get(f"limited_{name}", rates[name])


def shifts(rates: pd.DataFrame, rivals: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Return the share of policies in each band of change against each rival."""
    shares = {
        kind: _band(_charged(rates, "frequency") / theirs - 1, BANDS).value_counts(
            normalize=True, sort=False
        )
        for kind, theirs in rivals.items()
    }
    columns = {kind: (f"Than under the {words}", ".1%") for kind, words in _RIVALS.items()}
    return as_text(pd.DataFrame(shares).rename_axis("Share of policies that pay"), columns)


def shifts_by_claims(rates: pd.DataFrame, rivals: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Return the change in total charge against each rival, by the number of past claims."""
    band = _band(rates["past_claims"], _CLAIMS).cat.add_categories("New policy")
    band = band.mask(rates["is_new"], "New policy")
    parts = pd.DataFrame(
        {"policies": 1, "bm": _charged(rates, "bm"), "ours": _charged(rates, "frequency"), **rivals}
    )
    table = parts.groupby(band).sum().rename(index=str)
    table.loc["All"] = parts.sum()
    table["bm"] /= table["policies"]
    columns = {"policies": ("Policies", ",.0f"), "bm": ("Mean coefficient", ".2f")}
    for kind, words in _RIVALS.items():
        table[kind] = table["ours"] / table[kind] - 1
        columns[kind] = (f"Against the {words}", "+z.1%")
    return as_text(table.rename_axis("Past claims"), columns)


def moves(table: pd.DataFrame) -> pd.DataFrame:
    """Return who moves from today's premium, by band or by rating factor."""
    columns = {"policies": ("Policies", ",.0f"), "current": ("Today's premium", ",.0f")}
    columns |= {"change": ("Change", "+z.1%")}
    if table.index.nlevels == 1:
        shares = table.assign(share=table["policies"] / table["policies"].sum())
        return as_text(shares.rename_axis("Pay"), {"share": ("Share of policies", ".1%")} | columns)
    columns |= {"up": ("Up over 10%", ".0%"), "down": ("Down over 10%", ".0%")}
    return as_text(_by_class(table), columns)


def held(rates: pd.DataFrame, rate_change: float) -> pd.DataFrame:
    """Return the policies with a premium today, by the limit on change that holds them."""
    rates = rates[rates["current"].notna()]
    pure = rates.get("premium", rates["frequency"])
    indicated = pure * (1 + rate_change) * rates["current"].sum() / pure.sum()
    parts = rates[["current", "limited_premium", "past_claims"]].assign(
        policies=1, indicated=indicated
    )
    names = {"rise": "At the largest rise", "fall": "At the largest fall", "": "Not held"}
    table = parts.groupby(rates["held"]).sum().reindex(list(names)).dropna().rename(index=names)
    table["past_claims"] /= table["policies"]
    table["gap"] = table["limited_premium"] - table["indicated"]
    columns = {"policies": ("Policies", ",.0f"), "past_claims": ("Mean past claims", ".1f")}
    columns |= {"current": ("Today's premium", ",.0f"), "indicated": ("Indicated", ",.0f")}
    columns |= {"limited_premium": ("Charged", ",.0f"), "gap": ("Gap", "+z,.0f")}
    return as_text(table.rename_axis("Held"), columns)


def groups(table: pd.DataFrame) -> pd.DataFrame:
    """Return actual over expected in groups by each scheme's factor."""
    columns = {"policies": ("Policies", ",.0f"), "claims": ("Claims", ",.0f")}
    columns |= {"factor": ("Mean factor", ".2f"), "before": ("Actual ÷ expected before", ".2f")}
    names = pd.Index([f"{name}, group {group}" for name, group in table.index], name="Ranked by")
    return as_text(table.set_axis(names), columns | {"after": ("After", ".2f")})


def level_names(table: pd.DataFrame) -> list[str]:
    """Name the rows of a table by factor and value."""
    return [
        "Whole book" if (factor, value) == BOOK else f"{factor} = {show_value(value)}"
        for factor, value in table.index
    ]


def _by_class(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.Index(level_names(table), name="Class"))


def largest_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Keep of each factor the flagged levels, and then those that expect the most claims."""
    size = table["expected_claims"] + table["expected_claims"].max() * table.filter(
        like="_flagged"
    ).any(axis=1)
    return table[size.groupby("factor").rank(method="first", ascending=False) <= _MOST_LEVELS]


def reconciliation(account: Reconciliation) -> pd.DataFrame:
    """Return where the claims of the list went."""
    text = account.as_text().rename(columns=str.capitalize).rename_axis("Claims list")
    return text.rename(
        index=lambda x: x.capitalize() if x in ("read", "placed") else f"Not placed: {x}"
    )


def diagnostics(counts: Mapping[str, Fit], amounts: SeverityFit | None) -> pd.DataFrame:
    """Return each fit's worst diagnostics."""
    fits: dict[str, Fit | SeverityFit] = {**counts, **({"severity": amounts} if amounts else {})}
    table = pd.DataFrame(
        [vars(fit.diagnostics) for fit in fits.values()], pd.Index(fits, name="Model")
    )
    table["ess"] = table[["min_ess_bulk", "min_ess_tail"]].min(axis=1)
    table["verdict"] = [
        "see above" if fit.diagnostics.problems else "sound" for fit in fits.values()
    ]
    columns = {"method": ("Method", ""), "max_r_hat": ("R-hat", ".3f")}
    columns |= {"ess": ("Smallest ESS", ",.0f"), "divergences": ("Divergences", ",")}
    columns |= {"quadrature_error": ("Quadrature error", ".1g"), "verdict": ("Status", "")}
    return as_text(table, columns)


def tests(result: ScoreTests) -> pd.DataFrame:
    """Return the score tests, each with what it can be misled by."""
    table = result.table.loc[list(_TESTS)]
    text = as_text(table, {"statistic": ("Statistic", "z,.2f"), "p_value": ("p-value", ".4f")})
    text["p-value"] = text["p-value"].replace("0.0000", "< 0.0001")
    text["Also rejects on"] = [misled for _, misled in _TESTS.values()]
    return text.set_axis(pd.Index([name for name, _ in _TESTS.values()], name="Test"))


def refits(charges: pd.DataFrame, experience: bool) -> pd.DataFrame:
    """Return what each alternative of the sensitivity analysis does to the charges."""
    wide = charges.set_index(["alternative", "quantity"])[["typical", "largest"]].unstack(
        sort=False
    )
    wide = wide.set_axis([f"{size} {quantity}" for size, quantity in wide.columns], axis=1)
    columns = {
        "typical coefficient": ("Typical coefficient", ".1%"),
        "largest coefficient": ("Most changed coefficient", "+z.1%"),
        "typical buhlmann_z": ("Typical Z", ".3f"),
        "largest buhlmann_z": ("Most changed Z", "+z.3f"),
    }
    columns = (columns if experience else {}) | {
        "largest total_premium": ("Total premium", "+z.1%")
    }
    return as_text(wide.rename(index=lambda name: _REFITS.get(name, name)), columns).rename_axis(
        "Refit"
    )


def parameters(summary: pd.DataFrame) -> pd.DataFrame:
    """Return a fit's summary."""
    columns = {"mean": ("Mean", "#.3g"), "sd": ("Standard deviation", "#.3g")}
    columns |= {end: (end, "#.3g") for end in summary.columns[2:4]}
    columns |= {"ess_bulk": ("ESS", ",.0f"), "r_hat": ("R-hat", ".3f")}
    return as_text(summary.rename_axis("Parameter"), columns)


def money(rates: pd.DataFrame) -> pd.DataFrame:
    """Return the spread over policies of the cost of a claim, and of the premium."""
    places = {"5% are below": 0.05, "Median": 0.5, "5% are above": 0.95}
    columns = {"severity": ("Cost of a claim", ",.0f"), "severity_bm": ("Its coefficient", ".2f")}
    columns |= {"premium": ("Pure premium", ",.0f"), "limited_premium": ("Within limits", ",.0f")}
    spread = rates.filter(columns).quantile(list(places.values()))
    return as_text(spread.set_axis(pd.Index(places, name="Policies")), columns)
