import os
from dataclasses import replace

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayes_bm as bm
from bayes_bm.cli.main import main
from bayes_bm.studies.checkpoint import Checkpoint
from bayes_bm.studies.replication import complete
from bayes_bm.studies.study import PLANS
from bayes_bm.studies.table1 import TABLE1


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "scheduler_port": 0}
    # The scheduler serves its health over HTTP even without a dashboard: keep that on loopback.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet, **options
    ) as running:
        yield running


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return bm.study("table1", tmp_path_factory.mktemp("alone"), replications=3, cores=1)


@pytest.mark.slow
def test_a_scheduler_address_gives_the_numbers_of_one_process(cluster, alone, tmp_path):
    options = ["--replications=3", f"--out={tmp_path}", f"--scheduler={cluster.scheduler_address}"]
    assert main(["study", "table1", *options]) == 0
    for file in alone.files[:2]:
        assert (tmp_path / file.name).read_bytes() == file.read_bytes()


def test_a_worker_that_dies_changes_no_number(cluster, alone, tmp_path, monkeypatch):
    died, replicate = tmp_path / "died", TABLE1.replicate

    def die_once(rng, **setting):
        if setting == {"intercept": 0.5, "saturated_var": 0} and not died.exists():
            died.touch()
            os._exit(1)
        return replicate(rng, **setting)

    monkeypatch.setitem(PLANS, "table1", replace(TABLE1, replicate=die_once))
    with Client(cluster, set_as_default=False) as client:
        result = bm.study("table1", tmp_path, replications=3, client=client)
    assert died.exists()
    pd.testing.assert_frame_equal(result.fits, alone.fits, check_exact=True)


def test_a_local_worker_that_dies_says_how_to_go_on(tmp_path):
    plan = replace(TABLE1, replicate=lambda rng, **setting: os._exit(1))
    with pytest.raises(bm.FitError, match=r"worker process died.*resume"):
        complete(plan, 1, plan.tasks(1), Checkpoint(tmp_path / "checkpoint", plan, 1), 2, None)
