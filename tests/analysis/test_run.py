import html
import os
import re
import shlex
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from fixed import panel_of
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import bayes_bm as bm
from bayes_bm.analysis.options import SKIPPABLE
from bayes_bm.cli.main import main

LEVEL, COLUMN = "<b>x</b>", "=zone<i>$"
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


@pytest.fixture(scope="module")
def analysis():
    book = bm.simulate(300, frequency=0.8, shared_var=0.8, alpha=0.5, seed=1)
    book[COLUMN] = np.where(book["policy"] % 2, LEVEL, r"$\nonsense$")
    book["policy"] = "=" + book["policy"].astype(str)
    options = {"severity": 1000, "floor": 0.6, "cap": 2.5, "draws": 250, "seed": 1}
    return bm.analyse(panel_of(book), f"`{COLUMN}`", **options)


@pytest.fixture(scope="module")
def folder(analysis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis") / "new" / "folder"
    analysis.save(folder, title="<script>console.error(1)</script>")
    return folder


def test_the_report_is_offline_and_shows_users_text_as_typed(analysis, folder):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    faults, requests, address = [], [], (folder / "report.html").as_uri()
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(offline=True)
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        text, markup = page.inner_text("body"), page.locator("b, script").count()
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        sections = page.locator("h2").count()
        browser.close()
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert (markup, sections, len(widths)) == (0, 9, 10)
    assert min(widths) > 0
    assert LEVEL in text
    assert COLUMN in text
    assert text.splitlines()[0] == "<script>console.error(1)</script>"
    assert text.index(analysis.verdict.headline) < text.index("The data")


def test_the_saved_fit_gives_the_saved_premiums_and_no_id_is_a_formula(analysis, folder):
    premiums = pd.read_csv(folder / "premiums.csv")
    assert not premiums["policy"].str.startswith("=").any()
    again = bm.load(folder / "fit.nc").rate(analysis._panel, severity=1000)
    np.testing.assert_allclose(premiums["premium"], again["premium"], rtol=1e-12)
    assert premiums["limited_bm"].between(0.6, 2.5).all()
    assert premiums["limited_premium"].sum() == pytest.approx(again["premium"].sum(), rel=1e-9)


def test_overdispersion_alone_gives_every_policy_a_coefficient_of_one(tmp_path, capsys):
    book = bm.simulate(1000, frequency=0.5, shared_var=0, alpha=1.5, seed=1)
    book.to_csv(tmp_path / "book.csv", index=False)
    arguments = ["analyse", str(tmp_path / "book.csv"), "--out", str(tmp_path), "--seed", "1"]
    arguments += [
        "--policy",
        "policy",
        "--period",
        "period",
        "--claims",
        "claims",
        "--draws",
        "400",
    ]
    assert main([*arguments, "--skip", "sensitivity", "--table-format", "xlsx"]) == 0
    assert "Rate with nb." in capsys.readouterr().out
    assert (pd.read_excel(tmp_path / "premiums.xlsx")["bm"] == 1).all()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Every coefficient is 1" in page
    assert "skipped on request" in page
    assert "--table-format xlsx" in page


def test_one_period_and_impossible_limits_still_give_a_report(tmp_path):
    panel = panel_of(bm.simulate(300, 1, frequency=1, seed=1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bm.analyse(panel, floor=1.2, skip="sensitivity", draws=250, seed=1)
    assert result.verdict.outcome == "too_little_data"
    assert (result.backtest, result.limits) == (None, None)
    assert [str(each.message) for each in caught] == list(result.warnings)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "floor and cap were not applied" in page
    assert "backtest could not run" in page


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"skip": ["backtets"]}, "Did you mean 'backtest'"),
        ({"models": ["nb", "nb"]}, "dict"),
        ({"floor": 2, "cap": 1}, "above the cap"),
        ({"period": 1999}, "1999"),
        ({"severity": "cost"}, "cost"),
        ({"severity": -1}, "positive"),
        ({"draws": 3}, "draws"),
        ({"models": ["nb", bm.Model("poisson", "colour")]}, "colour"),
        ({"renewals": pd.DataFrame({"policy": 1, "period": [1, 2], "exposure": 1})}, "several"),
    ],
)
def test_a_bad_option_is_found_before_the_long_work(analysis, monkeypatch, option, message):
    monkeypatch.setattr("bayes_bm.analysis.fitting.fit_problem", None)
    with pytest.raises(bm.BayesBMError, match=message):
        bm.analyse(analysis._panel, **{"draws": 50, "seed": 1} | option)


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_a_late_failure_loses_no_premium(monkeypatch, tmp_path):
    monkeypatch.setattr("bayes_bm.analysis.pricing.backtest_of", lambda *_, **__: 1 / 0)
    result = bm.analyse(panel_of(bm.simulate(80, 3, frequency=0.5, seed=2)), draws=30, seed=1)
    skipped = [each.split()[1] for each in result.warnings if "was skipped" in each]
    assert skipped == ["backtest", "sensitivity"]
    monkeypatch.setattr("bayes_bm.report.page.render", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result.save(tmp_path)
    assert len(pd.read_csv(tmp_path / "premiums.csv")) == 80
    assert bm.load(tmp_path / "fit.nc").model == result.fit.model


@pytest.mark.slow
def test_the_demo_says_that_it_is_simulated(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo"), "--policies", "300"]) == 0
    assert "is simulated" in capsys.readouterr().err
    assert "simulated motor book" in (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    premiums = pd.read_csv(tmp_path / "demo" / "premiums.csv")
    assert (premiums["premium"] > 0).sum() == 300
    page, book = (tmp_path / "demo" / "report.html").read_text("utf-8"), premiums.query("in_force")
    assert f"The {len(book)} policies in force" in page
    assert f"pure premium of {book['premium'].sum():,.0f}" in page
    assert (book["current"] * book["change"]).sum() == pytest.approx(0, abs=1e-6)
    claims = pd.read_csv(tmp_path / "demo" / "simulated_claims.csv")["claims"].sum()
    assert claims == len(pd.read_csv(tmp_path / "demo" / "claim_list.csv"))
    # The command that the report quotes does the same again.
    words = shlex.split(html.unescape(re.search("<pre>bayes-bm (.*)</pre>", page)[1]))
    skipped = [x for part in SKIPPABLE for x in ("--skip", part)]
    assert main([*words, *skipped]) == 0
    assert pd.read_csv(tmp_path / "demo" / "premiums.csv").equals(premiums)


def test_each_plot_draws_its_figures_on_the_axes_given(analysis):
    def drawn(plot, *arguments):
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax) is ax
        ax.figure.draw_without_rendering()
        return np.concatenate([np.ravel(line.get_xydata()) for line in ax.lines] + [[]])

    fit, backtest, plots = analysis.fit, analysis.backtest, bm.plots
    bins = {n: getattr(backtest, n).query("forecast == 'nb'") for n in ("lift", "calibration")}
    draws = fit.idata.posterior.to_dataset()
    v, c = draws["shared_var"], draws.get("overdispersion", 0)
    # Bühlmann's T / (T + ν/a), at T = 3 and λ = 0.5.
    credibility = float((3 / (3 + (0.5 + c * (1 + v) * 0.25) / (v * 0.25))).mean())
    for shown, expected in (
        (drawn(plots.credibility, fit, 0.5), [credibility]),
        (drawn(plots.coefficients, analysis.rates), [analysis.rates["bm"].sort_values().iloc[3]]),
        (
            drawn(plots.comparison, analysis.verdict.comparison),
            analysis.verdict.comparison.table["elpd_diff"],
        ),
        (drawn(plots.sensitivity, analysis.sensitivity), analysis.sensitivity.table["prior"]),
        (drawn(plots.lift, backtest, "nb"), bins["lift"]["forecast_rate"]),
        (drawn(plots.calibration, backtest, "nb"), bins["calibration"]["actual_rate"]),
        (
            drawn(plots.predictive_check, analysis.predictive_checks),
            analysis.predictive_checks.table["observed"][1:],
        ),
        (drawn(plots.rating_factors, fit.rating_factors(analysis._panel)), [1]),
    ):
        assert all(np.isclose(shown.astype(float), each).any() for each in expected)
    with pytest.raises(bm.SpecError, match="Did you mean 'nb_shared'"):
        plots.lift(backtest, "nb_share")
