import contextlib

import pytest
from fixed import panel_of
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_bm.errors import SpecError
from bayes_bm.formula.covariates import variables_of
from bayes_bm.formula.factor import Factor
from bayes_bm.formula.syntax import check_formula, parse_factor, parse_formula

MANY = [f"x{k}" for k in range(600)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("claims ~ age", "left-hand side"),
        ("age + (age | region)", "no slopes"),
        ("age:(1 | region)", "brackets of its own"),
        ("(1 | 1)", "needs a factor"),
        ("(1 | bs(age, df=4))", "no levels to pool"),
        ("offset(log(exposure))", "exposure or the tariff"),
        ("lgo(age)", "Did you mean 'log'"),
        ("age^2", r"I\(x\*\*2\)"),
        ("age +", "operator or a bracket"),
        ("(age", "operator or a bracket"),
        ("log(age", "never closed"),
        ("`age", "never closed"),
        ("'age'", "backticks"),
        ("2*age", "arithmetic inside I"),
        (".", "Name the covariates"),
        ("0", "no terms"),
        ("I(age & 3)", "'and' or 'or'"),
        ("log(bs(age, df=4))", "several columns"),
        ("log(age, 10)", r"arguments of log\(\) are: x"),
        ("bs(age, df=2)", "at least its degree"),
        ("bs(age, df=4, knots=[30])", "not both"),
        ("cr(age)", "needs df or knots"),
        ("cut(age, [40, 30])", "increasing order"),
        ("C(region, contr.sum)", "only treatment coding"),
        ("C(region, contr.sum())", "only treatment coding"),
        ("I(1 + 2)", "uses no column"),
        (None, "A formula is text"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(SpecError, match=message):
        check_formula(text)


@pytest.mark.parametrize(
    "text",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w'))",
        "{{open('{path}', 'w')}}",
        "C(x, open('{path}', 'w'))",
        "bs(x, df=open('{path}', 'w'))",
        "I(x.to_csv('{path}'))",
        "np.save('{path}', x)",
        "I(__import__('pathlib').Path('{path}').touch())",
        "I(x.real)",
        "I(`x`.real)",
        "x.__class__",
        "I(x[0])",
        "I([y for y in x])",
        "I((lambda: x)())",
        "I(y := x)",
        "I(f'{{x}}')",
        "I('a' * x)",
        "I(x << 99)",
        "log(*x)",
        "log(x, **y)",
        "log(x)(x)",
    ],
)
def test_only_the_listed_syntax_is_accepted(text, tmp_path):
    path = tmp_path / "written"
    with pytest.raises(SpecError):
        check_formula(text.format(path=path.as_posix()))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "I(x * 9**9**9)",
        "I(x * 1e999)",
        "bs(x, df=10**9)",
        "bs(x, df=1000000000)",
        "poly(x, 1000)",
        "(a + b)**1000000000",
        "(a + b)**(2)**(2)",
        "*".join(MANY[:40]),
        f"({'+'.join(MANY[:100])})**6",
        "+".join(MANY),
        ":".join(MANY[:30]),
        "log(" * 3000 + "x" + ")" * 3000,
        "I(" + "-" * 20_000 + "x)",
        "I(" + "+".join(["x"] * 10_000) + ")",
        "x + " * 100_000 + "x",
    ],
    ids=lambda text: text[:24],
)
def test_unbounded_work_is_refused(text):
    with pytest.raises(SpecError):
        check_formula(text)


def test_the_longest_formula_is_accepted():
    assert len(parse_formula(" + ".join(MANY[:499])).terms) == 500


@pytest.mark.parametrize("text", ["", " ", "1", "~ 1"])
def test_intercept_alone(text):
    assert parse_formula(text).terms == ((),)


def formula_columns(text, available):
    panel = panel_of({"policy": [1], "period": 1, "claims": 1} | dict.fromkeys(available, 1))
    return variables_of([Factor(each) for each in parse_formula(text).factors], panel)


def test_columns_are_found_in_any_spelling():
    available = ["Âge du conducteur", "Région", "class", "Sum (EUR)", "2nd driver", "Veh.Age", "C"]
    text = "bs(age du conducteur) + REGION:C(class) + log(`sum (eur)`) + 2nd driver + Veh.Age + C"
    assert set(formula_columns(text, available)) == set(available)


def test_a_removed_term_needs_no_column():
    assert formula_columns("a + b - b", ["a", "b"]) == ("a",)


PIECES = [
    *["x", "y z", "`a b`", "1", "0", "2", "2.5", "'t'", "True", "and", "not", "in", "df", "if"],
    *["log(", "I(", "C(", "bs(", "cut(", "clip(", *"()))+-*/:^,=<[]{}~|&%", "**", "==", "%in%"],
]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=7), st.sampled_from(["{}", "I(x {})", "C({})"]))
def test_any_text_is_refused_clearly_or_survives_saving(pieces, frame):
    factors = ()
    with contextlib.suppress(SpecError):
        factors = parse_formula(frame.format(" ".join(pieces))).factors
    for factor in factors:
        assert parse_factor(factor.source) == factor
