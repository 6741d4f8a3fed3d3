import json

import numpy as np
import pytest
from fixed import fixed_fit, panel_of
from numpy.testing import assert_allclose
from scipy import stats

import bayes_bm as bm

BOOK = bm.simulate(150, 4, frequency=1, shared_var=1, seed=1).assign(x=np.linspace(0, 1, 600))
PANEL = panel_of(BOOK)
POISSON = fixed_fit(bm.Model("poisson", "x"), PANEL, [0.0, 0.0])
NB = fixed_fit(bm.Model("nb"), PANEL, [0.0], alpha=1.0)


def test_the_table_is_ranked_and_its_errors_add_up_each_policy_first():
    result = bm.compare({"a": POISSON, "b": NB}, PANEL, unit="period")
    claims = BOOK["claims"].to_numpy().reshape(150, 4)
    a, b = stats.poisson.logpmf(claims, 1).sum(axis=1), stats.geom.logpmf(claims + 1, 0.5).sum(1)
    table = result.table
    assert table.index.tolist() == list(result.fits) == ["b", "a"]
    assert_allclose(table["elpd"], [b.sum(), a.sum()])
    assert_allclose(table["se"], 150 * stats.sem([b, a], axis=1))
    assert_allclose(table["elpd_diff"], [0, (a - b).sum()])
    assert_allclose(table["dse"], [0, 150 * stats.sem(a - b)])
    assert_allclose(table[["p_loo", "refits", "unreliable", "max_pareto_k"]], 0)
    assert result.pointwise.index.tolist() == list(zip(BOOK["policy"], BOOK["period"], strict=True))
    with pytest.raises(bm.SpecError, match="No model 'c'"):
        result.difference("a", "c")


def test_a_list_is_named_by_model_and_a_tie_is_called_one():
    result = bm.compare([NB, POISSON, NB], PANEL)
    assert list(result.fits) == ["nb", "nb (2)", "poisson"]
    assert "nb is not clearly better than nb (2)" in repr(result)


@pytest.mark.parametrize("order", [1, -1])
def test_a_list_tells_a_fading_fit_from_the_plain_one(order):
    plain, fading = (
        fixed_fit(bm.Model("poisson_shared", fading=bool(x)), PANEL, [0.0], shared_var=0.5, **x)
        for x in ({}, {"persistence": 0.5})
    )
    fits = bm.compare([plain, fading][::order], PANEL).fits
    assert fits == {"poisson_shared": plain, "poisson_shared fading": fading}
    assert list(bm.compare([fading, NB], PANEL).fits).count("poisson_shared") == 1


def test_a_note_says_how_a_numbered_fit_differs():
    fits = [
        fixed_fit(bm.Model("poisson_shared", mixing=x), PANEL, [0.0], shared_var=0.5)
        for x in ("lognormal", "gamma")
    ]
    said = "poisson_shared (2) is poisson_shared with mixing='gamma'."
    assert said in bm.compare(fits, PANEL).notes


def test_the_result_is_json_and_names_stay_text_in_a_notebook():
    beta = np.random.default_rng(1).normal(0, 1, (12, 1))  # too few draws to estimate k
    wild = fixed_fit(bm.Model("poisson"), PANEL, beta)
    with pytest.warns(bm.BayesBMWarning, match="unreliable"):
        result = bm.compare({"<i>": NB, "wild": wild}, PANEL, max_refits=0)
    saved = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert saved["models"][0] == {"model": "<i>", **result.table.loc["<i>"]}
    assert saved["models"][1]["max_pareto_k"] is None
    assert "<i>" not in result._repr_html_()


def test_row_order_and_a_saved_fit_change_nothing(tmp_path):
    POISSON.save(tmp_path / "fit.nc")
    shuffled = panel_of(BOOK.sample(frac=1, random_state=1))
    again = bm.compare([bm.load(tmp_path / "fit.nc")], shuffled, "last")
    assert again.pointwise.equals(bm.compare([POISSON], PANEL, "last").pointwise)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (BOOK.iloc[4:], "600 rows there, 596 here"),
        (BOOK.assign(claims=BOOK["claims"] + 1), "as many rows"),
        (BOOK.assign(exposure=0.5), "as many rows"),
        (BOOK.assign(x=BOOK["x"] * 2), "the values of x differ"),
    ],
)
def test_other_data_are_refused(other, message):
    there = fixed_fit(bm.Model("nb"), panel_of(other), [0.0], alpha=1.0)
    with pytest.raises(bm.DataError, match=f"'poisson' was fitted to other data.*{message}"):
        bm.compare([there, POISSON], panel_of(other))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"unit": "periods"}, "Did you mean 'period'"),
        ({"max_refits": -1}, "max_refits must be"),
        ({"fits": []}, "no fit"),
        ({"fits": "nb"}, "list of fits"),
        ({"fits": [bm.Model("nb")]}, "Model.fit"),
        ({"panel": BOOK}, "read_panel"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(bm.BayesBMError, match=message):
        bm.compare(**{"fits": [NB], "panel": PANEL} | arguments)


def test_one_policy_is_refused():
    panel = panel_of(BOOK.iloc[:4].assign(claims=1))
    with pytest.raises(bm.DataError, match="at least two"):
        bm.compare([fixed_fit(bm.Model("poisson"), panel, [0.0])], panel)
