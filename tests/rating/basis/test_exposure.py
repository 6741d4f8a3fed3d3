"""How much is priced. Every policy has a frequency of 0.1 a unit, so the right value is plain."""

import warnings

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.cli.main import main

NAMES = {name: name for name in ("policy", "start", "end", "loss_date")}
CLAIMS = pd.DataFrame({"policy": ["fleet"], "item": ["a"], "loss_date": ["2022-05-01"]})
FLEETS = pd.DataFrame(
    {"policy": [1, 1, 2, 2, 2, 3], "period": [2022, 2023, 2022, 2023, 2023, 2023]}
).assign(exposure=[8, 12, 2, 3, 1, 0.25], claims=[1, 2, 0, 0, 1, 0])
pytestmark = pytest.mark.filterwarnings("ignore:.*(start while an earlier|no claims where)")


def spells(*rows):
    return pd.DataFrame(rows, columns=["policy", "item", "start", "end", "heavy"])


def flat(panel, formula="1"):
    return fixed_fit(bm.Model("poisson", formula), panel, np.log([0.1, 3][: 1 + (formula != "1")]))


VEHICLES = spells(
    ("fleet", "a", "2022-01-01", "2023-12-31", 0),
    ("fleet", "sold", "2022-01-01", "2023-10-31", 1),
    ("fleet", "bought", "2023-12-20", "2023-12-31", 1),
    ("gone", "a", "2022-01-01", "2022-06-30", 0),
    ("gone", "b", "2022-03-01", "2022-06-30", 0),
    ("gone", "sold", "2022-01-01", "2022-02-28", 1),
)


@pytest.mark.parametrize("item", ["item", None])
@pytest.mark.parametrize("years", ["calendar", "policy"])
def test_a_fleet_pays_for_each_vehicle_that_it_still_has(item, years, tmp_path):
    panel = bm.build_panel(VEHICLES, CLAIMS, **NAMES, item=item, years=years)
    fit = flat(panel, "heavy")
    panel.frame.to_csv(tmp_path / "panel.csv", index=False)
    again = bm.read_panel(tmp_path / "panel.csv", **vars(panel.columns))
    older = panel_of(panel.frame.drop(columns="cover_in_force"))
    for each in (panel, again, older):
        rates = fit.rate(each, severity=1000)
        assert rates["exposure"].tolist() == [2, 2]
        assert rates["premium"].tolist() == pytest.approx([100 + 300, 200])
        assert rates["in_force"].tolist() == [True, False]


def test_vehicles_whose_terms_end_on_their_own_dates_count_once_each():
    terms = spells(
        ("fleet", "a", "2022-03-01", "2023-02-28", 0),
        ("fleet", "a", "2023-03-01", "2024-02-29", 1),
        ("fleet", "b", "2022-09-01", "2023-08-31", 0),
        ("fleet", "c", "2022-01-01", "2022-12-31", 0),
        ("fleet", "d", "2022-07-01", "2023-06-30", 0),
    )
    panel = bm.build_panel(terms, CLAIMS, **NAMES, item="item")
    fit = flat(panel, "heavy")
    assert fit.rate(panel)["frequency"].item() == pytest.approx(0.3 + 0.1 + 0.1)
    assert fit.rate(panel.subset(panel.period_index == 0))["exposure"].item() == 4


def test_a_table_of_fleets_warns_unless_it_is_told_what_to_price():
    fit = flat(panel := panel_of(FLEETS))
    with pytest.warns(bm.BayesBMWarning, match='exposure="latest"'):
        assert fit.rate(panel)["exposure"].tolist() == [1, 1, 1]
    with warnings.catch_warnings(action="error"):
        assert fit.rate(panel, exposure=2)["frequency"].tolist() == pytest.approx([0.2] * 3)
        rates = fit.rate(panel, exposure="latest")
        fit.rate(panel_of(FLEETS.assign(exposure=FLEETS.index / 10 + 0.1)))
    assert rates["exposure"].tolist() == [12, 4, 0.25]
    assert rates["frequency"].tolist() == pytest.approx([1.2, 0.4, 0.025])
    assert fit.predict(panel, exposure="latest").table["mean"].sum() == pytest.approx(1.625)


