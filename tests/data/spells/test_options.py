"""The options for a system's exports, on a few rows each."""

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit

import bayes_bm as bm

pytestmark = pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
NAMES = {name: name for name in ("policy", "start", "end", "loss_date")}
TERM = pd.DataFrame({"policy": ["A"], "start": "2021-01-01", "end": "2022-01-01"})
CLAIM = pd.DataFrame({"policy": ["A"], "loss_date": "2021-01-10"})


def rows(*changes, end="2022-01-01"):
    """Return policy A's transactions, each as its start within 2021 and its zone."""
    frame = pd.DataFrame(changes, columns=["start", "zone"])
    return frame.assign(policy="A", start="2021-" + frame["start"], end=end)


def days(policies, claims=CLAIM, **options):
    frame = bm.build_panel(policies, claims, **NAMES, **options).frame
    return (frame.groupby("zone")["exposure"].sum() * 365).round().to_dict()


def paid(claims, **options):
    claims = pd.DataFrame({"policy": "A", "loss_date": "2021-03-01"} | claims)
    claims = claims if "ref" in claims else claims.assign(ref=claims.index)
    panel = bm.build_panel(TERM, claims, **NAMES, claim_id="ref", **{"amount": "paid"} | options)
    return panel.losses.frame["amount"].tolist(), panel.reconciliation


def test_a_backdated_change_is_doubted_until_the_order_of_booking_is_given():
    log = rows(
        ("01-01", "a"),
        ("02-01", "b"),
        ("03-01", "a"),
        ("04-01", "b"),
        ("10-01", "c"),
        ("07-01", "d"),
    )
    renewal = rows(("01-01", "e")).assign(start="2022-01-01", end="2022-01-11")
    log = pd.concat([log[:5], renewal, log[5:]])
    with pytest.warns(bm.BayesBMWarning, match="backdated.*booked"):
        assert days(log, overlaps="replace", end_inclusive=False)["c"] == 92
    found = days(log, overlaps="replace", booked="row", end_inclusive=False)
    assert found == {"a": 62, "b": 119, "d": 184, "e": 10}


def test_a_cancellation_may_lack_an_end_restate_its_term_or_have_its_dates_turned_round():
    for start, end in [
        ("2021-04-01", None),
        (None, "2021-04-01"),
        ("2021-01-01", "2021-04-01"),
        ("2022-01-01", "2021-04-01"),
    ]:
        log = pd.concat([rows(("01-01", "a")), TERM.assign(start=start, end=end, zone="off")])
        assert days(log, cancelled="zone == 'off'", end_inclusive=False) == {"a": 90}


def test_a_flag_marks_cancellations_and_a_flat_one_leaves_no_cover():
    log = rows(("01-01", "a"), ("01-01", "a"), ("01-01", "b")).assign(off=[False, True, False])
    assert days(log, cancelled="off") == {"b": 365}


@pytest.mark.parametrize("none", [None, "9999-12-31", "1900-01-01", "0000-00-00"])
def test_a_date_of_cancellation_ends_an_open_spell_and_a_placeholder_does_not(none):
    spells = rows(("01-01", "a"), ("01-01", "b"), end=[None, "2022-01-01"])
    spells = spells.assign(policy=["A", "B"], off=["2021-02-01", none])
    assert days(spells, cancelled="off") == {"a": 31, "b": 365}


def test_what_cancelled_cannot_mean_is_said():
    both = pd.concat([rows(("01-01", "a")), rows(("01-01", "b")).assign(policy="B")])
    with pytest.warns(bm.BayesBMWarning, match="end no other row"):
        days(both, cancelled="zone == 'b'")
    with pytest.warns(bm.BayesBMWarning, match="reinstatements"):
        days(rows(("01-01", "a"), ("06-01", "b")).assign(off="2021-03-01"), cancelled="off")
    with pytest.raises(bm.DataError, match="or a condition"):
        days(both.assign(off=["Y", "N"]), cancelled="off")


