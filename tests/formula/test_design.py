import json
import subprocess
import sys
import warnings

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest

from bayes_bm.data.read import read_panel, read_renewals
from bayes_bm.data.simulate import MOTOR_FORMULA, simulate
from bayes_bm.errors import BayesBMWarning, DataError, FitFileError, SpecError
from bayes_bm.formula.design import Formula

pytestmark = pytest.mark.filterwarnings("error")

EVERYTHING = (
    "bs(driver_age, df=5) + cr(log(mileage), df=3, constraints='center') + poly(period, 2)"
    " + C(region, reference='Town') * scale(noise) + I(center(noise)**2)"
    " + I(vehicle_class in ['Van', 'Sports']) + cut(noise, [-1, 1])"
)


@pytest.fixture
def book():
    frame = simulate(400, frequency=0.6, rating_factors=True, seed=1)
    rng = np.random.default_rng(1)
    return frame.assign(noise=rng.normal(size=len(frame)), code=rng.choice([1, 2, 10], len(frame)))


def panel_of(source):
    return read_panel(source, policy="policy", period="period", claims="claims")


def rows_of(design):
    return design.matrix[design.row]


def learn(text, frame):
    formula, design = Formula.learn(text, panel_of(frame))
    return formula, rows_of(design)


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "region + log(mileage) + C(code)",
        "0 + region + vehicle_class",
        "region * vehicle_class",
        "region:vehicle_class",
        "region / noise - 1",
        "(region + C(code) + noise)**2",
        "region:C(code):noise + noise",
        "bs(driver_age, df=6) + bs(noise, knots=[-1, 0.5], degree=2)",
        "poly(mileage, 3):region",
        "center(mileage) + scale(log(driver_age)) + I(noise ** 2 / 3 - 1) + np.sqrt(mileage)",
    ],
)
def test_design_and_names_are_formulaics(book, text):
    formula, matrix = learn(text, book)
    expected = formulaic.model_matrix(text, book.astype({"region": object}))
    assert formula.terms == tuple(expected.columns)
    np.testing.assert_allclose(matrix, expected.to_numpy(float), atol=1e-9)


def test_natural_spline_is_patsys(book):
    matrix = learn("cr(driver_age, knots=[30, 45, 60])", book)[1]
    expected = patsy.dmatrix("0 + cr(driver_age, knots=[30, 45, 60])", book)
    np.testing.assert_allclose(matrix[:, 1:], expected[:, 1:], atol=1e-12)


def test_knots_stay_apart_where_most_rows_share_a_value(book):
    book["bonus"] = np.where(book["noise"] < 1, 0, book["driver_age"])
    assert np.linalg.matrix_rank(learn("bs(bonus, df=6)", book)[1]) == 7


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(25 <= driver_age < 40)", "25 <= driver_age < 40"),
        ("I((noise > 0) & ~(code == 2))", "noise > 0 and code != 2"),
        ("I(region != 'Town' or code in [1, 2])", "region != 'Town' or code in [1, 2]"),
        ("I(noise^2 + 1)", "noise**2 + 1"),
        ("{-driver_age // 10 % 3}", "-driver_age // 10 % 3"),
        ("clip(noise, -1, 2)", "noise.clip(-1, 2)"),
        ("minimum(driver_age, 60)", "driver_age.clip(0, 60)"),
    ],
)
def test_expressions_are_pandas(book, text, expected):
    np.testing.assert_allclose(learn(text, book)[1][:, 1], book.eval(expected, engine="python"))


def test_bands_are_closed_on_the_left_and_empty_ones_dropped(book):
    formula, matrix = learn("cut(driver_age, [5, 30, 50], reference='30 to <50')", book)
    assert formula.levels == {"cut(driver_age)": ("30 to <50", "5 to <30", ">=50")}
    assert np.array_equal(matrix[:, 1], book["driver_age"] < 30)
    assert np.array_equal(matrix[:, 2], book["driver_age"] >= 50)


@pytest.mark.parametrize(
    "reference",
    ["reference='Town'", "contr.treatment(base='Town')", "Treatment('Town')", "'Town'"],
)
def test_reference_level_can_be_chosen(book, reference):
    formula = learn(f"C(region, {reference})", book)[0]
    assert formula.levels == {"C(region)": ("Town", "Capital", "Coast", "Rural")}


def test_default_reference_is_the_first_level_in_use(book):
    order = ["Moon", "Town", "Rural", "Coast", "Capital"]
    book["region"] = pd.Categorical(book["region"], order)
    levels = learn("region + C(code)", book)[0].levels
    assert levels == {"region": tuple(order[1:]), "C(code)": ("1", "2", "10")}


def test_each_distinct_row_is_held_once(book):
    design = Formula.learn("region + I(mileage > 12000)", panel_of(book))[1]
    assert design.matrix.shape == (8, 5)
    assert design.matrix.flags.c_contiguous
    assert design.row.dtype == np.int64


