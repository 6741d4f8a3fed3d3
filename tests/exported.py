"""One seeded book, written as policy and claims systems write it.

Each writer returns a frame and the options that read it.
"""

import numpy as np
import pandas as pd

DAY, VALUATION = pd.Timedelta(days=1), pd.Timestamp("2022-12-31")
YEAR_ENDS = pd.date_range("2018-12-31", "2023-12-31", freq="YE")


def book(seed, policies=150):
    """Return the terms, each with its changes as (day, kind, region), and the claims."""
    rng, terms, claims = np.random.default_rng(seed), [], []
    for policy in range(policies):
        start, region = pd.Timestamp("2018-01-02") + DAY * rng.integers(700), "north"
        for number in range(1, 6):
            end, changes = start + pd.DateOffset(years=1), []
            if start > VALUATION:
                break
            changes.append((start, "Renewal" if number > 1 else "New business", region))
            day = start
            for kind in ["Endorsement"] * rng.poisson(0.4) + ["Cancellation"] * (
                rng.random() < 0.15
            ):
                day += DAY * rng.integers(5, 60)
                if kind == "Endorsement":
                    region = "south" if region == "north" else "north"
                changes.append((day, kind, region))
            if changes[-1][1] == "Cancellation" and rng.random() < 0.5:
                changes.append((day + DAY * rng.choice([0, 20]), "Reinstatement", region))
            terms.append(
                {"policy": f"P{policy:03}", "term": number, "end": end, "changes": changes}
            )
            if changes[-1][1] == "Cancellation":
                break
            start = end
    for spell in segments(terms).itertuples():
        days = (min(spell.end, VALUATION) - spell.start).days
        for _ in range(rng.poisson(max(days, 0) / 365 * 0.6)):
            day = spell.start + DAY * rng.integers(days)
            claims.append((spell.policy, spell.term, day, 40.0 * rng.integers(5, 200)))
    claims = pd.DataFrame(claims, columns=["policy", "term", "loss_date", "amount"])
    return terms, claims.assign(claim=[f"C{k:04}" for k in range(len(claims))])


def _transactions(terms):
    rows = [
        (term["policy"], term["term"], *change, term["end"], following[0], term["changes"][0][0])
        for term in terms
        for change, following in zip(
            term["changes"], [*term["changes"][1:], (term["end"],)], strict=True
        )
    ]
    names = ["policy", "term", "start", "type", "region", "end", "until", "opened"]
    return pd.DataFrame(rows, columns=names)


def _shown(rows, *others):
    return rows[["policy", "term", "start", "end", "region", *others]].reset_index(drop=True)


def segments(terms):
    rows = _transactions(terms).query("type != 'Cancellation'")
    return _shown(rows.assign(end=rows["until"]))


REPLACE, MARKED = {"overlaps": "replace"}, {"cancelled": "type == 'Cancellation'"}


def log(terms):
    return _shown(_transactions(terms), "type"), REPLACE | MARKED


def log_of_empty_cancellations(terms):
    rows = _transactions(terms)
    return _shown(
        rows.assign(end=rows["end"].mask(rows["type"] == "Cancellation", rows["start"]))
    ), REPLACE


def log_in_no_order(terms):
    rows, options = log(terms)
    rows = rows.assign(number=rows.index + 1000).sample(frac=1, random_state=1)
    return rows, options | {"booked": "number"}


def _before_cancelling(terms):
    """Return the segments, but each that was cancelled runs to its term's end."""
    rows = _transactions(terms)
    ended = (rows["type"].shift(-1) == "Cancellation").to_numpy()
    return rows.assign(end=rows["end"].where(ended, rows["until"]), left=rows["until"].where(ended))


def cancellation_column(terms):
    rows = _before_cancelling(terms).query("type != 'Cancellation'")
    return _shown(rows.assign(cancel_date=rows["left"]), "cancel_date"), {
        "cancelled": "cancel_date"
    }


def cancellation_rows(terms):
    rows = _before_cancelling(terms)
    rows["end"] = rows["end"].mask(rows["type"] == "Cancellation", rows["start"])
    return _shown(rows, "type"), MARKED


def ledger(terms):
    """Each change reverses the rest of the term, and books it again."""
    rows = _transactions(terms)
    rows["premium"] = (rows["end"] - rows["start"]).dt.days * 1.5
    undone = rows.assign(region=rows["region"].shift(), premium=-rows["premium"])
    undone = undone[rows["type"].isin(["Endorsement", "Cancellation"])]
    rows = pd.concat([undone, rows.query("type != 'Cancellation'")]).sort_index(kind="stable")
    return _shown(rows, "premium"), REPLACE | {"cancelled": "premium < 0"}