def many(size=200):
    return pd.DataFrame({"policy": range(size), "start": "2021-01-01", "end": "2022-01-01"})


def claims_of(policies, day):
    return pd.DataFrame({"policy": policies, "loss_date": f"2021-{day}"})


def test_cancellations_under_any_name_show_in_the_claims_that_never_come():
    claims = pd.concat([claims_of(range(200), "02-01"), claims_of(range(50, 200), "09-01")])
    with pytest.warns(bm.BayesBMWarning, match="cancelled='dt3'"):
        bm.build_panel(many().assign(dt3=["2021-04-01"] * 50 + [None] * 150), claims, **NAMES)
    log = pd.concat([many().assign(code="NB"), many(50).assign(start="2021-04-01", code="X9")])
    with pytest.warns(bm.BayesBMWarning, match="code == 'X9'"):
        bm.build_panel(log, claims, **NAMES, overlaps="replace")
    moved = many().assign(moved=[None] * 150 + ["2021-04-01"] * 50)
    assert bm.build_panel(moved, claims, **NAMES).exposure.sum() == 200


def test_a_status_of_cancelled_is_doubted_only_beside_a_whole_term():
    spells = many(9).assign(status=["Cancelled"] * 3 + ["Active"] * 6)
    with pytest.warns(bm.BayesBMWarning, match="'status' has 'Cancelled'"):
        bm.build_panel(spells, claims_of([5], "02-01"), **NAMES)
    spells.loc[:2, "end"] = "2021-04-01"
    assert bm.build_panel(spells, claims_of([5], "02-01"), **NAMES).n_rows == 9


def test_a_fleet_adds_up_when_told_and_is_not_replaced_in_silence():
    fleet, claims = pd.concat([many(9).assign(car=k) for k in "xyz"]), claims_of([5], "02-01")
    assert bm.build_panel(fleet, claims, **NAMES, overlaps="add").exposure.sum() == 27
    with pytest.warns(bm.BayesBMWarning, match="--item"):
        bm.build_panel(fleet, claims, **NAMES, overlaps="replace")
    options = {"overlaps": "replace", "item": "car"}
    assert bm.build_panel(fleet, claims.assign(car="y"), **NAMES, **options).exposure.sum() == 27


def test_a_first_term_without_a_suffix_and_a_renewal_to_come_find_their_policy():
    spells = pd.concat([TERM.assign(policy=x) for x in ("M-1", "M-2")])
    spells = pd.concat([spells, TERM.assign(policy="M-1-02", start="2022-01-01", end="2023-01-01")])
    claims = pd.DataFrame({"policy": ["M-1-02", "M-1"], "loss_date": ["2021-02-01", "2022-02-01"]})
    panel = bm.build_panel(spells, claims, **NAMES, term_suffix="-")
    assert panel.frame[["policy", "claims"]].to_numpy().tolist() == [
        ["M-1", 1],
        ["M-1", 1],
        ["M-2", 0],
    ]
    fit = fixed_fit(bm.Model("poisson_shared", mixing="gamma"), panel, [0.0], shared_var=1.0)
    rates = fit.rate(panel, pd.DataFrame({"policy": ["M-1-03", "M-2", "M-3"], "exposure": 1}))
    assert rates["bm"].to_dict() == pytest.approx({"M-1-03": 1, "M-2": 0.5, "M-3": 1})
    assert rates["is_new"].tolist() == [False, False, True]


def test_a_renewal_with_a_fresh_id_finds_its_history_by_the_id_that_it_renews():
    later = TERM.assign(policy="Z", start="2022-01-01", end="2023-01-01", was="A")
    spells = pd.concat([TERM.assign(was="0"), later, TERM.assign(policy="B", was="0")])
    panel = bm.build_panel(spells, CLAIM, **NAMES, renewal_of="was")
    fit = fixed_fit(bm.Model("poisson_shared", mixing="gamma"), panel, [0.0], shared_var=1.0)
    rates = fit.rate(panel, pd.DataFrame({"policy": ["Q", "R"], "was": ["Z", None], "exposure": 1}))
    assert (panel.policies.tolist(), rates["bm"].tolist()) == (
        ["A", "B"],
        pytest.approx([2 / 3, 1]),
    )


