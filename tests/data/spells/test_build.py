"""build_panel against a count of the days, one by one, and on what exports really hold."""

import calendar
import datetime as dt
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from fixed import fixed_fit, panel_of

import bayes_bm as bm
from bayes_bm.cli.main import main
from bayes_bm.data.spells.simulated import as_lists

pytestmark = pytest.mark.filterwarnings("error::bayes_bm.BayesBMWarning")
NAMES = {"policy": "id", "start": "from", "end": "to", "loss_date": "date"}
DAY = dt.timedelta(1)


def build(spells, claims=(), **options):
    spells = pd.DataFrame(spells, columns=["id", "from", "to", "car"][: len(spells[0])])
    width = len(claims[0]) if claims else 2
    claims = pd.DataFrame(claims, columns=["id", "date", "paid", "ref", "car"][:width])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lists no claims")
        return bm.build_panel(spells, claims, **NAMES | options)


def days(panel):
    length = 365 + panel.frame["period"].map(calendar.isleap)
    return (panel.frame["exposure"] * length).round(6).tolist()


def random_lists(rng):
    spells, claims = [], []
    for policy in range(40):
        day = (
            dt.date(2016, 2, 29)
            if policy < 3
            else dt.date(2015, 1, 1) + DAY * int(rng.integers(900))
        )
        for _ in range(rng.integers(1, 5)):
            last = day + DAY * int(rng.choice([0, 30, 364, 365, 900]))
            spells.append((f"P{policy}", day, last, rng.choice(["a", "b"])))
            day = last + DAY * int(rng.choice([1, 1, 1, 200, 0, -20 * (last - day > 30 * DAY)]))
    for ref in range(400):
        date = dt.date(2015, 1, 1) + DAY * int(rng.integers(2200))
        claims.append((f"P{rng.integers(42)}", date, float(rng.integers(1, 9000)), ref))
    return [spells[i] for i in rng.permutation(len(spells))], claims


def anniversary(entry, year):
    return entry.replace(year=year, day=min(entry.day, calendar.monthrange(year, entry.month)[1]))


@pytest.mark.parametrize("years", ["calendar", "policy"])
@pytest.mark.parametrize("seed", range(6))
def test_it_equals_a_count_of_the_days_and_loses_nothing(years, seed):
    spells, claims = random_lists(np.random.default_rng(seed))
    valuation, inclusive = dt.date(2020, 6, 30), seed % 2 == 0
    exposure, year_of = Counter(), {}
    for policy, first, last, car in spells:
        entry = (
            min(s[1] for s in spells if s[0] == policy) if years == "policy" else dt.date(1, 1, 1)
        )
        day = first
        while day <= min(last, valuation):
            year = day.year - (day < anniversary(entry, day.year))
            exposure[policy, year, car] += (
                1 / (anniversary(entry, year + 1) - anniversary(entry, year)).days
            )
            year_of[policy, day], day = year, day + DAY
    placed = [(p, year_of[p, day], paid) for p, day, paid, _ in claims if (p, day) in year_of]

    written = [(p, a, b if inclusive else b + DAY, car) for p, a, b, car in spells]
    options = {"valuation_date": valuation, "max_unplaced": 1, "amount": "paid", "claim_id": "ref"}
    with pytest.warns(bm.BayesBMWarning):  # of overlaps, and of claims without cover
        panel = build(written, claims, years=years, end_inclusive=inclusive, **options)
    frame, account = panel.frame, panel.reconciliation.table
    found = frame.groupby(["id", "period", "car"])["exposure"].sum().to_dict()
    assert found == pytest.approx(dict(exposure), abs=1e-12)
    counts = frame.groupby(["id", "period"])["claims"].sum()
    assert counts[counts > 0].to_dict() == Counter((p, year) for p, year, _ in placed)
    losses = panel.losses.frame[["policy", "period", "amount"]]
    assert sorted(losses.itertuples(index=False, name=None)) == sorted(placed)
    own = frame.iloc[panel._loss_rows].reset_index()
    assert panel.losses.frame["loss_date"].between(own["covered_from"], own["covered_to"]).all()
    assert account.loc["read"].tolist() == [400, 400, sum(each[2] for each in claims)]
    assert account.drop("read").sum().tolist() == account.loc["read"].tolist()
    unplaced = panel.reconciliation.unplaced
    assert len(unplaced) == 400 - len(placed)
    assert (unplaced["ref"] == unplaced["row"] - 1).all()
    known = {each[0] for each in spells}
    assert set(unplaced.query("reason == 'unknown policy'")["id"]) == {"P40", "P41"} - known


