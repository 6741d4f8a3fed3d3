import json
from pathlib import Path

import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.cli.main import main

BOOK = bm.simulate(300, 4, frequency=0.5, shared_var=1, seed=1).assign(x=[0, 1, 1] * 400)
PANEL = panel_of(BOOK)
FILE = "book.csv --policy policy --period period --claims claims --exposure exposure"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)

    def run(command, options, status=0):
        assert main(f"{command} {FILE} {options}".split()) == status
        return capsys.readouterr()

    return run


def test_the_score_tests_are_the_librarys(run):
    expected = bm.score_tests(PANEL, "x", permutations=99, seed=3)
    options = "--formula x --seed 3 --permutations 99"
    assert json.loads(run("test", f"{options} --json").out) == expected.to_dict()
    assert run("test", options).out.strip() == repr(expected).strip()


def test_compare_takes_names_specs_and_saved_fits(run):
    saved = fixed_fit(bm.Model("poisson"), PANEL, [-0.7])
    saved.save("saved.nc")
    Path("spec.toml").write_text('model = "poisson_shared"\nmixing = "gamma"')
    models = "--model nb --model spec.toml --model saved.nc"
    printed = json.loads(run("compare", f"{models} --formula x --unit last --seed 1 --json").out)
    fits = {
        "nb": bm.Model("nb", "x").fit(PANEL, seed=1),
        "spec.toml": bm.Model("poisson_shared", "x", mixing="gamma").fit(PANEL, seed=1),
        "saved.nc": saved,
    }
    expected = bm.compare(fits, PANEL, "last").to_dict()
    assert printed["unit"] == "last"
    assert printed["models"] == [pytest.approx(row) for row in expected["models"]]


def test_the_verdict_prints_words_or_json(run):
    printed = run("verdict", "--seed 1")
    assert printed.out.startswith("History predicts claims")
    assert "Warning" not in printed.err
    result = json.loads(run("verdict", "--model nb --formula x --seed 1 --json").out)
    assert result["outcome"] == "history_predicts"
    assert len(result["comparison"]["models"]) == 4


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("compare", "--unit year", "Unknown unit"),
        ("compare", "--model nb_share", "Did you mean 'nb_shared'"),
        ("compare", "--model nb --model nb", "twice"),
        ("compare", "--model missing.nc", "missing.nc"),
        ("compare", "--model nb --model other.nc", "other.nc was fitted to other data"),
        ("verdict", "--model nb --model other.nc", "different formulas"),
    ],
)
def test_a_mistake_is_reported_before_anything_is_fitted(run, command, options, message):
    fixed_fit(bm.Model("poisson", "x"), panel_of(BOOK.iloc[4:]), [-0.7, 0]).save("other.nc")
    error = run(command, options, status=1).err
    assert message in error
    assert "Fitting" not in error