def test_a_suffix_that_is_the_whole_number_is_refused():
    spells = many(300).assign(policy=lambda x: "POL-" + x["policy"].astype(str))
    with pytest.raises(bm.SpecError, match="one policy, 'POL', of 300 ids"):
        bm.build_panel(spells, CLAIM, **NAMES, term_suffix="-")


@pytest.mark.parametrize("ahead", [["2024-08-01"], ["2024-03-01", "2024-06-01", "2024-11-01"]])
@pytest.mark.parametrize("spread", [0, 1])
def test_policies_that_are_sold_ahead_do_not_lapse_the_book(ahead, spread):
    starts = pd.Timestamp("2023-01-01") + pd.to_timedelta(np.arange(360) * spread + spread * 3, "D")
    spells = pd.DataFrame({"start": starts.append(pd.DatetimeIndex(ahead))}).reset_index(
        names="policy"
    )
    spells["end"] = spells["start"] + pd.DateOffset(years=1)
    claims = pd.DataFrame({"policy": [0], "loss_date": "2023-06-01"})
    with pytest.warns(
        bm.BayesBMWarning, match=rf"{len(ahead)} rows? that start later.*valuation_date"
    ):
        panel = bm.build_panel(spells, claims, **NAMES)
    assert panel.frame.groupby("policy")["in_force"].last().all()


@pytest.mark.parametrize(
    "labels",
    [
        ["2021-06-30", "2021-12-31", "2022-06-30"],
        ["2021H1", "2021H2", "2022H1"],
        [202106, 202112, 202206],
    ],
)
def test_a_claim_is_worth_what_was_known_at_the_valuation(labels):
    at = np.take(labels, [2, 0, 1, 2, 0])
    claims = {"ref": [1, 1, 1, 2, 3], "paid": [9.0, 5, 7, 4, 2], "at": at}
    assert paid(claims, as_of="at")[0] == [9, 4, 2]
    amounts, account = paid(claims, as_of="at", valuation_date="2021-12-31")
    assert amounts == [7, 2]
    assert account.unplaced[["row", "reason"]].to_numpy().tolist() == [[4, "not yet reported"]]


def test_a_valuation_long_after_the_last_snapshot_before_it_is_doubted():
    claims = {"ref": [1, 2, 3], "paid": 1.0, "at": ["2021-03-31", "2021-03-31", "2021-12-31"]}
    claims["loss_date"] = ["2021-03-01", "2021-03-02", "2021-05-01"]
    with pytest.warns(
        bm.BayesBMWarning, match="last snapshot up to valuation_date is of 2021-03-31"
    ):
        paid(claims, as_of="at", valuation_date="2021-09-30")


def test_a_loss_run_that_is_in_the_file_twice_counts_once():
    claims = {"ref": [1, 2, 1, 2], "paid": [5.0, 6, 5, 6], "at": "2021-12-31"}
    assert paid(claims, as_of="at")[0] == [5, 6]


@pytest.mark.parametrize(
    ("condition", "counted"),
    [
        ("fault == 'Y'", [1, 3]),
        ("fault = 'Y' AND cause <> 'glass'", [3]),
        ("cause not in ['glass', 'hail']", [3, 4]),
        ("`share of blame` >= 50 or paid < 2", [1, 2, 3]),
        ("closed", [1, 4]),
        ("code == 1", [1, 2]),
    ],
)
def test_count_if_leaves_the_other_claims_in_the_reconciliation(condition, counted):
    claims = {
        "paid": [1.0, 2, 3, 4],
        "fault": ["Y", "N", "Y", None],
        "code": ["01", "01", "02", "03"],
    }
    claims |= {"cause": ["glass", "hail", "crash", None], "share of blame": [0, 50, 100, None]}
    amounts, account = paid(
        claims | {"closed": ["TRUE", "FALSE", "FALSE", "TRUE"]}, count_if=condition
    )
    assert amounts == counted
    assert account.table.loc["not counted"].tolist() == [4 - len(counted)] * 2 + [10 - sum(counted)]


