import json
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.inference.storage import FIT_FORMAT


@pytest.fixture(scope="module")
def book():
    book = bm.simulate(600, frequency=0.6, alpha=0.8, rating_factors=True, seed=1)
    return book.assign(policy="holder-" + book["policy"].astype(str))


@pytest.fixture(scope="module")
def fit(book):
    priors = bm.Priors(alpha=bm.Prior("gamma", shape=2, rate=3))
    model = bm.Model("nb_shared", "region + bs(driver_age, df=4) + center(mileage)", priors=priors)
    return model.fit(panel_of(book), seed=1)


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole_and_opens_in_arviz(fit, saved):
    loaded = bm.load(saved)
    assert (loaded.model, loaded.diagnostics, loaded.seed) == (fit.model, fit.diagnostics, 1)
    assert loaded.idata.equals(fit.idata)
    assert loaded.record.prior.to_dict() == fit.record.prior.to_dict()
    assert az.from_netcdf(saved).posterior["beta"].dims == ("chain", "draw", "term")


def test_a_new_process_rates_part_of_the_book_identically(fit, saved, book, tmp_path):
    part = book[book["region"] == "Rural"]
    part.to_parquet(tmp_path / "part.parquet")
    command = [
        sys.executable,
        "-m",
        "bayes_bm",
        "rate",
        saved,
        "part.parquet",
        "--out",
        "p.parquet",
    ]
    subprocess.run(command, cwd=tmp_path, check=True)
    theirs = pd.read_parquet(tmp_path / "p.parquet").reset_index().set_index("policy")
    ours = fit.rate(panel_of(part))
    pd.testing.assert_frame_equal(theirs[ours.columns], ours, check_exact=True)


def test_no_policyholder_is_saved_even_from_an_added_group(saved, book, tmp_path):
    loaded = bm.load(saved)
    loaded.idata["theta"] = loaded.theta(panel_of(book), policies=["holder-1"]).to_dataset()
    loaded.save(tmp_path / "again.nc")
    assert b"holder-" not in (tmp_path / "again.nc").read_bytes()


def test_a_truncated_file_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:-2000])
    with pytest.raises(bm.FitFileError, match="truncated"):
        bm.load(saved)


def test_altered_draws_are_refused(saved):
    with h5py.File(saved, "r+") as file:
        file["posterior/shared_var"][0, 0] = 9.0
    with pytest.raises(bm.FitFileError, match="checksum"):
        bm.load(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["bayes_bm_format"] = FIT_FORMAT + 1
    with pytest.raises(bm.FitFileError, match=rf"format {FIT_FORMAT + 1}.*Upgrade"):
        bm.load(saved)


def test_foreign_and_missing_files_are_refused(tmp_path):
    xr.Dataset({"x": ("i", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "text.nc").write_text("policy,claims")
    for name, message in (
        ("other", "not a fit"),
        ("text", "not a saved fit"),
        ("no", "Cannot read"),
    ):
        with pytest.raises(bm.FitFileError, match=message):
            bm.load(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("part", ["spec", "formula"])
def test_a_formula_in_a_fit_file_cannot_run_code(saved, tmp_path, part):
    mark = tmp_path / "mark"
    with h5py.File(saved, "r+") as file:
        record = json.loads(file.attrs["bayes_bm_record"])
        text = json.dumps(record[part])
        assert "center(mileage)" in text
        record[part] = json.loads(
            text.replace("center(mileage)", f"open('{mark.as_posix()}', 'w')")
        )
        file.attrs["bayes_bm_record"] = json.dumps(record)
    with pytest.raises(bm.FitFileError):
        bm.load(saved)
    assert not mark.exists()


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(28, "No space left on device"), bm.OutputError),
        (KeyboardInterrupt, KeyboardInterrupt),
    ],
)
def test_a_failed_save_keeps_the_earlier_file(fit, saved, monkeypatch, fault, raised):
    before = saved.read_bytes()

    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        raise fault

    monkeypatch.setattr(Path, "write_bytes", write_half)
    with pytest.raises(raised):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("column", "levels", "warned"), [("ref", 100, True), ("client", 10, True), ("zone", 10, False)]
)
def test_saving_says_when_the_levels_may_name_policyholders(column, levels, warned, tmp_path):
    book = bm.simulate(300, 2, frequency=2, seed=1)
    panel = panel_of(book.assign(**{column: (book["policy"] % levels).map("N{}".format)}))
    with warnings.catch_warnings(action="ignore"):
        fit = fixed_fit(bm.Model("poisson", column), panel, np.zeros(levels))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.save(tmp_path / "fit.nc")
    assert any(f"names of {column}'s {levels} levels" in str(x.message) for x in caught) == warned
