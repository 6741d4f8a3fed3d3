"""One book in every shape of export: right with its options, and never silent without them."""

import warnings
from functools import cache

import exported
import pandas as pd
import pytest

import bayes_bm as bm
from bayes_bm.cli.main import main

NAMES = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
NAMES |= {"claim_id": "claim", "valuation_date": "2022-12-31"}
IDS = ["plain", "suffix", "digits", "fresh"]
ALONE = [
    *((each, "plain", "clean") for each in exported.POLICY_FILES),
    *(("clean", each, "clean") for each in IDS[1:]),
    *(("clean", "plain", each) for each in list(exported.CLAIM_FILES)[1:]),
]
COMBINED = [
    (policies, IDS[(k + j) % 4], claims)
    for k, policies in enumerate(list(exported.POLICY_FILES)[1:])
    for j, claims in enumerate(["snapshots", "all", "recoveries"])
]
TERMS, CLAIMS = exported.book(1)


@cache
def files(shape):
    policies, own = exported.POLICY_FILES[shape[0]](TERMS)
    claims, theirs = exported.claim_file(shape[2], CLAIMS)
    *both, ids = exported.with_ids(shape[1], policies, claims)
    return both, own | theirs | ids


def sums(frame, losses, ids):
    """Return exposure, claims and money by policy, year and region."""
    keys, money = ["policy", "period", "region"], losses.groupby(["cover_row", "period"])["amount"]
    frame = frame.join(money.sum(), on=["cover_row", "period"])
    if ids == "fresh":  # a policy goes by its first term's id
        frame["policy"] = [f"P{(int(x) - 104_729) // 7919:03}" for x in frame["policy"]]
    frame = frame.astype({"region": str, "policy": str})
    return frame.groupby(keys)[["exposure", "claims", "amount"]].sum()


@cache
def by_hand():
    days = exported.segments(TERMS)
    days["day"] = [
        pd.date_range(*x, inclusive="left") for x in zip(days["start"], days["end"], strict=True)
    ]
    days = days.explode("day").astype({"day": "datetime64[us]"}).query("day <= '2022-12-31'")
    days = days.assign(period=days["day"].dt.year, exposure=1 / (365 + days["day"].dt.is_leap_year))
    claims = CLAIMS.groupby(["policy", "loss_date"])["amount"].agg(claims="size", amount="sum")
    days = days.join(claims, on=["policy", "day"])
    return days.groupby(["policy", "period", "region"])[["exposure", "claims", "amount"]].sum()


def assert_is_the_book(frame, losses, ids):
    found = sums(frame, losses, ids)
    pd.testing.assert_frame_equal(found, by_hand(), check_dtype=False, check_index_type=False)


@pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
@pytest.mark.parametrize("shape", ALONE + COMBINED, ids="-".join)
def test_with_its_options_it_is_the_book_and_gets_no_warning(shape):
    both, options = files(shape)
    panel = bm.build_panel(*both, **NAMES | options)
    assert_is_the_book(panel.frame, panel.losses.frame, shape[1])
    account = panel.reconciliation.table
    assert account.at["read", "rows"] == len(both[1])
    assert account.drop("read").sum().tolist() == pytest.approx(account.loc["read"].tolist())


@pytest.mark.parametrize("shape", ALONE[1:] + COMBINED, ids="-".join)
def test_without_any_one_option_it_is_named(shape):
    both, options = files(shape)
    # Which claims count is a choice, and no shape.
    for name in options.keys() - {"count_if"}:
        rest = {key: x for key, x in options.items() if key != name}
        if name == "amount" and "paid" in both[1]:
            rest["amount"] = "paid"
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                panel, refusal = bm.build_panel(*both, **NAMES | rest), ""
            except bm.BayesBMError as error:
                refusal = str(error)
        said = refusal + " ".join(str(each.message) for each in seen)
        if said or (shape[0], name) != ("ledger", "overlaps"):
            assert f"--{name.replace('_', '-')}" in said, (name, said)
        else:  # once its reversals are marked, nothing overlaps
            assert_is_the_book(panel.frame, panel.losses.frame, shape[1])


@pytest.mark.parametrize("inclusive", [0, 1])
@pytest.mark.parametrize("policies", ["log", "ledger", "cancellation_column"])
def test_the_command_reads_text_files_with_either_kind_of_end(
    policies, inclusive, tmp_path, capsys
):
    (spells, claims), options = files((policies, "digits", "all"))
    ends = {x: spells[x] - exported.DAY * inclusive for x in ("end", "cancel_date") if x in spells}
    paths = [str(tmp_path / f"{name}.csv") for name in ("policies", "claims", "out", "losses")]
    for frame, path in zip((spells.assign(**ends), claims), paths, strict=False):
        frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    flags = [f"--{name.replace('_', '-')}={x}" for name, x in (NAMES | options).items()]
    assert main(["prepare", *paths[:2], *flags, "--out", paths[2], "--losses-out", paths[3]]) == 0
    assert "warning" not in capsys.readouterr().err.lower()
    assert_is_the_book(*map(pd.read_csv, paths[2:]), "digits")
