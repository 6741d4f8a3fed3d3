"""LightGBM and GPBoost as forecasters of a year's claims, tuned on the year before it.

Both start from the Poisson regression on the formula, and see its columns, the exposure and the
year. LightGBM has each policy's past as features, and GPBoost a random effect for the policy.
"""

import contextlib
import io
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import bayes_bm as bm

MOST_ROUNDS, PATIENCE = 1000, 20
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)

type Setting = dict[str, Any]


class Forecast(NamedTuple):
    """The mean and variance of each row's log rate, and the boosting rounds behind them."""

    mean: np.ndarray
    variance: np.ndarray
    rounds: int

    def log_scores(self, claims: np.ndarray, alpha: float, shift: float) -> np.ndarray:
        """Mix a negative binomial over the log rate."""
        nodes, weights = (_NODES, _WEIGHTS) if self.variance.any() else (np.zeros(1), np.ones(1))
        rate = np.exp(self.mean + shift + np.outer(nodes, np.sqrt(self.variance)))
        chances = stats.nbinom.logpmf(claims, 1 / alpha, 1 / (1 + alpha * rate))
        return logsumexp(chances, axis=0, b=weights[:, None] / weights.sum())


def _columns(frame: pd.DataFrame, formula: str) -> list[str]:
    return [name for name in re.findall(r"\w+", formula) if name in frame]


def prepare(frame: pd.DataFrame, formula: str, year: int) -> pd.DataFrame:
    """Return the rows up to a year. No feature of a row knows the claims of that year or later."""
    factors = _columns(frame, formula)
    rows = frame.loc[frame["period"] <= year, ["policy", "period", "claims", "exposure", *factors]]
    rows = rows.sort_values(["policy", "period"], ignore_index=True)
    panel = bm.read_panel(rows, **{n: n for n in ("policy", "period", "claims", "exposure")})
    model = bm.Model("poisson", formula)
    # The posterior mean, as a level with no claims has no maximum likelihood estimate.
    fit = model.fit(panel.subset(rows["period"].to_numpy() < year), 250, seed=1)
    beta, design = fit.idata["posterior"]["beta"].mean(["chain", "draw"]), model.design(panel)
    rows["tariff"] = rows["exposure"] * np.exp((design["x"] @ beta).values)
    by_policy = rows.groupby("policy")
    for name in ("claims", "tariff", "exposure"):
        rows[f"past_{name}"] = by_policy[name].cumsum() - rows[name]
        for lag in (1, 2, 3):
            rows[f"{name}_{lag}"] = by_policy[name].shift(lag)
    clean = (rows["claims"] == 0).astype(int)
    rows["clean_years"] = clean.groupby(rows["policy"]).cumsum() - clean
    rows["experience"] = (1 + rows["past_claims"]) / (1 + rows["past_tariff"])
    text = [name for name in factors if not pd.api.types.is_numeric_dtype(rows[name])]
    return rows.astype(dict.fromkeys(text, "category"))


def lightgbm(
    rows: pd.DataFrame, factors: list[str], setting: Setting, rounds: int | None
) -> Forecast:
    """Forecast the last year. Without ``rounds``, stop where that forecast is best."""
    import lightgbm as lgb

    options = dict(setting)
    start = np.log(rows["tariff"] * rows["experience"] ** options.pop("from_experience"))
    x, last = rows.drop(columns=["policy", "claims"]), rows["period"] == rows["period"].max()
    past, ahead = (
        lgb.Dataset(x[at], rows["claims"][at], init_score=start[at]) for at in (~last, last)
    )
    options |= {"objective": "poisson", "learning_rate": 0.05, "verbose": -1, "seed": 1}
    stopping = {"valid_sets": [ahead], "callbacks": [lgb.early_stopping(PATIENCE, verbose=False)]}
    booster = lgb.train(options, past, rounds or MOST_ROUNDS, **({} if rounds else stopping))
    mean = start[last].to_numpy() + booster.predict(x[last], raw_score=True)
    return Forecast(mean, np.zeros_like(mean), rounds or booster.best_iteration)


