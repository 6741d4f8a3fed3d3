"""Whether each class pays what it costs, on simulated books. Each part's size is fixed here."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayes_bm as bm

NAMES = {name: name for name in ("policy", "period")}
COST, PERIOD_VAR = 2000, 0.1
# How the second class differs from the first.
SHAPES = {
    "half nil": lambda y, rng: y * (rng.random(len(y)) < 0.5),
    "40% nominal": lambda y, rng: np.where(rng.random(len(y)) < 0.4, 1.0, y),
    "limit": lambda y, rng: np.minimum(y, 1.5 * COST),
    "deductible": lambda y, rng: np.maximum(y - 0.7 * COST, 0),
    "spread": lambda y, rng: y,
    "30-fold": lambda y, rng: 30 * y,
}
# A narrow, a usual and a wide law: the sd of the logarithm, or the Pareto (Lomax) index.
TAILS = {"lognormal": (0.6, 1.0, 1.5), "Pareto": (5.0, 2.5, 1.8)}


def noise(rng: np.random.Generator, tail: str, width: int, size: int) -> np.ndarray:
    value = TAILS[tail][width]
    if tail == "Pareto":
        return rng.pareto(value, size) * (value - 1)
    return rng.lognormal(-(value**2) / 2, value, size)


def effect(rng: np.random.Generator, variance: float, size: int) -> np.ndarray:
    return rng.lognormal(-variance / 2, variance**0.5, size)


def listed(rng: np.random.Generator, policies: int, classes: int, frequency: float) -> tuple:
    """Return a book with a ``kind``, and its claims with the ``mean`` of each one's year."""
    book = bm.simulate(policies, 5, frequency=frequency, seed=rng)
    book["kind"] = np.array(list("ABCDEFGHIJ"))[book["policy"] % classes]
    means = book.assign(mean=COST * effect(rng, PERIOD_VAR, len(book)))
    return book, means.loc[book.index.repeat(book["claims"])]


def read(book: pd.DataFrame, claims: pd.DataFrame) -> tuple:
    panel = bm.read_panel(book, **NAMES, claims="claims", exposure="exposure")
    return panel, bm.read_losses(claims, **NAMES, amount="amount")


def newcomers(book: pd.DataFrame, claims: pd.DataFrame, seed: int) -> pd.DataFrame:
    panel, losses = read(book, claims)
    kinds = sorted(book["kind"].unique())
    renewals = pd.DataFrame({"policy": kinds, "kind": kinds, "exposure": 1})
    return bm.Severity("kind").fit(panel, losses, draws=100, seed=seed).rate(panel, renewals)


def shapes(seed: int) -> None:
    """Two classes that differ in shape, with about 300 claims each, on 50 books a cell."""
    rows = {}
    for cell, (shape, tail) in enumerate((x, y) for x in SHAPES for y in TAILS):
        widths, rng = (0, 2) if shape == "spread" else (1, 1), np.random.default_rng([1, cell])
        many = COST * effect(rng, PERIOD_VAR, 4_000_000) * noise(rng, tail, 1, 4_000_000)
        exact = {
            "half nil": 0.5 * COST,
            "40% nominal": 0.6 * COST + 0.4,
            "spread": COST,
            "30-fold": 30 * COST,
        }
        limited = np.minimum(many, (1.5 if shape == "limit" else 0.7) * COST).mean()
        truth, found = (
            np.array([COST, exact.get(shape, limited if shape == "limit" else COST - limited)]),
            [],
        )
        for k in range(50):
            book, claims = listed(rng := np.random.default_rng([seed, cell, k]), 800, 2, 0.23)
            assert claims["kind"].value_counts().min() >= 200
            a, b = (claims["mean"].to_numpy() * noise(rng, tail, x, len(claims)) for x in widths)
            amount = np.where(claims["kind"] == "A", a, SHAPES[shape](b, rng))
            rates = newcomers(book, claims.assign(amount=amount), k)
            covered = (rates["severity_lower"] <= truth) & (truth <= rates["severity_upper"])
            found.append([*(rates["severity"] / truth), covered.mean()])
        rows[shape, tail] = np.mean(found, axis=0)
    table = pd.DataFrame(rows, ["first ÷ truth", "second ÷ truth", "covered"]).T
    print(table.round(3), f"\nCovered over the grid: {table['covered'].mean():.3f}")


