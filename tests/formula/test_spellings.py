"""Formulas as R and patsy users type them."""

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.formula.design import Formula

RNG = np.random.default_rng(2)
BOOK = pd.DataFrame(
    {
        "policy": range(600),
        "period": 2020,
        "claims": RNG.poisson(1, 600),
        "van": RNG.random(600) < 0.5,
        "ncd": RNG.integers(4, size=600),
        "age": RNG.integers(18, 80, 600),
        "power": RNG.choice([0.7, 0.9, 1.1, 2.3], 600),
        "town": RNG.integers(12, size=600),
    }
).assign(
    county=lambda f: "c" + (f["town"] // 2).astype(str),
    land=lambda f: "l" + (f["town"] // 4).astype(str),
)


def matrix(formula, frame=BOOK):
    return bm.Model("poisson", formula).design(panel_of(frame))["x"].values


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(van | ncd > 2)", BOOK.van | (BOOK.ncd > 2)),
        ("I(age < 30 & ncd != 1 | van)", (BOOK.age < 30) & (BOOK.ncd != 1) | BOOK.van),
        ("I((van & ncd) == 0)", ~(BOOK.van & (BOOK.ncd > 0))),
        ("I(!van && ncd %in% c(1, 3))", ~BOOK.van & BOOK.ncd.isin([1, 3])),
        ("I(!van & ncd)", ~BOOK.van & (BOOK.ncd > 0)),
        ("I(van == FALSE)", ~BOOK.van),
        (
            "ifelse(van & age > 40, age %% 7, age %/% 10)",
            np.where(BOOK.van & (BOOK.age > 40), BOOK.age % 7, BOOK.age // 10),
        ),
        ("pmin(age, 60)", BOOK.age.clip(upper=60)),
    ],
)
def test_a_condition_means_what_it_does_in_r_also_when_saved(formula, expected):
    learnt, _ = Formula.learn(formula, panel_of(BOOK))
    design = Formula.from_dict(learnt.to_dict()).design(panel_of(BOOK))
    np.testing.assert_array_equal(design.matrix[design.row, 1], expected)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("as.factor(ncd):van", "C(ncd):van"),
        ("relevel(as.factor(ncd), '3')", "C(ncd, reference=3)"),
        ("C(ncd, Treatment)", "C(ncd)"),
        ("ns(age, knots=c(30, 50))", "cr(age, knots=[30, 50])"),
        ("poly(age, 2, raw=TRUE)", "poly(age, 2, raw=True)"),
        ("standardize(age)", "scale(age)"),
    ],
)
def test_a_spelling_gives_our_terms(theirs, ours):
    panel = panel_of(BOOK)
    assert bm.Model("poisson", theirs).design(panel).equals(bm.Model("poisson", ours).design(panel))


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("cut(age, c(0, 25, 99))", "closed on the left"),
        ("min(age, 80)", r"minimum\(x"),
        ("s(age)", r"cr\(x"),
        ("factor(ncd, levels=c(3, 2))", "reference="),
        ("as.numeric(ncd)", "no conversion"),
        ("Q('my name')", "backticks"),
    ],
)
def test_a_spelling_that_would_change_its_meaning_names_the_remedy(formula, remedy):
    with pytest.raises(bm.SpecError, match=remedy):
        bm.Model("poisson", formula)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float16"])
@pytest.mark.parametrize("formula", ["cut(power, [0.7, 0.9, 2.3])", "I(power > 1.1)", "C(power)"])
def test_a_short_float_is_the_decimal_that_it_prints_as(formula, dtype):
    learnt, right = Formula.learn(formula, panel_of(BOOK))
    found = learnt.design(panel_of(BOOK.astype({"power": dtype})))
    np.testing.assert_array_equal(found.matrix[found.row], right.matrix[right.row])


def test_levels_that_were_saved_widened_still_match():
    short = BOOK.astype({"power": "float32"})
    learnt, right = Formula.learn("C(power)", panel_of(short.astype({"power": "float64"})))
    np.testing.assert_array_equal(learnt.design(panel_of(short)).row, right.row)


@pytest.mark.parametrize(
    ("nested", "flat"),
    [
        ("land/county/C(town)", "C(town)"),
        ("land * county", "county"),
        ("0 + land:county + age", "county + age"),
        ("(land/county) * age", "county * age"),
    ],
)
def test_nested_factors_span_the_inner_levels(nested, flat):
    ours, right = matrix(nested), matrix(flat)
    ranks = [np.linalg.matrix_rank(each) for each in (ours, np.hstack([ours, right]))]
    assert ranks == [right.shape[1]] * 2 == [ours.shape[1]] * 2


def test_a_nested_fit_is_saved_tabulated_and_refuses_a_stray(tmp_path):
    panel = panel_of(BOOK)
    bm.Model("poisson", "land/county").fit(panel, seed=1).save(tmp_path / "fit.nc")
    fit, observed = bm.load(tmp_path / "fit.nc"), BOOK.groupby("county")["claims"].mean()
    np.testing.assert_allclose(fit.rate(panel)["frequency"], observed[BOOK["county"]], rtol=0.01)
    table = fit.rating_factors(panel).loc["county", "relativity"]
    np.testing.assert_allclose(table / table.iloc[0], observed / observed.iloc[0], rtol=0.015)
    with pytest.raises(bm.DataError, match="nested in land"):
        fit.rate(panel, pd.DataFrame({"policy": [1], "land": "l2", "county": "c0"}))


def test_dates_and_durations_name_the_remedy():
    dated = BOOK.assign(born=[f"0{k + 1}/03/1980" for k in BOOK["ncd"]], held="181 days")
    with pytest.warns(bm.BayesBMWarning, match="holds dates.*age in years"):
        fixed_fit(bm.Model("poisson", "born"), panel_of(dated), np.zeros(4))
    with pytest.warns(bm.BayesBMWarning, match="holds durations"):
        matrix("held", dated.assign(held=[f"{age % 15} days" for age in BOOK["age"]]))
    with pytest.raises(bm.DataError, match="age in years"):
        matrix("held", dated.assign(held=pd.to_timedelta(BOOK["age"], unit="D")))
    with pytest.raises(bm.DataError, match=r"divided by 365\.25"):
        panel_of(dated, exposure="held")