def test_the_latest_year_is_twelve_months_where_the_last_period_is_shorter():
    quarters = ["2022Q3", "2022Q4", "2023Q1", "2023Q2", "2023Q3"]
    book = pd.DataFrame({"policy": 1, "period": quarters, "exposure": [9, 1, 2, 3, 4], "claims": 1})
    panel = panel_of(book, group_periods="year")
    assert flat(panel).rate(panel, exposure="latest")["exposure"].item() == pytest.approx(10)
    stub = pd.DataFrame({"policy": np.repeat(range(40), 2), "period": [2022, 2023] * 40})
    panel = panel_of(stub.assign(exposure=[20, 2] * 40, claims=[2, 0] * 40))
    assert flat(panel).rate(panel, exposure="latest")["exposure"].tolist() == pytest.approx(
        [20] * 40
    )


def test_a_formula_sees_the_exposure_that_is_priced():
    fit = flat(panel := panel_of(FLEETS[FLEETS["policy"] != 2]), "log(exposure)")
    found = fit.rate(panel, exposure="latest")["frequency"]
    assert found.tolist() == pytest.approx([0.1 * x * x ** np.log(3) for x in (12, 0.25)])


@pytest.mark.parametrize("exposure", ["last", 0, True, np.nan, [1, 2]])
def test_an_exposure_that_means_nothing_is_refused(exposure):
    fit = flat(panel := panel_of(FLEETS))
    with pytest.raises(bm.SpecError, match="positive number"):
        fit.rate(panel, exposure=exposure)
    with pytest.raises(bm.SpecError, match="renewals say"):
        fit.rate(panel, FLEETS[:1], exposure="latest")


def test_a_bare_list_of_counts_beside_a_fleets_renewal_is_doubted():
    with pytest.warns(bm.BayesBMWarning, match="years of one unit"):
        flat(panel_of(FLEETS)).quote([2, 3], {"exposure": 20})


@pytest.mark.parametrize(
    ("column", "flags", "total"),
    [
        ("exposure", ["latest"], 16.25),
        ("years", ["years", "latest"], 16.25),
        ("latest", ["latest"], 3),
        ("exposure", ["2"], 6),
    ],
)
def test_the_command_takes_a_column_of_that_name_first(column, flags, total, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flat(panel_of(FLEETS)).save("fit.nc")
    FLEETS.rename(columns={"exposure": column}).to_csv("book.csv", index=False)
    assert main(["rate", "fit.nc", "book.csv", *(f"--exposure={each}" for each in flags)]) == 0
    assert pd.read_csv("premiums.csv")["exposure"].sum() == total


@pytest.mark.parametrize(
    ("shares", "priced", "warned"),
    [([1, 1, 0.85], 1, False), ([1, 0.7, 0.49], 0.49, False), ([1, 1, None], None, True)],
    ids=["cut short", "in run-off", "either"],
)
def test_a_short_last_year_is_told_from_shrinking_fleets_or_doubted(shares, priced, warned):
    last = np.linspace(0.8, 0.95, 40) if shares[2] is None else np.full(40, shares[2])
    exposure = 10 * np.column_stack([np.tile(shares[:2], (40, 1)), last]).ravel()
    book = {"policy": np.repeat(range(40), 3), "period": [2021, 2022, 2023] * 40}
    panel = panel_of(book | {"exposure": exposure, "claims": [0, 1, 0] * 40})
    with warnings.catch_warnings(record=True, action="always") as said:
        found = flat(panel).rate(panel, exposure="latest")["exposure"]
    assert found.to_numpy() == pytest.approx(10 * (priced or last))
    assert bool(said) == warned
