import os
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import pytest
from fixed import LGPIF_FORMULA

import bayes_bm as bm
from bayes_bm.cli import options
from bayes_bm.cli.main import main
from bayes_bm.inference.settings import Settings

COLUMNS = ["--policy", "policy", "--period", "period", "--claims", "claims"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = bm.simulate(300, frequency=0.6, alpha=0.8, rating_factors=True, seed=1)
    book["policy"] = book["policy"].map("{:05}".format)
    book.to_csv("claims.csv", index=False, sep=";", decimal=",")
    return tmp_path


def test_lgpif_goes_from_claims_to_1227_premiums(real_data, tmp_path):
    file, fit, out = (
        str(p) for p in (real_data / "lgpif.csv", tmp_path / "f.nc", tmp_path / "p.csv")
    )
    columns = ["--policy", "PolicyNum", "--period", "Year", "--claims", "Freq", "--seed", "1"]
    assert main(["fit", file, *columns, "--formula", LGPIF_FORMULA, "--out", fit]) == 0
    assert main(["rate", fit, file, "--severity", "9000", "--out", out]) == 0
    premiums = pd.read_csv(out)
    assert len(premiums) == premiums["PolicyNum"].nunique() == 1227
    assert (premiums["premium"] > 0).all()


def test_a_spec_renewals_in_another_format_and_limits(folder, capsys):
    Path("m.toml").write_text('model = "poisson_shared"\nformula = "region"\nmixing = "gamma"')
    arguments = [
        "claims.csv",
        *COLUMNS,
        "--exposure",
        "exposure",
        "--model",
        "m.toml",
        "--seed",
        "1",
    ]
    assert main(["fit", *arguments]) == 0
    printed = capsys.readouterr()
    assert "region[T.Rural]" in printed.out
    assert "decimal" in printed.err
    assert bm.load("fit.nc").model == bm.Model("poisson_shared", "region", mixing="gamma")

    renewals = {"Policy": ["00007", "7"], "region": "Town", "exposure": 0.5, "cost": [100, 200]}
    pd.DataFrame(renewals).to_excel("next.xlsx", index=False)
    arguments = ["fit.nc", "claims.csv", "--renewals", "next.xlsx", "--severity", "cost"]
    assert main(["rate", *arguments]) == 0
    rates = pd.read_csv("premiums.csv", dtype={0: str}, index_col=0)
    assert rates["is_new"].to_dict() == {"00007": False, "7": True}
    assert (rates["premium"] / rates["frequency"]).tolist() == pytest.approx([100, 200])

    assert main(["rate", "fit.nc", "claims.csv", "--floor", "0.8", "--cap", "1.5"]) == 0
    limited = pd.read_csv("premiums.csv")
    assert limited["limited_bm"].between(0.8, 1.5).all()
    assert limited["limited_frequency"].sum() == pytest.approx(limited["frequency"].sum())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *COLUMNS], "absent.csv"),
        (["fit", "claims.csv", *COLUMNS, "--exposure", "exposur"], "Did you mean 'exposure'"),
        (["fit", "claims.csv", *COLUMNS, "--model", "nb_share"], "Did you mean 'nb_shared'"),
        (["fit", "claims.csv", *COLUMNS, "--out", "claims.csv"], "input"),
        (["fit", "absent.csv", *COLUMNS, "--out", "claims.csv/fit.nc"], "Cannot write"),
        (["rate", "claims.csv", "claims.csv"], "not a saved fit"),
        (["rate", "fit.nc", "claims.csv", "--out", "premiums.pdf"], "Cannot write"),
    ],
)
def test_a_fault_gives_a_message_and_changes_nothing(folder, capsys, arguments, message):
    before = Path("claims.csv").read_bytes()
    assert main(arguments) == 1
    printed = capsys.readouterr().err
    assert message in printed
    assert "Traceback" not in printed
    assert os.listdir() == ["claims.csv"]
    assert Path("claims.csv").read_bytes() == before


def test_an_unforeseen_fault_has_no_traceback_either(folder, capsys, monkeypatch):
    monkeypatch.setattr(options, "choose_model", lambda *arguments: 1 / 0)
    assert main(["fit", "claims.csv", *COLUMNS]) == 1
    assert "BAYES_BM_DEBUG" in capsys.readouterr().err


def test_the_commands_sample_as_the_library_does():
    assert asdict(options.Sampling(seed=1)) == asdict(Settings(seed=1)) | {"cores": None}


def test_help_imports_no_scientific_library():
    code = (
        "import sys; from bayes_bm.cli.main import main; main(['fit', '--help']);"
        "sys.exit(', '.join({'numpy', 'pandas', 'numba', 'pymc'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Usage" in done.stdout


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
@pytest.mark.parametrize("method", ["auto", "nuts"])
@pytest.mark.slow
def test_ctrl_c_while_sampling_keeps_the_earlier_fit(folder, method):
    Path("fit.nc").write_text("earlier")
    command = [sys.executable, "-m", "bayes_bm", "fit", "claims.csv", *COLUMNS]
    with subprocess.Popen(
        [*command, "--draws", "200000", "--method", method],
        stderr=subprocess.PIPE,
        env=os.environ | {"BAYES_BM_PROGRESS": "1"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        printed = b""
        while b"Sampling" not in printed and child.poll() is None:
            printed += child.stderr.read1()
        child.send_signal(signal.SIGINT)
        printed += child.communicate()[1]
    assert child.returncode == 130
    assert b"Traceback" not in printed
    assert Path("fit.nc").read_text() == "earlier"
    assert sorted(os.listdir()) == ["claims.csv", "fit.nc"]


@pytest.mark.slow
def test_a_fit_needs_no_compiler_and_nowhere_to_cache(folder):
    # Files in the place of the cache folders stop even root, whom permissions would not.
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(bm.__file__).parent, "site/bayes_bm", ignore=ignored)
    Path("site/bayes_bm/likelihood/__pycache__").touch()
    Path("home").touch()
    environment = {"PYTHONPATH": "site", "HOME": str(folder / "home"), "PATH": ""}
    environment |= {key: os.environ[key] for key in ("SYSTEMROOT",) if key in os.environ}
    code = "import sys, bayes_bm.cli.main as m; assert 'site' in m.__file__; sys.exit(m.main())"
    command = [sys.executable, "-B", "-c", code, "fit", "claims.csv", *COLUMNS, "--seed", "1"]
    subprocess.run(command, env=environment, check=True)
    assert bm.load("fit.nc").diagnostics.problems == ()
    assert not list(Path("site").rglob("*.nb[ic]"))


@pytest.mark.slow
def test_a_second_process_fills_an_empty_cache_for_the_first(tmp_path):
    script = """
from bayes_bm.likelihood import kernel, warming
with warming.compiling_ahead() as wait:
    wait()
history, draws = warming._one_policy()
history.rating(draws)
print(len(kernel.integrate_shard.stats.cache_hits), len(kernel.integrate_shard.stats.cache_misses))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "BAYES_BM_CORES": "2"}
    found = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert found.stdout.split() == [b"1", b"0"], found.stderr
