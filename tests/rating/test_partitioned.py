import os

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from fixed import fixed_fit, panel_of

import bayes_bm as bm


@pytest.fixture(scope="module")
def book():
    return bm.simulate(400, frequency=0.5, rating_factors=True, seed=1)


@pytest.fixture(scope="module")
def fit(book):
    rng = np.random.default_rng(1)
    beta = rng.normal(-0.3, 0.1, (50, 4))
    model = bm.Model("nb_shared", "region")
    return fixed_fit(model, panel_of(book), beta, shared_var=rng.gamma(9, 0.1, 50), alpha=0.4)


@pytest.fixture
def source(book, tmp_path):
    """One folder a year, so every policy's rows lie in several."""
    book.to_parquet(tmp_path / "book", partition_cols=["period"])
    return tmp_path / "book"


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as running:
        yield running


def assert_written(path, expected):
    found = pd.read_parquet(path).set_index("policy").sort_index()
    pd.testing.assert_frame_equal(found, expected.sort_index(), rtol=1e-9)


def test_parts_in_one_process_give_the_rates_of_the_whole(fit, book, source, tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_bm.rating.partitioned._BUCKET_ROWS", 300)
    assert fit.rate_parquet(source, tmp_path / "out.parquet", severity=10) == 400
    assert_written(tmp_path / "out.parquet", fit.rate(panel_of(book), severity=10))


def test_renewals_find_their_history_also_where_a_part_has_none(fit, book, tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_bm.rating.partitioned._BUCKET_ROWS", 3)
    history = book[book["policy"] <= 2]
    renewals = pd.DataFrame(
        {"policy": list(map(str, range(12))), "region": "Town", "exposure": 0.5}
    )
    history.to_parquet(tmp_path / "history.parquet")
    renewals.to_parquet(tmp_path / "renewals.parquet")
    out = tmp_path / "out.parquet"
    fit.rate_parquet(tmp_path / "history.parquet", out, renewals=tmp_path / "renewals.parquet")
    assert_written(out, fit.rate(panel_of(history), renewals))


@pytest.mark.slow
def test_a_cluster_gives_the_same_rates_also_when_a_worker_dies(
    fit, book, source, cluster, tmp_path
):
    class DieOnce(WorkerPlugin):
        def __init__(self, mark):
            self.mark = mark

        def transition(self, key, start, finish, **details):
            if "rate_bucket" in str(key) and finish == "executing" and not self.mark.exists():
                self.mark.touch()
                os._exit(1)

    with Client(cluster, set_as_default=False) as client:
        client.register_plugin(DieOnce(tmp_path / "died"))
        fit.rate_parquet(source, tmp_path / "by_client.parquet", client=client)
    fit.rate_parquet(source, tmp_path / "by_address.parquet", client=cluster.scheduler_address)
    assert (tmp_path / "died").exists()
    for name in ("by_client.parquet", "by_address.parquet"):
        assert_written(tmp_path / name, fit.rate(panel_of(book)))


def test_a_fault_names_its_cause_and_writes_nothing(fit, book, source, tmp_path):
    out = tmp_path / "out.parquet"
    book.assign(region="Moon").to_parquet(tmp_path / "moon.parquet")
    with pytest.raises(bm.DataError, match="Moon"):
        fit.rate_parquet(tmp_path / "moon.parquet", out)
    with pytest.raises(bm.DataError, match="Cannot read"):
        fit.rate_parquet(tmp_path / "absent", out)
    with pytest.raises(bm.OutputError, match="part of the input"):
        fit.rate_parquet(source, source / "out.parquet")
    with pytest.raises(bm.SpecError, match="client"):
        fit.rate_parquet(source, out, client=3)
    assert not out.exists()