def test_a_simulated_book_taken_apart_and_built_again_has_the_same_premiums(tmp_path, capsys):
    book = bm.simulate(400, frequency=0.4, alpha=0.8, rating_factors=True, seed=1)
    length = 365 + book["period"].map(calendar.isleap)
    book["exposure"] = np.maximum((book["exposure"] * length).round(), 1) / length
    files = [tmp_path / name for name in ("policies.csv", "claims.xlsx")]
    for table, file in zip(as_lists(book, 1000, 1), files, strict=True):
        bm.write_table(table.sample(frac=1, random_state=1), file, index=False)
    columns = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
    flags = [x for name in columns for x in (f"--{name.replace('_', '-')}", name)]
    out = [
        x
        for name in ("out", "losses-out", "unplaced")
        for x in (f"--{name}", tmp_path / f"{name}.csv")
    ]
    assert main(["prepare", *map(str, files), *flags, *map(str, out)]) == 0
    assert f"placed {book['claims'].sum()}" in " ".join(capsys.readouterr().err.split())
    assert len(pd.read_csv(tmp_path / "losses-out.csv")) == book["claims"].sum()
    assert pd.read_csv(tmp_path / "unplaced.csv").empty
    built = bm.build_panel(*files, **columns)
    prepared = bm.read_panel(tmp_path / "out.csv", **vars(built.columns))
    model = bm.Model("nb_shared", "region + log(mileage)")
    expected, *found = (
        model.fit(each, 300, seed=1).rate(each, severity=1000, draws=50)
        for each in (panel_of(book), built, prepared)
    )
    for rates in found:
        assert rates["premium"].tolist() == pytest.approx(expected["premium"].tolist(), rel=1e-6)
    assert found[0]["in_force"].equals(found[1]["in_force"])
    assert (
        0 < found[0]["in_force"].sum() < expected["in_force"].sum()
    )  # some lapse in the last year


@pytest.mark.parametrize(
    ("spells", "expected", "words"),
    [
        ([("2019-01-01", "2019-06-30"), ("2019-07-01", "2019-12-31")], [181, 184], "a day later"),
        ([("2019-01-01", "2019-07-01"), ("2019-07-01", "2020-01-01")], [181, 184], "starts on it"),
        ([("2020-01-01", "2021-01-01")], [366], "whole months without it"),
        ([("2020-03-15", "2021-03-14")], [292, 73], "a day short"),
        ([("2020-03-15", "2020-03-20")], [6], "do not show it"),
        (
            [("2019-01-01 12:00", "2019-07-01 12:00"), ("2019-07-01 12:00", "2020-01-01 12:00")],
            [181, 184],
            "on it",
        ),
        ([("2019-01-01 00:00:00", "2019-12-31 23:59:59")], [365], "in force"),
        ([(43831, 44196)], [366], "spreadsheet's dates"),
        ([(20200101, 20201231)], [366], "a day short"),
        ([("01/02/2019", "31/12/2019")], [334], "day first"),
        ([("01/02/2019", "12/31/2019")], [364], "month first"),
        ([("01JAN2019:00:00:00", "31DEC2019:00:00:00")], [365], "a day short"),
        (
            [
                (
                    pd.Timestamp("2019-01-01", tz="Asia/Tokyo"),
                    pd.Timestamp("2020-01-01", tz="Asia/Tokyo"),
                )
            ],
            [365],
            "without it",
        ),
    ],
)
def test_dates_are_read_and_their_meaning_is_noted(spells, expected, words):
    panel = build([("A", *each) for each in spells])
    assert days(panel) == expected
    assert words in " ".join(panel.notes)


