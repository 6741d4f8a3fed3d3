import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixed import classed_book, fixed_fit, panel_of
from hypothesis import given
from hypothesis import strategies as st

import bayes_bm as bm
from bayes_bm.rating.quotes import quote as quoting

BOOK = classed_book(40).assign(tariff=lambda book: 0.5 + book["policy"] % 4 / 4)
PANEL = panel_of(BOOK)
RENEWAL = {"kind": "van", "size": 0.3, "exposure": 0.5, "tariff": 1.2}
HISTORY = {"period": [2021, 2022], "claims": [0, 2], **RENEWAL}


def fit_of(model, panel=PANEL, draws=1100, **values):
    rng = np.random.default_rng(1)
    beta = rng.normal(0, 0.03, (draws, len(model.design(panel)["term"])))
    return fixed_fit(model, panel, beta, shared_var=rng.gamma(90, 0.01, draws), alpha=0.4, **values)


@pytest.fixture(scope="module")
def fit():
    return fit_of(bm.Model("nb_shared", "kind + size"))


def assert_same(quoted, row):
    assert list(quoted) == list(row.index)
    assert quoted == pytest.approx(row.to_dict(), rel=1e-9)


def rows_of(policy):
    return BOOK[BOOK["policy"] == policy].to_dict("records")


def test_a_quote_equals_rate_in_the_whole_book_without_the_readers(fit, monkeypatch):
    renewals = pd.DataFrame({"policy": [*PANEL.policies, 999], **RENEWAL})
    rates = fit.rate(PANEL, renewals, 2500, interval=0.8)
    monkeypatch.setattr(quoting, "read_alike", None)
    for policy in rates.index:
        assert_same(fit.quote(rows_of(policy), RENEWAL, 2500, interval=0.8), rates.loc[policy])


def test_every_form_of_a_history_gives_one_quote(fit):
    expected = fit.quote(HISTORY, RENEWAL)
    assert json.loads(json.dumps(expected)) == expected
    rows = pd.DataFrame(HISTORY).to_dict("records")
    for history in (
        rows,
        rows[::-1],
        pd.DataFrame(rows),
        {name.upper(): values for name, values in HISTORY.items()},
        {name: values for name, values in HISTORY.items() if name != "period"},
        HISTORY | {"period": ["2021/22", "2022/23"], "claims": np.array([0.0, 2.0])},
        HISTORY | {"kind": " van ", "size": "0.3", "policy": "A-1"},
    ):
        assert fit.quote(history, [RENEWAL]) == pytest.approx(expected, rel=1e-9)
    assert fit.quote([0, 2], RENEWAL) == fit.quote(HISTORY | {"exposure": 1}, RENEWAL)


def test_without_a_renewal_it_is_rated_at_its_latest_covariates(fit):
    assert_same(fit.quote(rows_of(3), severity="tariff"), fit.rate(PANEL, None, "tariff").loc[3])


@pytest.mark.parametrize("history", [[], None, {"claims": []}])
@pytest.mark.parametrize("kind", ["van", " van"], ids=["plain", "for the readers"])
def test_a_new_policy_has_a_coefficient_of_one_and_no_warning(fit, history, kind):
    with warnings.catch_warnings(action="error"):
        found = fit.quote(history, RENEWAL | {"kind": kind})
    assert (found["bm"], found["is_new"], found["past_periods"]) == (1, True, 0)


def test_a_model_without_any_column_needs_only_the_counts():
    panel = panel_of(BOOK[["policy", "period", "claims"]])
    fit = fit_of(bm.Model("nb_shared"), panel, 50)
    claims = BOOK.query("policy == 2")["claims"].tolist()
    for renewal in ({}, None):
        assert fit.quote(claims, renewal)["bm"] == pytest.approx(fit.rate(panel).loc[2, "bm"])
    with pytest.warns(bm.BayesBMWarning, match="exposure column of the history is not used"):
        fit.quote({"claims": claims, "exposure": 0.5}, {})


