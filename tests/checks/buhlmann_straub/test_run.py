import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_bm as bm

pytestmark = pytest.mark.filterwarnings("error")


def estimate(book, **options):
    return bm.buhlmann_straub(book, policy="policy", ratio="ratio", weight="weight", **options)


def simulated(groups, size, seed=1, between_groups=9.0):
    """An unbalanced, shuffled book with mean 10, within 4 and between 1. Some have one period."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), size)
    truth = 10 + rng.normal(0, between_groups**0.5, groups)[group] + rng.normal(0, 1, len(group))
    policy = rng.permutation(np.repeat(np.arange(len(group)), rng.integers(1, 7, len(group))))
    weight = rng.uniform(0.5, 8, len(policy))
    ratio = rng.normal(truth[policy], np.sqrt(4 / weight))
    return pd.DataFrame(
        {"policy": policy, "group": group[policy], "ratio": ratio, "weight": weight}
    )


def written(*ratios, groups=None):
    """A book with those ratios for each policy, and weights of one."""
    rows = [(k, each, 1.0) for k, own in enumerate(ratios) for each in own]
    book = pd.DataFrame(rows, columns=["policy", "ratio", "weight"])
    return book.assign(group=[groups[k] for k in book["policy"]]) if groups else book


@pytest.fixture
def hachemeister(real_data):
    if not (file := real_data / "hachemeister.csv").exists():
        pytest.skip(f"no hachemeister.csv in {real_data}")
    return file


def test_hachemeister_as_in_actuar(hachemeister):
    result = bm.buhlmann_straub(hachemeister, policy="state", ratio="ratio", weight="weight")
    found = [result.mean, result.within, result.between]
    assert_allclose(found, [1683.71343705, 139_120_025.925, 89_638.7262328], rtol=1e-10)
    z = [0.984740, 0.927635, 0.898475, 0.727909, 0.958791]
    assert_allclose(result.table["z"], z, rtol=0, atol=5e-7)
    estimates = [2055.16535, 1523.70628, 1793.44360, 1442.96655, 1603.28540]
    assert_allclose(result.table["estimate"], estimates, rtol=0, atol=5e-6)
    assert result.between_groups is result.groups is None


def test_hachemeister_in_groups_as_in_actuar(hachemeister):
    book = pd.read_csv(hachemeister).rename(columns={"state": "policy"})
    result = estimate(book.assign(cohort=2 - book["policy"].isin([1, 3])), group="cohort")
    found = [result.mean, result.within, result.between, result.between_groups]
    known = [1742.22012311, 139_120_025.925, 13_414.8431355, 87_263.6957568]
    assert_allclose(found, known, rtol=1e-10)
    both = pd.concat([result.table, result.groups])
    z = [0.906170, 0.657347, 0.569785, 0.285899, 0.776883, 0.905670, 0.917962]
    assert_allclose(both["z"], z, rtol=0, atol=5e-7)
    estimates = [2049.73256, 1522.03165, 1864.28006, 1488.50435, 1587.09672, 1941.67541, 1542.76484]
    assert_allclose(both["estimate"], estimates, rtol=0, atol=5e-6)


@pytest.mark.parametrize("group", [None, "group"])
def test_the_estimates_are_the_best_linear_unbiased_predictions(group):
    book = simulated(4, 6)
    result = estimate(book, group=group)
    of_policy, of_group = (pd.get_dummies(book[x]).to_numpy(float) for x in ("policy", "group"))
    a, b = result.between, result.between_groups or 0
    covariance = np.diag(result.within / book["weight"]) + a * of_policy @ of_policy.T
    precision = np.linalg.inv(covariance + b * of_group @ of_group.T)
    mean = precision.sum(axis=0) @ book["ratio"] / precision.sum()
    residual = precision @ (book["ratio"] - mean).to_numpy()
    groups = mean + b * of_group.T @ residual
    policies = np.repeat(groups, 6) + a * of_policy.T @ residual
    assert result.mean == pytest.approx(mean, rel=1e-10)
    assert_allclose(result.table["estimate"], policies, rtol=1e-10)
    assert_allclose(result.table["weight"], of_policy.T @ book["weight"])
    if group:
        assert_allclose(result.groups["estimate"], groups, rtol=1e-10)
        assert_allclose(result.groups["weight"], of_group.T @ book["weight"])
        assert result.table["group"].tolist() == np.repeat(range(4), 6).tolist()


def test_a_large_book_gives_back_the_true_variances():
    flat = estimate(simulated(1, 50_000, between_groups=0))
    assert_allclose([flat.mean, flat.within, flat.between], [10, 4, 1], rtol=0.025)
    nested = estimate(simulated(2_000, 25), group="group")
    assert_allclose([nested.mean, nested.within, nested.between], [10, 4, 1], rtol=0.025)
    assert nested.between_groups == pytest.approx(9, rel=0.1)


@pytest.mark.parametrize("group", [None, "group"])
def test_the_estimates_add_up_to_the_losses_in_any_units(group):
    book = simulated(4, 6)
    table = estimate(book, group=group).table
    assert table["weight"] @ table["estimate"] == pytest.approx(book["weight"] @ book["ratio"])
    moved = book.assign(ratio=1e8 - book["ratio"], weight=book["weight"] * 1e9)
    assert_allclose(estimate(moved, group=group).table["z"], table["z"], rtol=1e-6)


def test_rows_policies_and_groups_without_weight_change_nothing_and_are_noted():
    book = simulated(3, 4)
    idle = pd.DataFrame({"policy": [0, 1, 98, 99], "group": [0, 0, 2, 7], "weight": 0.0})
    idle["ratio"] = [np.nan, 1e6, np.nan, 0]
    plain, result = estimate(book, group="group"), estimate(pd.concat([idle, book]), group="group")
    pd.testing.assert_frame_equal(result.table.iloc[:-2], plain.table)
    assert result.table.loc[[98, 99], "estimate"].tolist() == pytest.approx(
        [plain.groups.loc[2, "estimate"], plain.mean]
    )
    assert result.table.loc[99, "z"] == 0
    assert np.isnan(result.table.loc[99, "mean"])
    assert "Left out 4 rows with a weight of zero: rows 1, 2, 3, 4." in result.notes
    assert "no weight ('98', '99')" in result.notes[-1]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["groups"][-1]["mean"] is None


def test_a_negative_variance_between_policies_is_zero():
    with pytest.warns(bm.BayesBMWarning, match="between policies is estimated at -"):
        result = estimate(written([0, 10], [1, 9, 10]))
    assert (result.between, result.mean) == (0, pytest.approx(6))
    assert_allclose(result.table[["z", "estimate"]], [[0, 6], [0, 6]])


def test_groups_may_differ_where_their_policies_do_not():
    book = written([0, 2], [2, 0], [10, 12], [12, 10], groups="aabb")
    with pytest.warns(bm.BayesBMWarning, match="zero or less in every group"):
        result = estimate(book, group="group")
    # Each group is then one risk of weight 4: (4 · 25 · 2 − 2) / (8 − 4) between them.
    assert (result.within, result.between, result.between_groups) == (2, 0, 49.5)
    assert_allclose(result.groups["z"], 0.99)
    assert_allclose(result.table["estimate"], [1.05, 1.05, 10.95, 10.95])


def test_policies_may_differ_where_their_groups_do_not():
    book = written([0, 2], [10, 12], [2, 0], [12, 10], groups="aabb")
    with pytest.warns(bm.BayesBMWarning, match="between groups is estimated at -"):
        result = estimate(book, group="group")
    assert (result.between, result.between_groups) == (49, 0)
    assert_allclose(result.groups[["z", "estimate"]], [[0, 6], [0, 6]])
    assert_allclose(result.table["estimate"], [1.1, 10.9, 1.1, 10.9])


def test_each_groups_variance_is_at_least_zero_before_the_average():
    result = estimate(written([0, 2], [10, 12], [40, 42], [42, 40], groups="aabb"), group="group")
    assert result.between == 49 / 2
    assert "In 1 of the groups" in result.notes[0]


def test_a_group_of_one_policy_counts_as_zero_with_a_warning():
    book = written([0, 2], [10, 12], [40, 42], groups="aab")
    with pytest.warns(bm.BayesBMWarning, match=r"one policy \('b'\).* by 50.0%"):
        assert estimate(book, group="group").between == 49 / 2


def test_ratios_that_never_change_have_full_credibility():
    book = written([0.1] * 3, [0.7] * 2).assign(weight=[0.3, 0.7, 1.1, 1.3, 0.9])
    with pytest.warns(bm.BayesBMWarning, match="within policies is zero"):
        result = estimate(book)
    assert result.within == 0
    assert result.table[["z", "estimate"]].to_numpy().tolist() == [[1, 0.1], [1, 0.7]]


@pytest.mark.parametrize("value", [0, 0.1])
@pytest.mark.parametrize("group", [None, "group"])
def test_one_ratio_throughout_is_every_estimate(value, group):
    with pytest.warns(bm.BayesBMWarning, match="taken as zero"):
        result = estimate(simulated(3, 4).assign(ratio=value), group=group)
    assert (result.within, result.between, result.mean) == (0, 0, value)
    assert (result.table["estimate"] == value).all()
    assert "Collective mean" in repr(result)


@pytest.mark.parametrize(
    ("book", "message"),
    [
        (written([1, 2]), "only one policy"),
        (written([1, 2], [3, 4]).assign(weight=0), "no policy with a weight"),
        (written([1], [2], [3]), "no policy with two periods"),
        (written([1, 2], [3, 4]).assign(weight=[1, 0, 0, 1]), "no policy with two periods"),
        (written([1, 2], [3, 4], groups="aa"), "only one group"),
        (written([1, 2], [3, 4], groups="ab"), "no group of two policies"),
        (written([1, 1e200], [3, 4]), "too large"),
    ],
)
def test_a_variance_that_cannot_be_estimated_is_refused(book, message):
    with pytest.raises(bm.DataError, match=message):
        estimate(book, group="group" if "group" in book else None)


def test_a_long_table_prints_its_first_rows_and_markup_stays_text():
    book = simulated(3, 10)
    result = estimate(book.assign(z=book["group"].map("<b>{}".format)), group="z")
    assert list(result.table) == ["group", "weight", "mean", "z", "estimate"]
    assert "the first 20 of 30 policies" in repr(result)
    assert f"{result.between_groups:.4f}"[:-1] in repr(result)
    assert "&lt;b&gt;1" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
