import pickle

import numpy as np
import pandas as pd
import pytest
from written import ROLES, book, read_columns, read_text

from bayes_bm.data.read import read_panel
from bayes_bm.errors import DataError


def read(frame):
    return read_panel(frame, **ROLES, exposure="Exposure")


def test_order_and_fingerprint_are_the_same_for_integer_and_text_ids(tmp_path):
    frame = read_columns({"id": [10, 9, 9, 100], "t": [1, 2, 1, 1], "n": [1, 2, 3, 4]})
    file = read_text(tmp_path, "id,t,n\n100,1,4\n9,1,3\n10,1,1\n9,2,2\n")
    assert (frame.policies.tolist(), file.policies.tolist()) == ([9, 10, 100], ["9", "10", "100"])
    assert frame.claims.tolist() == file.claims.tolist() == [3, 2, 1, 4]
    assert frame.fingerprint == file.fingerprint


def test_fingerprint_ignores_the_order_of_rows_within_a_period():
    frame = book().assign(Year=2019)
    assert read(frame).fingerprint == read(frame[::-1]).fingerprint


@pytest.mark.parametrize(
    ("column", "value"), [("Policy", "8"), ("Year", 2021), ("Claims", 9), ("Exposure", 0.7531)]
)
def test_fingerprint_sees_a_change(column, value):
    frame = book()
    frame.loc[3, column] = value
    assert read(frame).fingerprint != read(book()).fingerprint


def test_subset_is_the_panel_of_those_rows():
    panel = read(book())
    part, direct = panel.subset(panel.period_index == 1), read(book().query("Year == 2020"))
    assert part.fingerprint == direct.fingerprint != panel.fingerprint
    assert (part.policy_index.tolist(), part.period_index.tolist()) == ([0, 1], [0, 0])
    pd.testing.assert_frame_equal(part.covariates(["region"]), direct.covariates(["region"]))
    for mask, message in [(np.zeros(5, bool), "no row"), (np.arange(5), "True or False")]:
        with pytest.raises(DataError, match=message):
            panel.subset(mask)


def test_rows_keep_their_numbers_through_sorting_and_subsets():
    panel = read_columns({"id": [3, 2, 1], "x": [np.nan, 1, 2]})
    with pytest.raises(DataError, match="no value in row 1"):
        panel.subset(panel.policy_index > 0).covariates(["x"])


def test_find_period():
    panel = read(book())
    assert [panel.find_period(label) for label in (2019, "2020", 2020.0)] == [0, 1, 1]
    with pytest.raises(DataError, match=r"no period '2021'. It has 2019, 2020"):
        panel.find_period(2021)
    assert read_columns({"t": ["2019Q1", "2019Q2"]}).find_period("2019 q2") == 1


def test_types_of_covariates():
    size = pd.Categorical(["small", "large"], ["small", "medium", "large"])
    panel = read_columns({"size": size, "flag": [True, False], "band": pd.Categorical([20, 10])})
    found = panel.covariates(["SIZE", "flag", "band"])
    assert found["SIZE"].cat.categories.tolist() == ["small", "large"]
    assert (found["flag"].dtype, found["flag"].tolist()) == (np.float64, [1, 0])
    assert found["band"].tolist() == ["20", "10"]


def test_unusable_covariates(tmp_path):
    panel = read_columns({"born": pd.to_datetime(["1980-01-01"]), "Age": [1], "AGE": [2]})
    assert panel.covariates(["AGE"])["AGE"].tolist() == [2]
    for name, message in [("born", "an age in years"), ("age", "2 columns"), ("bron", "'born'")]:
        with pytest.raises(DataError, match=message):
            panel.covariates([name])
    with pytest.raises(DataError, match="2 columns that could be 'x'"):
        read_text(tmp_path, "id,t,n,x,x\n1,1,0,a,b\n").covariates(["x"], factors=["x"])


def test_a_panel_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(read(book()))).fingerprint == read(book()).fingerprint
