"""The error of `rate` against integrating at every draw, on small and awkward books.

It exits with 1 if a mean is off by over 0.1%, or an end of an interval by over 1%.
"""

import sys
import warnings

import numpy as np

import bayes_bm as bm
from bayes_bm.data.panel import Panel
from bayes_bm.data.simulate import MOTOR_FORMULA

BOOKS, SEED = 70, 6
NAMES = ["nb_shared", "nb_shared", "nb_shared", "poisson_shared", "nb_shared_saturated", "nb"]


def largest_errors(fit: bm.Fit, panel: Panel, policies: int) -> tuple[float, float]:
    """Return those of the means and of the ends of intervals, over so many policies at most."""
    some = panel.subset(panel.policy_index % -(-panel.n_policies // policies) == 0)
    quick, exact = (fit.rate(some, draws=n).select_dtypes(float) for n in (None, sys.maxsize))
    worst = ((quick - exact).abs() / exact.clip(lower=1e-300)).max()
    is_end = worst.index.str.endswith(("lower", "upper"))
    return float(worst[~is_end].max()), float(worst[is_end].max())


def one_book(rng: np.random.Generator, refined: bool) -> tuple[float, float]:
    size, periods = int(rng.choice([60, 200, 600])), int(rng.choice([2, 5, 12]))
    frequency, shared_var, alpha = (
        float(rng.choice(each)) for each in ([0.05, 0.3, 3, 30], [0, 0.5, 3], [0, 1])
    )
    truth = {"frequency": frequency, "shared_var": shared_var, "alpha": alpha}
    book = bm.simulate(size, periods, **truth, rating_factors=True, seed=rng)
    panel = bm.read_panel(book, **{x: x for x in ("policy", "period", "claims", "exposure")})
    name, mixing = str(rng.choice(NAMES)), str(rng.choice(["gamma", "lognormal"]))
    is_quick = frequency < 1 and size * periods < 1500  # for the slower samplers
    if refined and is_quick:
        formula = "log(mileage) + (1 | region)"
        model = bm.Model("nb_shared", formula, mixing=mixing, variance="region", calendar=True)
    else:
        name = name if is_quick else name.removesuffix("_saturated")
        model = bm.Model(name, MOTOR_FORMULA, mixing=mixing)
    means, ends = largest_errors(model.fit(panel, seed=1), panel, 200)
    print(f"{model.name}, {size} × {periods}, {truth}: {means:.3%}, {ends:.2%}", flush=True)
    return means, ends


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesBMWarning)
    generator = np.random.default_rng(SEED)
    means, ends = np.max([one_book(generator, i % 6 == 5) for i in range(BOOKS)], axis=0)
    print(f"Over {BOOKS} books the largest errors are {means:.3%} in a mean, {ends:.2%} in an end.")
    sys.exit(int(means > 1e-3 or ends > 1e-2))
