import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_bm as bm
from bayes_bm.cli.main import main
from bayes_bm.studies import books, replication
from bayes_bm.studies.study import PLANS


def table1(out, replications=3, **options):
    return bm.study("table1", out, replications=replications, **({"cores": 1} | options))


def assert_same(a, b):
    pd.testing.assert_frame_equal(a.fits, b.fits, check_exact=True)
    assert a.files[0].read_bytes() == b.files[0].read_bytes()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return table1(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def jobs(monkeypatch):
    """The batches that are run in this process."""
    seen, run = [], replication.run_batch

    def noted(plan, seed, job):
        seen.append(job)
        return run(plan, seed, job)

    monkeypatch.setattr(replication, "run_batch", noted)
    return seen


def test_table1_summarises_its_replications(whole):
    table, fits, figure = whole.files
    table, fits = pd.read_csv(table), pd.read_csv(fits)
    assert list(table.columns) == ["intercept", "saturated_var", "mean", "sd"]
    estimates = fits["sigma2"].to_numpy().reshape(8, 3)
    np.testing.assert_allclose(table["mean"], estimates.mean(axis=1))
    np.testing.assert_allclose(table["sd"], estimates.std(axis=1, ddof=1))
    assert figure.read_bytes().startswith(b"\x89PNG")
    assert "24 fits, 0 failed" in repr(whole)
    assert "<table" in whole._repr_html_()


def test_spawned_workers_give_the_same_numbers(whole, tmp_path):
    assert_same(table1(tmp_path, cores=2), whole)


def test_more_replications_extend_fewer(whole, tmp_path, jobs):
    table1(tmp_path, 2)
    jobs.clear()
    assert_same(table1(tmp_path), whole)
    assert jobs == [(setting, [2]) for setting in range(8)]
    assert len(table1(tmp_path, 1).fits) == 8
    assert len(jobs) == 8


def test_an_interrupted_study_resumes(whole, tmp_path, jobs, monkeypatch):
    run = replication.run_batch

    def interrupt(*arguments):
        if len(jobs) == 5:
            raise KeyboardInterrupt
        return run(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(replication, "run_batch", interrupt)
        with pytest.raises(KeyboardInterrupt):
            table1(tmp_path)
    assert_same(table1(tmp_path), whole)
    assert [setting for setting, _ in jobs] == list(range(8))


def test_a_checkpoint_cut_off_mid_write_loses_one_batch(whole, tmp_path, jobs):
    saved = whole.files[0].with_suffix(".checkpoint")
    (tmp_path / saved.name).write_bytes(saved.read_bytes()[:-40])
    with pytest.warns(bm.BayesBMWarning, match="1 line.* cut off"):
        assert_same(table1(tmp_path), whole)
    assert jobs == [(7, [0, 1, 2])]


def test_another_seed_is_refused_until_restart(whole, tmp_path):
    saved = whole.files[0].with_suffix(".checkpoint")
    (tmp_path / saved.name).write_bytes(saved.read_bytes())
    with pytest.raises(bm.SpecError, match=r"seed 1, not 2.*restart"):
        table1(tmp_path, seed=2)
    assert (tmp_path / saved.name).read_bytes() == saved.read_bytes()
    assert not table1(tmp_path, seed=2, restart=True).table.equals(whole.table)


def test_failed_fits_are_counted_and_reported(tmp_path, monkeypatch):
    maximise, calls = books.maximise, []

    def every_third_stalls(problem, cores):
        calls.append(problem)
        return replace(maximise(problem, cores), converged=len(calls) % 3 > 0)

    monkeypatch.setattr(books, "maximise", every_third_stalls)
    with pytest.warns(bm.BayesBMWarning, match="10 of 32 fits failed.*did not converge"):
        result = bm.study("simulation1", tmp_path, replications=1, cores=1)
    sigma2 = result.table.query("quantity == 'sigma2'")
    assert (len(result.failures), sigma2["failed"].sum()) == (10, 10)
    assert (sigma2["replications"] + sigma2["failed"] == 1).all()


def test_a_study_without_one_good_fit_is_an_error(tmp_path, monkeypatch):
    def broken(problem, cores):
        raise bm.FitError("No peak.")

    monkeypatch.setattr(books, "maximise", broken)
    with pytest.raises(bm.FitError, match=r"Every fit.*No peak"):
        table1(tmp_path)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("tabel1", {}, "Did you mean 'table1'"),
        ("table1", {"replications": 0}, "replications must be"),
        ("table1", {"seed": -1}, "seed must be"),
        ("table1", {"cores": 1.5}, "cores must be"),
        ("table1", {"cores": 1, "client": object()}, "not both"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, name, options, message):
    with pytest.raises(bm.SpecError, match=message):
        bm.study(name, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_command_runs_all_the_maximum_likelihood_studies(tmp_path, capsys):
    with warnings.catch_warnings(action="error"):
        status = main(["study", "all", "--replications=1", "--cores=1", f"--out={tmp_path}"])
    assert status == 0
    names = {"table1", "theorem1", "simulation1", "simulation2", "power", "rejection"}
    assert {each.stem for each in tmp_path.glob("*.png")} == names
    assert capsys.readouterr().out.count(" 0 failed") == 6


def test_the_help_names_every_study(capsys):
    main(["study", "--help"])
    text = capsys.readouterr().out
    assert [name for name in PLANS if name not in text] == []