def ledger_of_whole_rows(terms):
    """Each change reverses the row in force, and books its two parts."""
    rows = _transactions(terms).assign(premium=100.0)
    changed = rows["type"].shift(-1).isin(["Endorsement", "Cancellation"])
    again = rows[changed].assign(premium=-100.0), rows[changed].assign(end=rows["until"])
    rows = pd.concat([rows.query("type != 'Cancellation'"), *again]).sort_index(kind="stable")
    return _shown(rows, "premium"), REPLACE


POLICY_FILES = {
    "clean": lambda terms: (segments(terms), {}),
    **{
        each.__name__: each
        for each in (
            *(log, log_of_empty_cancellations, log_in_no_order, ledger, ledger_of_whole_rows),
            *(cancellation_column, cancellation_rows),
        )
    },
}


def with_ids(kind, policies, claims):
    """Give both files their ids, and take away the number of the term."""

    def own(rows, back=0):
        term = (rows["term"] - back).astype(str).str.zfill(2)
        fresh = (
            rows["policy"].str[1:].astype(int) * 7919 + (rows["term"] - back) * 104_729
        ).astype(str)
        return {
            "suffix": rows["policy"] + "/" + term,
            "digits": rows["policy"] + term,
            "fresh": fresh,
        }.get(kind, rows["policy"])

    options = {"suffix": {"term_suffix": "/"}, "digits": {"term_suffix": 2}}.get(kind, {})
    if kind == "fresh":
        policies = policies.assign(earlier=own(policies, 1).where(policies["term"] > 1))
        options = {"renewal_of": "earlier"}
    return *(x.assign(policy=own(x)).drop(columns="term") for x in (policies, claims)), options


def in_columns(claims):
    amount = claims.pop("amount")
    paid = amount * np.where(claims.index % 3, 1.25, 0.5)
    recovered = (paid - amount).where(paid > amount)
    claims = claims.assign(paid=paid, reserve=(amount - paid).clip(lower=0), recovered=recovered)
    return claims, {"amount": "paid + reserve - recovered"}


def claimants(claims):
    shared = claims[claims["claim"].str[-1] < "5"]
    first = claims.assign(
        amount=claims["amount"].mask(claims.index.isin(shared.index), claims["amount"] * 0.75)
    )
    parts = (
        first.assign(claim=first["claim"] + "-01"),
        shared.assign(claim=shared["claim"] + "-02", amount=shared["amount"] / 4),
    )
    return pd.concat(parts, ignore_index=True), {"claim_suffix": "-"}


def currencies(claims):
    rate = np.where(claims.index % 4, 1, 400)
    claims = claims.assign(
        amount=claims["amount"] * rate, rate=rate, ccy=np.where(rate > 1, "HUF", "EUR")
    )
    return claims, {"amount": "amount / rate"}


def payments(claims, recoveries=False):
    shares = np.random.default_rng(1).choice([0.125, 0.25, 0.5, 0.875], len(claims))
    parts = [
        claims.assign(amount=claims["amount"] * x, settled=claims["loss_date"] + DAY * k, kind=kind)
        for x, k, kind in [
            (shares, 9, "Payment"),
            (1 + recoveries / 4 - shares, 40, "Payment"),
            *[(0.25, 70, "Salvage")] * recoveries,
        ]
    ]
    amount = {"amount": "where(kind == 'Salvage', -amount, amount)"} if recoveries else {}
    return pd.concat(parts, ignore_index=True), amount


def snapshots(claims):
    """The claims develop up to the valuation and beyond, and some are reported after it."""
    late = claims[:5].assign(claim="L" + claims["claim"][:5], valued=YEAR_ENDS[-1])
    growth = np.random.default_rng(2).lognormal(0, 0.3, len(claims))
    parts = [
        claims.assign(amount=claims["amount"] * growth ** (day.year - VALUATION.year), valued=day)[
            claims["loss_date"] <= day
        ]
        for day in YEAR_ENDS
    ]
    return pd.concat([*parts, late], ignore_index=True), {"as_of": "valued"}


def stacked(claims):
    earlier = claims[claims["loss_date"] < "2021-07-01"]
    earlier = earlier.assign(amount=earlier["amount"] * np.where(earlier.index % 3, 1, 0.5))
    return pd.concat([earlier, claims], ignore_index=True), {"as_of": "row"}


def with_others(claims):
    others = claims[::3].assign(
        claim="N" + claims["claim"], fault="N", loss_date=claims["loss_date"]
    )
    return pd.concat([claims.assign(fault="Y"), others], ignore_index=True), {
        "count_if": "fault == 'Y'"
    }


CLAIM_FILES = {
    "clean": [],
    "payments": [payments],
    "recoveries": [lambda claims: payments(claims, recoveries=True)],
    **{each.__name__: [each] for each in (in_columns, claimants, currencies, snapshots, stacked)},
    "all": [with_others, claimants, snapshots, in_columns],
}


def claim_file(kind, claims):
    claims, options = claims.copy(), {}
    for step in CLAIM_FILES[kind]:
        claims, more = step(claims)
        options |= more
    return claims, options
