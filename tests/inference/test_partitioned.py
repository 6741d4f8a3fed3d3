"""Fitting a Parquet data set in parts."""

import os

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from fixed import panel_of

import bayes_bm as bm
from bayes_bm.inference import partitioned
from bayes_bm.inference.spec import MODELS

NAMES = {name: name for name in ("policy", "period", "claims", "exposure")}
FORMULA = "region + log(mileage) + I(period - 2022)"
BOOK = bm.simulate(600, frequency=0.5, alpha=0.5, rating_factors=True, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


def assert_alike(found, expected, within):
    ours, theirs = found.summary(), expected.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < within * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=within)


@pytest.mark.parametrize(
    ("name", "by"),
    [
        ("nb_shared", ["period"]),
        *(pytest.param(x, ["region"], marks=pytest.mark.slow) for x in list(MODELS)[:-1]),
    ],
)
def test_any_partitioning_gives_the_fit_of_the_whole(name, by, tmp_path):
    BOOK.sample(frac=1, random_state=1).to_parquet(tmp_path / "book", partition_cols=by)
    model, panel = bm.Model(name, FORMULA), panel_of(BOOK)
    found = model.fit_parquet(tmp_path / "book", **NAMES, draws=200, seed=1)
    assert_alike(found, model.fit(panel, 200, seed=1), 0.01)
    found.save(tmp_path / "fit.nc")
    assert len(bm.compare([bm.load(tmp_path / "fit.nc")], panel, max_refits=0).table) == 1


def test_a_book_of_many_buckets_keeps_its_rare_levels_and_uses_every_claim(tmp_path, monkeypatch):
    monkeypatch.setattr(partitioned, "_BUCKET_ROWS", 3000)
    monkeypatch.setattr(partitioned, "_THIN", 100)
    book = bm.simulate(7000, 3, frequency=0.4, alpha=0.5, rating_factors=True, seed=1)
    book["code"] = np.where(book["policy"] <= 3, "2A", np.where(book["policy"] % 2, "01", "02"))
    book.to_parquet(tmp_path / "book.parquet", row_group_size=5000)
    model = bm.Model("nb_shared", "code + log(mileage)")
    found = model.fit_parquet(
        tmp_path / "book.parquet", **NAMES, factors=["code"], draws=500, seed=1
    )
    panel = panel_of(book, factors=["code"])
    assert found.diagnostics.stand_in_error is not None
    assert_alike(found, model.fit(panel, 500, seed=1), 0.15)
    assert f"7,000 policies ({len(book):,} rows)" in repr(found)
    with pytest.raises(bm.DataError, match="fitted in parts"):
        bm.compare([found], panel)


class DieOnce(WorkerPlugin):
    def __init__(self, mark):
        self.mark, self.passes = mark, 0

    def transition(self, key, start, finish, **details):
        self.passes += finish == "executing"
        if self.passes > 12 and not os.path.exists(self.mark):
            open(self.mark, "w").close()
            os._exit(1)


@pytest.mark.slow
def test_a_cluster_gives_the_same_fit_though_a_worker_dies(tmp_path):
    BOOK.to_parquet(tmp_path / "book", partition_cols=["period"])
    model, options = bm.Model("nb_shared", FORMULA), {"draws": 200, "seed": 1, **NAMES}
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        client.register_plugin(DieOnce(str(tmp_path / "died")))
        found = model.fit_parquet(tmp_path / "book", **options, client=client)
    assert (tmp_path / "died").exists()
    # The draws themselves: R-hat ranks distances from a median, whose ties turn on the last digit.
    here = model.fit_parquet(tmp_path / "book", **options).record.values()
    for name, draws in found.record.values().items():
        np.testing.assert_allclose(draws, here[name], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (bm.Model("nb_shared", calendar=True), "six models"),
        (bm.Model("nb", "regin"), "Did you mean 'region'"),
    ],
)
def test_what_cannot_be_fitted_is_named(model, words, tmp_path):
    BOOK.to_parquet(tmp_path / "book.parquet")
    with pytest.raises(bm.BayesBMError, match=words):
        model.fit_parquet(tmp_path / "book.parquet", **NAMES)


def test_codes_in_the_folders_names_stay_codes(tmp_path):
    book = BOOK.assign(zone=np.array(["01", "02", "10"])[BOOK["policy"] % 3])
    book.to_parquet(tmp_path / "book", partition_cols=["period", "zone"])
    found = bm.Model("poisson", "zone").fit_parquet(tmp_path / "book", **NAMES, draws=50, seed=1)
    assert found.record.formula.terms == ("Intercept", "zone[T.02]", "zone[T.10]")


def test_a_bad_row_is_named_by_its_policy(tmp_path):
    BOOK.assign(claims=BOOK["claims"].mask(BOOK["policy"] == 321, -1)).to_parquet(tmp_path / "book")
    with pytest.raises(bm.DataError, match=r"part of book.*policy 321"):
        bm.Model("poisson").fit_parquet(tmp_path / "book", **NAMES)


def test_files_that_list_categories_differently_give_one_base_level(tmp_path):
    terms = set()
    for first in ("Town", "Capital"):
        (folder := tmp_path / first).mkdir()
        for k, rows in enumerate([BOOK["region"] == first, BOOK["region"] != first]):
            part = BOOK[rows].astype({"region": str}).astype({"region": "category"})
            part.astype({"vehicle_class": ["str", "category"][k]}).to_parquet(
                folder / f"{k}.parquet"
            )
        fit = bm.Model("poisson", "region + vehicle_class").fit_parquet(
            folder, **NAMES, draws=100, seed=1
        )
        terms.add(tuple(fit.summary().index[:4]))
    assert terms == {("Intercept", "region[T.Coast]", "region[T.Rural]", "region[T.Town]")}
