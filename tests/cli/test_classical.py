import json
from pathlib import Path

import pandas as pd
import pytest

from bayes_bm.cli.main import main

COMMAND = ["buhlmann-straub", "book.csv", "--policy", "firm", "--weight", "payroll"]
COMMAND += ["--ratio", "loss / payroll"]
FIRMS = ["007", "010", "=1+1", "Acme"]


@pytest.fixture(autouse=True)
def book(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = {"firm": sorted(FIRMS * 2), "trade": ["@home"] * 4 + ["mine"] * 4, "payroll": 1.0}
    frame = pd.DataFrame(columns | {"loss": [0, 2, 10, 12, 40, 42, 50, 52]})
    frame.to_csv("book.csv", index=False, sep=";", decimal=",")


def test_the_estimates_are_printed_and_written_with_text_as_text(capsys):
    assert main([*COMMAND, "--group", "trade", "--out", "z.csv"]) == 0
    printed = capsys.readouterr()
    assert "4 policies in 2 groups" in printed.out
    assert printed.err == "Wrote z.csv.\n"
    table = pd.read_csv("z.csv")
    assert list(table) == ["firm", "trade", "weight", "mean", "z", "estimate"]
    assert table["firm"].tolist() == ["007", "010", "'=1+1", "Acme"]
    assert table["trade"][0] == "'@home"
    assert table["z"].tolist() == pytest.approx([0.98] * 4)


def test_json_and_a_reading_option(capsys):
    assert main([*COMMAND, "--group", "trade", "--decimal", ",", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    found = [result[key] for key in ("mean", "within", "between", "between_groups")]
    assert found == pytest.approx([26, 2, 49, 775])
    assert [row["policy"] for row in result["table"]] == FIRMS
    assert [row["group"] for row in result["groups"]] == ["@home", "mine"]
    assert result["notes"] == ["Read ';' as the delimiter (option: delimiter)."]


def test_the_input_is_never_overwritten(capsys):
    before = Path("book.csv").read_bytes()
    assert main([*COMMAND, "--out", "book.csv"]) == 1
    assert "would overwrite the input" in capsys.readouterr().err
    assert Path("book.csv").read_bytes() == before