def test_count_if_judges_a_claims_money_as_a_whole():
    assert paid({"ref": [1, 1, 2], "paid": [60.0, 70, 90]}, count_if="paid > 100")[0] == [130]


@pytest.mark.parametrize(
    ("claims", "options", "words"),
    [
        ({"fault": ["Y", "y"]}, {"count_if": "fault == 'Y'"}, "not for 'y'"),
        ({"cause": ["Glas", "x"]}, {"count_if": "cause != 'glass'"}, "Did you mean 'Glas'"),
        ({"fault": ["Y", "N"], "ref": 1}, {"count_if": "fault == 'Y'"}, "others do not"),
        ({}, {"count_if": "paid > 50"}, "no claim meets"),
        ({"back": [-2.0, 0]}, {"amount": "paid - back"}, "negative already"),
        ({"fx": [2.0, None]}, {"amount": "paid * fx"}, "empty cell in row 2"),
        ({"unit": ["€", "GBP"]}, {}, "several currencies"),
        ({"Salvage": [-2.0, 0]}, {}, r'amount="paid \+ Salvage"'),
        ({"OS reserve": [30.0, 0]}, {}, r"paid \+ `OS reserve`"),
        ({}, {"since": "2021-06-01"}, "2 of 2 claims are left out by since"),
    ],
)
def test_a_doubtful_list_of_claims_gets_a_warning(claims, options, words):
    with pytest.warns(bm.BayesBMWarning, match=words):
        paid({"paid": [5.0, 9]} | claims, **options)


@pytest.mark.parametrize(
    ("claims", "amount"),
    [
        ({"reserve": [3.0, 0], "recovered": [0, 2.0], "incurred": [8.0, 7]}, "incurred"),
        ({"currency": ["EUR", "CHF"], "paid_eur": [8.0, 7]}, "paid_eur"),
        (
            {"currency": ["EUR", "€"], "cause": ["Recovery", "Fire"], "net-paid": [8.0, 7]},
            "net-paid",
        ),
    ],
)
def test_columns_that_the_amount_accounts_for_get_none(claims, amount):
    assert paid({"paid": [5.0, 9]} | claims, amount=amount)[0] == [8, 7]


def test_the_other_readers_of_money_work_it_out_and_doubt_it_alike():
    book = pd.DataFrame(
        {"policy": [1, 2], "period": 2021, "paid": [5.0, 0], "reserve": [4.0, None]}
    )
    names = {"policy": "policy", "period": "period"}
    for read in (
        bm.read_losses,
        lambda x, **k: bm.read_panel(x.assign(n=[1, 0]), claims="n", **k).losses,
    ):
        assert read(book, **names, amount="paid + reserve").frame["amount"][0] == 9
        with pytest.warns(bm.BayesBMWarning, match="leave out a reserve"):
            read(book, **names, amount="paid")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"count_if": "__import__('os').getcwd() == 'x'"}, "Cannot use count_if"),
        ({"count_if": "paid + 1"}, "must be a condition"),
        ({"count_if": "blame > 1"}, "no column 'blame'"),
        ({"amount": "paid > 1"}, "is a condition"),
        ({"amount": "paid + resrve"}, "no column 'resrve'"),
        ({"overlaps": "merge"}, "'add' or 'replace'"),
        ({"booked": "row"}, "overlaps"),
        ({"term_suffix": ""}, "mark before the suffix"),
    ],
)
def test_an_option_that_cannot_be_is_refused(options, words):
    with pytest.raises(bm.BayesBMError, match=words):
        paid({"paid": [5.0, 9]}, **options)


