"""What must not matter to a premium does not, under the default priors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from fixed import panel_of
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_bm as bm
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
FORMULA = "zone * x + I(x**2) + urban"


@pytest.fixture(scope="module")
def book():
    rng, size = np.random.default_rng(4), 500
    lasting = {
        "policy": np.arange(size),
        "zone": rng.choice(["a", "b", "c"], size, p=[0.6, 0.3, 0.1]),
        "urban": rng.random(size) < 0.4,
        "x": rng.integers(-8, 9, size) / 4,
        "theta": rng.gamma(3, 1 / 3, size),
    }
    rows = pd.DataFrame(lasting).merge(pd.DataFrame({"period": [2020, 2021, 2022]}), "cross")
    log_rate = (
        -0.7 + 0.4 * rows["urban"] + 0.15 * rows["x"] ** 2 + 0.3 * rows["x"] * (rows["zone"] == "b")
    )
    claims = rng.poisson(np.exp(log_rate) * rows["theta"] * rng.gamma(4, 1 / 4, len(rows)))
    return rows.assign(claims=claims, exposure=1.0)


def premiums(book, formula):
    panel = panel_of(book)
    fit = bm.Model("nb_shared", formula).fit(panel, 400, seed=1)
    rates = fit.rate(panel, draws=800)
    error = (rates["frequency_upper"] - rates["frequency_lower"]) / 3.29
    return rates["frequency"].to_numpy(), error.to_numpy() / min(
        fit.diagnostics.min_ess_bulk, 800
    ) ** 0.5


@pytest.fixture(scope="module")
def reference(book):
    return premiums(book, FORMULA)


@settings(max_examples=10)
@given(
    origin=st.sampled_from([0, -50, 2000]),
    unit=st.sampled_from([1, 0.1, 1609]),
    names=st.permutations(["North", "7a", "é"]),
    dtypes=st.sampled_from(
        [{}, {"x": "float32", "urban": "int8"}, {"zone": "category", "urban": "str"}]
    ),
    formula=st.sampled_from([FORMULA, f"0 + {FORMULA}", "zone/center(x) + I(x**2) + urban"]),
    split=st.booleans(),
    seed=st.integers(0, 99),
)
def test_premiums_survive_any_rewriting(
    book, reference, origin, unit, names, dtypes, formula, split, seed
):
    rng = np.random.default_rng(seed)
    other = book.assign(
        x=(book["x"] + origin) * unit, zone=book["zone"].map(dict(zip("abc", names, strict=True)))
    )
    if split:
        share = rng.uniform(0.1, 0.9, len(other))
        first = other.assign(exposure=share, claims=rng.binomial(other["claims"], share))
        other = pd.concat(
            [first, other.assign(exposure=1 - share, claims=other["claims"] - first["claims"])]
        )
    found, error = premiums(other.astype(dtypes).sample(frac=1, random_state=seed), formula)
    expected, expected_error = reference
    assert (np.abs(found - expected) <= 0.01 * expected + 4 * np.hypot(error, expected_error)).all()


@pytest.mark.parametrize(
    "formula",
    [
        "0 + zone * year + I(year**2) * zone",
        "C(zone, reference='c') * poly(x, 2)",
        "zone / (center(year) + I(center(year)**2))",
    ],
)
def test_formulas_of_one_span_have_one_prior_on_the_rates(book, formula):
    def moments(text):
        problem = Problem.pose(
            bm.Model("poisson", text), panel_of(book.assign(year=book["x"] + 2000))
        )
        block, rows = JointPrior.resolve(problem).coefficients, problem.book
        to_rates = np.linalg.solve(block.standardiser.T, rows.matrix[rows.design[::37]].T).T
        mu, sigma = (
            np.array([each.parameters[key] for each in block.priors]) for key in ("mu", "sigma")
        )
        return np.column_stack([to_rates @ mu, (to_rates * sigma**2) @ to_rates.T])

    np.testing.assert_allclose(moments(formula), moments("zone * (x + I(x**2))"), atol=1e-4)


def test_ample_data_give_the_prices_of_a_glm(book):
    rows = pd.concat(
        [book.assign(policy=book["policy"] + 500 * k) for k in range(8)], ignore_index=True
    )
    rows["year"] = rows["x"] + 2000
    right = smf.poisson("claims ~ zone * x + I(x**2) + urban", rows).fit(disp=0).predict()[::3]
    panel = panel_of(rows)
    fit = bm.Model("poisson", "0 + zone * year + I(year**2) + urban").fit(panel, seed=1)
    np.testing.assert_allclose(fit.rate(panel)["frequency"], right, rtol=0.01)


@pytest.mark.parametrize("name", ["A thin base level", "z"])
@pytest.mark.parametrize("formula", ["zone + urban", "0 + zone + urban", "zone * x + urban"])
def test_a_level_without_exposure_is_priced_as_the_book_and_shown_so(book, formula, name):
    thin = book.iloc[:2].assign(
        policy=-1, zone=name, x=[0, 0.25], urban=True, exposure=0.02, claims=0
    )
    panel = panel_of(pd.concat([book, thin]))
    fit = bm.Model("poisson", formula).fit(panel, seed=1)
    table = fit.rating_factors(panel)
    base = dict(table.index[table["is_base"]].tolist())
    new = pd.DataFrame({"x": 0} | base | {"policy": [-5, -6], "zone": ["a", name], "exposure": 1})
    prices = fit.rate(panel, new)["frequency"].to_numpy()
    assert prices[1] == pytest.approx(book.loc[~book["urban"], "claims"].mean(), rel=0.15)
    assert table.loc[("zone", name), "relativity"] == pytest.approx(prices[1] / prices[0])


def test_a_thin_cell_of_an_interaction_follows_its_margins(book):
    rows = book[(book["zone"] != "b") | ~book["urban"]]
    thin = book.iloc[:1].assign(policy=-1, zone="b", urban=True, exposure=0.02, claims=0)
    panel = panel_of(pd.concat([rows, thin]))
    prices = [
        bm.Model("poisson", text).fit(panel, seed=1).rate(panel)["frequency"][-1]
        for text in ("zone * urban", "zone + urban")
    ]
    assert prices[0] == pytest.approx(prices[1], rel=0.15)


def test_the_scale_of_the_default_is_checked():
    with pytest.raises(bm.SpecError, match="normal with mu=0"):
        bm.Priors(effects=bm.Prior("normal", mu=1, sigma=1))
    with pytest.raises(bm.SpecError, match="Give one"):
        bm.Priors(**dict.fromkeys(["effects", "beta"], bm.Prior("normal", mu=0, sigma=1)))
