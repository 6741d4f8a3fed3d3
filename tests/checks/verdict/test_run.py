import json
from dataclasses import replace

import numpy as np
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.checks.verdict import rule


def book(policies=1000, periods=5, **truth):
    return panel_of(bm.simulate(policies, periods, frequency=0.3, seed=1, **truth))


@pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
@pytest.mark.parametrize(
    ("truth", "outcome", "model"),
    [
        ({"shared_var": 0.5, "alpha": 1}, "history_predicts", "nb_shared"),
        ({"shared_var": 0, "saturated_var": 1}, "overdispersion_only", "nb"),
        ({"shared_var": 0}, "neither", "poisson"),
        ({"shared_var": 0.1, "policies": 25, "periods": 2}, "too_little_data", "poisson"),
    ],
)
def test_the_verdict_finds_the_truth(truth, outcome, model):
    panel = book(**truth)
    result = bm.verdict(panel, seed=1)
    assert (result.outcome, result.model, result.fit.model.name) == (outcome, model, model)
    assert (result.fit.rate(panel, draws=10)["bm"] == 1).all() == (outcome != "history_predicts")
    assert repr(result).startswith(result.headline)
    saved = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert saved["evidence"]["overstatement"] == result.evidence.overstatement
    if outcome == "overdispersion_only":
        assert "rejected by Pinquet's test" in result.disagreements[0]
        assert "overstates credibility by a factor" in result.reasons[-1]


def test_one_period_is_too_little_however_many_policies():
    panel = book(2000, 1, shared_var=1)
    with pytest.warns(bm.BayesBMWarning, match="No policy has"):
        fit = fixed_fit(bm.Model("nb_shared"), panel, [-1.2], shared_var=0.9, alpha=0.1)
    with pytest.warns(bm.BayesBMWarning, match="No policy has"):
        result = bm.verdict(panel, fits=[fit])
    assert (result.outcome, result.model) == ("too_little_data", "nb")
    assert "two periods" in result.reasons[0]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["disagreements"] == []


PANEL = panel_of(
    bm.simulate(400, 5, frequency=0.3, shared_var=1, alpha=1, seed=1).assign(
        x=np.arange(2000) % 2, z=np.arange(2000) % 3
    )
)


def fixed(name, formula="1", **variances):
    beta = [np.log(0.3), 0, 0][: 1 if formula == "1" else formula.count("+") + 2]
    return fixed_fit(bm.Model(name, formula), PANEL, beta, **variances)


def four(formula="1"):
    return {
        "plain": fixed("poisson", formula),
        "noise": fixed("poisson_saturated", formula, saturated_var=3),
        "naive": fixed("poisson_shared", formula, shared_var=2),
        "<full>": fixed("nb_shared", formula, shared_var=1, alpha=1),
    }


def test_what_is_given_is_not_computed_again(monkeypatch):
    fits = four()
    tests, comparison = bm.score_tests(PANEL, seed=1), bm.compare(fits, PANEL, "last")
    for name in (
        "model.fit_record",
        "checks.loo.compare.leave_one_out",
        "checks.verdict.run.score_tests",
    ):
        monkeypatch.setattr(f"bayes_bm.{name}", lambda *_, **__: pytest.fail("computed again"))
    result = bm.verdict(PANEL, fits=fits, tests=tests, comparison=comparison)
    assert result.comparison.table.equals(comparison.table)
    assert result.fit is fits["<full>"]
    assert "<full>" not in result._repr_html_()


def test_credibility_is_buhlmanns_formula():
    evidence = bm.verdict(PANEL, fits=four()).evidence
    weight = 5 * 0.3 / (1 + 1 * (1 + 1) * 0.3)
    assert evidence.credibility == pytest.approx(weight / (1 + weight))
    assert evidence.poisson_credibility == pytest.approx(2 * 1.5 / (1 + 2 * 1.5))
    assert evidence.overstatement == pytest.approx(1.55)
    assert evidence.spread == pytest.approx(np.sqrt(evidence.credibility))


def test_missing_models_are_added_and_other_formulas_play_no_part():
    fits = four("x + z") | {"plain": fixed("poisson", "z+x"), "nb": fixed("nb", alpha=3)}
    del fits["noise"]
    with pytest.raises(bm.SpecError, match="different formulas"):
        bm.verdict(PANEL, fits=fits)
    result = bm.verdict(PANEL, "x + z", comparison=bm.compare(fits, PANEL))
    assert set(result.comparison.fits) == {*fits, "nb (added)"}
    assert result.evidence.independent_model == "nb (added)"
    assert result.comparison.fits["nb (added)"].model.formula == "x + z"


def test_a_doubtful_fit_is_named():
    fits = four()
    record = fits["<full>"].record
    fits["<full>"] = bm.Fit(replace(record, diagnostics=replace(record.diagnostics, max_r_hat=2)))
    with pytest.warns(bm.BayesBMWarning, match="R-hat"):
        assert bm.verdict(PANEL, fits=fits).notes[0].startswith("<full>: The chains disagree")


def test_wrong_arguments_are_refused():
    with pytest.raises(bm.DataError, match="other data"):
        bm.verdict(book(), fits=four())
    with pytest.raises(bm.DataError, match="read_panel"):
        bm.verdict(PANEL.frame)
    with pytest.raises(bm.SpecError, match="comparison must be a Comparison"):
        bm.verdict(PANEL, comparison=PANEL.frame)
    with pytest.raises(bm.SpecError, match="names one fit in fits and another"):
        bm.verdict(PANEL, fits=four(), comparison=bm.compare(four(), PANEL))


@pytest.mark.parametrize(
    ("p", "posterior", "lead", "spread", "noisy", "outcome", "disagreement"),
    [
        (0.05, True, 21, 0.5, True, "history_predicts", None),
        (0.01, True, 19, 0.5, True, "history_predicts", "but not by cross-validation"),
        (0.01, False, 21, 0.1, True, "history_predicts", "but not by the posterior"),
        (0.01, False, 0, 0.1, True, "overdispersion_only", "one book in twenty"),
        (0.06, True, 21, 0.5, True, "too_little_data", "but not by the permutation test"),
        (0.50, False, 0, 0.16, True, "too_little_data", None),
        (0.50, False, 0, 0.14, True, "overdispersion_only", None),
        (0.50, False, -30, 0.14, False, "neither", None),
        (None, True, 21, 0.1, True, "too_little_data", None),
    ],
)
def test_the_rule_is_as_documented(p, posterior, lead, spread, noisy, outcome, disagreement):
    evidence = rule.Evidence(
        *("a", "b", p, p, p, 0.5, 0.4, 0.6, posterior, lead, 10.0, 1.0, noisy),
        *(spread / 2, spread, 0.3, 0.4),
    )
    assert rule.decide(evidence) == outcome
    said = rule.disagreements(evidence)
    assert disagreement in said[0] if disagreement else said == ()


@pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
def test_a_storm_year_with_staggered_entry_is_only_noise():
    rng, policy = np.random.default_rng(2), np.repeat(np.arange(2500), 3)
    year = rng.integers(6, size=2500)[policy] + np.tile(range(3), 2500)
    mean = np.array([2, 1.6, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3])[year] * rng.gamma(2, 0.5, len(year))
    panel = panel_of({"policy": policy, "period": 2015 + year, "claims": rng.poisson(mean)})
    result = bm.verdict(panel, draws=250, seed=1)
    assert result.outcome == "overdispersion_only"
    assert "storm year" in result.notes[0]
    assert result.comparison.fits["nb_shared"].summary().loc["shared_var", "5%"] > 0.1
