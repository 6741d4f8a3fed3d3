"""What release d5cbab8 priced, through the public interface, for every pair of some choices.

``net.json`` holds its results, and ``net_corrected.json`` those that were wrong, with the right
ones. Never record the first again. To write the second: ``python tests/released/test_net.py``.
"""

import json
import sys
import tempfile
import warnings
from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))
from awkward import AwkwardBook

import bayes_bm as bm

HERE = Path(__file__).parent
CHOICES = {
    "labels": ("years", "spans", "FY", "numbers", "dates", "quarters", "lists", "policy lists"),
    "start": ("1 January", "all year"),
    "cut": ("year's end", "mid-year"),
    "trend": (False, True),
    "calendar": (False, True),
    "fading": (False, True),
    "window": (None, (2, 0), (2, 1)),
    "severity": (None, 2000, "fit"),
    "route": ("rate", "latest", "renewals", "quote", "explain", "predict", "parquet", "rater"),
}
FIGURES = ["prior_frequency", "bm", "frequency", "premium", "exposure", "past_claims", "in_force"]
COLUMNS = {name: name for name in ("policy", "period", "claims", "exposure", "amount")}
STEPS = np.linspace(-1, 1, 5)  # each parameter's draws, in its own standard deviations
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def covering_cases():
    """Return combinations among which every two choices meet."""
    rng, cases = np.random.default_rng(1), []
    left = {
        ((a, x), (b, y))
        for a, b in combinations(CHOICES, 2)
        for x, y in product(CHOICES[a], CHOICES[b])
    }
    for labels, route in product(CHOICES["labels"], CHOICES["route"]):
        tried = [
            {name: each[rng.integers(len(each))] for name, each in CHOICES.items()}
            | {"labels": labels, "route": route}
            for _ in range(60)
        ]
        cases.append(max(tried, key=lambda case: len(left & {*combinations(case.items(), 2)})))
        left -= {*combinations(cases[-1].items(), 2)}
    assert not left
    return cases


@cache
def panel_of(labels, start, cut):
    valued = "2023-12-31" if cut == "year's end" else "2023-04-30"
    book = AwkwardBook(
        policies=70, valued=valued, all_year_round=start == "all year", frequency=0.8
    )
    if labels.endswith("lists"):
        return book.panel("lists" if labels == "lists" else "lists_by_policy_year")
    if labels in ("dates", "quarters"):
        return book.panel("start_date" if labels == "dates" else "quarter", stated=False)
    table = book.table("underwriting_year" if labels == "spans" else "calendar_year")
    spell = {
        "years": int,
        "spans": lambda year: f"{year}/{year - 1999}",
        "FY": "FY{}".format,
        "numbers": lambda year: year - 2018,
    }
    return bm.read_panel(table.assign(period=table["period"].map(spell[labels])), **COLUMNS)


def counts_of(case, panel):
    formula = "kind + center(period)" if case["trend"] else "kind"
    model = bm.Model("nb_shared", formula, calendar=case["calendar"], fading=case["fading"])
    design = model.design(panel)
    step = xr.DataArray([STEPS], dims=("chain", "draw"))
    beta = xr.DataArray([-0.3, 0.4, 0.08][: design.sizes["term"]], design["term"].coords)
    drawn = {"beta": beta + 0.03 * step, "shared_var": 0.5 - 0.1 * step, "alpha": 0.2 + 0.05 * step}
    if case["fading"]:
        drawn["persistence"] = 0.75 + 0.05 * step
    if case["calendar"]:
        years = design["calendar_period"]
        drawn["calendar"] = xr.DataArray(0.1 * np.cos(range(years.size)), years.coords) + 0 * step
        drawn["calendar_sd"] = 0.05 + 0 * step
    return model.from_draws(xr.Dataset(drawn), panel)


def amounts_of(panel):
    cost = bm.Severity(inflation=0.1, policy_effect=False).fit(panel, draws=10, chains=1, seed=1)
    posterior = cost.idata["posterior"]
    for name in posterior.data_vars:
        posterior[name].values[:] = {"beta": 7, "mean_beta": 7, "loading": 0}.get(name, 1)
    return cost


def priced(case, folder):
    """Return each figure's total over the policies, and the same with unequal weights."""
    panel = panel_of(case["labels"], case["start"], case["cut"])
    fit, route, frame = counts_of(case, panel), case["route"], panel.frame
    options = dict(zip(("window", "lag"), case["window"] or (None, 0), strict=True))
    options["severity"] = amounts_of(panel) if case["severity"] == "fit" else case["severity"]
    renewals = pd.DataFrame({"policy": [*panel.policies[::3], 999], "kind": "van", "exposure": 1.0})
    some = panel.policies[:4]
    if route == "quote":
        histories = (frame[frame["policy"] == x] for x in some)
        table = pd.DataFrame(
            [fit.quote(x, {"kind": "van", "exposure": 1}, **options) for x in histories]
        )
    elif route == "explain":
        table = pd.DataFrame([fit.explain(panel, x, **options).rate for x in some])
    elif route == "predict":
        table = fit.predict(panel, **options).table.rename(columns={"mean": "frequency"})
    elif route == "parquet":
        frame.to_parquet(folder / "book.parquet")
        fit.rate_parquet(folder / "book.parquet", folder / "rates.parquet", **options)
        table = pd.read_parquet(folder / "rates.parquet").sort_values("policy")
    elif route == "rater":
        found = fit.rater(panel, **options).reconciliation.table
        table = found.rename(columns={"rater": "frequency"})
    else:
        exposure = "latest" if route == "latest" else None
        table = fit.rate(
            panel, renewals if route == "renewals" else None, exposure=exposure, **options
        )
    weights = np.array([np.ones(len(table)), 1.5 + np.sin(np.arange(len(table)))])
    sums = {x: weights @ table[x].to_numpy(float) for x in FIGURES if x in table}
    return {name: [float(f"{x:.7g}") for x in each] for name, each in sums.items()}


def name_of(case):
    return ", ".join(f"{name}={value}" for name, value in case.items())


def kept(name):
    path = HERE / name
    return json.loads(path.read_bytes()) if path.exists() else {}


def differing(found, expected):
    """Return the figures that are not the expected ones, within the rounding of a rater."""
    return {x: found[x] for x in expected if not np.allclose(found[x], expected[x], rtol=2e-5)}


@pytest.mark.parametrize("case", covering_cases(), ids=name_of)
def test_the_recorded_results_are_reproduced(case, tmp_path):
    expected = kept("net.json")[name_of(case)] | kept("net_corrected.json").get(name_of(case), {})
    found = priced(case, tmp_path)
    assert differing(found, expected) == {}, expected


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        today = {name_of(case): priced(case, Path(scratch)) for case in covering_cases()}
    if recorded := kept("net.json"):
        today = {name: x for name in today if (x := differing(today[name], recorded[name]))}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in today.items())
    file = HERE / ("net_corrected.json" if recorded else "net.json")
    file.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