@pytest.mark.parametrize("end", [None, "", "9999-12-31", "31/12/9999", "2999-12-31", 2958465])
def test_an_open_spell_runs_to_the_valuation_and_needs_one(end):
    spells = [("A", "2019-01-01", "2019-12-31"), ("A", "2020-01-01", end)]
    assert days(build(spells, valuation_date="2020-02-29")) == [365, 60]
    with pytest.raises(bm.DataError, match=r"no end.*valuation_date"):
        build(spells)


@pytest.mark.parametrize(
    ("spell", "words"),
    [
        (("1019-01-01", "9019-01-01"), "before 1901"),
        (("2019-01-01", "9019-01-01"), "no end"),
        (("2019-06-01", "2019-01-01"), "ends before"),
        ((None, "2019-01-01"), "no date"),
        (("2019-02-30", "2019-12-31"), "is no date"),
        ((2019, 2020), "is no date"),
        (("01/02/2019", "01/03/2019"), "day or the month first"),
    ],
)
def test_an_impossible_spell_is_refused(spell, words):
    with pytest.raises(bm.DataError, match=words):
        build([("A", *spell)])


def test_on_a_day_of_change_the_time_decides():
    spells = [
        ("A", "2019-01-01 12:00", "2019-07-01 12:00", "old"),
        ("A", "2019-07-01 12:00", "2020-01-01 12:00", "new"),
    ]
    times = ["2019-07-01 09:30 AM", "2019-07-01 2:30 PM", "2019-07-01", "2020-01-01 08:00"]
    claims = [("A", time, 1, ref) for ref, time in enumerate(times)]
    assert build(spells, claims, claim_id="ref").claims.tolist() == [1, 3]


def test_payments_make_one_claim_and_nil_claims_are_an_option():
    spells = [("A", "2019-01-01", "2019-12-31"), ("B", "2019-01-01", "2019-12-31")]
    claims = [("A", "2019-03-01", 100.1, 1), ("A", None, 50, 1), ("B", "2019-04-01", 70.3, 1)]
    claims += [("B", "2019-04-01", -70.3, 1), ("B", "2019-05-01", None, None)]
    options = {"amount": "paid", "claim_id": "ref"}
    kept, dropped = (build(spells, claims, count_nil=each, **options) for each in (True, False))
    assert (kept.claims.tolist(), dropped.claims.tolist()) == ([1, 2], [1, 1])
    assert "Counted 1 nil claims" in " ".join(kept.notes)
    assert "has no amount in row 5" in " ".join(kept.notes)
    assert kept.losses.frame["amount"].tolist() == pytest.approx([150.1, 0, np.nan], nan_ok=True)
    assert dropped.reconciliation.table.loc["nil"].tolist() == [2, 1, 0]
    assert dropped.reconciliation.unplaced["row"].tolist() == [3, 4]
    assert len(kept.subset(kept.policy_index == 1).losses) == 2


def test_a_fleet_may_overlap_and_its_vehicle_places_a_claim():
    spells = [("A", "2019-01-01", "2019-12-31", "van"), ("A", "2019-06-01", "2019-06-30", "car")]
    claims = [("A", "2019-06-15", 1, 1, "van"), ("A", "2019-09-01", 1, 2, "van")]
    with pytest.warns(bm.BayesBMWarning, match=r"while an earlier spell.*row 2"):
        assert build(spells, claims).claims.tolist() == [1, 1]
    assert build(spells, claims, item="car").claims.tolist() == [2, 0]


