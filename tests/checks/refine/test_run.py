import json

import numpy as np
import pytest
from fixed import classed_book, fixed_fit, panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.checks.refine import run, trials
from bayes_bm.checks.refine.candidates import candidates
from bayes_bm.cli.main import main
from bayes_bm.data.simulate import draw_counts, draw_effect
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")
MODEL = bm.Model("nb_shared", "kind + C(zone)")


def book_with(*truths, policies=1500):
    book, rng = classed_book(policies), np.random.default_rng(2)
    first, rate = book.groupby("policy").first(), np.full(len(book), 0.5)
    variance = np.where(first["kind"] == "bus", 2.0, 0.2) if "variance" in truths else 0.5
    if "pooled" in truths:
        rate *= np.exp(rng.normal(0, 0.5, 15))[book.groupby(["kind", "zone"]).ngroup()]
    if "calendar" in truths:
        rate *= np.array([1.3, 1.1, 0.9, 0.7])[book["period"] - 2020]
    theta = np.repeat(draw_effect(rng, variance, "lognormal", policies), 4)
    return book.assign(claims=draw_counts(rng, rate * theta, 0.3))


def start(panel, model=MODEL):
    """Only the model and its data decide what is kept, so any draws do."""
    problem = Problem.pose(model, panel)
    return fixed_fit(model, panel, **JointPrior.resolve(problem).draw(np.random.default_rng(1), 1))


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        ("none", []),
        ("variance", ["variance by kind"]),
        ("pooled", ["(1 | kind:C(zone))"]),
        ("calendar", ["calendar"]),
    ],
)
def test_it_keeps_what_the_book_has_and_the_screen_points_to_it(truth, expected):
    fit = start(panel := panel_of(book_with(truth)))
    model, table, _ = run.choose(fit.record, panel, (), 1, None)
    assert table.query("kept").index.tolist() == expected
    assert (model == MODEL) == (truth == "none")
    assert run.pointers(fit, panel)[:1] == tuple(expected)


def test_with_nothing_kept_the_given_fit_comes_back():
    fit = start(panel := panel_of(book_with()))
    result = bm.refine(fit, panel)
    assert result.fit is fit
    assert "stays as it was" in repr(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["table"][0]["kept"] is False


def test_a_held_out_score_is_that_of_a_fit_to_the_other_folds():
    panel = panel_of(book_with(policies=300))
    fit = fixed_fit(bm.Model("poisson", "kind"), panel, np.zeros(3))
    found = trials.Trials(fit.record, panel, 1, None)
    frame = panel.frame.assign(fold=found._fold[panel.policy_index])
    means = [
        frame[frame["fold"] != k].groupby("kind")["claims"].mean() for k in range(trials.FOLDS)
    ]
    rate = [means[row.fold][row.kind] for row in frame.itertuples()]
    expected = np.bincount(panel.policy_index, stats.poisson.logpmf(panel.claims, rate))
    assert found.held_out(fit.model) == pytest.approx(expected, abs=0.03)
    assert found.held_out(fit.model).sum() == pytest.approx(expected.sum(), abs=0.1)


def test_candidates_leave_out_what_the_model_has_or_the_book_cannot_show():
    book = classed_book(90).assign(**{"is bus": lambda x: 1 * (x["kind"] == "bus")})
    book = book.assign(car=1 * (book["kind"] == "car"), odd=book["policy"] % 2)
    panel = panel_of(book)
    formula = "`is bus` + car * odd + period + (1 | zone)"
    model = bm.Model("nb_shared", formula, variance="odd", calendar=True)
    found = candidates(start(panel, model).record, panel, ["zone", "size"])
    expected = ["variance by `is bus`", "variance by car", "(1 | `is bus`:odd)", "(1 | size)"]
    assert list(map(str, found)) == expected


def test_what_cannot_be_refined_is_refused():
    panel = panel_of(classed_book(30))
    with pytest.raises(bm.DataError, match="needs 50"):
        bm.refine(start(panel, bm.Model("nb_shared")), panel)
    with pytest.raises(bm.DataError, match="other data"):
        bm.refine(start(panel, bm.Model("nb_shared")), panel_of(classed_book(60)))


def test_a_pooled_term_is_not_taken_for_a_lasting_effect():
    book = classed_book(1000, shared_var=0)
    book["claims"] = np.random.default_rng(1).poisson(0.2 * 1.8 ** (book["zone"] - 10))
    panel = panel_of(book)
    assert bm.score_tests(panel, seed=1).p_values["permutation"] < 0.01
    assert bm.score_tests(panel, "(1 | zone)", seed=1).p_values["permutation"] > 0.05


@pytest.mark.slow
def test_the_command_refines_rates_checks_and_reports(tmp_path, capsys):
    book = book_with("variance", "pooled", "calendar", policies=900)
    book.to_csv(file := tmp_path / "claims.csv", index=False)
    common = [str(file), *(x for n in ("policy", "period", "claims") for x in (f"--{n}", n))]
    common += ["--formula", MODEL.formula, "--seed", "1", "--draws", "100"]
    assert main(["analyse", *common, "--refine", "--out", str(tmp_path / "a")]) == 0
    fit, page = bm.load(tmp_path / "a" / "fit.nc"), (tmp_path / "a" / "report.html").read_text()
    assert (fit.model.variance, fit.model.calendar) == ("kind", True)
    assert "(1 | kind:C(zone))" in fit.model.formula
    assert "Kept: " in capsys.readouterr().out
    assert "could not run" not in page
    for words in ("refined</code>", "kind = bus", "pooled_sd[kind:C(zone)]", "flatters them"):
        assert words in page
    classes = fit.credibility_by_class(panel_of(book)).loc["kind"]
    assert classes["buhlmann_z"].idxmax() == "bus"
    ranking = bm.compare(
        [fit, MODEL.fit(panel_of(book), 100, seed=1)], panel_of(book), max_refits=1
    )
    assert ranking.difference("nb_shared", "nb_shared (2)")[0] > 20

    skipped = [x for n in ("backtest", "sensitivity", "predictive_checks") for x in ("--skip", n)]
    assert main(["analyse", *common, *skipped, "--out", str(tmp_path / "b")]) == 0
    page = (tmp_path / "b" / "report.html").read_text()
    assert "<li>variance by kind</li>" in page
    assert "good or a bad year" in page

    flags = ["--variance", "kind", "--calendar", "--tune", "20", "--out", str(tmp_path / "c.nc")]
    assert main(["fit", *common, *flags]) == 0
    assert bm.load(tmp_path / "c.nc").model == bm.Model(
        "nb_shared", MODEL.formula, variance="kind", calendar=True
    )
    assert main(["fit", *common, *flags, "--model", "nb"]) == 1