def test_many_continuous_columns_do_not_confuse_rows(book):
    values = np.random.default_rng(2).normal(size=(len(book) // 2 + 1, 9)).repeat(2, axis=0)
    names = [f"x{k}" for k in range(9)]
    book[names] = values[: len(book)]
    design = Formula.learn(" + ".join(names), panel_of(book))[1]
    assert len(design.matrix) == (len(book) + 1) // 2
    assert np.array_equal(rows_of(design)[:, 1:], book[names])


def test_row_order_changes_nothing(book):
    formula, design = Formula.learn(EVERYTHING, panel_of(book))
    # New ids as well, because the reader would sort the rows back by the old ones.
    shuffled = book.sample(frac=1, random_state=1).assign(policy=lambda f: 1000 - f["policy"])
    other, other_design = Formula.learn(EVERYTHING, panel_of(shuffled))
    assert other.to_dict() == formula.to_dict()
    assert np.array_equal(other_design.matrix, design.matrix)


def test_a_few_rows_get_the_design_that_they_had_in_the_book(book):
    formula, matrix = learn(EVERYTHING, book)
    few = book["policy"] == 7
    assert np.array_equal(rows_of(formula.design(panel_of(book[few]))), matrix[few])


def test_reloaded_formula_is_bit_identical_in_a_new_process_without_formulaic(book, tmp_path):
    formula, matrix = learn(EVERYTHING, book)
    book.to_parquet(tmp_path / "book.parquet")
    (tmp_path / "state.json").write_text(json.dumps(formula.to_dict(), allow_nan=False))
    script = """
import json, sys, numpy
sys.modules["formulaic"] = None
from bayes_bm.formula.design import Formula
from bayes_bm.data.read import read_panel
panel = read_panel("book.parquet", policy="policy", period="period", claims="claims")
design = Formula.from_dict(json.load(open("state.json"))).design(panel)
numpy.save("matrix.npy", design.matrix[design.row])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert np.array_equal(np.load(tmp_path / "matrix.npy"), matrix)
    assert len(json.dumps(formula.to_dict())) < 3000


def test_first_saved_format_keeps_its_meaning():
    def factor(expression, label, **learnt):
        blank = {"centring": [], "basis": [], "levels": []}
        return {"expression": expression, "label": label, **blank, **learnt}

    state = {
        "version": 1,
        "text": "zone + scale(x) + bs(x, df=2, degree=1) + poly(x)",
        "variables": ["zone", "x"],
        "terms": ["Intercept", "zone[T.a]", "scale(x)", "bs[1]", "bs[2]", "poly(x)[1]"],
        "factors": [
            factor("`zone`", "zone", levels=["b", "a"]),
            factor("scale(`x`)", "scale(x)", centring=[[1.0, 4.0]]),
            factor("bs(`x`, df=2, degree=1)", "bs", basis=[0.0, 2.0, 6.0]),
            factor("poly(`x`)", "poly(x)", basis=[10.0, 2.0, 0.5]),
        ],
        "blocks": [[], [[0, True]], [[1, False]], [[2, False]], [[3, False]]],
    }
    table = pd.DataFrame({"policy": [1], "period": 1, "claims": 0, "zone": "a", "x": 3.0})
    design = Formula.from_dict(state).design(panel_of(table))
    np.testing.assert_allclose(design.matrix, [[1, 1, 0.5, 0.75, 0.25, 0.2]])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s.update(version=2), "Upgrade"),
        (lambda s: s.pop("blocks"), "damaged"),
        (lambda s: s["blocks"].append([[99, True]]), "damaged"),
        (lambda s: s["blocks"].append([[3, False]] * 50), "damaged"),
        (lambda s: s["factors"][0]["basis"].pop(), "damaged"),
        (lambda s: s["factors"][0]["basis"].reverse(), "damaged"),
        (lambda s: s["factors"][2]["basis"].pop(), "damaged"),
        (lambda s: s["factors"][3]["levels"].pop(), "damaged"),
        (lambda s: s["factors"][4]["centring"].pop(), "damaged"),
        (lambda s: s["factors"][0].update(expression="print(`x`)"), "allowed transforms"),
    ],
)
def test_damaged_state_is_refused(book, damage, message):
    state = learn(EVERYTHING, book)[0].to_dict()
    damage(state)
    with pytest.raises(FitFileError, match=message):
        Formula.from_dict(state)


def test_names_match_in_any_case_with_spaces_and_accents(book):
    renamed = book.rename(columns={"driver_age": "Âge Conducteur", "region": "Région"})
    formula, matrix = learn("log(age conducteur) + `RÉGION`", renamed)
    assert formula.variables == ("Âge Conducteur", "Région")
    assert np.array_equal(matrix, learn("log(driver_age) + region", book)[1])


@pytest.mark.parametrize("fitted", [int, float, str, "category"])
@pytest.mark.parametrize("rated", [int, float, str, "category"])
def test_levels_match_across_types(book, fitted, rated):
    text = "C(code, reference=2) + I(code == 10):noise"
    formula, matrix = learn(text, book.astype({"code": fitted}))
    assert np.array_equal(rows_of(formula.design(panel_of(book.astype({"code": rated})))), matrix)


def test_text_levels_match_a_file_in_which_they_look_like_numbers(book, tmp_path):
    book["zone"] = pd.Categorical(book["code"].map({1: "01", 2: "02", 10: "2A"}))
    formula = learn("zone", book)[0]
    (tmp_path / "next.csv").write_text("policy,zone\n1,02\n2,01\n")
    renewals = read_renewals(tmp_path / "next.csv", panel_of(book).columns)
    assert rows_of(formula.design(renewals)).tolist() == [[1, 1, 0], [1, 0, 0]]


def test_codes_that_mix_digits_and_letters_need_to_be_declared_a_factor(book, tmp_path):
    book["zone"] = book["code"].astype(str).mask(book.index < 20, "2A")
    book.to_csv(tmp_path / "book.csv", index=False)
    levels = learn("C(zone) + I(zone == '2A'):noise", tmp_path / "book.csv")[0].levels
    assert set(levels["C(zone)"]) == {"1", "2", "2A", "10"}
    with pytest.raises(DataError, match="2A"):
        learn("zone", tmp_path / "book.csv")


def test_unseen_level_is_named(book):
    formula = learn("region", book)[0]
    book.loc[5, "region"] = "Costa"
    with pytest.raises(DataError, match=r"region .* never saw: 'Costa'.*Did you mean 'Coast'"):
        formula.design(panel_of(book))


def test_text_where_numbers_were_fitted_is_refused(book):
    formula = learn("noise", book)[0]
    with pytest.raises(DataError, match="needs numbers"):
        formula.design(panel_of(book.assign(noise="high")))


@pytest.mark.parametrize("spline", ["bs", "cr"])
def test_spline_keeps_its_edge_value_beyond_the_fitted_range(book, spline):
    formula, matrix = learn(f"{spline}(driver_age, df=4)", book)
    older = book[:1].assign(driver_age=book["driver_age"].max() + 1)
    with pytest.warns(BayesBMWarning, match="nearest edge"):
        design = formula.design(panel_of(older))
    assert np.array_equal(design.matrix[0], matrix[book["driver_age"].argmax()])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(zeroed)", r"log\(zeroed\) is not a finite number.*row"),
        ("I(log(noise) > 0)", "not a finite number"),
        ("center(I(1 / zeroed))", "not a finite number"),
        ("huge:I(huge + 1)", "too large to be a finite number"),
        ("noise + mileage + I(1e9 * noise + 5)", r"collinear.*combination of 'noise' and"),
        ("region + I(region == 'Town')", r"collinear.*'region\[T.Town\]'"),
        ("noise + one", "'one' is constant"),
        ("scale(one)", "constant"),
        ("C(one)", "constant"),
        ("region:I(region == 'Town')", "constant at zero"),
        ("C(noise)", "at most 500 terms"),
        ("C(driver_age) * region * vehicle_class", "the limit is 500"),
        ("bs(code, df=4)", "more than 4 distinct values"),
        ("bs(driver_age, knots=[5])", "strictly between its bounds"),
        ("log(region)", "needs numbers"),
        ("I(region in ['Town', 'Cost'])", "Did you mean 'Coast'"),
        ("C(region, reference='town')", "Did you mean 'Town'"),
        ("milage", "mileage"),
    ],
)
def test_fitting_refuses(book, text, message):
    book = book.assign(zeroed=book.index.to_numpy(), one=1, huge=1e200 * book["noise"])
    with pytest.raises(DataError, match=message):
        learn(text, book)


def test_units_do_not_make_terms_collinear(book):
    text = "I(noise * 1e-150) + I(mileage * 1e150) + period + I(period**2)"
    assert len(learn(text, book)[0].terms) == 5


def test_book_without_claims_is_refused(book):
    with pytest.raises(DataError, match="no claims"):
        learn("1", book.assign(claims=0))


def test_claims_cannot_be_a_covariate(book):
    with pytest.raises(SpecError, match="claims column"):
        learn("log1p(Claims)", book)


def test_too_large_a_design_is_refused(book, monkeypatch):
    monkeypatch.setattr("bayes_bm.formula.design.MAX_CELLS", 1000)
    with pytest.raises(DataError, match="limit is 1,000 numbers"):
        learn("noise", book)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("region", "no claims where region is 'Capital'"),
        ("flag + noise", "no claims where flag is 1"),
        ("I(1 - flag)", r"no claims where I\(1 - flag\) is 0"),
    ],
)
def test_group_without_claims_warns(book, text, message):
    book["flag"] = (book["region"] == "Capital").astype(int)
    book.loc[book["flag"] == 1, "claims"] = 0
    with pytest.warns(BayesBMWarning, match=message):
        learn(text, book)


def test_factor_that_names_the_policy_warns(book):
    with pytest.warns(BayesBMWarning, match="400 levels for 400 policies"):
        learn("C(policy)", book.assign(claims=20))


def test_ordinary_books_give_no_warning(book):
    with warnings.catch_warnings(record=True) as caught:
        learn(MOTOR_FORMULA, book)
        learn("C(period)", simulate(5, 5, frequency=3, seed=1))
    assert not caught
