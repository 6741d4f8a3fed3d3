import json

import pandas as pd
import pytest
from fixed import panel_of

import bayes_bm as bm
from bayes_bm.cli.main import main

COLUMNS = "--policy policy --period period --claims claims --exposure exposure"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checking")
    book = bm.simulate(400, 4, frequency=0.4, shared_var=1.0, seed=1)
    book.to_csv(folder / "claims.csv", index=False)
    model = bm.Model("poisson_shared", mixing="gamma")
    model.fit(panel_of(book), draws=500, seed=1).save(folder / "fit.nc")
    tight = bm.Priors(shared_var=bm.Prior("gamma", shape=100, rate=1000))
    spec = bm.Model("poisson_shared", mixing="gamma", priors=tight)
    (folder / "tight.toml").write_text(spec.to_toml())
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_backtest_prints_json_and_writes_the_forecasts(run):
    models = "--model poisson_shared --model tight.toml --hold-out 2022"
    status, out, _ = run(f"backtest claims.csv {COLUMNS} {models} --seed 1 --json --out rows.csv")
    assert status == 0
    scores = {row["forecast"]: row["log_score"] for row in json.loads(out)["table"]}
    assert scores["poisson_shared"] > scores["tight"] > scores["tariff"]
    rows = pd.read_csv("rows.csv")
    assert rows.groupby("forecast")["log_score"].sum().to_dict() == pytest.approx(scores)
    assert set(rows["period"]) == {2022}


def test_sensitivity_takes_a_spec_as_the_alternative(run):
    status, out, _ = run("sensitivity fit.nc claims.csv --alternative tight.toml --json")
    assert status == 0
    assert list(json.loads(out)["alternatives"]) == ["tight"]
    assert "coefficient" in json.loads(out)["flagged"]


def test_sensitivity_without_refits_prints_text(run):
    status, out, _ = run("sensitivity fit.nc claims.csv --no-refits")
    assert status == 0
    assert "No refits were run" in out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"backtest claims.csv {COLUMNS} --hold-out 2020", "no period before 2020"),
        (f"backtest claims.csv {COLUMNS} --model nb --model nb", "given twice"),
        (f"backtest claims.csv {COLUMNS} --out claims.csv", "claims.csv"),
        ("sensitivity fit.nc claims.csv --alternative tight.toml --no-refits", "Drop one"),
    ],
)
def test_mistakes_get_a_message(run, command, message):
    status, out, error = run(command)
    assert (status, out) == (1, "")
    assert message in error