def gpboost(
    rows: pd.DataFrame, factors: list[str], setting: Setting, rounds: int | None
) -> Forecast:
    """Forecast the last year. Without ``rounds``, stop where that forecast is best."""
    import gpboost as gpb

    options, last = dict(setting), (rows["period"] == rows["period"].max()).to_numpy()
    x = rows[[*factors, "exposure", "period"]]
    coded = [j for j, name in enumerate(x) if x[name].dtype == "category"]
    x = x.apply(lambda column: column.cat.codes if column.dtype == "category" else column)
    x, claims, policy = x.to_numpy(float), rows["claims"].to_numpy(), rows["policy"].to_numpy()
    effects = gpb.GPModel(group_data=policy[~last], likelihood=options.pop("likelihood"))
    # Its effect has mean zero on the log scale, so it finds the tariff's level afresh.
    start = np.log(rows["tariff"].to_numpy())
    effects.fit(claims[~last], np.ones(((~last).sum(), 1)), offset=start[~last])
    start += np.ravel(effects.get_coef())[0]
    effects = gpb.GPModel(group_data=policy[~last], likelihood=setting["likelihood"])
    past, ahead = (
        gpb.Dataset(x[at], claims[at], init_score=start[at], categorical_feature=coded)
        for at in (~last, last)
    )
    effects.set_prediction_data(group_data_pred=policy[last])
    # It follows the gradient, and not Newton's step, so its rate has to suit the frequency.
    options |= {"learning_rate": 0.2 / claims[~last].mean(), "verbose": -1, "seed": 1}
    stopping = {
        "valid_sets": [ahead],
        "early_stopping_rounds": PATIENCE // 2,
        "verbose_eval": False,
    }
    booster = gpb.train(
        options, past, rounds or MOST_ROUNDS, effects, **({} if rounds else stopping)
    )
    found = booster.predict(
        x[last],
        group_data_pred=policy[last],
        offset_pred=start[last],
        pred_latent=True,
        predict_var=True,
    )
    mean = found["fixed_effect"] + found["random_effect_mean"]
    return Forecast(mean, found["random_effect_cov"], rounds or booster.best_iteration)


def _grid(**choices: tuple[Any, ...]) -> list[Setting]:
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]


PEERS: dict[str, tuple[Callable[..., Forecast], list[Setting]]] = {
    "LightGBM": (
        lightgbm,
        _grid(num_leaves=(4, 16, 64), min_data_in_leaf=(20, 500), from_experience=(0, 1)),
    ),
    "GPBoost": (gpboost, _grid(num_leaves=(4, 16), likelihood=("poisson", "negative_binomial"))),
}


def forecast(peer: str, frame: pd.DataFrame, formula: str, year: int) -> tuple[pd.Series, Setting]:
    """Return each policy's log score in a year, and what the year before it chose."""
    (method, settings), factors = PEERS[peer], _columns(frame, formula)
    earlier, rows = (prepare(frame, formula, each) for each in (year - 1, year))
    claims = earlier.loc[earlier["period"] == year - 1, "claims"].to_numpy()

    def tried(setting: Setting) -> tuple[float, Setting, int, float, float]:
        with contextlib.redirect_stdout(io.StringIO()):
            found = method(earlier, factors, setting, None)
        # GPBoost's Laplace approximation puts its rates too high, so it may correct their level.
        expected = np.exp(found.mean + found.variance / 2).sum()
        shifts = [0.0, np.log(claims.sum() / expected)] if found.variance.any() else [0.0]
        best, shift = min(
            ((_dispersion(found, claims, each), each) for each in shifts), key=lambda x: x[0].fun
        )
        return best.fun, setting, found.rounds, float(np.exp(best.x)), float(shift)

    _, setting, rounds, alpha, shift = min(map(tried, settings), key=lambda each: each[0])
    last = rows[rows["period"] == year]
    with contextlib.redirect_stdout(io.StringIO()):
        found = method(rows, factors, setting, rounds)
    scores = found.log_scores(last["claims"].to_numpy(), alpha, shift)
    chosen = setting | {"rounds": rounds, "alpha": round(alpha, 4), "shift": round(shift, 3)}
    return pd.Series(scores, last["policy"].to_numpy()), chosen


def _dispersion(found: Forecast, claims: np.ndarray, shift: float) -> Any:
    """Find the log of the α that scores best."""
    return minimize_scalar(
        lambda x: -found.log_scores(claims, np.exp(x), shift).sum(),
        bounds=(-8, 2),
        options={"xatol": 0.1},
    )