def one_shape(seed: int) -> None:
    """The squared error of four classes that differ only in scale, on 100 books of each law."""
    for cell, (tail, width) in enumerate([("lognormal", 1), ("lognormal", 2), ("Pareto", 1)]):
        errors, scale = [], {"A": 1, "B": 0.7, "C": 1.4, "D": 2}
        for k in range(100):
            book, claims = listed(rng := np.random.default_rng([seed, 20 + cell, k]), 1600, 4, 0.23)
            amount = (
                claims["mean"] * claims["kind"].map(scale) * noise(rng, tail, width, len(claims))
            )
            rates = newcomers(book, claims.assign(amount=amount.to_numpy()), k)
            errors.append((rates["severity"] / pd.Series(scale) / COST - 1) ** 2)
        print(f"{tail} {TAILS[tail][width]}: mean squared relative error {np.mean(errors):.5f}")


def totals(seed: int) -> None:
    """Premiums by class from yearly totals, over those from single claims, on 30 books."""
    ratios = []
    for k in range(30):
        book, claims = listed(rng := np.random.default_rng([seed, 30, k]), 1200, 4, 0.8)
        own = effect(rng, 0.2 * (k % 2), 1201)[claims["policy"]] * (1 + (claims["kind"] == "D"))
        claims["amount"] = (
            claims["mean"].to_numpy() * own.to_numpy() * noise(rng, "lognormal", 0, len(claims))
        )
        book["total"] = claims.groupby(level=0)["amount"].sum()
        panel, losses = read(book, claims)
        yearly = bm.read_panel(book, **vars(panel.columns), amount="total")
        fit, model = bm.Model("poisson_shared", "kind").fit(panel, 50, seed=k), bm.Severity("kind")
        costs = model.fit(yearly, draws=100, seed=k), model.fit(panel, losses, draws=100, seed=k)
        kind = book.groupby("policy")["kind"].first()
        ours, theirs = (
            fit.rate(panel, severity=x, draws=20)["premium"].groupby(kind).sum() for x in costs
        )
        ratios.append(ours / theirs)
    print(f"Totals ÷ single claims, by class: {np.min(ratios):.3f} to {np.max(ratios):.3f}")


def warned(seed: int) -> None:
    """The warning of actual against expected: on 200 sound books, and 100 that lack a factor."""
    formula, found = "region + vehicle_class + log(mileage)", []
    for k in range(300):
        rng, lacking = np.random.default_rng([seed, 40, k]), k >= 200
        book = bm.simulate(3000, 5, frequency=0.4, alpha=0.5, rating_factors=True, seed=rng)
        book["garage"] = np.where(rng.random(3001) < 0.3, "no", "yes")[book["policy"]]
        mean = (
            book["true_rate"]
            * book["true_theta"]
            * np.where(lacking & (book["garage"] == "no"), 1.5, 1)
        )
        book["claims"] = rng.poisson(mean * rng.gamma(2, 0.5, len(book)) * 5000 / mean.sum())
        claims = book.loc[book.index.repeat(book["claims"])]
        amount = COST * noise(rng, list(TAILS)[k % 2], 1, len(claims))
        panel, losses = read(book, claims.assign(amount=amount))
        model, amounts = bm.Model("nb_shared", formula), bm.Severity(formula)
        cost = amounts.fit(panel, losses, draws=50, seed=k)
        table = model.fit(panel, 50, seed=k).actual_vs_expected(panel, cost, by="garage")
        flags = table.filter(like="_flagged").any(axis=1)
        row = {"lacking": lacking, "warned": flags.any(), "named": flags["garage"].any()}
        if not lacking:
            held = bm.backtest(model, panel, severity=amounts, losses=losses, draws=50, seed=k)
            row["either"] = flags.any() or held.actual_vs_expected.filter(like="_flagged").any(
                axis=None
            )
        found.append(row)
    print(pd.DataFrame(found, dtype=float).groupby("lacking").mean())


PARTS = {each.__name__: each for each in (shapes, one_shape, totals, warned)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    warnings.simplefilter("ignore", bm.BayesBMWarning)  # the fits are short, and all are counted
    for part in (given := parser.parse_args()).parts:
        PARTS[part](given.seed)
