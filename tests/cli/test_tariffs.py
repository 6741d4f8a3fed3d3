from functools import partial

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of
from numpy.testing import assert_allclose

import bayes_bm as bm
from bayes_bm.cli.main import main

READERS = {
    "csv": pd.read_csv,
    "parquet": pd.read_parquet,
    "xlsx": partial(pd.read_excel, engine="openpyxl"),
}
BOOK = pd.DataFrame(
    {
        "policy": np.arange(40).repeat(2),
        "period": np.tile([2001, 2002], 40),
        "claims": np.arange(80) % 3,
        "age": np.linspace(0, 4, 80),
        "zone": ["01", "A, B"] * 40,
    }
)


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    beta = np.random.default_rng(1).normal([-1, 0.3, 0.2], 0.1, (10, 3))
    fit = fixed_fit(
        bm.Model("nb_shared", "zone + age"), panel_of(BOOK), beta, shared_var=1, alpha=1
    )
    fit.save("fit.nc")
    BOOK.to_csv("book.csv", index=False)
    return fit


def test_a_scale_from_parameters_prints_the_published_figures(capsys):
    line = "scale --levels 6 --up top --frequency 0.1474 --shared-var 1.12486 --mixing gamma"
    assert main(line.split()) == 0
    top = capsys.readouterr().out.splitlines()[-2].replace("%", "").split()
    assert_allclose(np.array(top, float), [5, 12.8, 197.3], atol=0.1)


@pytest.mark.parametrize("ending", READERS)
def test_a_scale_from_a_fit_and_a_transition_file(fit, ending):
    scale = bm.Scale(levels=5, up=2, entry=2)
    bm.write_table(scale.table, f"ladder.{ending}")
    line = (
        f"scale fit.nc book.csv --transitions ladder.{ending} --entry 2 --years 6 --method linear"
    )
    assert main([*line.split(), "--out", f"scale.{ending}"]) == 0
    expected = scale.relativities(fit, panel_of(BOOK), years=6, method="linear")
    assert_allclose(READERS[ending](f"scale.{ending}")[expected.columns], expected)


@pytest.mark.parametrize("ending", READERS)
@pytest.mark.parametrize("zone", ["01", "A, B"])
def test_a_table_for_a_profile(fit, ending, zone, capsys):
    line = f"table fit.nc --out table.{ending} --profile age=1 --profile age=2.5 --profile"
    assert main([*line.split(), f"zone={zone}"]) == 0
    expected = fit.coefficient_table(profile={"age": [1, 2.5], "zone": zone})
    assert_allclose(READERS[ending](f"table.{ending}")["bm"], expected["bm"])
    printed = capsys.readouterr().out
    assert "as evenly as possible" in printed
    assert "{bm_min:.3f}-{bm_max:.3f}".format(**expected.iloc[-1]) in printed


@pytest.mark.parametrize("age", ["3", "1.500", "-1"])
def test_a_profile_reads_numbers_as_numbers_and_levels_as_levels(tmp_path, age):
    panel = panel_of(BOOK.assign(zone=pd.Categorical(["7", "A"] * 40)))
    fit = fixed_fit(bm.Model("poisson_shared", "zone + age"), panel, [-1, 0.3, 0.2], shared_var=1)
    fit.save(tmp_path / "fit.nc")
    profile = ["--profile", "zone=7", "--profile", f"age={age}"]
    assert (
        main(["table", str(tmp_path / "fit.nc"), *profile, "--out", str(tmp_path / "t.csv")]) == 0
    )
    frequency = pd.read_csv(tmp_path / "t.csv")["prior_claims"][0]
    assert frequency == pytest.approx(np.exp(-1 + 0.2 * float(age)))


@pytest.mark.parametrize("ending", READERS)
def test_explain_writes_the_history_and_the_outcomes(fit, ending, capsys):
    assert main(f"explain fit.nc book.csv 7 --out policy.{ending}".split()) == 0
    rate = fit.rate(panel_of(BOOK)).loc[7, "bm"]
    assert f"coefficient {rate:.3f}" in capsys.readouterr().out
    written = READERS[ending](f"policy.{ending}")
    assert written["period"].astype(str).tolist() == ["2001", "2002", "next", "next", "next"]
    assert written["bm"].iloc[1] == pytest.approx(rate)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scale --levels 6", "frequency and shared_var"),
        ("scale fit.nc --levels 6 --frequency 0.1;0.2", "commas between"),
        ("scale fit.nc --levels 6 --frequency 0,15", "claims a year"),
        ("scale fit.nc book.csv --levels 6 --up 1.5", "'top'"),
        ("scale fit.nc book.csv --levels 6 --out book.csv", "book.csv"),
        ("scale fit.nc book.csv --transitions book.csv", "book.csv"),
        ("scale fit.nc book.csv --transitions none.csv", "none.csv"),
        ("table fit.nc", "zone, age"),
        ("table fit.nc --profile zone", "COLUMN=VALUE"),
        ("table fit.nc --profile zone=01 --profile age=old", "age"),
        ("explain fit.nc book.csv 99", "no policy '99'"),
    ],
)
def test_mistakes_get_a_message(fit, line, message, capsys):
    assert main(line.split()) == 1
    error = capsys.readouterr().err.partition("Error: ")[2]
    assert message in error
    assert "fault in bayes-bm" not in error