@pytest.mark.parametrize(
    ("amount", "count_if", "expected"),
    [
        ("paid / rate", "paid / rate > 700", [750, 800]),
        ("rate * paid", "rate * paid > 3100", [3200]),
        ("paid * rate", "rate == 2 and paid * 1 >= 1500", [3000, 3200]),
        ("where(kind == 'Back', -paid, paid)", "where(kind == 'Back', -paid, paid) > 150", [1600]),
        ("paid + held", "held / paid < 0.01", [1612]),
    ],
)
def test_count_if_adds_up_a_claims_money_and_not_its_rates(amount, count_if, expected):
    claims = {"ref": [1, 1, 2], "paid": [800, 700, 1600], "rate": 2, "kind": ["Out", "Back", "Out"]}
    assert paid(claims | {"held": [8, 8, 12]}, amount=amount, count_if=count_if)[0] == expected


def test_count_if_on_money_that_the_amount_changes_gets_a_warning():
    with pytest.warns(bm.BayesBMWarning, match="repeat that in count_if"):
        paid({"paid": [800, 5], "rate": 2}, amount="paid / rate", count_if="paid > 500")


@pytest.mark.parametrize("condition", ["fault != 0", "fault == 1", "fault == 'Yes'"])
def test_a_labelled_column_is_tested_by_its_codes_or_its_labels(condition, tmp_path):
    claims = pd.DataFrame({"policy": "A", "loss_date": "2021-03-01", "fault": [1, 0, 0]})
    claims.assign(ref=[1, 2, 3]).to_stata(
        path := tmp_path / "claims.dta", value_labels={"fault": {0: "No", 1: "Yes"}}
    )
    assert bm.build_panel(TERM, path, **NAMES, claim_id="ref", count_if=condition).claims.sum() == 1


@pytest.mark.parametrize(
    ("claims", "options", "words"),
    [
        ({"policy": ["A", "B"], "on": ["2021-12-31", "2022-12-31"]}, {"as_of": "on"}, "under both"),
        ({"claimant": ["x", "y"]}, {"as_of": "row"}, "keeps only the last"),
        (
            {"ref": [1, 2], "loss_date": ["2021-02-01", "2021-11-01"]},
            {"as_of": "row", "valuation_date": "2021-06-30"},
            "gives no dates",
        ),
        (
            {"ref": [*range(30)] * 2, "paid": np.outer([1, 2], 99 - np.arange(30)).ravel()},
            {},
            'as_of="row"',
        ),
        (
            {
                "ref": ["C-21-1", "C-21-1-2", "C-21-2", "C-21-2-2", "C-21-3", "C-21-4", "C-21-5"],
                "loss_date": [f"2021-03-0{k}" for k in (1, 1, 2, 2, 3, 4, 5)],
            },
            {},
            "claim_suffix='-'",
        ),
    ],
)
def test_claims_that_would_be_miscounted_get_a_warning(claims, options, words):
    claims = pd.DataFrame({"policy": "A", "loss_date": "2021-03-01", "ref": 1, "paid": 9} | claims)
    terms = pd.concat([TERM, TERM.assign(policy="B")])
    with pytest.warns(bm.BayesBMWarning) as caught:
        bm.build_panel(terms, claims, **NAMES, claim_id="ref", amount="paid", **options)
    assert any(words in str(each.message) for each in caught)


def test_a_temporary_change_or_a_second_vehicle_does_not_end_cover_in_silence():
    terms = rows(("01-01", "a"), ("03-01", "b"), ("01-01", "a"))
    terms.loc[2, ["start", "end"]] = "2022-01-01", "2022-01-20"
    options = {"overlaps": "replace", "end_inclusive": False}
    with pytest.warns(bm.BayesBMWarning, match="temporary"):
        days(terms.assign(end=["2022-01-01", "2021-03-15", "2022-01-20"]), **options)
    fleets = pd.concat([terms.assign(policy=x, vehicle=terms["zone"]) for x in "ABC"])
    with pytest.warns(bm.BayesBMWarning, match="item='vehicle'"):
        days(fleets, **options)