@pytest.mark.parametrize(
    ("policy", "date", "words"),
    [
        ("{k}", "2019-05-20", "leading zeros"),
        ("X{k}", "2019-05-20", "lapsed ones too"),
        ("0{k}", "2017-05-20", "run from 2017-05-20"),
        ("0{k}", "2019-07-01", "end_inclusive=True"),
        ("0{k}", "2019-08-20", "date of report"),
        ("0{k}", "2019-11-03", "day and month swapped"),
        ("0{k}", "2019-11-20", "latest spell"),
        ("0{k}", "unknown", "must hold dates"),
    ],
)
def test_many_unplaced_claims_are_an_error_that_names_the_cause(policy, date, words):
    spells = [(f"0{k}", "2019-01-01", "2019-07-01") for k in range(1, 9)]
    spells.append(("09", "2019-01-01", "2020-01-01"))
    claims = [(policy.format(k=k), date) for k in range(1, 9)]
    with pytest.raises(bm.DataError, match=rf"8 of 8 claims could not be placed.*{words}"):
        build(spells, claims)
    with pytest.warns(bm.BayesBMWarning, match=words):
        assert len(build(spells, claims, max_unplaced=1).reconciliation.unplaced) == 8


def test_a_period_that_lacks_claims_is_doubted_and_dates_can_cut_it_off():
    spells, claims = as_lists(bm.simulate(3000, 4, frequency=0.3, seed=1), 1000, 1)
    names = {name: name for name in ("policy", "start", "end", "loss_date")}
    assert bm.build_panel(spells, claims, **names).claims.sum() == len(claims)
    early, late = claims["loss_date"] < "2020-10-01", claims["loss_date"] > "2023-08-31"
    with pytest.warns(bm.BayesBMWarning, match=r"last period, 2023.*reported late"):
        bm.build_panel(spells, claims[~late], **names)
    with pytest.warns(bm.BayesBMWarning, match=r"first period, 2020.*since"):
        bm.build_panel(spells, claims[~early], **names)
    cut = bm.build_panel(spells, claims, **names, since="2020-10-01", valuation_date="2023-08-31")
    assert cut.reconciliation.table.at["outside the dates", "claims"] == (early | late).sum()


def test_next_year_is_rated_at_the_latest_spell_and_a_cancellation_has_lapsed():
    spells = [("A", "2019-01-01", "2019-11-30", "old"), ("A", "2019-12-01", "2019-12-31", "new")]
    spells += [("B", "2019-01-01", "2019-12-31", "old"), ("C", "2019-01-01", "2019-05-31", "new")]
    panel = build(spells, [("A", "2019-02-01"), ("C", "2019-02-01")])
    rates = fixed_fit(bm.Model("poisson", "car"), panel, [0.0, 1.0]).rate(panel)
    assert rates["frequency"].tolist() == pytest.approx([1, np.e, 1])
    assert rates["in_force"].tolist() == [True, True, False]


def test_the_files_own_column_of_exposure_is_kept_under_another_name():
    spells = pd.DataFrame({"id": [7], "from": "2019-01-01", "to": "2019-12-31", "Exposure": 9})
    claims = pd.DataFrame({"PolNo": ["7"], "date": "2019-02-01"})
    panel = bm.build_panel(spells, claims, **NAMES, claim_options={"policy": "PolNo"})
    assert panel.frame[["exposure", "Exposure (as read)", "claims"]].iloc[0].tolist() == [1, 9, 1]


def test_an_empty_list_of_claims_gets_a_warning():
    spells = pd.DataFrame({"id": [7], "from": "2019-01-01", "to": "2019-12-31"})
    with pytest.warns(bm.BayesBMWarning, match="lists no claims"):
        assert bm.build_panel(spells, pd.DataFrame(columns=["id", "date"]), **NAMES).claims == [0]