def test_a_refined_fit_quotes_as_it_rates():
    model = bm.Model("nb_shared", "size + (1 | zone)", variance="kind", calendar=True)
    values = {"pooled": np.linspace(-0.2, 0.2, 5), "pooled_sd": [0.2], "variance_sd": 0.3}
    values |= {
        "variance_slopes": [0.3, 0, -0.3],
        "calendar": [0, 0.1, 0.3, 0.2],
        "calendar_sd": 0.1,
    }
    fit, renewal = fit_of(model, **values), RENEWAL | {"zone": 12}
    rates = fit.rate(PANEL, pd.DataFrame({"policy": [5, 999], **renewal}))
    for policy in rates.index:
        assert_same(fit.quote(rows_of(policy), renewal), rates.loc[policy])
    dated = {"period": [2022, 2023], "claims": [0, 1], **renewal, "exposure": 1}
    assert fit.quote([0, 1], renewal) == pytest.approx(fit.quote(dated, renewal))


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_a_fit_of_format_1_quotes_as_it_rates():
    kept = Path(__file__).parents[1] / "released" / "format_1"
    fit, book = bm.load(kept / "nb_shared.nc"), pd.read_csv(kept / "history.csv")
    rows = book[book["policy"] == 3].to_dict("records")
    rates = fit.rate(panel_of(book), pd.DataFrame(rows[-1:]))
    assert_same(fit.quote(rows, rows[-1]), rates.loc[3])


@pytest.mark.parametrize(
    ("history", "renewal", "words"),
    [
        (HISTORY | {"claims": [0, -1]}, RENEWAL, "the history: .*negative count in row 2"),
        (HISTORY | {"claims": [0, 1.5]}, RENEWAL, "fractional"),
        (HISTORY | {"claims": [0, None]}, RENEWAL, "no count"),
        (HISTORY | {"claims": [0, 10**30]}, RENEWAL, "claims"),
        (HISTORY | {"exposure": [1, 0]}, RENEWAL, "zero beside claims"),
        (HISTORY | {"tariff": 0}, RENEWAL, "not a positive"),
        (HISTORY | {"size": [1, 2, 3]}, RENEWAL, "differ in length"),
        (HISTORY | {"policy": [1, 2]}, RENEWAL, "one policy"),
        (HISTORY, RENEWAL | {"kind": "tram"}, "the renewal .*'tram'"),
        (HISTORY, RENEWAL | {"size": float("nan")}, "no value"),
        (HISTORY, RENEWAL | {"exposure": -1}, "negative exposure"),
        (HISTORY, {"kind": "van", "exposure": 1, "tariff": 1}, "the renewal has no column 'size'"),
        ([], {"kind": "van", "size": 1, "tariff": 1}, "the renewal has no column 'exposure'"),
        (HISTORY, RENEWAL | {"exposure": 1e12}, "No premium"),
        (HISTORY, "van", "mapping"),
        (3, RENEWAL, "mapping"),
        ([], None, "nothing to quote"),
    ],
)
def test_bad_input_is_refused_as_rate_refuses_it(fit, history, renewal, words):
    with pytest.raises(bm.DataError, match=words), warnings.catch_warnings(action="ignore"):
        fit.quote(history, renewal)


def test_it_warns_as_rate_does_and_checks_its_options(fit):
    with pytest.warns(bm.BayesBMWarning, match="in the renewal it goes to 30") as caught:
        fit.quote(HISTORY, RENEWAL | {"size": 30})
    assert [each.filename for each in caught] == [__file__]
    for option in ({"severity": -1}, {"interval": 2}):
        with pytest.raises(bm.SpecError):
            fit.quote(HISTORY, RENEWAL, **option)


CELLS = {
    "period": st.sampled_from([2019, 2020, 2021, 1, 98, 2020.5, "2021"]),
    "claims": st.sampled_from([0, 0, 1, 3, 2.0, True, 60]),
    "exposure": st.sampled_from([1, 0.5, 0, 12, 365]),
    "size": st.sampled_from([0, 0.5, -1, 9, np.float32(1.4)]),
}


@given(st.lists(st.fixed_dictionaries(CELLS), min_size=1, max_size=3))
def test_the_quick_way_takes_only_what_the_readers_take_alike(fit, rows):
    def outcome(kind):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found = fit.quote([RENEWAL | row for row in rows], RENEWAL | {"kind": kind})
            except bm.DataError as error:
                return {}, [str(error)]
        return found, [str(each.message) for each in caught]

    (quick, said), (slow, said_too) = outcome("van"), outcome("van ")
    assert quick == pytest.approx(slow, rel=1e-9)
    assert said == said_too


def test_a_quote_sees_an_edit_of_the_draws_as_rate_does():
    fit = fit_of(bm.Model("nb_shared", "kind + size"))
    before = fit.quote([], RENEWAL)["frequency"]
    fit.idata["posterior"]["beta"].values[..., 0] += np.log(2)
    assert fit.quote([], RENEWAL)["frequency"] == pytest.approx(2 * before)


def test_threads_get_the_quotes_of_a_single_one():
    fit = fit_of(bm.Model("nb_shared", "kind + size"))
    cases = [(rows_of(p), RENEWAL | {"kind": k}) for p in range(1, 21) for k in ("bus", "bus ")]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda case: fit.quote(*case), cases))
    assert together == [fit.quote(*case) for case in cases]
