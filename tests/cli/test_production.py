"""From a book to limited premiums and a rater, by the commands."""

import json
from pathlib import Path

import engines
import numpy as np
import pandas as pd
import pytest

import bayes_bm as bm
from bayes_bm.cli.main import main

RULES = "--severity 900 --window 3 --lag 1 --floor 0.6 --cap 2"
CHANGES = "--current today --max-rise 0.25 --max-fall 0.15 --rate-change 0.03"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("production"))
        book = bm.simulate(700, frequency=0.6, shared_var=0.8, rating_factors=True, seed=1)
        book.assign(today=700 + book["policy"] % 200).to_csv("book.csv", index=False)
        Path("ladder.toml").write_text("levels = 3\nentry = 1\nmultiples = [0.8, 1, 1.4]")
        command = (
            "analyse book.csv --policy policy --period period --claims claims --formula region "
            f"--out out --seed 1 --draws 200 {RULES} {CHANGES} --schemes crm=french --schemes "
            "ladder.toml --skip sensitivity --skip screen --skip predictive_checks"
        )
        assert main(command.split()) == 0
        yield


@pytest.mark.usefixtures("folder")
def test_analyse_and_rate_hold_the_same_premiums_and_the_report_shows_it():
    assert main(f"rate out/fit.nc book.csv {RULES} {CHANGES}".split()) == 0
    rates, again = (pd.read_csv(each) for each in ("out/premiums.csv", "premiums.csv"))
    np.testing.assert_allclose(again["limited_premium"], rates["limited_premium"])
    book = rates[rates["in_force"]]
    assert book["limited_premium"].sum() == pytest.approx(1.03 * book["current"].sum())
    assert (book["change"].min(), book["change"].max()) == pytest.approx((-0.15, 0.25))
    assert rates["past_periods"].max() == 3
    page = Path("out/report.html").read_text("utf-8")
    for words in ("At the largest rise", "ladder, group 1", "crm keeps", "A window of three years"):
        assert words in page
    assert f"pure premium of {book['premium'].sum():,.0f}" in page
    assert Path("out/rater.xlsx").is_file()


@pytest.mark.usefixtures("folder")
def test_export_writes_the_premiums_of_rate():
    assert main(f"export out/fit.nc book.csv {RULES} --out all --out one.sql".split()) == 0
    assert main(f"rate out/fit.nc book.csv {RULES} --in-force --out plain.csv".split()) == 0
    book, query = pd.read_csv("book.csv"), Path("one.sql").read_text()
    found = engines.on_duckdb(
        query, history=book, renewals=book.drop_duplicates("policy", keep="last")
    )
    rates = pd.read_csv("plain.csv", dtype={"policy": str}, index_col=0).sort_index()
    np.testing.assert_allclose(found["premium"], rates["limited_premium"], rtol=0.01)
    assert json.loads(Path("all/rater.json").read_text())["format"] == 1
    assert len(pd.read_csv("all/reconciliation.csv")) == len(rates)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("export out/fit.nc book.csv --out rater.txt", ".xlsx, .sql or .json"),
        ("rate out/fit.nc book.csv --max-rise 0.1", "--current"),
        ("rate out/fit.nc book.csv --window 0", "window"),
    ],
)
def test_a_wrong_request_is_named(command, words, capsys):
    assert main(command.split()) == 1
    assert words in capsys.readouterr().err
